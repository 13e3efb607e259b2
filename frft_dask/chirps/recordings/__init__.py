"""Search long recordings by screening them, and group their chirps into sounds."""
