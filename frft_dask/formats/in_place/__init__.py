"""The files of a collection, found and opened where they lie: on a disk or in an object store."""
