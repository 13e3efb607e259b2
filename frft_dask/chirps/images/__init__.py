"""This package holds the search in images, where a chirp is a pattern of rings."""
