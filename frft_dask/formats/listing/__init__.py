"""List the members of a collection, on a disk or in an object store."""
