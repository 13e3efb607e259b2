"""Read the auxiliary files and stores that steps name, such as a replica, a mask or a background."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import ReaderOptions, Recording, as_bad_file_error
from frft_dask.storage.locations import is_local, locate
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.axis_labels import DIMENSION_COORDINATE, Labels, labels_along
from frft_dask.storage.sources.discovery import find_array
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.sources.source import InMemorySource, Source
from frft_dask.storage.sources.zero_fill import opened_source
from frft_dask.storage.zarr_reading import open_node
from frft_dask.workflow.dataflow.flow import OPTIONAL_DIMS, Flow, NamedArray

# The process that starts a job reads such a file whole, so its samples are limited.
LARGEST_IMAGE = 1 << 26
# The readers of different formats give these names to a file's channel axis.
_CHANNELS = ("c", *OPTIONAL_DIMS)
# The TIFF reader gives this name to an axis that the file does not describe.
_PAGE = "page"


class FileAxes(NamedTuple):
    """This holds what a file says of its axes. The last `item_rank` of them are known to be time, or y and x."""

    names: tuple[str | None, ...]
    shape: tuple[int, ...]
    item_rank: int

    def dims(self, flow: Flow) -> tuple[str | None, ...]:
        """Return the names that the axes have in the data. An axis that gets None is matched by its size."""
        known = {*flow.dims, *flow.input_axes.sizes}
        names = [self._name_in_data(name, known, flow) for name in self.names]
        if self.item_rank == len(flow.core) and known.isdisjoint(self.names[-self.item_rank :]):
            names[-self.item_rank :] = flow.item_dims
        return tuple(names)

    def _name_in_data(self, name: str | None, known: set[str], flow: Flow) -> str | None:
        """Return the data's name for one axis of the file, or None if the file's name for it tells nothing."""
        if name in known:
            return name
        channels = known.intersection(_CHANNELS)
        if name in _CHANNELS and len(channels) == 1:
            return channels.pop()
        input_has_no_names = flow.input_axes.unnamed == set(flow.input_axes.sizes)
        if name == _PAGE or (name in (*OPTIONAL_DIMS, "y", "x") and input_has_no_names):
            return None
        return name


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
    """Return how many of a file's axes are known to be time, or y and x.

    A lone column or vector without a sample rate need not lie along time: it may hold a gain for each channel.
    """
    is_timed = "sample_rate" in recording.attrs or "spacing" in recording.attrs
    is_known = not recording.guessed_core and (len(recording.shape) > 1 or is_timed)
    return len(recording.core) if is_known else 0


@dataclass(frozen=True, eq=False)
class AuxiliaryFile:
    """An auxiliary file is a local file that a step names, read whole into memory.

    In `values`, any further axes, such as colour, come before those of the signal or the image.
    """

    location: str
    values: Array
    attrs: dict[str, Any]
    axes: FileAxes
    labels: dict[int, Labels]

    @classmethod
    def read(cls, role: str, name: str, folder: Path, max_samples: int, advice: str = "") -> "AuxiliaryFile":
        """Read the file `name`, relative to `folder`, and refuse it if it has over `max_samples`.

        Messages call the file by its `role`, such as "mask". `advice` tells the user what to do about one that is too
        large.
        """
        from frft_dask.formats.opening import open_recording  # Most workflows need none of its libraries.

        location = locate(name, folder)
        path = Path(location)
        if not is_local(location) or not path.is_file():
            raise InputError(f"The {role} {location} is not a file on this machine. Check the path.")
        with open_recording(path, ReaderOptions(), asks=False) as recording, as_bad_file_error(path):
            if math.prod(recording.shape) > max_samples:
                raise InputError(f"It has over {max_samples:,} samples. {advice or f'Cut the {role} out of it.'}")
            recording.check()
            values = recording.whole()
        with as_bad_file_error(path):
            labels = _file_labels(recording, path)
        item_rank = _item_rank(recording)
        axis_order = recording.order if item_rank else tuple(range(values.ndim))
        values = np.ascontiguousarray(values.transpose(axis_order))
        usual_names = dict(zip(recording.core, ("y", "x"), strict=False)) if item_rank == 2 else {}
        names = tuple(recording.names.get(axis) or usual_names.get(axis) for axis in axis_order)
        labels = {axis_order.index(axis): axis_labels for axis, axis_labels in labels.items()}
        return cls(location, values, recording.attrs, FileAxes(names, values.shape, item_rank), labels)

    @property
    def digest(self) -> str:
        """Return a text that identifies the values: their type, their shape and their hash."""
        return f"{self.values.dtype.name} {self.values.shape} {xxhash.xxh3_64_hexdigest(self.values.data)}"

    def as_items(self, flow: Flow) -> Array:
        """Return a mask's values in the shape (channels, y, x). Raise InputError unless it suits the flow's images."""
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


class AuxiliaryArray(NamedTuple):
    """An auxiliary array is a file or a store of which a step reads parts.

    A resumed run recognises it by `digest`, so it may move.
    """

    source: Source
    digest: str
    labels: dict[int, dict[str, Labels]]
    file_axes: FileAxes | None = None

    def described(self, name: str, flow: Flow) -> NamedArray:
        """Return the array's description under `name`, with a file's axes named as in `flow`."""
        dims = self.file_axes.dims(flow) if self.file_axes else self.source.dims
        return NamedArray(name, dims, self.source.shape, self.source.dtype, self.labels)


def _digest_of_axes(names: tuple[str | None, ...], labels: dict[int, dict[str, Labels]]) -> str:
    """Return a digest of the axes' names and labels.

    They decide which values are combined with which, so a change of them counts as a change of the array.
    """
    digest = xxhash.xxh3_64(repr(names).encode())
    for axis, coordinates in labels.items():
        for name, coordinate in coordinates.items():
            digest.update(
                repr((axis, name, coordinate.unit, coordinate.values.dtype.str)).encode() + coordinate.values.tobytes()
            )
    return digest.hexdigest()


def _open_store(location: str) -> AuxiliaryArray:
    """Open the one array in a Zarr store, and fingerprint it."""
    root = open_node(location)
    try:
        path = find_array(root, None, location)
    except InputError as error:
        raise InputError(str(error).replace("Name one as input.array", "Give the path of one")) from None
    surroundings = Surroundings.from_path(root, path)
    source = opened_source(surroundings, location, path)
    survey, source, empty_file = fingerprint.survey(source)
    if empty_file:
        raise InputError(f"{empty_file} is an empty file. Restore it.")
    source = replace(source, dims=surroundings.dims(), complete=not survey["absent"])
    labels = {axis: labels_along(surroundings, axis) for axis, dim in enumerate(source.dims) if dim}
    content = f"{source.dtype.name} {source.shape} {survey.get('content', source.url)}"
    return AuxiliaryArray(source, f"{content} {_digest_of_axes(source.dims, labels)}", labels)


def open_auxiliary_array(location: str, check: Callable[[Array], None]) -> AuxiliaryArray:
    """Open a store, or read a file. `check` is called with the values of a file, but not with those of a store."""
    if not is_local(location) or Path(location).is_dir() or location.lower().endswith(".zip"):
        return _open_store(location)
    file = AuxiliaryFile.read("file", location, Path(), LARGEST_IMAGE, "Copy it into a store with `frft-dask ingest`.")
    check(file.values)
    labels = {axis: {DIMENSION_COORDINATE: axis_labels} for axis, axis_labels in file.labels.items()}
    digest = f"{file.digest} {_digest_of_axes(file.axes.names, labels)}"
    return AuxiliaryArray(InMemorySource.from_values(file.values), digest, labels, file.axes)
