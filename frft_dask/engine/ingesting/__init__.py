"""Copy files into a Zarr group, by a job whose one pass saves the stack of the files."""
