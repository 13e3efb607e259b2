"""Files that hold named arrays. Each reader lists them, and `variables.py` makes a recording of one."""
