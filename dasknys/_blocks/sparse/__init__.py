"""Products of a sparse block of A with dense vectors, on the host."""
