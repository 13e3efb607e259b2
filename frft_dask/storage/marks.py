"""How a store of ours is recognised."""

# The keys in a group's attributes that mark a result, and a store that `ingest` made.
RESULT_MARK = "frft_dask"
INGEST_MARK = "frft_dask_ingest"
FORMAT_VERSION = 1
# What file managers leave in any folder that they show.
LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
