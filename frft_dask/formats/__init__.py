"""Readers of other file formats. A new one is a module here and a line in `suffixes`."""
