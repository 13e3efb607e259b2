"""A store's array as the trials see it: whether it holds images, and a bounded sample of it."""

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
# Between neighbouring rows and between neighbouring columns. Noise has 0, and photographs over 0.8.
_LEAST_LIKENESS = 0.3
_IMAGE_DIMS = (("y", "x"), ("row", "col"), ("row", "column"), ("lat", "lon"), ("height", "width"))


def looks_like_images(found: Recording) -> bool:
    """For an array that does not say. In an image, neighbours are about as alike along one axis as along the other."""
    sides = found.shape[-2:]
    if len(sides) < 2 or min(sides) < _LEAST_SIDE or max(sides) > _MOST_ELONGATION * min(sides):
        return False
    middle = (slice(max(0, (size - _JUDGED_SIDE) // 2), min(size, (size + _JUDGED_SIDE) // 2)) for size in sides)
    patch = np.nan_to_num(np.asarray(found.read((*[slice(0, 1)] * (len(found.shape) - 2), *middle))).squeeze() * 1.0)
    patch -= patch.mean()
    power = np.vdot(patch, patch).real or math.inf
    down, across = (np.vdot(each[1:], each[:-1]).real / power for each in (patch, patch.T))
    # Repeated pings are alike too, but also at any distance, which in a picture they are not.
    far = abs(np.vdot(np.roll(patch, len(patch) // 3, axis=0), patch)) / power
    return min(down, across) > _LEAST_LIKENESS and far < 0.8 * down


def _as_bound(given: dict[str, Any]) -> BoundInput:
    return check({"input": given, "steps": ["find_chirps"]}, writes=False).bound


def _axes_by_names(around: Surroundings) -> list[int] | None:
    dims = tuple((dim or "").lower() for dim in around.dims())
    for down, across in _IMAGE_DIMS:
        if down in dims and across in dims:
            return [dims.index(down), dims.index(across)]
    if len(around.array.attrs.get("spacing") or ()) == 2:
        return [-2, -1]
    if timed := [at for at, dim in enumerate(dims) if dim in ("time", "t")]:
        return timed[-1:]
    return [-1] if dims[-1] or around.spacing(len(dims) - 1) else None


@dataclass(frozen=True)
class Sampled:
    given: dict[str, Any]  # The workflow's `input`.
    bound: BoundInput
    among: int = 1  # The members of its collection, of which it is one.

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Sampled":
        """Fills in the axes, where they are not given."""
        if "axes" not in given and "spacing" in given:
            given = given | {"axes": [-2, -1]}
        if "axes" not in given:
            # With a rate, an uneven last coordinate is no reason to refuse what may be images.
            first = _as_bound(given | {"sample_rate": 1})
            if (axes := _axes_by_names(first.surroundings)) is None:
                whole = Recording(first.source.shape, first.source.dtype, first.source.reader(), ())
                axes = [-2, -1] if "sample_rate" not in given and looks_like_images(whole) else [-1]
            dims = first.surroundings.dims()
            given = given | {"axes": [dims[axis] or axis for axis in axes]}
        return cls(given, _as_bound(given))

    @property
    def signals(self) -> int:
        """The number of items in the whole input."""
        return self.among * math.prod(axis.size for axis in self.bound.flow.batch)

    def places(self, most: int, whole: int | None = None) -> list[tuple[slice, ...]]:
        """Regions of one item each, evenly spread over the batch. They span the axis `whole` too."""
        shape, spanned = self.bound.source.shape, (*self.bound.axes, whole)
        batch = [1 if at in spanned else size for at, size in enumerate(shape)]
        numbers = np.unique(np.linspace(0, math.prod(batch) - 1, min(most, math.prod(batch))).astype(np.int64))
        return [
            tuple(slice(0, shape[at]) if at in spanned else slice(j, j + 1) for at, j in enumerate(map(int, index)))
            for index in zip(*np.unravel_index(numbers, batch), strict=True)
        ]

    def read(self, region: tuple[slice, ...]) -> Array:
        """With the item's axes last, and all others as one before them."""
        values = np.moveaxis(self.bound.source.reader()(region), self.bound.axes, self.bound.flow.last)
        return values.reshape(-1, *values.shape[-len(self.bound.axes) :])
