"""Copies recordings or images into a Zarr group, as the array `data`."""

import itertools
import math
import os
import re
import shutil
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from frft_dask.errors import InputError
from frft_dask.formats.opening import blamed, opened
from frft_dask.formats.recording import Recording, Stated
from frft_dask.formats.suffixes import READERS
from frft_dask.storage.files import Files
from frft_dask.storage.locations import contains, is_local, locate
from frft_dask.storage.marks import FORMAT_VERSION, INGEST_MARK, LITTER
from frft_dask.storage.places import files_at
from frft_dask.storage.zarr_reading import quietly
from frft_dask.storage.zarr_writing import StoredArray, contents, encode

_CHUNK_BYTES = 2 << 20
# Formats decode an image whole, so up to this size it is also copied whole.
_IMAGE_BYTES = 256 << 20


@dataclass(frozen=True)
class Ingested:
    location: str
    array: StoredArray
    files: int
    images: bool
    notes: list[str]


def _natural(path: Path) -> list[Any]:
    return [int(part) if j % 2 else part.lower() for j, part in enumerate(re.split(r"(\d+)", str(path)))]


def _gather(names: Sequence[str], options: Stated) -> list[Path]:
    found = []
    for path in (Path(name).expanduser() for name in names):
        if path.is_dir():
            known = [each for each in path.iterdir() if each.is_file() and not each.name.startswith(".")]
            known = [each for each in known if options.dtype or each.suffix.lower() in READERS]
            if not known:
                raise InputError(f"The folder {path} holds no file of a known format. Name the files themselves.")
            # A folder of images or recordings often has a text file about them.
            found += [each for each in known if each.suffix.lower() not in (".txt", ".csv")] or known
        elif path.exists():
            found.append(path)
        else:
            raise InputError(f"{path} does not exist. Check the path; the store comes last.")
    if not options.dtype:
        found = [path.with_suffix(".sigmf-meta") if path.suffix == ".sigmf-data" else path for path in found]
    return sorted(set(found), key=lambda path: (_natural(path), path))


def _chunk(found: Recording) -> tuple[int, ...]:
    """A run of samples that lie together in the file."""
    room = _CHUNK_BYTES // found.dtype.itemsize
    if len(found.core) == 2:
        room = max(room, min(math.prod(found.shape[min(found.core) :]), _IMAGE_BYTES // found.dtype.itemsize))
    sizes = []
    for size in reversed(found.shape):
        sizes.append(max(1, min(size, room)))
        room //= size
    return tuple(reversed(sizes))


def _survey(paths: list[Path], options: Stated, stack: ExitStack) -> Recording:
    """The first file, with the shape that all will have."""
    first = stack.enter_context(opened(paths[0], options))
    shape = list(first.shape)
    for path in paths[1:] if options.pad else []:
        with opened(path, options) as other:
            if len(other.shape) == len(shape):
                shape = [max(size, other.shape[at]) if at in first.core else size for at, size in enumerate(shape)]
    return replace(first, shape=tuple(shape)) if len(paths) > 1 else first


def _check_alike(found: Recording, first: Recording, options: Stated, name: str) -> None:
    fixed = [at for at in range(len(first.shape)) if not (options.pad and at in first.core)]
    if len(found.shape) != len(first.shape) or any(found.shape[at] != first.shape[at] for at in fixed):
        raise InputError(
            f"Its shape is {found.shape}, and that of {name} {first.shape}. Use --pad, or a store for each."
        )
    if found.dtype.name != first.dtype.name or found.core != first.core:
        raise InputError(f"It holds {found.dtype}, and {name} {first.dtype}, or other axes. Use a store for each.")
    for key in ("sample_rate", "spacing"):
        ours, theirs = (each.attrs.get(key, 0) for each in (found, first))
        if getattr(options, key) is None and not np.allclose(ours, theirs, rtol=1e-6, atol=0):
            raise InputError(f"Its {key} is {ours}, and that of {name} {theirs}. Use a store for each.")


def _describe(first: Recording, paths: list[Path], options: Stated) -> tuple[StoredArray, list[int], dict[str, Any]]:
    """The array, the sequence in which it holds a file's axes, and the labels of its dimensions."""
    order = [at for at in range(len(first.shape)) if at not in first.core] + list(first.core)
    names = first.names | dict(zip(first.core, ["time"] if len(first.core) == 1 else ["y", "x"], strict=True))
    dims: list[str] = []
    for at in reversed(order):
        dims.insert(0, names[at] if names.get(at) not in (None, *dims) else f"dim_{at}")
    labels = {dims[order.index(at)]: values for at, values in first.labels.items() if at not in first.core}
    shape, chunks = ([sizes[at] for at in order] for sizes in (first.shape, _chunk(first)))
    if len(paths) > 1:
        shape, chunks, dims = [len(paths), *shape], [1, *chunks], ["file", *dims]
        plain = len({path.name for path in paths}) == len(paths)
        labels["file"] = [os.fsencode(path.name if plain else path).decode(errors="replace") for path in paths]
    attrs = dict(first.attrs)
    if options.sample_rate:
        attrs["sample_rate"] = options.sample_rate
    if options.spacing:
        attrs = {key: value for key, value in attrs.items() if key != "spacing_unit"} | {
            "spacing": list(options.spacing)
        }
    dtype = first.dtype.newbyteorder("=")
    return StoredArray("data", tuple(shape), dtype, tuple(dims), tuple(chunks), attrs=attrs), order, labels


def _write(files: Files, paths: list[Path], options: Stated) -> tuple[StoredArray, Recording]:
    with ExitStack() as stack:
        first = _survey(paths, options, stack)
        array, order, labels = _describe(first, paths, options)
        buffers: dict[str, Any] = {}
        store = MemoryStore(buffers)
        mark = {"format_version": FORMAT_VERSION, "entries": ["zarr.json", "data", *labels]}
        with quietly():
            zarr.create_group(store, attributes={INGEST_MARK: mark})
            metadata = array.create(store).metadata
            for dim, values in labels.items():
                zarr.create_array(
                    store, name=dim, data=np.array(values, np.dtypes.StringDType()), dimension_names=[dim]
                )
            zarr.consolidate_metadata(store)
        described = contents(buffers)
        unfinished = {"zarr_format": 3, "node_type": "group", "attributes": {INGEST_MARK: {**mark, "complete": False}}}
        files.write_json("zarr.json", unfinished)
        steps = _chunk(first)
        cuts = [
            [slice(at, min(at + step, size)) for at in range(0, size, step)]
            for size, step in zip(first.shape, steps, strict=True)
        ]
        for j, path in enumerate(paths):
            with ExitStack() as each:
                found = each.enter_context(opened(path, options)) if len(paths) > 1 else first
                with blamed(path):
                    _check_alike(found, first, options, paths[0].name)
                for box in itertools.product(*cuts):
                    values = np.zeros([part.stop - part.start for part in box], array.dtype)
                    held = tuple(
                        slice(part.start, min(part.stop, size)) for part, size in zip(box, found.shape, strict=True)
                    )
                    if all(part.start < part.stop for part in held):
                        with blamed(path):
                            target = values[tuple(slice(0, part.stop - part.start) for part in held)]
                            target[...] = np.reshape(found.read(held), target.shape)
                    region, values = tuple(box[at] for at in order), values.transpose(order)
                    if len(paths) > 1:
                        region, values = (slice(j, j + 1), *region), values[None]
                    files.write_all(encode("data", metadata, region, values))
        root = described.pop("zarr.json")
        files.write_all(described)
        files.write("zarr.json", root)
    return array, first


def _check_target(location: str, paths: list[Path], overwrite: bool) -> None:
    if is_local(location) and os.path.isfile(location):
        raise InputError(f"{location} is a file. The last argument is the store to make, such as data.zarr.")
    if any(contains(location, str(path.resolve())) for path in paths):
        raise InputError(f"{location} holds the files to read. Name a new store, such as data.zarr.")
    files = files_at(location)
    if names := set(files.names()) - LITTER:
        mark = (files.read_json("zarr.json") or {}).get("attributes", {}).get(INGEST_MARK, {})
        if foreign := sorted(names - set(mark.get("entries", []))):
            raise InputError(f"{location} holds what ingest did not put there ({foreign[0]}). Name a new store.")
        if not overwrite:
            raise InputError(f"{location} exists. Name a new store, or replace it with --overwrite.")


def _empty(files: Files) -> None:
    """Entry by entry, because the location may be a whole bucket. The mark that it is ours goes last."""
    for name in sorted(set(files.names()) - LITTER, key="zarr.json".__eq__):
        files.remove(name)


def ingest(names: Sequence[str], store: str, options: Stated, overwrite: bool = False) -> Ingested:
    """Several files are stacked, in natural order, along a first axis `file`."""
    location, paths = locate(store), _gather(names, options)
    _check_target(location, paths, overwrite)
    # A local store is made beside its place and moved in whole, so a failure leaves the old one as it was.
    draft = f"{location}.{uuid.uuid4().hex[:8]}.draft" if is_local(location) else location
    files = files_at(draft)
    if draft == location:
        with opened(paths[0], options):
            _empty(files)
    try:
        array, first = _write(files, paths, options)
    except BaseException:
        _empty(files) if draft == location else files.remove("")
        raise
    if draft != location:
        if os.path.isdir(location):
            os.rename(location, f"{draft}.old")
        os.rename(draft, location)
        shutil.rmtree(f"{draft}.old", ignore_errors=True)
    return Ingested(location, array, len(paths), len(first.core) == 2, first.notes)
