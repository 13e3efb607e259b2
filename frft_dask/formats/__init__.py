"""Read and write the file formats other than Zarr. A new format needs a module here and a line in `suffixes.py`."""
