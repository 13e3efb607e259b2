"""Compiles an entry point once for each precision, and keeps the machine code in the cache folder.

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
_PATIENCE_SECONDS = 300
# Loading holds the lock too, but for less than this, and that is not worth a word.
_SILENT_SECONDS = 5
_POLL_SECONDS = 0.1
_PACKAGE = Path(__file__).parent

_log = logging.getLogger("frft_dask")
_lock = threading.Lock()
_loaded: dict[tuple[Any, str], Any] = {}


def _digest(folder: Path, pattern: str, holding: bytes = b"") -> str:
    digest = xxhash.xxh3_128()
    for path in sorted(folder.rglob(pattern)):
        if holding in (content := path.read_bytes()):
            digest.update(path.name.encode() + content)
    return digest.hexdigest()


# Taken as the modules are loaded: a file that is edited later is not what this process would compile.
_SOURCES = _digest(_PACKAGE, "*.py")


def _folder(function: Any, variant: str) -> Path:
    """Of the modules beside `function`, only those with compiled code count."""
    # Numba files an entry under the source's own path, so two installs cannot share one.
    tools = (sys.version, numba.__version__, llvmlite.__version__, str(_PACKAGE))
    settings = (processor.CONFIG.OPT, processor.CONFIG.BOUNDSCHECK)
    facts = repr(
        (
            _SOURCES,
            _digest(Path(function.__code__.co_filename).parent, "*.py", b"from frft_dask.kernels.lanes import"),
            tools,
            settings,
            processor.NAME,
            processor.FEATURES,
            processor.VECTOR_BYTES,
        )
    )
    return (
        machine.cache_folder() / "kernels" / f"{function.__name__}-{variant}-{xxhash.xxh3_64_hexdigest(facts.encode())}"
    )


class _Heedful(event.Listener):
    """Lets a job that is cancelled leave off before the next function is compiled."""

    def on_start(self, event: Any) -> None:
        stopping.check()

    def on_end(self, event: Any) -> None:
        pass


def _compile(dispatcher: Any, signature: Any, folder: Path | None) -> Any:
    if folder:
        before, processor.CONFIG.CACHE_DIR = processor.CONFIG.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            processor.CONFIG.CACHE_DIR = before
        if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
            raise PermissionError(f"Numba will not keep its code in {folder}.")
    with event.install_listener("numba:compile", _Heedful()), seldom_collecting():
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@contextlib.contextmanager
def _turn_at(path: Path, variant: str) -> Iterator[None]:
    """Holds the lock file `path`. Raises Timeout if another process does for too long."""
    lock, began, has_told = FileLock(path), time.monotonic(), False
    while not lock.is_locked:
        try:
            lock.acquire(timeout=_POLL_SECONDS)
        except Timeout:
            stopping.check()
            if (waited := time.monotonic() - began) > _PATIENCE_SECONDS:
                raise
            if waited > _SILENT_SECONDS and not has_told:
                _log.warning("Waiting for another process, which is compiling the %s kernels.", variant)
                has_told = True
    try:
        yield
    finally:
        lock.release()


def _through_the_cache(dispatcher: Any, signature: Any, variant: str, folder: Path) -> Any:
    checksum = folder / "checksum"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with _turn_at(folder.with_suffix(".lock"), variant):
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
    """`function` as machine code, for arguments of the types of `example()`. `variant` names those types."""
    if processor.CONFIG.DISABLE_JIT:
        return function
    with _lock:
        if (function, variant) not in _loaded:
            signature = tuple(map(numba.typeof, example()))
            try:
                found = _through_the_cache(
                    numba.njit(**options)(function), signature, variant, _folder(function, variant)
                )
            except Timeout as error:
                _log.warning(
                    "Compiling the %s kernels for this process alone, since another one has held %s for %d s. "
                    "It may be suspended: resume it or end it, and they are kept.",
                    *(variant, error.lock_file, _PATIENCE_SECONDS),
                )
                found = _compile(numba.njit(**options)(function), signature, None)
            except OSError as error:
                _log.warning(
                    "Compiling the %s kernels for this process alone, since the cache folder cannot be used (%s). "
                    "Set FRFT_DASK_CACHE to a folder that can be written, and they are kept.",
                    *(variant, error),
                )
                found = _compile(numba.njit(**options)(function), signature, None)
            _loaded[function, variant] = found
        return _loaded[function, variant]
