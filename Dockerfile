FROM python:3.11-slim

COPY pyproject.toml README.md /src/
COPY frft_dask /src/frft_dask
RUN pip install --no-cache-dir "/src[s3,formats]" \
    && useradd --uid 1000 --create-home frft \
    && install -d -o frft /data
# For the processor that builds the image; on another kind, the first run compiles again. Any user may take the locks.
ENV FRFT_DASK_CACHE=/var/cache/frft_dask
RUN frft-dask compile && chmod -R a+rwX $FRFT_DASK_CACHE
COPY configs /configs

USER frft
WORKDIR /data
CMD ["frft-dask", "--help"]
