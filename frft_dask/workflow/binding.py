"""Open a workflow's input, and work out the flow that its first step gets."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frft_dask.arrays.arguments import resolve_axes
from frft_dask.common.clocks import Clock
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, suggest
from frft_dask.common.quantities import seconds_of
from frft_dask.storage.locations import locate
from frft_dask.storage.marks import INGEST_MARK
from frft_dask.storage.sources.axis_labels import labels_along
from frft_dask.storage.sources.dates import clock_along
from frft_dask.storage.sources.discovery import IsAPlateError, find_array
from frft_dask.storage.sources.sampling import Spacing, Surroundings
from frft_dask.storage.sources.selection import Pick, SelectedSource, SelectedSurroundings, Selection
from frft_dask.storage.sources.source import Source, check_pair
from frft_dask.storage.sources.zero_fill import opened_source
from frft_dask.storage.zarr_reading import open_node
from frft_dask.workflow.dataflow.flow import Flow, numbered_axes
from frft_dask.workflow.dataflow.framing import FrameCutter
from frft_dask.workflow.dataflow.input_axes import InputAxes
from frft_dask.workflow.dataflow.tiling import TileRow
from frft_dask.workflow.language.document import Document
from frft_dask.workflow.schema import Frames, Input
from frft_dask.workflow.steps.save import Save
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.tables import explicit_spacing

# The coordinates in which `ingest` keeps each file's size before it was padded, by the dimension that each measures.
_FILE_SIZES = {"time": "length", "y": "height", "x": "width"}


@dataclass(frozen=True)
class BoundInput:
    """A bound input is a workflow's input once it is open: its samples, its metadata, and its flow."""

    options: Input  # What the workflow says under `input`.
    source: Source
    surroundings: Surroundings
    flow: Flow
    axes: tuple[int, ...]  # The axes of a signal or an image, counted among those that `select` leaves.
    whole_axes: tuple[int, ...]  # The same axes, counted in the input as it is stored.
    notes: tuple[str, ...]
    clock: Clock | None = None

    def resolved(self) -> dict[str, Any]:
        """Return the workflow's input as plain JSON, with every default filled in."""
        flow = self.flow
        resolved = self.options.model_dump(mode="json")
        resolved["axes"] = list(self.whole_axes)
        if flow.images:
            resolved["spacing"] = list(flow.steps)
        elif not resolved["sample_rate"]:
            resolved |= {"sample_rate": 1 / flow.steps[0], "spacing": None}
        if flow.framing:
            resolved["frames"] |= {"length": flow.framing.length, "hop": flow.framing.hop}
        return resolved


class InputKeyError(InputError):
    """This error tells what is wrong with one `key` of the workflow's input."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@contextmanager
def _errors_of_key(key: str) -> Iterator[None]:
    """Turn the errors of the enclosed code into an InputKeyError for `key`."""
    try:
        yield
    except (InputKeyError, IsAPlateError):
        raise
    except InputError as error:
        raise InputKeyError(str(error), key) from None
    except OSError as error:
        raise InputKeyError(f"The store cannot be read: {error}. Check the permissions, or try again.", key) from None
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, RuntimeError) as error:
        raise InputKeyError(f"The store's metadata cannot be understood ({error!r}). It may be damaged.", key) from None


def _unused_name(name: str, taken: list[str]) -> str:
    """Return `name`, with as many underscores after it as make it differ from those `taken`."""
    while name in taken:
        name += "_"
    return name


def _dim_names(dims: tuple[str | None, ...], axes: tuple[int, ...], reserved: list[str]) -> list[str]:
    """Return a distinct name for each dimension: the input's own, or else a default.

    A default gives way to the input's names, and to those `reserved` for what the steps write.
    """
    defaults = dict(zip(axes, ["time"] if len(axes) == 1 else ["y", "x"], strict=True))
    input_names = [dim for dim in dims if dim]
    names: list[str] = []
    for axis, dim in enumerate(dims):
        taken = [*names, "chirp", "axis"]
        if dim:
            names.append(_unused_name(dim, taken))
        else:
            names.append(_unused_name(defaults.get(axis, f"dim_{axis}"), taken + input_names + reserved))
    return names


def _sampling(options: Input, surroundings: Surroundings, axes: tuple[int, ...]) -> tuple[list[Spacing], list[str]]:
    """Return the spacing along each of `axes`, from the workflow or else the store; and notes on it for the user."""
    holds_signals = len(axes) == 1
    if steps := explicit_spacing(options.sample_rate, options.spacing, len(axes)):
        return [Spacing(step, "s" if options.sample_rate else "unit", "the workflow") for step in steps], []
    stored = [surroundings.spacing(axis) for axis in axes]
    known = [spacing for spacing in stored if spacing]
    notes = []
    for spacing in known:
        if spacing.descending and holds_signals:
            raise InputError(
                f"{spacing.origin.capitalize()} is descending, which would flip the sign of every rate. "
                "Sort the data, or set input.sample_rate to take it in its stored order."
            )
        if spacing.descending:
            notes.append(
                f"{spacing.origin.capitalize()} is descending; positions and frequencies follow the stored order."
            )
    spacings = [spacing or Spacing(1.0, None, "") for spacing in stored]
    origins = " and ".join(dict.fromkeys(spacing.origin for spacing in known))
    if not origins:
        key = "sample_rate" if holds_signals else "spacing"
        notes.append(f"The input gives no {key.replace('_', ' ')}, so results are per sample. Set input.{key}.")
    elif holds_signals and spacings[0].unit == "s":
        notes.append(f"Sample rate {1 / spacings[0].step:.10g} Hz, from {origins}.")
    else:
        sizes = " by ".join(f"{spacing.step:.10g} {spacing.unit or ''}".strip() for spacing in spacings)
        notes.append(f"Spacing {sizes}, from {origins}.")
    return spacings, notes


def _length_in_samples(length: int | str, spacing: Spacing) -> int:
    if isinstance(length, int):
        return length
    if spacing.unit != "s":
        raise InputError(
            f"{length} is a time, and no sample rate is known. Set input.sample_rate, or give a number of samples."
        )
    count = round((seconds_of(length) or 0) / spacing.step)
    if not count:
        raise InputError(f"{length} is less than a sample at {1 / spacing.step:.10g} Hz. Give a longer time.")
    return count


def _frame_cutter(frames: Frames, samples: int, spacing: Spacing, merged: bool) -> FrameCutter:
    length = _length_in_samples(frames.length, spacing)
    hop = _length_in_samples(frames.hop or frames.length, spacing)
    if frames.shrink and samples < length:
        length = hop = samples
    return FrameCutter(samples, length, hop, frames.window, merged)


def _pick(name: str, asked: int | tuple[int | None, int | None], size: int) -> Pick:
    """Return the index or the slice that `select` asks for along the dimension `name`.

    A range may reach beyond the end, which an input that grows may get to later.
    """
    if isinstance(asked, int):
        if not -size <= asked < size:
            raise InputError(f"There is no index {asked} along {name}, whose size is {size}.")
        return asked % size
    start, stop = asked
    kept = range(size)[start:stop]
    if not kept:
        raise InputError(f"The range {list(asked)} is empty along {name}, whose size is {size}.")
    return slice(kept.start, stop)


def _selection(select: dict[str, Any], names: list[str], shape: tuple[int, ...], core: tuple[int, ...]) -> Selection:
    batch = [name for axis, name in enumerate(names) if axis not in core]
    for name in select:
        if name in batch:
            continue
        if name in names:
            advice = "It is an axis of each item, which the step crop can cut instead."
        elif batch:
            advice = suggest(name, batch)
        else:
            advice = "The input has none."
        raise InputError(f"'{name}' is not a batch dimension. {advice}")
    return Selection(
        tuple(_pick(name, select.get(name, (0, None)), size) for name, size in zip(names, shape, strict=True))
    )


def _reserved_names(steps: Sequence[Step]) -> list[str]:
    """Return the names, in lower case, under which the steps write."""
    return [name.lower() for step in steps if (name := getattr(step, "name", None))]


def _first_flow(
    options: Input,
    source: Source,
    names: list[str],
    core: tuple[int, ...],
    spacings: list[Spacing],
    steps: Sequence[Step],
) -> Flow:
    """Return the flow that the first step gets: cut into any frames, and with any tiles still to be cut."""
    taken = names + _reserved_names(steps)
    dims = list(zip(names, source.shape, strict=True))
    framing, recording = None, ""
    if options.frames:
        (time_axis,) = core
        recording, samples = dims[time_axis]
        is_merged = any(isinstance(step, Save) and step.merge_frames for step in steps)
        framing = _frame_cutter(options.frames, samples, spacings[0], is_merged)
        dims[time_axis : time_axis + 1] = [
            (_unused_name("frame", taken), framing.count),
            (_unused_name("sample", taken), framing.length),
        ]
        core = (time_axis + 1,)
    rows = []
    if options.tiles:
        for axis, letter, (size, overlap) in zip(core, "yx", options.tiles.by_axis(), strict=False):
            rows.append(TileRow(names[axis], _unused_name(f"tile_{letter}", taken), source.shape[axis], size, overlap))
    return Flow(
        axes=numbered_axes(dims, core),
        core=core,
        dtype=source.dtype,
        steps=tuple(spacing.step for spacing in spacings),
        step_units=tuple(spacing.unit for spacing in spacings),
        units=source.units,
        framing=framing,
        recording=recording,
        tiles_to_cut=tuple(rows),
    )


def open_input_store(options: Input, location: str) -> tuple[Source, Surroundings]:
    """Open the array, or the pair of I and Q, that `options` name in the Zarr store at `location`.

    Return its samples and the metadata around it, or raise an InputKeyError.
    """
    with _errors_of_key("path"):
        root = open_node(location)

    def array_named(name: str | None) -> tuple[Source, Surroundings]:
        path = find_array(root, name, location)
        surroundings = Surroundings.from_path(root, path)
        missing_values = options.missing_values if "missing_values" in options.model_fields_set else None
        advice = "Under input, set `missing_values: keep` if its zeros are values, or `missing_values: nan` if not. "
        return opened_source(surroundings, location, path, missing_values, advice), surroundings

    if not isinstance(options.iq, tuple):
        with _errors_of_key("array" if options.array else "path"):
            return array_named(options.array)
    with _errors_of_key("iq"):
        (real, surroundings), (imaginary, _) = map(array_named, options.iq)
        check_pair(real, imaginary, real.units, imaginary.units)
        if all(real.dims) and all(imaginary.dims) and real.dims != imaginary.dims:
            raise InputError(
                f"Their dimensions are {real.dims} and {imaginary.dims}. "
                "Store both with their dimensions in the same order."
            )
        return replace(real, imaginary=imaginary), surroundings


def _file_sizes(surroundings: Surroundings) -> dict[str, Array]:
    """Read the size of each file, for a store in which `ingest` padded them to one."""
    if surroundings.group is None or INGEST_MARK not in surroundings.group.attrs:
        return {}
    coordinates = surroundings.coordinates()
    return {dim: np.asarray(coordinates[name][1][...]) for dim, name in _FILE_SIZES.items() if name in coordinates}


def _input_axes(whole: Surroundings, names: list[str], shape: tuple[int, ...], selection: Selection) -> InputAxes:
    sizes = dict(zip(names, shape, strict=True))
    kept, dropped = {}, set()
    for dim, pick in zip(names, selection.picks, strict=True):
        if isinstance(pick, int):
            kept[dim] = range(pick, pick + 1)
            dropped.add(dim)
        else:
            kept[dim] = range(sizes[dim])[pick]
    unnamed = frozenset(name for name, stored_name in zip(names, whole.dims(), strict=True) if not stored_name)
    return InputAxes(
        sizes, kept, frozenset(dropped), unnamed, read_labels=lambda dim: labels_along(whole, names.index(dim))
    )


def bind_source(options: Input, source: Source, surroundings: Surroundings, steps: Sequence[Step]) -> BoundInput:
    """Apply the input's options to an open array. Raise an InputKeyError where one does not suit it."""
    whole = surroundings
    with _errors_of_key("axes"):
        dims = whole.dims()
        axes = whole_axes = resolve_axes(options.axes, len(source.shape), dims if any(dims) else ())
        spacings, notes = _sampling(options, whole, axes)
    names = _dim_names(dims, axes, _reserved_names(steps))
    with _errors_of_key("select"):
        selection = _selection(options.select or {}, names, source.shape, axes)
        input_axes = _input_axes(whole, names, source.shape, selection)
        if options.select:
            source = SelectedSource.within(source, selection)
            surroundings = SelectedSurroundings.within(whole, names, selection)
            kept_axes = selection.kept(range(len(names)))
            axes = tuple(kept_axes.index(axis) for axis in whole_axes)
            names = list(selection.kept(names))
    with _errors_of_key("path"):
        clock, clock_notes = clock_along(whole, whole_axes[0]) if len(axes) == 1 else (None, [])
        input_axes = replace(input_axes, file_sizes=_file_sizes(surroundings))
    with _errors_of_key("frames"):
        flow = replace(_first_flow(options, source, names, axes, spacings, steps), input_axes=input_axes)
    return BoundInput(options, source, surroundings, flow, axes, whole_axes, (*notes, *clock_notes), clock)


def bind(options: Input, document: Document, steps: Sequence[Step]) -> BoundInput | None:
    """Open the workflow's input and bind it. If that fails, note the fault in the document and return None."""
    try:
        with _errors_of_key("path"):
            location = locate(options.path or "", document.folder)
        return bind_source(options, *open_input_store(options, location), steps)
    except InputKeyError as error:
        document.fault(("input", error.key), str(error))
        return None
