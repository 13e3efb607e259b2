"""Give the trials a bounded sample of an array, and tell whether the array holds images."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.formats.recording import Recording
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.program import check

_LEAST_SIDE, _MOST_ELONGATION, _JUDGED_SIDE = 32, 4, 256
# This is the correlation between neighbouring rows, and between columns. Noise has 0, and photographs over 0.8.
_LEAST_CORRELATION = 0.3
_IMAGE_DIMS = (("y", "x"), ("row", "col"), ("row", "column"), ("lat", "lon"), ("height", "width"))


def looks_like_images(recording: Recording) -> bool:
    """Tell whether an array that does not say what it holds looks like images.

    In an image, neighbours are about as alike along one axis as along the other.
    """
    sides = recording.shape[-2:]
    if len(sides) < 2 or min(sides) < _LEAST_SIDE or max(sides) > _MOST_ELONGATION * min(sides):
        return False
    middle = (slice(max(0, (size - _JUDGED_SIDE) // 2), min(size, (size + _JUDGED_SIDE) // 2)) for size in sides)
    first_item = [slice(0, 1)] * (len(recording.shape) - 2)
    patch = np.nan_to_num(np.asarray(recording.read((*first_item, *middle))).squeeze() * 1.0)
    patch -= patch.mean()
    power = np.vdot(patch, patch).real or math.inf
    down, across = (np.vdot(rows[1:], rows[:-1]).real / power for rows in (patch, patch.T))
    # Repeated pings are alike too, but also at any distance, which in a picture they are not.
    far = abs(np.vdot(np.roll(patch, len(patch) // 3, axis=0), patch)) / power
    return min(down, across) > _LEAST_CORRELATION and far < 0.8 * down


def _as_bound(input_keys: dict[str, Any]) -> BoundInput:
    return check({"input": input_keys, "steps": ["find_chirps"]}, writes=False).bound


def _axes_by_names(surroundings: Surroundings) -> list[int] | None:
    """Return the axes of an item as the dimensions' names or the spacing show them, or None if those do not."""
    dims = tuple((dim or "").lower() for dim in surroundings.dims())
    for down, across in _IMAGE_DIMS:
        if down in dims and across in dims:
            return [dims.index(down), dims.index(across)]
    if len(surroundings.array.attrs.get("spacing") or ()) == 2:
        return [-2, -1]
    if time_axes := [axis for axis, dim in enumerate(dims) if dim in ("time", "t")]:
        return time_axes[-1:]
    return [-1] if dims[-1] or surroundings.spacing(len(dims) - 1) else None


@dataclass(frozen=True)
class TrialInput:
    """A trial input is an opened array from which the trials read a few items."""

    input_keys: dict[str, Any]  # The workflow's `input`.
    bound: BoundInput
    member_count: int = 1  # How many members its collection has, of which it is one.

    @classmethod
    def from_keys(cls, input_keys: dict[str, Any]) -> "TrialInput":
        """Open the input that these keys of a workflow describe. Fill in the axes, where they are not given."""
        if "axes" not in input_keys and "spacing" in input_keys:
            input_keys = input_keys | {"axes": [-2, -1]}
        if "axes" not in input_keys:
            # With a rate, an uneven last coordinate is no reason to refuse what may be images.
            first = _as_bound(input_keys | {"sample_rate": 1})
            if (axes := _axes_by_names(first.surroundings)) is None:
                whole = Recording(first.source.shape, first.source.dtype, first.source.reader(), ())
                axes = [-2, -1] if "sample_rate" not in input_keys and looks_like_images(whole) else [-1]
            dims = first.surroundings.dims()
            input_keys = input_keys | {"axes": [dims[axis] or axis for axis in axes]}
        return cls(input_keys, _as_bound(input_keys))

    @property
    def item_count(self) -> int:
        """Return the number of items in the whole input."""
        return self.member_count * math.prod(axis.size for axis in self.bound.flow.batch)

    def item_regions(self, most: int, whole: int | None = None) -> list[tuple[slice, ...]]:
        """Return at most so many regions of one item each, evenly spread over the batch.

        They span the axis `whole` too.
        """
        shape = self.bound.source.shape
        spanned = (*self.bound.axes, whole)
        batch = [1 if axis in spanned else size for axis, size in enumerate(shape)]
        numbers = np.unique(np.linspace(0, math.prod(batch) - 1, min(most, math.prod(batch))).astype(np.int64))
        regions = []
        for index in zip(*np.unravel_index(numbers, batch), strict=True):
            spans = [
                slice(0, shape[axis]) if axis in spanned else slice(start, start + 1)
                for axis, start in enumerate(map(int, index))
            ]
            regions.append(tuple(spans))
        return regions

    def read(self, region: tuple[slice, ...]) -> Array:
        """Read a region. The item's axes come last, and all the others are merged into one before them."""
        values = np.moveaxis(self.bound.source.reader()(region), self.bound.axes, self.bound.flow.last)
        return values.reshape(-1, *values.shape[-len(self.bound.axes) :])
