"""Make the requests for which fsspec has no common form: listings by the page, and conditional writes and deletes."""
