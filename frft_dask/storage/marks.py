"""How a store of ours is recognised."""

# The keys in a group's attributes that mark a result, and a store that `ingest` made.
RESULT_MARK = "frft_dask"
INGEST_MARK = "frft_dask_ingest"
FORMAT_VERSION = 1
# The result of a collection has a layout of its own, which releases before 0.3.0 must refuse. It says so by this key.
COLLECTION, COLLECTION_VERSION = "collection", 2
# So must they refuse to go on with a result whose units belong to several passes. Its manifest has this key.
PASSES, PASSES_VERSION = "passes", 3
STACK = "stack"  # In a collection's manifest: the job that writes its reductions along `file`.
DISTRUSTED = "mixed"  # In place of the digest of an input that changed during a run.
# What file managers leave in any folder that they show.
LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
