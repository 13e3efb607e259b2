"""A job on a collection: its plan, its driver, and what its workers do."""
