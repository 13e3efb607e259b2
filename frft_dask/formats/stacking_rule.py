"""Decide which files may be stacked. `ingest` and a reduction along `file` both follow this rule."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.boxes import Box, Shape, sizes_of
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.quantities import metres_in
from frft_dask.formats.recording import Recording
from frft_dask.storage.own_folder import abridged_list

# Rates that come from a column of times differ by its rounding.
_SAME_STEP = 1e-6

# This maps a dimension's name to the label of each index along it.
Labels = dict[str, tuple[Any, ...]]


@dataclass(frozen=True)
class StackingFacts:
    """These facts about one file decide whether it can be stacked with others."""

    dims: tuple[str, ...]
    shape: Shape
    item_dims: tuple[str, ...]  # These are time, or y and x.
    dtype: DType
    steps: tuple[tuple[float, str | None], ...]  # Each item dimension has a step and a unit, or none is known.
    labels: Labels
    units: dict[str, str]  # The values' units are keyed by a channel's label, or by "" for all channels.

    @property
    def batch(self) -> dict[str, int]:
        """Return the size of each dimension that is not time, y or x, by its name."""
        return {dim: size for dim, size in zip(self.dims, self.shape, strict=True) if dim not in self.item_dims}


class Difference(NamedTuple):
    """A difference says why a file cannot join a stack: which fact differs, the file's value, and the stack's value."""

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


def _permutation(wanted: tuple[Any, ...], actual: tuple[Any, ...]) -> list[int] | None:
    """Return the index in `actual` of each wanted label, or None unless they are the same labels in another order."""
    if actual != wanted and sorted(actual) == sorted(set(wanted)):
        return [actual.index(label) for label in wanted]
    return None


def _reordered(recording: Recording, axis: int, indices: list[int]) -> Recording:
    def read(region: Box) -> Array:
        all_channels = (*region[:axis], slice(0, len(indices)), *region[axis + 1 :])
        values = np.reshape(recording.read(all_channels), sizes_of(all_channels))
        return np.take(values, indices[region[axis]], axis)

    labels = recording.labels | {axis: [recording.labels[axis][index] for index in indices]}
    units = [recording.channel_units[index] for index in indices] if recording.channel_units else []
    return replace(recording, read=read, labels=labels, channel_units=units)


def reorder_channels(recording: Recording, wanted: Labels) -> Recording:
    """Return the recording with its channels in the order of `wanted`, where it has the same labels."""
    axes = dict(zip(recording.stored_dims(), recording.order, strict=True))
    for dim, labels in labels_of(recording).items():
        if indices := _permutation(wanted.get(dim, labels), labels):
            recording = _reordered(recording, axes[dim], indices)
    return recording


def _is_same_step(first: tuple[float, str | None], second: tuple[float, str | None]) -> bool:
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


def stacking_difference(file: StackingFacts, stack: StackingFacts, may_pad: bool) -> Difference | None:
    """Return why a file cannot join a stack, or None if it can. `stack` has the facts of the stack's first file.

    The file's channels may come in another order, and its floats may differ in precision. With `may_pad`, its signals
    or images may have another size.
    """
    if file.dims != stack.dims or file.batch != stack.batch:
        return Difference("shape", _sizes_in_words(file), _sizes_in_words(stack))
    # Integers of different widths have different scales.
    are_floats_of_one_kind = file.dtype.kind == stack.dtype.kind and file.dtype.kind in "fc"
    if file.dtype.name != stack.dtype.name and not are_floats_of_one_kind:
        return Difference("type", file.dtype.name, stack.dtype.name)
    for dim in file.labels | stack.labels:
        labels, wanted = file.labels.get(dim, ()), stack.labels.get(dim, ())
        if labels != wanted and _permutation(wanted, labels) is None:
            return Difference(
                f"list of labels along {dim}",
                abridged_list(list(map(str, labels))) or "empty",
                abridged_list(list(map(str, wanted))) or "empty",
            )
    for channel in file.units | stack.units:
        unit, wanted_unit = file.units.get(channel, "unknown"), stack.units.get(channel, "unknown")
        if unit != wanted_unit:
            return Difference("unit", unit, wanted_unit)
    if len(file.steps) != len(stack.steps) or not all(map(_is_same_step, file.steps, stack.steps)):
        what = "sample rate" if len(file.item_dims) == 1 else "spacing"
        return Difference(what, _steps_in_words(file), _steps_in_words(stack))
    if file.shape != stack.shape and not may_pad:
        return Difference("size", _sizes_in_words(file), _sizes_in_words(stack))
    return None
