"""Dense algebra on small matrices, and on one row block of a tall one."""
