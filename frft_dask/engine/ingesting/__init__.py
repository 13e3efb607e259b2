"""Copies files into a Zarr group: a job whose one pass saves the stack of the files."""
