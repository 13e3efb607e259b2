FROM python:3.11-slim

COPY pyproject.toml README.md /src/
COPY frft_dask /src/frft_dask
RUN pip install --no-cache-dir "/src[s3,formats]" \
    && useradd --uid 1000 --create-home frft \
    && install -d -o frft /data
COPY configs /configs

USER frft
WORKDIR /data
CMD ["frft-dask", "--help"]
