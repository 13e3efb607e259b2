"""Opens a workflow's input, and works out the flow that its first step gets."""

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
from frft_dask.workflow.steps.tables import given_steps

# The coordinates in which `ingest` keeps each file's size before it was padded, by the dimension that each measures.
_FILE_SIZES = {"time": "length", "y": "height", "x": "width"}


@dataclass(frozen=True)
class BoundInput:
    given: Input
    source: Source
    surroundings: Surroundings
    flow: Flow
    axes: tuple[int, ...]  # Among those that `select` leaves.
    whole_axes: tuple[int, ...]  # The same, in the input as it is stored.
    notes: tuple[str, ...]
    clock: Clock | None = None

    def resolved(self) -> dict[str, Any]:
        """The workflow's input, with every default filled in."""
        flow, given = self.flow, self.given.model_dump(mode="json")
        given["axes"] = list(self.whole_axes)
        if flow.images:
            given["spacing"] = list(flow.steps)
        elif not given["sample_rate"]:
            given |= {"sample_rate": 1 / flow.steps[0], "spacing": None}
        if flow.framing:
            given["frames"] |= {"length": flow.framing.length, "hop": flow.framing.hop}
        return given


class InputKeyError(InputError):
    """What is wrong with one key of the input."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@contextmanager
def _about(key: str) -> Iterator[None]:
    try:
        yield
    except (InputKeyError, IsAPlateError):
        raise
    except InputError as error:
        raise InputKeyError(str(error), key) from None
    except OSError as error:
        raise InputKeyError(f"The store cannot be read: {error}. Check the access rights, or try again.", key) from None
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, RuntimeError) as error:
        raise InputKeyError(f"The store's metadata cannot be understood ({error!r}). It may be damaged.", key) from None


def _unused(name: str, taken: list[str]) -> str:
    return name if name not in taken else _unused(f"{name}_", taken)


def _names(dims: tuple[str | None, ...], axes: tuple[int, ...], reserved: list[str]) -> list[str]:
    """The input's own names, else ours, which give way to the names of what the steps write."""
    defaults = dict(zip(axes, ["time"] if len(axes) == 1 else ["y", "x"], strict=True))
    names: list[str] = []
    for at, dim in enumerate(dims):
        taken = [*names, "chirp", "axis", *([] if dim else [*filter(None, dims), *reserved])]
        names.append(_unused(dim or defaults.get(at, f"dim_{at}"), taken))
    return names


def _sampling(given: Input, around: Surroundings, axes: tuple[int, ...]) -> tuple[list[Spacing], list[str]]:
    signals = len(axes) == 1
    if steps := given_steps(given.sample_rate, given.spacing, len(axes)):
        return [Spacing(step, "s" if given.sample_rate else "unit", "the workflow") for step in steps], []
    found, notes = [around.spacing(axis) for axis in axes], []
    for each in filter(None, found):
        if each.descending and signals:
            raise InputError(
                f"{each.origin.capitalize()} is descending, which would turn the sign of every rate. "
                "Sort the data, or set input.sample_rate to take it in its stored sequence."
            )
        if each.descending:
            notes.append(
                f"{each.origin.capitalize()} is descending; places and frequencies follow the stored sequence."
            )
    spacings = [each or Spacing(1.0, None, "") for each in found]
    origins = " and ".join(dict.fromkeys(each.origin for each in filter(None, found)))
    if not origins:
        key = "sample_rate" if signals else "spacing"
        notes.append(f"The store gives no {key.replace('_', ' ')}, so results are per sample. Set input.{key}.")
    elif signals and spacings[0].unit == "s":
        notes.append(f"Sample rate {1 / spacings[0].step:.10g} Hz, from {origins}.")
    else:
        sizes = " by ".join(f"{each.step:.10g} {each.unit or ''}".strip() for each in spacings)
        notes.append(f"Spacing {sizes}, from {origins}.")
    return spacings, notes


def _samples(length: int | str, spacing: Spacing) -> int:
    if isinstance(length, int):
        return length
    if spacing.unit != "s":
        raise InputError(f"{length} is a time, and no sample rate is known. Set input.sample_rate, or give samples.")
    if not (count := round((seconds_of(length) or 0) / spacing.step)):
        raise InputError(f"{length} is less than a sample at {1 / spacing.step:.10g} Hz. Give a longer time.")
    return count


def _cutter(frames: Frames, samples: int, spacing: Spacing, merged: bool) -> FrameCutter:
    length, hop = (_samples(each, spacing) for each in (frames.length, frames.hop or frames.length))
    if frames.shrink and samples < length:
        length = hop = samples
    return FrameCutter(samples, length, hop, frames.window, merged)


def _pick(name: str, asked: int | tuple[int | None, int | None], size: int) -> Pick:
    """A range may reach beyond the end, which an input that grows may get to later."""
    if isinstance(asked, int):
        if not -size <= asked < size:
            raise InputError(f"There is no index {asked} along {name}, whose size is {size}.")
        return asked % size
    if not (kept := range(size)[slice(*asked)]):
        raise InputError(f"The range {list(asked)} holds nothing of {name}, whose size is {size}.")
    return slice(kept.start, asked[1])


def _selection(select: dict[str, Any], names: list[str], shape: tuple[int, ...], core: tuple[int, ...]) -> Selection:
    batch = [name for at, name in enumerate(names) if at not in core]
    for name in (each for each in select if each not in batch):
        cure = suggest(name, batch) if batch else "The input has none."
        cure = "It is an axis of each item, which the step crop can cut." if name in names else cure
        raise InputError(f"'{name}' is no batch dimension. {cure}")
    return Selection(
        tuple(_pick(name, select.get(name, (0, None)), size) for name, size in zip(names, shape, strict=True))
    )


def _reserved(steps: Sequence[Step]) -> list[str]:
    return [name.lower() for step in steps if (name := getattr(step, "name", None))]


def _flow(
    given: Input,
    source: Source,
    names: list[str],
    core: tuple[int, ...],
    spacings: list[Spacing],
    steps: Sequence[Step],
) -> Flow:
    reserved = _reserved(steps)
    dims = list(zip(names, source.shape, strict=True))
    framing, recording = None, ""
    if frames := given.frames:
        (at,) = core
        recording, samples = dims[at]
        framing = _cutter(frames, samples, spacings[0], any(isinstance(s, Save) and s.merge_frames for s in steps))
        dims[at : at + 1] = [
            (_unused("frame", names + reserved), framing.count),
            (_unused("sample", names + reserved), framing.length),
        ]
        core = (at + 1,)
    rows = tuple(
        TileRow(names[at], _unused(f"tile_{letter}", names + reserved), source.shape[at], size, overlap)
        for at, letter, (size, overlap) in zip(core, "yx", given.tiles.by_axis() if given.tiles else (), strict=False)
    )
    distances, units = tuple(each.step for each in spacings), tuple(each.unit for each in spacings)
    axes = numbered_axes(dims, core)
    return Flow(axes, core, source.dtype, distances, units, source.units, framing, recording, tiles_to_cut=rows)


def opened_store(given: Input, location: str) -> tuple[Source, Surroundings]:
    with _about("path"):
        root = open_node(location)

    def array_named(name: str | None) -> tuple[Source, Surroundings]:
        around = Surroundings.of(root, path := find_array(root, name, location))
        stated = given.missing_values if "missing_values" in given.model_fields_set else None
        cure = "Under input, set `missing_values: keep` if its zeros are values, or `missing_values: nan` if not. "
        return opened_source(around, location, path, stated, cure), around

    if not isinstance(given.iq, tuple):
        with _about("array" if given.array else "path"):
            return array_named(given.array)
    with _about("iq"):
        (real, around), (imaginary, _) = map(array_named, given.iq)
        check_pair(real, imaginary, real.units, imaginary.units)
        if all(real.dims) and all(imaginary.dims) and real.dims != imaginary.dims:
            raise InputError(f"Their dimensions are {real.dims} and {imaginary.dims}. Store both in one sequence.")
        return replace(real, imaginary=imaginary), around


def _file_sizes(around: Surroundings) -> dict[str, Array]:
    """Read the size of each file, for a store in which `ingest` padded them to one."""
    if around.group is None or INGEST_MARK not in around.group.attrs:
        return {}
    coordinates = around.coordinates()
    return {dim: np.asarray(coordinates[name][1][...]) for dim, name in _FILE_SIZES.items() if name in coordinates}


def _input_axes(whole: Surroundings, names: list[str], shape: tuple[int, ...], selection: Selection) -> InputAxes:
    sizes, picks = dict(zip(names, shape, strict=True)), dict(zip(names, selection.picks, strict=True))
    return InputAxes(
        sizes,
        {
            dim: range(pick, pick + 1) if isinstance(pick, int) else range(sizes[dim])[pick]
            for dim, pick in picks.items()
        },
        frozenset(dim for dim, pick in picks.items() if isinstance(pick, int)),
        frozenset(name for name, own in zip(names, whole.dims(), strict=True) if not own),
        read_labels=lambda dim: labels_along(whole, names.index(dim)),
    )


def bound_to(given: Input, source: Source, around: Surroundings, steps: Sequence[Step]) -> BoundInput:
    """Raises InputKeyError."""
    with _about("axes"):
        dims = around.dims()
        axes = whole_axes = resolve_axes(given.axes, len(source.shape), dims if any(dims) else ())
        spacings, notes = _sampling(given, around, axes)
    names, whole = _names(dims, axes, _reserved(steps)), around
    with _about("select"):
        selection = _selection(given.select or {}, names, source.shape, axes)
        input_axes = _input_axes(around, names, source.shape, selection)
        if given.select:
            source = SelectedSource.within(source, selection)
            around = SelectedSurroundings.within(around, names, selection)
            axes, names = tuple(map(selection.kept(range(len(names))).index, axes)), list(selection.kept(names))
    with _about("path"):
        clock, of_the_clock = clock_along(whole, whole_axes[0]) if len(axes) == 1 else (None, [])
        input_axes = replace(input_axes, file_sizes=_file_sizes(around))
    with _about("frames"):
        flow = replace(_flow(given, source, names, axes, spacings, steps), input_axes=input_axes)
    return BoundInput(given, source, around, flow, axes, whole_axes, (*notes, *of_the_clock), clock)


def bind(given: Input, document: Document, steps: Sequence[Step]) -> BoundInput | None:
    """None, with the fault noted in the document, where the input will not do."""
    try:
        with _about("path"):
            location = locate(given.path or "", document.folder)
        return bound_to(given, *opened_store(given, location), steps)
    except InputKeyError as error:
        document.fault(("input", error.key), str(error))
        return None
