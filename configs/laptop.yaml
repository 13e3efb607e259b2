# Compute on threads in this process, one for each core.
scheduler: threads
memory: 1GiB          # Each thread may use this much.
