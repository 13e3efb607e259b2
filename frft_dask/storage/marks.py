"""Name the keys and format versions by which the stores that we write are recognised."""

# The keys in a group's attributes that mark a result, and a store that `ingest` made.
RESULT_MARK = "frft_dask"
INGEST_MARK = "frft_dask_ingest"
# The format versions of a group.
FORMAT_VERSION = 1  # One array's result, or an ingested store.
PACKED_VERSION = 2  # A collection's result in packs, which is read and never written.
COLLECTION_VERSION = 4  # A collection's result.
FILES, TABLES = "files", "tables"  # The groups of a collection's result.
# The format version of a result's manifest. Versions 1 to 3 record no revisions, so they are read and never written.
MANIFEST_VERSION = 4
COLLECTION = "collection"  # The key that marks a result, and its manifest, as a collection's.
PASSES = "passes"  # In the manifest of one array: the units of each pass.
STACK = "stack"  # In a collection's manifest: the plan of its reductions along `file`.
DISTRUSTED = "mixed"  # This replaces the digest of an input that changed during a run.
# What file managers leave in any folder that they show.
LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
