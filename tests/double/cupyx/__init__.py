"""The part of the test double that has sparse matrices."""
