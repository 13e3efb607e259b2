"""Open Zarr stores for reading, wherever and however they are kept."""

import os
import shlex
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import zarr

from frft_dask.common.errors import InputError
from frft_dask.storage.access import Access, access_to
from frft_dask.storage.files import Files
from frft_dask.storage.locations import is_http, is_local
from frft_dask.storage.places import files_at
from frft_dask.storage.store_objects import StoreObject
from frft_dask.storage.zarr_store import FileStore
from frft_dask.storage.zipped import ZippedFiles

Node = Any  # A zarr.Array or a zarr.Group.


@contextmanager
def without_zarr_warnings() -> Iterator[None]:
    """Silence Zarr's warnings about stray files and about features that its specification lacks, in this context."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
        warnings.simplefilter("ignore", zarr.errors.ZarrFutureWarning)
        yield


def is_zip(location: str) -> bool:
    """Tell whether a store at this location would be a zip file: any local file, or a URL that ends in `.zip`."""
    return os.path.isfile(location) if is_local(location) else location.lower().endswith(".zip")


def ingest_advice(location: str, folder: bool = False) -> InputError:
    """Return the error for a file or folder that is no Zarr store, with the command that copies it into one."""
    store = shlex.quote(os.path.splitext(location)[0] + ("-data.zarr" if folder else ".zarr"))
    return InputError(
        f"{location} is not a Zarr store. Copy it into one, and give that as input.path:\n"
        f"    frft-dask ingest {shlex.quote(location)} {store}"
    )


@lru_cache(maxsize=4)
def _zipped(path: str, modified: int, process: int) -> ZippedFiles:
    """Open a zipped store. The other arguments only key the cache, so that a changed file or a fork opens it again."""
    if zipfile.is_zipfile(path):
        files = ZippedFiles(path)
        if files.holds_a_store:
            return files
    raise ingest_advice(path)


def files_of_store(location: str, access: Access | None = None) -> Files | ZippedFiles | StoreObject:
    """Return the files of the Zarr store at a location, which may be a folder, a zip file, a URL or a Python object."""
    if not is_local(location):
        if store := (access or access_to(location)).store:
            return store
        return files_at(f"zip::{location}" if is_zip(location) and "::" not in location else location, access)
    if not os.path.exists(location):
        raise InputError(f"{location} does not exist. Check the path.")
    return _zipped(location, os.stat(location).st_mtime_ns, os.getpid()) if is_zip(location) else files_at(location)


def _open(store: FileStore) -> Node:
    with without_zarr_warnings():
        try:
            return zarr.open_array(store, mode="r")
        except (zarr.errors.NodeTypeValidationError, FileNotFoundError):
            # Consolidated metadata goes stale, but is all there is to go by where a server gives no listings.
            unlisted = is_http(store.files.location) or store.denial
            return zarr.open_group(store, mode="r", use_consolidated=None if unlisted else False)


def open_node(location: str) -> Node:
    """Open the array or group at `location` for reading. Nothing is ever created."""
    store = FileStore(files_of_store(location))
    try:
        return _open(store)
    except InputError:
        raise
    except Exception as failure:
        error = store.denial or failure
    if isinstance(error, FileNotFoundError):
        if is_local(location) and os.path.isdir(location) and os.listdir(location):
            raise ingest_advice(location, folder=True)
        raise InputError(f"There is no Zarr store at {location}. Check the path.")
    cure = "Check the path and the credentials" if isinstance(error, OSError) else "Its metadata may be damaged"
    if isinstance(error, PermissionError) and not is_local(location):
        cure += ". A public bucket may need `anonymous: true`, under `storage` in the settings"
    raise InputError(f"{location} cannot be opened: {error}. {cure}.") from error
