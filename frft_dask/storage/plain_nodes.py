"""Imitate Zarr's arrays and groups, for reading values that lie elsewhere: in a file, in a pack or in memory."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.boxes import Box, Shape
from frft_dask.common.dtypes import Array, DType


class _Metadata(NamedTuple):
    dimension_names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PlainArray:
    """A plain array reads like Zarr's. Its function `read` gets a slice, with a start and a stop, for each axis."""

    path: str
    shape: Shape
    dtype: DType
    dims: tuple[str, ...]
    read: Callable[[Box], Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    chunks: Shape = ()
    fill_value: Any = None

    @classmethod
    def from_values(cls, path: str, values: Array, dims: tuple[str, ...]) -> "PlainArray":
        """Wrap values that are in memory, as an array of one chunk."""
        return cls(path, values.shape, values.dtype, dims, values.__getitem__, chunks=values.shape)

    @property
    def ndim(self) -> int:
        """Return the number of axes."""
        return len(self.shape)

    @property
    def metadata(self) -> _Metadata:
        """Return the one part of Zarr's metadata that it has: `dimension_names`."""
        return _Metadata(self.dims)

    def __getitem__(self, index: Any) -> Any:
        """Read the values at an index of whole numbers and of slices that go forward."""
        parts: tuple[Any, ...]
        if index is ...:
            parts = ()
        elif isinstance(index, tuple):
            parts = index
        else:
            parts = (index,)
        parts += (slice(None),) * (self.ndim - len(parts))
        spans = [range(size)[part] for size, part in zip(self.shape, parts, strict=True)]
        box: list[slice] = []
        within_box: list[int | slice] = []
        for span in spans:
            if isinstance(span, int):
                box.append(slice(span, span + 1))
                within_box.append(0)
            else:
                box.append(slice(span.start, max(span.start, span.stop)))
                within_box.append(slice(None, None, span.step))
        return np.asarray(self.read(tuple(box)))[tuple(within_box)]


@dataclass(frozen=True, eq=False)
class PlainGroup:
    """A plain group reads like Zarr's. `members` holds all arrays of the whole tree, by their paths from its root."""

    members: Mapping[str, PlainArray]
    basename: str = ""

    def get(self, name: str) -> Any:
        """Return the array or the subgroup of that name, or None."""
        path = f"{self.basename}/{name}".lstrip("/")
        if path in self.members or not any(member_path.startswith(f"{path}/") for member_path in self.members):
            return self.members.get(path)
        return PlainGroup(self.members, path)

    def __getitem__(self, name: str) -> Any:
        if (node := self.get(name)) is None:
            raise KeyError(name)
        return node

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def arrays(self) -> Iterator[tuple[str, PlainArray]]:
        """Yield the name and the array, for each array that lies directly in this group."""
        for path, array in self.members.items():
            parent, _, name = path.rpartition("/")
            if parent == self.basename:
                yield name, array
