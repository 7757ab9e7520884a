"""What follows from B and C: the core, the factor, the eigenpairs and the error."""
