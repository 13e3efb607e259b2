"""Compile an entry point once for each precision, and keep the machine code in the cache folder.

Numba's cache looks only at the entry point's own file, trusts what it reads, and can mix up entries that two
processes save at once. So each entry gets a checksum, a lock, and a folder that is named after all that shapes it.
"""

import contextlib
import logging
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import xxhash
from filelock import FileLock, Timeout
from numba.core import event

from frft_dask.common import machine, stopping
from frft_dask.common.garbage import seldom_collecting
from frft_dask.kernels import processor

# Another process that is compiling is waited for this long. One that has died has let go of the lock.
_LOCK_TIMEOUT_SECONDS = 300
# Loading holds the lock too, but for less than this, so a shorter wait is not logged.
_SILENT_SECONDS = 5
_POLL_SECONDS = 0.1
_PACKAGE = Path(__file__).parent

_log = logging.getLogger("frft_dask")
_lock = threading.Lock()
_loaded: dict[tuple[Any, str], Any] = {}


def _digest(folder: Path, pattern: str, holding: bytes = b"") -> str:
    """Return a digest of the names and contents of the files that match `pattern` and contain `holding`."""
    digest = xxhash.xxh3_128()
    for path in sorted(folder.rglob(pattern)):
        content = path.read_bytes()
        if holding in content:
            digest.update(path.name.encode() + content)
    return digest.hexdigest()


# This is taken as the modules are loaded: a file that is edited later is not what this process would compile.
_SOURCES = _digest(_PACKAGE, "*.py")


def _folder(function: Any, variant: str) -> Path:
    """Return the cache folder of an entry point, which is named after all that shapes its machine code.

    Of the modules beside `function`, only those with compiled code count.
    """
    # Numba files an entry under the source's own path, so two installs cannot share one.
    tools = (sys.version, numba.__version__, llvmlite.__version__, str(_PACKAGE))
    settings = (processor.CONFIG.OPT, processor.CONFIG.BOUNDSCHECK)
    neighbours = _digest(Path(function.__code__.co_filename).parent, "*.py", b"from frft_dask.kernels.lanes import")
    facts = repr((_SOURCES, neighbours, tools, settings, processor.NAME, processor.FEATURES, processor.VECTOR_BYTES))
    digest = xxhash.xxh3_64_hexdigest(facts.encode())
    return machine.cache_folder() / "kernels" / f"{function.__name__}-{variant}-{digest}"


class _CancelListener(event.Listener):
    """This listener lets a job that is cancelled stop before the next function is compiled."""

    def on_start(self, event: Any) -> None:
        stopping.check()

    def on_end(self, event: Any) -> None:
        pass


def _compile(dispatcher: Any, signature: Any, folder: Path | None) -> Any:
    """Compile `dispatcher` for one signature, or load it from the cache in `folder` if there is one. Return it."""
    if folder:
        before = processor.CONFIG.CACHE_DIR
        processor.CONFIG.CACHE_DIR = str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            processor.CONFIG.CACHE_DIR = before
        if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
            raise PermissionError(f"Numba will not keep its code in {folder}.")
    with event.install_listener("numba:compile", _CancelListener()), seldom_collecting():
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@contextlib.contextmanager
def _holding_lock(path: Path, variant: str) -> Iterator[None]:
    """Hold the lock file `path`. Raise Timeout if another process holds it for too long."""
    lock = FileLock(path)
    began = time.monotonic()
    has_warned = False
    while not lock.is_locked:
        try:
            lock.acquire(timeout=_POLL_SECONDS)
        except Timeout:
            stopping.check()
            waited = time.monotonic() - began
            if waited > _LOCK_TIMEOUT_SECONDS:
                raise
            if waited > _SILENT_SECONDS and not has_warned:
                _log.warning("Waiting for another process, which is compiling the %s kernels.", variant)
                has_warned = True
    try:
        yield
    finally:
        lock.release()


def _through_the_cache(dispatcher: Any, signature: Any, variant: str, folder: Path) -> Any:
    """Load the machine code from `folder` if its checksum holds, or else compile it and save it there."""
    checksum = folder / "checksum"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with _holding_lock(folder.with_suffix(".lock"), variant):
        if checksum.exists() and checksum.read_bytes() == _digest(folder, "*.nb?").encode():
            return _compile(dispatcher, signature, folder)
        if folder.exists():
            shutil.rmtree(folder)
        if not any(variant == known for _, known in _loaded):
            _log.warning("Compiling the %s kernels for this processor. That takes up to a minute, once.", variant)
        dispatcher = _compile(dispatcher, signature, folder)
        with contextlib.suppress(OSError):
            checksum.write_text(_digest(folder, "*.nb?"))
        return dispatcher


def compiled(function: Any, variant: str, example: Callable[[], tuple[Any, ...]], options: Any) -> Any:
    """Return `function` as machine code, for arguments of the types of `example()`. `variant` names those types."""
    if processor.CONFIG.DISABLE_JIT:
        return function
    with _lock:
        if (function, variant) not in _loaded:
            signature = tuple(map(numba.typeof, example()))
            try:
                dispatcher = _through_the_cache(
                    numba.njit(**options)(function), signature, variant, _folder(function, variant)
                )
            except Timeout as error:
                _log.warning(
                    "Compiling the %s kernels for this process alone, since another one has held %s for %d s. "
                    "It may be suspended: resume it or end it, so that the kernels can be cached.",
                    variant,
                    error.lock_file,
                    _LOCK_TIMEOUT_SECONDS,
                )
                dispatcher = _compile(numba.njit(**options)(function), signature, None)
            except OSError as error:
                _log.warning(
                    "Compiling the %s kernels for this process alone, since the cache folder cannot be used (%s). "
                    "Set FRFT_DASK_CACHE to a folder that can be written, so that the kernels can be cached.",
                    variant,
                    error,
                )
                dispatcher = _compile(numba.njit(**options)(function), signature, None)
            _loaded[function, variant] = dispatcher
        return _loaded[function, variant]
