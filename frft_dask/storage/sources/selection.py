"""A part of an input: a range or one index along some of its dimensions."""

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
    """For each axis of the whole: an index, which drops the axis, or a slice. Their starts are not negative."""

    picks: tuple[Pick, ...] = ()

    @property
    def corner(self) -> Shape:
        return tuple(pick if isinstance(pick, int) else pick.start for pick in self.picks)

    def kept(self, by_axis: Sequence[T]) -> tuple[T, ...]:
        return tuple(each for each, pick in zip(by_axis, self.picks, strict=True) if isinstance(pick, slice))

    def shape_in(self, whole: Sequence[int]) -> Shape:
        return tuple(len(range(size)[pick]) for size, pick in zip(whole, self.picks) if isinstance(pick, slice))  # noqa: B905

    def through(self, read: Reader) -> Reader:
        """From a function that reads the whole."""

        def part(region: Box) -> Any:
            parts = iter(region)
            spans = [next(parts) if isinstance(pick, slice) else slice(0, 1) for pick in self.picks]
            box = tuple(slice(at + span.start, at + span.stop) for at, span in zip(self.corner, spans, strict=True))
            return np.reshape(read(box), [span.stop - span.start for span in region])

        return part


@dataclass(frozen=True)
class SelectedSource(Source):
    """Its shapes are those of the part."""

    selection: Selection = field(default_factory=Selection)
    of_whole: Any = None

    @classmethod
    def within(cls, whole: Source, selection: Selection) -> "SelectedSource":
        same = {each.name: getattr(whole, each.name) for each in fields(Source)}
        cut = {name: selection.kept(same[name]) for name in ("chunks", "files", "dims")}
        same |= cut | {"shape": selection.shape_in(whole.shape)}
        return cls(**same, selection=selection, of_whole=whole)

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
            tuple(next(sizes) if isinstance(at, slice) else 1 for at in self.selection.picks)
        )

    def reader(self) -> Reader:
        return self.selection.through(self.whole.reader())

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        with self.whole.reading() as read:
            yield self.selection.through(read)


def _narrowed(node: Node, dims: tuple[str, ...], selection: Selection) -> PlainArray:
    read = selection.through(lambda box: node[box or ...])
    shape, dims = selection.shape_in(node.shape), selection.kept(dims)
    return PlainArray(node.path, shape, node.dtype, dims, read, node.attrs, fill_value=node.fill_value)


def _image_within(image: dict[str, Any], selection: Selection) -> dict[str, Any]:
    """OME-Zarr's axes and transforms, for the part."""

    def kept(transforms: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [each | {each["type"]: list(selection.kept(each[each["type"]]))} for each in transforms]

    (level,), rank = image["datasets"], len(selection.picks)
    own = {each["type"]: each.get(each["type"]) for each in level.get("coordinateTransformations") or ()}
    scale = own.get("scale") or [1.0] * rank
    shift = np.add(own.get("translation") or 0.0, np.multiply(scale, selection.corner)).tolist()
    moved = kept([{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}])
    shared: dict[str, Any] = {key: kept(image[key]) for key in ("coordinateTransformations",) if key in image}
    for axis, pick in zip(image["axes"], selection.picks, strict=True):
        if axis.get("type") == "channel" and "omero" in image:
            shared["omero"] = {
                "channels": image["omero"]["channels"][slice(pick, pick + 1) if isinstance(pick, int) else pick]
            }
    axes = list(selection.kept(image["axes"]))
    return image | shared | {"axes": axes, "datasets": [level | {"coordinateTransformations": moved}]}


@dataclass
class SelectedSurroundings(Surroundings):
    """A dimension that is cut, and has no coordinate, gets its indices in the whole as one."""

    whole: Any = None
    names: tuple[str, ...] = ()  # Of the whole's dimensions.
    selection: Selection = field(default_factory=Selection)

    @classmethod
    def within(cls, whole: Surroundings, names: Sequence[str], selection: Selection) -> "SelectedSurroundings":
        image = whole.image and _image_within(whole.image, selection)
        return cls(whole.array, whole.group, image, whole, tuple(names), selection)

    def dims(self) -> tuple[str | None, ...]:
        return self.selection.kept(self.names)

    def spacing(self, axis: int) -> Spacing | None:
        return self.whole.spacing(self.selection.kept(range(len(self.names)))[axis])

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        picks, known = dict(zip(self.names, self.selection.picks, strict=True)), self.whole.coordinates()
        for name, size in zip(self.names, self.array.shape, strict=True):
            if name not in known and picks[name] != slice(0, None):
                numbers = PlainArray.of(name, np.empty(0, np.int64), (name,))
                known[name] = (name,), replace(numbers, shape=(size,), read=lambda box: np.r_[box[0]])
        found = {
            name: _narrowed(node, dims, Selection(tuple(picks.get(dim, slice(0, None)) for dim in dims)))
            for name, (dims, node) in known.items()
        }
        return {name: (node.dims, node) for name, node in found.items()}
