"""Reads stored results: the members, their arrays and their tables."""
