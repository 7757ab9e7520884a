"""What a member of a gang that iterates has: a communicator, its tiles, and A as a map."""
