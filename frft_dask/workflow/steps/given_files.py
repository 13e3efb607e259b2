"""The files and stores that steps name: a replica, a mask or a background."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import Recording, Stated, blamed
from frft_dask.storage.locations import is_local, locate
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.axis_labels import OWN, Labels, labels_along
from frft_dask.storage.sources.discovery import find_array
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.sources.source import HeldArray, Source
from frft_dask.storage.sources.zero_fill import opened_source
from frft_dask.storage.zarr_reading import open_node
from frft_dask.workflow.dataflow.flow import OPTIONAL_DIMS, Flow, NamedArray

# A file is read whole, by the process that starts a job.
LARGEST_IMAGE = 1 << 26
# What the readers of different formats call a file's channels.
_CHANNELS = ("c", *OPTIONAL_DIMS)
# What the reader of TIFF calls an axis of which the file says nothing.
_PAGE = "page"


class FileAxes(NamedTuple):
    """What a file says of its axes. The last `item_rank` of them are known to be time, or y and x."""

    names: tuple[str | None, ...]
    shape: tuple[int, ...]
    item_rank: int

    def dims(self, flow: Flow) -> tuple[str | None, ...]:
        """Name the axes as the data does. An axis that is left without a name is matched by its size."""
        known = {*flow.dims, *flow.input_axes.sizes}
        names = [self._as_known(name, known, flow) for name in self.names]
        if self.item_rank == len(flow.core) and known.isdisjoint(self.names[-self.item_rank :]):
            names[-self.item_rank :] = flow.item_dims
        return tuple(names)

    def _as_known(self, name: str | None, known: set[str], flow: Flow) -> str | None:
        if name in known:
            return name
        if name in _CHANNELS and len(channels := known.intersection(_CHANNELS)) == 1:
            return channels.pop()
        input_has_no_names = flow.input_axes.unnamed == set(flow.input_axes.sizes)
        return None if name == _PAGE or (name in (*OPTIONAL_DIMS, "y", "x") and input_has_no_names) else name


def _file_labels(recording: Recording, path: Path) -> dict[int, Labels]:
    """Return the headings of a table's columns, or the coordinates of a NetCDF file, by their axes."""
    from frft_dask.formats.suffixes import KINDS

    if KINDS.get(path.suffix.lower()) != "NetCDF":
        return {axis: Labels.from_values(texts) for axis, texts in recording.labels.items()}
    import xarray as xr

    with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
        return {
            axis: Labels.from_values(dataset[name].values, str(dataset[name].attrs.get("units", "")))
            for axis, name in recording.names.items()
            if name in dataset.coords and dataset[name].shape == (recording.shape[axis],)
        }


def _item_rank(recording: Recording) -> int:
    """A lone column or vector without a sample rate need not lie along time: it may hold a gain for each channel."""
    is_timed = "sample_rate" in recording.attrs or "spacing" in recording.attrs
    is_known = not recording.guessed_core and (len(recording.shape) > 1 or is_timed)
    return len(recording.core) if is_known else 0


@dataclass(frozen=True, eq=False)
class GivenFile:
    """`values` has any further axes, such as colour, before those of the signal or the image."""

    location: str
    values: Array
    attrs: dict[str, Any]
    axes: FileAxes
    labels: dict[int, Labels]

    @classmethod
    def read(cls, role: str, name: str, folder: Path, most: int, cure: str = "") -> "GivenFile":
        from frft_dask.formats.opening import opened  # Most workflows need none of its libraries.

        location = locate(name, folder)
        if not is_local(location) or not (path := Path(location)).is_file():
            raise InputError(f"The {role} {location} is no file on this machine. Check the path.")
        with opened(path, Stated(), asks=False) as recording, blamed(path):
            if math.prod(recording.shape) > most:
                raise InputError(f"It has over {most:,} samples. {cure or f'Cut the {role} out of it.'}")
            recording.check()
            values = recording.whole()
        with blamed(path):
            labels = _file_labels(recording, path)
        item_rank = _item_rank(recording)
        order = recording.order if item_rank else tuple(range(values.ndim))
        values = np.ascontiguousarray(values.transpose(order))
        usual_names = dict(zip(recording.core, ("y", "x"), strict=False)) if item_rank == 2 else {}
        names = tuple(recording.names.get(axis) or usual_names.get(axis) for axis in order)
        labels = {order.index(axis): along for axis, along in labels.items()}
        return cls(location, values, recording.attrs, FileAxes(names, values.shape, item_rank), labels)

    @property
    def digest(self) -> str:
        return f"{self.values.dtype.name} {self.values.shape} {xxhash.xxh3_64_hexdigest(self.values.data)}"

    def as_items(self, flow: Flow) -> Array:
        """Return a mask, with one axis before those of an image."""
        for name, size in zip(self.axes.names[:-2], self.axes.shape, strict=False):
            if name not in (None, "colour") and size > 1:
                raise InputError(f"{self.location} holds {size} images along {name}. Give a mask of one image.")
        values = self.values
        if self.axes.names[-2:] == flow.item_dims[::-1]:
            values = values.swapaxes(-2, -1)
        if values.shape[-2:] != flow.item_shape:
            raise InputError(
                f"{self.location} has the shape {values.shape}, and each item here {flow.item_shape}. "
                "Give a file of that size, or move this step before any crop."
            )
        return values.reshape(-1, *flow.item_shape)


class GivenArray(NamedTuple):
    """A file or a store of which a step reads parts. A resumed run knows it by `digest`, so it may move."""

    source: Source
    digest: str
    labels: dict[int, dict[str, Labels]]
    file_axes: FileAxes | None = None

    def described(self, name: str, flow: Flow) -> NamedArray:
        dims = self.file_axes.dims(flow) if self.file_axes else self.source.dims
        return NamedArray(name, dims, self.source.shape, self.source.dtype, self.labels)


def _digest_of_axes(names: tuple[str | None, ...], labels: dict[int, dict[str, Labels]]) -> str:
    """Names and labels decide which values meet, so a change of them is a change of the array."""
    digest = xxhash.xxh3_64(repr(names).encode())
    for axis, coordinates in labels.items():
        for name, along in coordinates.items():
            digest.update(repr((axis, name, along.unit, along.values.dtype.str)).encode() + along.values.tobytes())
    return digest.hexdigest()


def _store(location: str) -> GivenArray:
    root = open_node(location)
    try:
        path = find_array(root, None, location)
    except InputError as error:
        raise InputError(str(error).replace("Name one as input.array", "Give the path of one")) from None
    around = Surroundings.of(root, path)
    source = opened_source(around, location, path)
    taken, source, empty = fingerprint.survey(source)
    if empty:
        raise InputError(f"{empty} is an empty file. Restore it.")
    source = replace(source, dims=around.dims(), complete=not taken["absent"])
    labels = {axis: labels_along(around, axis) for axis, dim in enumerate(source.dims) if dim}
    content = f"{source.dtype.name} {source.shape} {taken.get('content', source.url)}"
    return GivenArray(source, f"{content} {_digest_of_axes(source.dims, labels)}", labels)


def given_array(location: str, check: Callable[[Array], None]) -> GivenArray:
    """Open a store, or read a file. `check` is given the values of a file."""
    if not is_local(location) or Path(location).is_dir() or location.lower().endswith(".zip"):
        return _store(location)
    file = GivenFile.read("file", location, Path(), LARGEST_IMAGE, "Copy it into a store with `frft-dask ingest`.")
    check(file.values)
    labels = {axis: {OWN: along} for axis, along in file.labels.items()}
    digest = f"{file.digest} {_digest_of_axes(file.axes.names, labels)}"
    return GivenArray(HeldArray.holding(file.values), digest, labels, file.axes)
