"""Carry out `find` and `clean`: choose a workflow from trials on a sample of the data, and run it."""
