"""Keep a job's output: the result store, the ledger of finished units, the lease, and shared eigenbases."""
