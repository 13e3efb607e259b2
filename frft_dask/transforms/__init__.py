"""The transforms on NumPy arrays: the methods, their eigenbases, and their application to whole arrays."""
