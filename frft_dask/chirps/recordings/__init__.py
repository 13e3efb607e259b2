"""Long recordings: the screened search, and the grouping of its chirps into events."""
