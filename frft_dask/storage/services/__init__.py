"""The requests that fsspec has no common form for: listings by the page, and conditional writes and deletes."""
