"""Provide what the writers of all formats share: reading a recording piece by piece, and counting what is lost.

The last axes of each recording here are time, or y and x.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from frft_dask.common.dtypes import Array, DType, integer_range
from frft_dask.common.errors import counted
from frft_dask.formats.recording import Recording

_BLOCK_SAMPLES = 1 << 21


@dataclass
class Losses:
    """Losses count the values that a format could not hold, and collect remarks on whatever else was lost."""

    clipped: int = 0
    missing: int = 0
    remarks: set[str] = field(default_factory=set)

    def add(self, other: "Losses") -> None:
        """Add another writer's losses to these."""
        self.clipped += other.clipped
        self.missing += other.missing
        self.remarks |= other.remarks

    def clip(self, values: Array, low: float, high: float, slack: float = 0) -> Array:
        """Return the values clipped to a range and with 0 for NaN, and count both kinds of change.

        A value that is no more than `slack` outside counts as rounded, and not as clipped.
        """
        self.missing += int(np.isnan(values).sum())
        self.clipped += int(((values < low - slack) | (values > high + slack)).sum())
        return np.nan_to_num(np.clip(values, low, high))

    def cast(self, values: Array, dtype: DType) -> Array:
        """Return the values in another type. For integers, round them, and clip and count those that do not fit."""
        if dtype.kind == "b":
            return values > 0.5
        if dtype.kind not in "iu" or np.can_cast(values.dtype, dtype):
            return values.astype(dtype, copy=False)
        return self.clip(np.rint(values, dtype=np.float64), *integer_range(dtype)).astype(dtype)

    def notes(self) -> list[str]:
        """Return a sentence for the user on each kind of loss."""
        notes = []
        if self.clipped:
            notes.append(f"Clipped {counted(self.clipped, 'value')} that the format cannot hold.")
        if self.missing:
            notes.append(f"Wrote 0 for {counted(self.missing, 'value')} of NaN.")
        return notes + sorted(self.remarks)


def channel_count(recording: Recording) -> int:
    """Return the number of signals in a recording, over all axes but time."""
    return math.prod(recording.shape[:-1])


def sample_blocks(recording: Recording) -> Iterator[Array]:
    """Yield the samples in consecutive blocks, with a row for each time and a column for each signal."""
    length, channels = recording.shape[-1], channel_count(recording)
    step = max(1, _BLOCK_SAMPLES // channels)
    for start in range(0, length, step):
        box = (*(slice(0, size) for size in recording.shape[:-1]), slice(start, min(start + step, length)))
        yield np.ascontiguousarray(np.reshape(recording.read(box), (channels, -1)).T)


def colour_axis(recording: Recording) -> int | None:
    """Return the axis that holds RGB, RGBA, or grey with alpha; or None if there is no such axis."""
    for axis, name in recording.names.items():
        if name == "colour" and recording.shape[axis] in (2, 3, 4):
            return axis
    return None


def page_shape(recording: Recording, colour: int | None) -> tuple[int, ...]:
    """Return the shape of the stack of images, without y, x and the axis `colour`."""
    return tuple(size for axis, size in enumerate(recording.shape[:-2]) if axis != colour)


def pages(recording: Recording, colour: int | None) -> Iterator[Array]:
    """Yield each image of the stack, with any colours on its last axis."""
    for index in np.ndindex(page_shape(recording, colour)):
        box = [slice(j, j + 1) for j in index] + [slice(0, size) for size in recording.shape[-2:]]
        if colour is None:
            yield np.reshape(recording.read(tuple(box)), recording.shape[-2:])
        else:
            box.insert(colour, slice(0, recording.shape[colour]))
            yield np.moveaxis(np.reshape(recording.read(tuple(box)), (-1, *recording.shape[-2:])), 0, -1)


def nearest_entries(colours: Array, palette: Array) -> Array:
    """Return the index of the nearest palette colour for each pixel.

    Both arrays have their colours on the last axis.
    """
    from scipy.spatial import KDTree  # It is slow to load, and few images have a palette.

    return KDTree(palette).query(np.nan_to_num(colours))[1]
