# Compute in worker processes on this machine, one for each core unless `workers` says otherwise.
scheduler: local
memory: 2GiB
