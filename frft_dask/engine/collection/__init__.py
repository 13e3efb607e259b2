"""Run the job on a collection: its reductions along `file`, its members, and its tables."""
