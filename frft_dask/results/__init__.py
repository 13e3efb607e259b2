"""Read stored results: the members, their arrays and their tables."""
