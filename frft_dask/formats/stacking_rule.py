"""The one rule of which files may be stacked, for `ingest` and for a reduction along `file`."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from frft_dask.common.boxes import Box, Shape, sizes_of
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.quantities import metres_in
from frft_dask.formats.recording import Recording
from frft_dask.storage.own_folder import some_of

# Rates that come from a column of times differ by its rounding.
_SAME_STEP = 1e-6

# For a dimension, the label of each of its places.
Labels = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class StackingFacts:
    """What the rule compares of one file."""

    dims: tuple[str, ...]
    shape: Shape
    item_dims: tuple[str, ...]  # Time, or y and x.
    dtype: DType
    steps: tuple[tuple[float, str | None], ...]  # Along each of those, with its unit. Empty if it is not known.
    labels: Labels
    units: dict[str, str]  # Of the values: by a channel's label, or under "" for all.

    @property
    def batch(self) -> dict[str, int]:
        return {dim: size for dim, size in zip(self.dims, self.shape, strict=True) if dim not in self.item_dims}


class Difference(NamedTuple):
    """What keeps a file from a stack: the name of a fact, and its values in words."""

    what: str
    own: str
    theirs: str


def labels_of(recording: Recording) -> Labels:
    """Return the labels of a file's channels, or of any other of its batch dimensions."""
    dims = dict(zip(recording.order, recording.stored_dims(), strict=True))
    return {dims[axis]: tuple(labels) for axis, labels in recording.labels.items() if axis not in recording.core}


def units_of(recording: Recording) -> dict[str, str]:
    """Return the units of a file's values, as `StackingFacts` has them."""
    channels = next(iter(labels_of(recording).values()), ())
    if unit := recording.attrs.get("units"):
        return dict.fromkeys(channels or [""], unit)
    return {channel: unit for channel, unit in zip(channels, recording.channel_units, strict=False) if unit}


def _places_of(wanted: tuple[str, ...], own: tuple[str, ...]) -> list[int] | None:
    """Return where each wanted label is among a file's own, if those are the same ones in another sequence."""
    if own != wanted and sorted(own) == sorted(set(wanted)):
        return [own.index(label) for label in wanted]
    return None


def _reordered(recording: Recording, axis: int, places: list[int]) -> Recording:
    def read(region: Box) -> Array:
        all_channels = (*region[:axis], slice(0, len(places)), *region[axis + 1 :])
        values = np.reshape(recording.read(all_channels), sizes_of(all_channels))
        return np.take(values, places[region[axis]], axis)

    labels = recording.labels | {axis: [recording.labels[axis][place] for place in places]}
    units = [recording.channel_units[place] for place in places] if recording.channel_units else []
    return replace(recording, read=read, labels=labels, channel_units=units)


def in_sequence(recording: Recording, wanted: Labels) -> Recording:
    """Return the file with its channels in the sequence of `wanted`, where it has the same ones."""
    axes = dict(zip(recording.stored_dims(), recording.order, strict=True))
    for dim, own in labels_of(recording).items():
        if places := _places_of(wanted.get(dim, own), own):
            recording = _reordered(recording, axes[dim], places)
    return recording


def _have_one_step(first: tuple[float, str | None], second: tuple[float, str | None]) -> bool:
    (size, unit), (other_size, other_unit) = first, second
    if (metres := metres_in(unit)) and (other_metres := metres_in(other_unit)):
        return math.isclose(size * metres, other_size * other_metres, rel_tol=_SAME_STEP)
    return unit == other_unit and math.isclose(size, other_size, rel_tol=_SAME_STEP)


def _steps_in_words(facts: StackingFacts) -> str:
    if [unit for _, unit in facts.steps] == ["s"]:
        return f"{1 / facts.steps[0][0]:.10g} Hz"
    return " by ".join(f"{size:.10g} {unit or ''}".strip() for size, unit in facts.steps) or "unknown"


def _sizes_in_words(facts: StackingFacts) -> str:
    return f"({', '.join(f'{dim} {size}' for dim, size in zip(facts.dims, facts.shape, strict=True))})"


def difference(own: StackingFacts, theirs: StackingFacts, may_pad: bool) -> Difference | None:
    """Return why a file cannot join the stack whose first file is `theirs`, or None if it can.

    Its channels may come in another sequence, and its floats be more or less precise. With `may_pad`, its signals or
    images may have another size.
    """

    if own.dims != theirs.dims or own.batch != theirs.batch:
        return Difference("shape", _sizes_in_words(own), _sizes_in_words(theirs))
    # Integers of different widths have different scales.
    if own.dtype.name != theirs.dtype.name and not own.dtype.kind == theirs.dtype.kind in "fc":
        return Difference("type", own.dtype.name, theirs.dtype.name)
    for dim in own.labels | theirs.labels:
        labels, wanted = own.labels.get(dim, ()), theirs.labels.get(dim, ())
        if labels != wanted and _places_of(wanted, labels) is None:
            return Difference(
                f"list of labels along {dim}", some_of(list(labels)) or "empty", some_of(list(wanted)) or "empty"
            )
    for channel in own.units | theirs.units:
        if (unit := own.units.get(channel, "unknown")) != (wanted_unit := theirs.units.get(channel, "unknown")):
            return Difference("unit", unit, wanted_unit)
    if len(own.steps) != len(theirs.steps) or not all(map(_have_one_step, own.steps, theirs.steps)):
        what = "sample rate" if len(own.item_dims) == 1 else "spacing"
        return Difference(what, _steps_in_words(own), _steps_in_words(theirs))
    if own.shape != theirs.shape and not may_pad:
        return Difference("size", _sizes_in_words(own), _sizes_in_words(theirs))
    return None
