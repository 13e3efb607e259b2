"""Select a part of an input: a range or one index along some of its dimensions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from frft_dask.common.boxes import Box, Shape
from frft_dask.storage.plain_nodes import PlainArray
from frft_dask.storage.sources.sampling import Spacing, Surroundings
from frft_dask.storage.sources.source import Reader, Source
from frft_dask.storage.zarr_reading import Node

T = TypeVar("T")
Pick = int | slice


@dataclass(frozen=True)
class Selection:
    """A selection picks, for each axis of the whole, a slice or an index, which drops the axis.

    No start or index is negative.
    """

    picks: tuple[Pick, ...] = ()

    @property
    def corner(self) -> Shape:
        """Return the index in the whole of the first selected sample."""
        return tuple(pick if isinstance(pick, int) else pick.start for pick in self.picks)

    def kept(self, by_axis: Sequence[T]) -> tuple[T, ...]:
        """Return those entries of `by_axis`, which has one for each axis of the whole, whose axes are not dropped."""
        return tuple(entry for entry, pick in zip(by_axis, self.picks, strict=True) if isinstance(pick, slice))

    def shape_in(self, whole: Sequence[int]) -> Shape:
        """Return the shape of the part, within an array of the shape `whole`."""
        return tuple(len(range(size)[pick]) for size, pick in zip(whole, self.picks) if isinstance(pick, slice))  # noqa: B905

    def through(self, read: Reader) -> Reader:
        """Return a reader of the part, given a reader of the whole."""

        def part(region: Box) -> Any:
            parts = iter(region)
            spans = [next(parts) if isinstance(pick, slice) else slice(0, 1) for pick in self.picks]
            box = tuple(
                slice(start + span.start, start + span.stop) for start, span in zip(self.corner, spans, strict=True)
            )
            return np.reshape(read(box), [span.stop - span.start for span in region])

        return part


@dataclass(frozen=True)
class SelectedSource(Source):
    """This source is a selected part of another. Its shape, chunks and dimensions are those of the part."""

    selection: Selection = field(default_factory=Selection)
    of_whole: Any = None

    @classmethod
    def within(cls, whole: Source, selection: Selection) -> "SelectedSource":
        """Return the selected part of the source `whole`."""
        values = {declared.name: getattr(whole, declared.name) for declared in fields(Source)}
        kept = {name: selection.kept(values[name]) for name in ("chunks", "files", "dims")}
        values |= kept | {"shape": selection.shape_in(whole.shape)}
        return cls(**values, selection=selection, of_whole=whole)

    @property
    def whole(self) -> Source:
        return self.of_whole

    def with_whole(self, whole: Source) -> Source:
        return self.within(whole, self.selection)

    def part_of(self, shape: Sequence[int]) -> Shape:
        return self.selection.shape_in(shape)

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        sizes = iter(block)
        return self.whole.buffer_bytes(
            tuple(next(sizes) if isinstance(pick, slice) else 1 for pick in self.selection.picks)
        )

    def reader(self) -> Reader:
        return self.selection.through(self.whole.reader())

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        with self.whole.reading() as read:
            yield self.selection.through(read)


def _narrowed(node: Node, dims: tuple[str, ...], selection: Selection) -> PlainArray:
    """Return the selected part of a coordinate, as an array that reads from it when asked."""
    read = selection.through(lambda box: node[box or ...])
    shape, dims = selection.shape_in(node.shape), selection.kept(dims)
    return PlainArray(node.path, shape, node.dtype, dims, read, node.attrs, fill_value=node.fill_value)


def _image_within(image: dict[str, Any], selection: Selection) -> dict[str, Any]:
    """Return an OME-Zarr image's metadata with the axes, transforms and channels of the selected part."""

    def kept(transforms: list[dict[str, Any]]) -> list[dict[str, Any]]:
        narrowed = []
        for transform in transforms:
            kind = transform["type"]
            narrowed.append(transform | {kind: list(selection.kept(transform[kind]))})
        return narrowed

    (level,) = image["datasets"]
    rank = len(selection.picks)
    level_transforms = level.get("coordinateTransformations") or ()
    by_type = {transform["type"]: transform.get(transform["type"]) for transform in level_transforms}
    scale = by_type.get("scale") or [1.0] * rank
    shift = np.add(by_type.get("translation") or 0.0, np.multiply(scale, selection.corner)).tolist()
    moved = kept([{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}])
    shared: dict[str, Any] = {}
    if "coordinateTransformations" in image:
        shared["coordinateTransformations"] = kept(image["coordinateTransformations"])
    for axis, pick in zip(image["axes"], selection.picks, strict=True):
        if axis.get("type") == "channel" and "omero" in image:
            channels = slice(pick, pick + 1) if isinstance(pick, int) else pick
            shared["omero"] = {"channels": image["omero"]["channels"][channels]}
    axes = list(selection.kept(image["axes"]))
    return image | shared | {"axes": axes, "datasets": [level | {"coordinateTransformations": moved}]}


@dataclass
class SelectedSurroundings(Surroundings):
    """These are the surroundings of a selected part of an array.

    A dimension that is cut, and has no coordinate, gets its indices in the whole as one.
    """

    whole: Any = None
    names: tuple[str, ...] = ()  # The names of the whole array's dimensions.
    selection: Selection = field(default_factory=Selection)

    @classmethod
    def within(cls, whole: Surroundings, names: Sequence[str], selection: Selection) -> "SelectedSurroundings":
        """Return the surroundings of the selected part of `whole`, whose dimensions are called `names`."""
        image = whole.image and _image_within(whole.image, selection)
        return cls(whole.array, whole.group, image, whole, tuple(names), selection)

    def dims(self) -> tuple[str | None, ...]:
        return self.selection.kept(self.names)

    def spacing(self, axis: int) -> Spacing | None:
        return self.whole.spacing(self.selection.kept(range(len(self.names)))[axis])

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        picks = dict(zip(self.names, self.selection.picks, strict=True))
        known = self.whole.coordinates()
        for name, size in zip(self.names, self.array.shape, strict=True):
            if name not in known and picks[name] != slice(0, None):
                numbers = PlainArray.from_values(name, np.empty(0, np.int64), (name,))
                known[name] = (name,), replace(numbers, shape=(size,), read=lambda box: np.r_[box[0]])
        coordinates: dict[str, tuple[tuple[str, ...], Node]] = {}
        for name, (dims, node) in known.items():
            selection = Selection(tuple(picks.get(dim, slice(0, None)) for dim in dims))
            narrowed = _narrowed(node, dims, selection)
            coordinates[name] = (narrowed.dims, narrowed)
        return coordinates
