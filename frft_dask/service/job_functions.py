"""Look after a job through its output, with `status`, `cancel` and `verify`."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from frft_dask.engine.control import oversight, verifying
from frft_dask.engine.control.oversight import Status
from frft_dask.engine.control.verifying import Verdict
from frft_dask.storage.access import using_access_rules

__all__ = ["Status", "Verdict", "cancel", "status", "verify"]

PathLike = str | os.PathLike[str]
Config = PathLike | Mapping[str, Any] | None


def storage_access(config: Config) -> AbstractContextManager[Any]:
    """Return a context in which URLs are reached as the `storage` settings of `config` say."""
    if config is None:
        return nullcontext()
    from frft_dask.engine import settings  # Its libraries would be most of the time that `status` takes.

    return using_access_rules(settings.load(config).access_rules())


def status(output: PathLike, *, config: Config = None) -> Status:
    """Return how the job that writes `output` stands. This needs no cluster.

    Parameters
    ----------
    output
        The path or URL of a result.
    config
        Settings, as a file or a mapping, whose `storage` says how to reach a URL.

    Returns
    -------
    Status
        With `state`, `units_done`, `units_total`, `error` and the other keys of ``status --json``.

    Examples
    --------
    >>> fd.status("frft-demo/pings-result.zarr").state
    'done'
    """
    with storage_access(config):
        return oversight.status(os.fspath(output))


def cancel(output: PathLike, *, config: Config = None) -> Status:
    """Stop the job that writes `output`, and return how it then stands. Finished units stay.

    Parameters
    ----------
    output, config
        As for `status`.

    Returns
    -------
    Status

    Examples
    --------
    >>> fd.cancel("frft-demo/pings-result.zarr").state
    'done'
    """
    with storage_access(config):
        return oversight.cancel(os.fspath(output))


def verify(output: PathLike, *, config: Config = None) -> Verdict:
    """Check every stored unit against its record, and have the next run redo the bad ones.

    Parameters
    ----------
    output, config
        As for `status`.

    Returns
    -------
    Verdict
        With `sound`, `units_total`, `units_checked`, `units_bad` and `faults`.

    Examples
    --------
    >>> fd.verify("frft-demo/pings-result.zarr").sound
    True
    """
    with storage_access(config):
        return verifying.verify(os.fspath(output))
