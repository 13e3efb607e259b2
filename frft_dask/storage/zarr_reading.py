"""Opens Zarr stores for reading, wherever and however they are kept."""

import os
import shlex
import warnings
import zipfile
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from frft_dask.errors import InputError
from frft_dask.storage.files import file_system
from frft_dask.storage.locations import is_local
from frft_dask.storage.retry import awaited_patiently, is_storage_error

METADATA_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
Node = Any  # A zarr.Array or a zarr.Group.


@contextmanager
def quietly() -> Iterator[None]:
    """Without Zarr's warnings about stray files and about features that its specification lacks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
        warnings.simplefilter("ignore", zarr.errors.ZarrFutureWarning)
        yield


def is_zip(location: str) -> bool:
    return os.path.isfile(location) if is_local(location) else location.lower().endswith(".zip")


def ingest_advice(location: str, folder: bool = False) -> InputError:
    store = shlex.quote(os.path.splitext(location)[0] + ("-data.zarr" if folder else ".zarr"))
    return InputError(
        f"{location} is not a Zarr store. Copy it into one, and give that as input.path:\n"
        f"    frft-dask ingest {shlex.quote(location)} {store}"
    )


@lru_cache(maxsize=4)
def _zipped(path: str, modified: int) -> tuple[Store, str]:
    """The store, and the folder in it that is the root: people zip a store's folder as often as its content."""
    if not zipfile.is_zipfile(path):
        raise ingest_advice(path)
    with zipfile.ZipFile(path) as archive:
        parts = [name.rpartition("/") for name in archive.namelist()]
    roots = [folder for folder, _, name in parts if name in METADATA_FILES]
    if not roots:
        raise ingest_advice(path)
    store = ZipStore(path, mode="r")
    store._sync_open()
    return store, min(roots, key=len)


class _Patient(WrapperStore[Any]):
    """Tries each request again by itself, so that one passing error does not fail a walk or a large read."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await awaited_patiently(lambda: self._store.get(key, prototype, byte_range))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async def names() -> list[str]:
            return [name async for name in self._store.list_dir(prefix)]

        for name in await awaited_patiently(names):
            yield name


def open_store(location: str) -> tuple[Store, str]:
    """A read-only store, and the path of its root node."""
    if not is_local(location):
        url = f"zip::{location}" if is_zip(location) and "::" not in location else location
        file_system(url)
        return _Patient(FsspecStore.from_url(url, read_only=True)), ""
    if not os.path.exists(location):
        raise InputError(f"{location} does not exist. Check the path.")
    if is_zip(location):
        return _zipped(location, os.stat(location).st_mtime_ns)
    return _Patient(LocalStore(location, read_only=True)), ""


def _open(location: str) -> Node:
    store, root = open_store(location)
    # Consolidated metadata goes stale, but is all there is to go by where a server gives no listings.
    consolidated = None if location.startswith("http") else False
    with quietly():
        try:
            return zarr.open_array(store, path=root, mode="r")
        except (zarr.errors.NodeTypeValidationError, FileNotFoundError):
            return zarr.open_group(store, path=root, mode="r", use_consolidated=consolidated)


def open_node(location: str) -> Node:
    """The array or group at `location`. Nothing is ever created."""
    try:
        return _open(location)
    except InputError:
        raise
    except FileNotFoundError:
        if is_local(location) and os.path.isdir(location) and os.listdir(location):
            raise ingest_advice(location, folder=True) from None
        raise InputError(f"There is no Zarr store at {location}. Check the path.") from None
    except Exception as error:
        cure = "Check the path and the credentials" if is_storage_error(error) else "Its metadata may be damaged"
        raise InputError(f"{location} cannot be opened: {error}. {cure}.") from None
