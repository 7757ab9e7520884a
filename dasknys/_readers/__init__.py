"""Files as matrices. A format is one module in a folder here, and one row in `formats.py`."""
