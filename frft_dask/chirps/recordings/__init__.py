"""Long recordings: the screened search, and the grouping of chirps into sounds."""
