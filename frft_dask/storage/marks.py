"""How a store of ours is recognised."""

# The keys in a group's attributes that mark a result, and a store that `ingest` made.
RESULT_MARK = "frft_dask"
INGEST_MARK = "frft_dask_ingest"
# The format versions of a group: one array's result or an ingested store; a collection's result in packs, which is
# read and never written; and a collection's result.
FORMAT_VERSION, PACKED_VERSION, COLLECTION_VERSION = 1, 2, 4
FILES, TABLES = "files", "tables"  # The groups of a collection's result.
# That of a result's manifest. Those of 1 to 3 record no revisions, so they are read and never written.
MANIFEST_VERSION = 4
COLLECTION = "collection"  # The key by which a collection's result and its manifest say so.
PASSES = "passes"  # In the manifest of one array: the units of each pass.
STACK = "stack"  # In a collection's manifest: the plan of its reductions along `file`.
DISTRUSTED = "mixed"  # In place of the digest of an input that changed during a run.
# What file managers leave in any folder that they show.
LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
