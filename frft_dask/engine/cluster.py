"""Dask clusters: connecting, checking the workers, and handing them tasks."""

import asyncio
import logging
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, KilledWorker, LocalCluster, Security
from distributed.comm import CommClosedError

from frft_dask import machine
from frft_dask.engine import frame_guard, worker
from frft_dask.engine.pools import LostTaskError
from frft_dask.engine.settings import Settings
from frft_dask.errors import InputError, RunError
from frft_dask.storage.sources.source import Source
from frft_dask.version import __version__

_CONNECT_SECONDS = 10.0
_PROBE_SECONDS = 60.0


def _within(seconds: float, call: Callable[[], Any]) -> Any:
    """Dask's own timeouts do not cover a peer that accepts a connection and then says nothing."""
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


@contextmanager
def connect(settings: Settings) -> Iterator[Client]:
    security, address = _security(settings), settings.scheduler
    with ExitStack() as stack:
        if address == "local":
            cluster = LocalCluster(
                n_workers=settings.workers or machine.cores(),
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
        seconds = min(settings.timeout, _CONNECT_SECONDS)
        try:
            client = _within(
                seconds + 2, lambda: Client(address, timeout=seconds, security=security, set_as_default=False)
            )
        except ValueError as error:
            raise InputError(f"{address} is no scheduler's address ({error}). Write it like tcp://host:8786.") from None
        except Exception as error:
            raise RunError(
                f"The scheduler at {address} did not answer within {seconds:g} s, or refused the connection "
                f"({error.__cause__ or error!r}). Check that it runs, its address, and any TLS certificates."
            ) from None
        try:
            yield client
        finally:
            with suppress(Exception):
                client.close(timeout=5)


def _prober() -> Callable[..., Any]:
    """A function that is pickled whole, so that it runs on a worker that lacks this package or has another."""

    async def probe(version: str, source: bytes, fft_work: int, seconds: float) -> tuple[str, str]:
        def look() -> tuple[str, str]:
            try:
                import frft_dask
            except ImportError:
                return "", f"lacks frft-dask. Install version {version} there."
            if frft_dask.__version__ != version:
                return (
                    "",
                    f"has frft-dask {frft_dask.__version__}, not {version}. Install the same version everywhere.",
                )
            from frft_dask.engine import frame_guard
            from frft_dask.transforms.fft import backend

            frame_guard.install()
            try:
                pickle.loads(source).reader()
            except Exception as error:
                return "", f"cannot see the store: {error}"
            return backend.name_for(fft_work), ""

        try:
            return await asyncio.wait_for(asyncio.to_thread(look), seconds)
        except TimeoutError:
            return "", f"cannot see the store: it got no answer within {seconds:g} s."

    return probe


class Cluster:
    shared_memory = False

    def __init__(self, client: Client, timeout: float) -> None:
        frame_guard.install()  # A local cluster's scheduler, with its profiler, runs in this process.
        self.client, self._timeout = client, timeout
        self._seen, self._asked, self._threads = time.monotonic(), -1e9, 0

    def _ask(self, method: str, **options: Any) -> Any:
        try:
            call = getattr(self.client.scheduler, method)
            return self.client.sync(call, callback_timeout=max(self._timeout, _CONNECT_SECONDS), **options)
        except Exception:
            raise RunError("The connection to the scheduler was lost. Run again to do the rest.") from None

    def threads(self) -> int:
        now = time.monotonic()
        if now - self._asked > 1 or not self._threads:
            self._asked, self._threads = now, sum(self._ask("ncores").values())
            self._seen = now if self._threads else self._seen
        if not self._threads and now - self._seen > self._timeout:
            raise RunError(
                f"The cluster has had no workers for {self._timeout:g} s. Start some with `dask worker ADDRESS` "
                "and run again, or raise `timeout` in the settings to wait longer."
            )
        return self._threads

    def memory(self) -> int:
        while not self.threads():
            time.sleep(0.2)
        workers = self._ask("identity", n_workers=-1)["workers"].values()
        # Dask starts to spill at 60% of a worker's limit.
        shares = [(each["memory_limit"] or machine.memory()) // (2 * each["nthreads"]) for each in workers]
        return min(shares, default=machine.memory() // 2)

    def probe(self, source: Source, fft_work: int) -> set[str]:
        arguments = (__version__, pickle.dumps(source), fft_work, _PROBE_SECONDS)
        try:
            # A worker that dies just now gives no answer, and that is no fault of the job.
            answers = _within(_PROBE_SECONDS + 5, lambda: self.client.run(_prober(), *arguments, on_error="ignore"))
        except OSError:
            raise RunError("A worker or the scheduler has stopped answering. Restart it, and run again.") from None
        for address, (_, fault) in answers.items():
            if fault:
                raise RunError(f"The worker {address} {fault}")
        return {name for name, _ in answers.values()}

    def starter(self, task: Callable[[Any], Any]) -> Callable[[Any], Any]:
        packed = pickle.dumps(task)

        def start(argument: Any) -> Any:
            # A new key each time: the same call must run again when the store has changed.
            key = f"frft-{type(task).__name__.lower()}-{uuid.uuid4().hex}"
            return self.client.submit(worker.call, __version__, packed, argument, key=key, pure=False)

        return start

    def collect(self, future: Any) -> Any:
        try:
            return future.result(timeout=_CONNECT_SECONDS)
        except (KilledWorker, CommClosedError):
            raise LostTaskError from None
        except TimeoutError:
            if future.status == "error":
                raise
            raise LostTaskError from None
        finally:
            # Else Dask would compute it again, should its worker die.
            future.release()

    def abandon(self, futures: list[Any]) -> None:
        for future in futures:
            with suppress(Exception):
                future.release()
