"""Copies files into a Zarr group, as a job: `ingest.py` surveys them, copies them in units, and commits the store."""
