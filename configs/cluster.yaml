# Use a running Dask scheduler on a network that you trust. This address is that of docker-compose.yml.
scheduler: tcp://127.0.0.1:8786
timeout: 120          # Fail once the cluster has had no workers for this many seconds.
