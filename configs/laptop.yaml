# Threads in this process, one for each core.
scheduler: threads
memory: 1GiB          # for each thread
