# A scheduler, workers and a one-shot submit, on one shared folder. See docs/clusters.md.
#   FRFT_DATA=./frft-demo WORKFLOW=pings.yaml docker compose up --scale worker=4
x-service: &service
  image: frft-dask
  pull_policy: never
  # Set these to the owner of the shared folder.
  user: "${FRFT_UID:-1000}:${FRFT_GID:-1000}"
  working_dir: /data
  environment:
    OMP_NUM_THREADS: "1"
    MKL_NUM_THREADS: "1"
    OPENBLAS_NUM_THREADS: "1"
  volumes:
    - "${FRFT_DATA:-./data}:/data"
  init: true

services:
  scheduler:
    <<: *service
    # Only this service builds the image, since Compose can fail when several build one tag at once.
    build: .
    pull_policy: build
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    # Whoever reaches a scheduler can run code on it.
    ports:
      - "127.0.0.1:8786:8786"
      - "127.0.0.1:8787:8787"
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8787/health', timeout=4)"]
      interval: 5s
      timeout: 5s
      retries: 12
    restart: unless-stopped

  worker:
    <<: *service
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, "${WORKER_MEMORY:-4GiB}",
              --no-nanny, --dashboard-address, "127.0.0.1:8790"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8790/health', timeout=4)"]
      interval: 5s
      timeout: 5s
      retries: 12
    depends_on:
      scheduler:
        condition: service_healthy
    restart: unless-stopped

  submit:
    <<: *service
    command: [frft-dask, submit, "${WORKFLOW:-workflow.yaml}", --scheduler, "tcp://scheduler:8786"]
    depends_on:
      worker:
        condition: service_healthy
    restart: "no"
