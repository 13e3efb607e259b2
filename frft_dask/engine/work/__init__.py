"""Compute and write one unit, as a worker does."""
