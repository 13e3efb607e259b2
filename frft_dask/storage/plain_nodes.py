"""Arrays and groups that read like Zarr's, for values that lie elsewhere: in a file, in a pack or in memory."""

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
    """`read` gets a slice, with its start and its stop, for each axis."""

    path: str
    shape: Shape
    dtype: DType
    dims: tuple[str, ...]
    read: Callable[[Box], Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    chunks: Shape = ()
    fill_value: Any = None

    @classmethod
    def of(cls, path: str, values: Array, dims: tuple[str, ...]) -> "PlainArray":
        return cls(path, values.shape, values.dtype, dims, values.__getitem__, chunks=values.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def metadata(self) -> _Metadata:
        return _Metadata(self.dims)

    def __getitem__(self, index: Any) -> Any:
        """By whole numbers and by slices that go forward."""
        parts = () if index is ... else index if isinstance(index, tuple) else (index,)
        parts += (slice(None),) * (self.ndim - len(parts))
        spans = [range(size)[part] for size, part in zip(self.shape, parts, strict=True)]
        box = tuple(
            slice(at, at + 1) if isinstance(at, int) else slice(at.start, max(at.start, at.stop)) for at in spans
        )
        within = tuple(0 if isinstance(at, int) else slice(None, None, at.step) for at in spans)
        return np.asarray(self.read(box))[within]


@dataclass(frozen=True, eq=False)
class PlainGroup:
    """`members` are all the arrays of its tree, by their paths."""

    members: Mapping[str, PlainArray]
    basename: str = ""

    def get(self, name: str) -> Any:
        path = f"{self.basename}/{name}".lstrip("/")
        if path in self.members or not any(each.startswith(f"{path}/") for each in self.members):
            return self.members.get(path)
        return PlainGroup(self.members, path)

    def __getitem__(self, name: str) -> Any:
        if (found := self.get(name)) is None:
            raise KeyError(name)
        return found

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def arrays(self) -> Iterator[tuple[str, PlainArray]]:
        for path, array in self.members.items():
            if (parts := path.rpartition("/"))[0] == self.basename:
                yield parts[2], array
