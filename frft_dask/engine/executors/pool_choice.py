"""Open the pool that the settings name."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from frft_dask.common import machine
from frft_dask.engine.executors.pools import Pool, Threads
from frft_dask.engine.settings import IN_PROCESS, Settings


def thread_count(settings: Settings) -> int:
    """Return how many threads compute in this process under these settings."""
    return 1 if settings.scheduler == "sync" else settings.workers or machine.cores()


@contextmanager
def pool_for(settings: Settings, client: Any = None) -> Iterator[Pool]:
    """Yield the pool to run on. A `client` takes precedence over the settings' scheduler, and is left open."""
    if client is None and settings.scheduler in IN_PROCESS:
        yield Threads(0 if settings.scheduler == "sync" else thread_count(settings))
        return
    from frft_dask.engine.executors.cluster import Cluster
    from frft_dask.engine.executors.connection import connect

    if client is not None:
        yield Cluster(client, settings.timeout)
        return
    with connect(settings) as new_client:
        yield Cluster(new_client, settings.timeout)
