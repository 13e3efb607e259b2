"""What the files have in common, and the array in which they are stacked."""

import math
import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.boxes import Grid, Shape, ceil_div
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Recording, Stated, blamed
from frft_dask.formats.stacking_rule import difference, facts_of_file
from frft_dask.storage.zarr_writing import StoredArray

_CHUNK_BYTES = 2 << 20
# Formats decode an image whole, so up to this size it is also copied whole.
_IMAGE_BYTES = 256 << 20
# A unit is large beside the cost of its record, and small beside what a killed job should lose.
_UNIT_BYTES = 32 << 20
_FEWEST_UNITS = 32
_MOST_NOTES = 20
_CURES = {
    "sample rate": "Use a store for each, or state --sample-rate.",
    "spacing": "Use a store for each, or state --spacing.",
    "size": "Use --pad, or a store for each.",
}
OWN_SIZES = {1: ("length",), 2: ("height", "width")}
"""The coordinates that hold each file's size before it was padded."""


def _unread(*_: Any) -> Any:
    raise AssertionError("The file has been closed.")


def facts_of(found: Recording) -> Recording:
    """All but its samples, so that it can travel."""
    return replace(found, read=_unread, check=_unread, encoding=None)


def look_at(path: Path, options: Stated) -> Recording:
    with opened(path, options) as found, blamed(path):
        found.check()
        return facts_of(found)


def check_alike(found: Recording, first: Recording, options: Stated, name: str) -> None:
    """Refuse a file that cannot be stacked on the first, whose name is `name`."""
    if unlike := difference(facts_of_file(found, options), facts_of_file(first, options), options.pad):
        cure = _CURES.get(unlike.what, "Use a store for each.")
        raise InputError(f"Its {unlike.what} is {unlike.own}, and that of {name} {unlike.theirs}. {cure}")


def chunk_of(found: Recording) -> Shape:
    """A run of samples that lie together in the file."""
    room = _CHUNK_BYTES // found.dtype.itemsize
    if len(found.core) == 2:
        room = max(room, min(math.prod(found.shape[min(found.core) :]), _IMAGE_BYTES // found.dtype.itemsize))
    sizes = []
    for size in reversed(found.shape):
        sizes.append(max(1, min(size, room)))
        room //= size
    return tuple(reversed(sizes))


@dataclass(frozen=True)
class Stacked:
    common: Recording  # The first file, with the shape and the type that all will have.
    array: StoredArray
    order: tuple[int, ...]  # The sequence in which the array holds a file's axes.
    units: Grid  # Over the files, and the chunks of one.


class Stacker:
    """Takes the files' facts in any sequence, and keeps a few numbers for each."""

    def __init__(self, paths: list[Path], first: Recording, options: Stated) -> None:
        self._paths, self._first, self._options = paths, first, options
        self._sizes = np.zeros((len(paths), len(first.core)), np.int64)
        self._centres = np.full(len(paths), np.nan)
        self._dtype, self._seekable = first.dtype.newbyteorder("="), True
        self._notes: Counter[str] = Counter()
        self._noted_in: dict[str, int] = {}
        self.parts: list[Path] = []
        """The further files in which samples lie."""

    def add(self, looked: list[tuple[int, Recording]]) -> None:
        for number, found in looked:
            self._add_one(number, found)

    def _add_one(self, number: int, found: Recording) -> None:
        with blamed(self._paths[number]):
            check_alike(found, self._first, self._options, self._paths[0].name)
        self._sizes[number] = [found.shape[at] for at in found.core]
        self._centres[number] = found.attrs.get("center_frequency", np.nan)
        self._dtype, self._seekable = np.promote_types(self._dtype, found.dtype), self._seekable and found.seekable
        self.parts += found.parts
        for note in found.notes:
            self._notes[note] += 1
            self._noted_in[note] = min(number, self._noted_in.get(note, number))

    def _is_retuned(self) -> bool:
        return len(np.unique(self._centres)) > 1

    def notes(self) -> list[str]:
        lines = []
        for note in sorted(self._notes, key=self._noted_in.__getitem__):
            name, others = self._paths[self._noted_in[note]].name, self._notes[note] - 1
            whose = "" if others + 1 == len(self._paths) else f"{name} and {others:,} more: " if others else f"{name}: "
            lines.append(whose + note)
        if len(lines) > _MOST_NOTES:
            lines[_MOST_NOTES:] = [f"... and {len(lines) - _MOST_NOTES:,} more notes."]
        if self._is_retuned():
            lines.append("The files have different centre frequencies. The coordinate center_frequency has each.")
        return lines

    def _attrs(self) -> dict[str, Any]:
        attrs, options = dict(self._first.attrs), self._options
        if self._is_retuned():
            attrs.pop("center_frequency", None)
        if options.sample_rate:
            attrs["sample_rate"] = options.sample_rate
        if options.spacing:
            attrs["spacing"] = list(options.spacing)
        if options.spacing or (options.sample_rate and len(self._first.core) == 1):
            attrs.pop("spacing_unit", None)
        return attrs

    def _by_file(self) -> dict[str, Array]:
        """The coordinates along `file`, beside its names."""
        found = {"center_frequency": self._centres} if self._is_retuned() else {}
        if np.ptp(self._sizes, axis=0).any():
            found |= dict(zip(OWN_SIZES[len(self._first.core)], self._sizes.T, strict=True))
        return found

    def _order_and_dims(self) -> tuple[tuple[int, ...], list[str]]:
        return self._first.order, list(self._first.stored_dims())

    def coordinates(self) -> dict[str, tuple[str, Array]]:
        """Each one's dimension and values."""
        (order, dims), text, paths = self._order_and_dims(), np.dtypes.StringDType(), self._paths
        found = {
            (dim := dims[order.index(at)]): (dim, np.array(values, text))
            for at, values in self._first.labels.items()
            if at not in self._first.core
        }
        if len(paths) > 1:
            plain = len({path.name for path in paths}) == len(paths)
            names = [os.fsencode(path.name if plain else path).decode(errors="backslashreplace") for path in paths]
            found |= {
                name: ("file", values) for name, values in ({"file": np.array(names, text)} | self._by_file()).items()
            }
        return found

    def stacked(self) -> Stacked:
        count, largest = len(self._paths), dict(zip(self._first.core, self._sizes.max(axis=0).tolist(), strict=True))
        shape = tuple(largest.get(at, size) for at, size in enumerate(self._first.shape))
        common = replace(facts_of(self._first), shape=shape, dtype=self._dtype)
        (order, dims), chunk, attrs = self._order_and_dims(), chunk_of(common), self._attrs()
        sizes, chunks = ([each[at] for at in order] for each in (shape, chunk))
        if count > 1:
            sizes, chunks, dims = [count, *sizes], [1, *chunks], ["file", *dims]
            attrs |= {"coordinates": " ".join(self._by_file())} if self._by_file() else {}
        array = StoredArray("data", tuple(sizes), self._dtype, tuple(dims), tuple(chunks), attrs=attrs)
        pieces, room = len(Grid(shape, chunk)), max(1, _UNIT_BYTES // (math.prod(chunk) * self._dtype.itemsize))
        files = max(1, min(room // pieces, ceil_div(count, _FEWEST_UNITS)))
        step = (files, min(room, pieces) if self._seekable else pieces)
        return Stacked(common, array, order, Grid((count, pieces), step))
