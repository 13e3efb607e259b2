"""Connect to a Dask scheduler, or start a cluster of local processes."""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, LocalCluster, Security

from frft_dask.common import machine
from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.settings import Settings

CONNECT_SECONDS = 10.0


def call_with_timeout(seconds: float, call: Callable[[], Any]) -> Any:
    """Return what `call` returns, or raise a TimeoutError after so many seconds.

    Dask's own timeouts do not cover a peer that accepts a connection and then says nothing.
    """
    outcome: Future[Any] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds)


def _security(settings: Settings) -> Security | None:
    if (tls := settings.tls) is None:
        return None
    roles = {
        f"tls_{role}_{part}": getattr(tls, part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return Security(require_encryption=True, tls_ca_file=tls.ca_file, **roles)


def _close(client: Client) -> None:
    """Close a client quietly. One that has lost its scheduler would log a traceback in front of our own message."""
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    with suppress(Exception):
        client.close(timeout=5)
    log.disabled = was_disabled


@contextmanager
def connect(settings: Settings) -> Iterator[Client]:
    """Yield a client of the settings' scheduler, and close it afterwards. For "local", start and stop a cluster too."""
    security = _security(settings)
    address = settings.scheduler
    # Dask would log the loss of a scheduler with a traceback, in front of our own message.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    with ExitStack() as stack:
        if address == "local":
            count = settings.workers or machine.cores()
            cluster = LocalCluster(
                n_workers=count,
                memory_limit=machine.memory() // count,
                threads_per_worker=1,
                host="127.0.0.1",
                security=security,
                # Dask serves plain HTTP even with no dashboard, and by default on every interface.
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster).scheduler_address
        elif security and address.startswith("tcp://"):
            raise InputError(f"The settings ask for TLS, but {address} is not encrypted. Write it as tls://...")
        elif address.startswith("tls://") and not security and not dask.config.get("distributed.comm.tls.ca-file"):
            raise InputError(f"{address} needs a certificate. Name it under tls in a file given as --config.")
        if "://" not in address:
            address = f"{'tls' if security else 'tcp'}://{address}"
        seconds = min(settings.timeout, CONNECT_SECONDS)
        try:
            client = call_with_timeout(
                seconds + 2, lambda: Client(address, timeout=seconds, security=security, set_as_default=False)
            )
        except ValueError as error:
            raise InputError(
                f"{address} is not a scheduler's address ({error}). Write it like tcp://host:8786."
            ) from None
        except Exception as error:
            raise RunError(
                f"The scheduler at {address} did not answer within {seconds:g} s, or refused the connection "
                f"({error.__cause__ or error!r}). Check that it runs, its address, and any TLS certificates."
            ) from None
        try:
            yield client
        finally:
            _close(client)
