"""Sources, result stores, the record of finished units, the basis store and file readers."""
