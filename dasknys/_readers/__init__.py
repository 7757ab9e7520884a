"""Files as matrices. A new format gets a module here, and a line in `read.py`."""
