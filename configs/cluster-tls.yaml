# Use a Dask scheduler that takes only clients with a certificate. docs/clusters.md shows how to make them.
scheduler: tls://127.0.0.1:8786
timeout: 120
tls:                  # These paths are relative to this file.
  ca_file: ../certs/ca.pem
  cert: ../certs/node.pem
  key: ../certs/node.key
