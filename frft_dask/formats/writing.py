"""What the writers share. Each takes a recording whose last axes are time, or y and x, a part at a time."""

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
    """What a format could not hold."""

    clipped: int = 0
    missing: int = 0
    remarks: set[str] = field(default_factory=set)

    def add(self, other: "Losses") -> None:
        self.clipped, self.missing = self.clipped + other.clipped, self.missing + other.missing
        self.remarks |= other.remarks

    def within(self, values: Array, low: float, high: float, slack: float = 0) -> Array:
        """Values that are no more than `slack` outside only count as rounded."""
        self.missing += int(np.isnan(values).sum())
        self.clipped += int(((values < low - slack) | (values > high + slack)).sum())
        return np.nan_to_num(np.clip(values, low, high))

    def cast(self, values: Array, dtype: DType) -> Array:
        if dtype.kind == "b":
            return values > 0.5
        if dtype.kind not in "iu" or np.can_cast(values.dtype, dtype):
            return values.astype(dtype, copy=False)
        return self.within(np.rint(values, dtype=np.float64), *integer_range(dtype)).astype(dtype)

    def notes(self) -> list[str]:
        found = [f"Clipped {counted(self.clipped, 'value')} that the format cannot hold."] * bool(self.clipped)
        return (
            found
            + [f"Wrote 0 for {counted(self.missing, 'value')} of NaN."] * bool(self.missing)
            + sorted(self.remarks)
        )


def channel_count(found: Recording) -> int:
    return math.prod(found.shape[:-1])


def sample_blocks(found: Recording) -> Iterator[Array]:
    """With a row for each time, and a column for each signal."""
    length, channels = found.shape[-1], channel_count(found)
    for start in range(0, length, step := max(1, _BLOCK_SAMPLES // channels)):
        box = (*(slice(0, size) for size in found.shape[:-1]), slice(start, min(start + step, length)))
        yield np.ascontiguousarray(np.reshape(found.read(box), (channels, -1)).T)


def colour_axis(found: Recording) -> int | None:
    """The axis of red, green and blue, or of grey, each perhaps with an opacity."""
    return next((at for at, name in found.names.items() if name == "colour" and found.shape[at] in (2, 3, 4)), None)


def page_shape(found: Recording, colour: int | None) -> tuple[int, ...]:
    return tuple(size for at, size in enumerate(found.shape[:-2]) if at != colour)


def pages(found: Recording, colour: int | None) -> Iterator[Array]:
    """Each image, with any colours last."""
    for index in np.ndindex(page_shape(found, colour)):
        box = [slice(j, j + 1) for j in index] + [slice(0, size) for size in found.shape[-2:]]
        if colour is None:
            yield np.reshape(found.read(tuple(box)), found.shape[-2:])
        else:
            box.insert(colour, slice(0, found.shape[colour]))
            yield np.moveaxis(np.reshape(found.read(tuple(box)), (-1, *found.shape[-2:])), 0, -1)


def nearest_entries(colours: Array, palette: Array) -> Array:
    """For each pixel, the index of the nearest of a palette's colours. Both have their colours last."""
    from scipy.spatial import KDTree  # Slow to load, and few images have a palette.

    return KDTree(palette).query(np.nan_to_num(colours))[1]
