"""Handle Zarr inputs: find the array, read it and its sampling, and tell whether it has changed."""
