"""Transform NumPy arrays. This package has the methods, their eigenbases, and their application to whole arrays."""
