"""Files that hold named arrays. Each reader lists their `contents`, and `variables.py` makes a recording of one."""
