"""What a worker does with one unit."""
