"""Scores the searches on made and real signals: `make score`."""
