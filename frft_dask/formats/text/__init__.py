"""Read tables in text files. Start at `delimited.py`, which calls the other modules in turn."""
