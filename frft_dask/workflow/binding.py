"""Opens a workflow's input, and works out the flow that its first step gets."""

from dataclasses import dataclass

from frft_dask.arrays.arguments import resolve_axes
from frft_dask.common.errors import InputError
from frft_dask.storage.locations import locate
from frft_dask.storage.sources.discovery import find_array
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.sources.sampling import Spacing, Surroundings
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_reading import open_node
from frft_dask.workflow.dataflow.flow import Axis, Flow
from frft_dask.workflow.dataflow.framing import FrameCutter
from frft_dask.workflow.language.document import Document
from frft_dask.workflow.schema import Entry, Input
from frft_dask.workflow.steps.chirp_steps import given_steps


@dataclass(frozen=True)
class BoundInput:
    source: Source
    surroundings: Surroundings
    flow: Flow
    axes: tuple[int, ...]
    notes: tuple[str, ...]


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


def _flow(
    given: Input,
    source: Source,
    labels: tuple[str | None, ...],
    core: tuple[int, ...],
    spacings: list[Spacing],
    steps: list[Entry],
) -> Flow:
    reserved = [name.lower() for entry in steps if (name := getattr(entry.step, "name", None))]
    names = _names(labels, core, reserved)
    dims = list(zip(names, source.shape, strict=True))
    framing, recording = None, ""
    if frames := given.frames:
        (at,) = core
        recording, samples = dims[at]
        merged = any(entry.save and entry.save.merge_frames for entry in steps)
        framing = FrameCutter(samples, frames.length, frames.hop or frames.length, frames.window, merged)
        dims[at : at + 1] = [
            (_unused("frame", names + reserved), framing.count),
            (_unused("sample", names + reserved), frames.length),
        ]
        core = (at + 1,)
    batch = [at for at in range(len(dims)) if at not in core]
    axes = tuple(Axis(name, size, batch.index(at) if at in batch else None) for at, (name, size) in enumerate(dims))
    distances, units = tuple(each.step for each in spacings), tuple(each.unit for each in spacings)
    return Flow(axes, core, source.dtype, distances, units, source.units, framing, recording)


def bind(given: Input, document: Document, steps: list[Entry]) -> BoundInput | None:
    """None, with the fault noted in the document, where the input will not do."""
    key = "path"
    try:
        location = locate(given.path, document.folder)
        root = open_node(location)
        key = "array" if given.array else key
        path = find_array(root, given.array, location)
        around = Surroundings.of(root, path)
        packing = Packing.of(around.array, zero_is_a_value=around.is_ome())
        source = Source.of(
            around.array, location, path, packing if given.missing_values == "nan" else packing.unmasked()
        )
        key = "axes"
        dims = around.dims()
        axes = resolve_axes(given.axes, len(source.shape), dims if any(dims) else ())
        spacings, notes = _sampling(given, around, axes)
    except InputError as error:
        document.fault(("input", key), str(error))
        return None
    except OSError as error:
        document.fault(("input", key), f"The store cannot be read: {error}. Check the access rights, or try again.")
        return None
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, RuntimeError) as error:
        document.fault(("input", key), f"The store's metadata cannot be understood ({error!r}). It may be damaged.")
        return None
    if 0 in source.packing.missing:
        notes.append(
            "The store's fill value is 0, so stored zeros read as NaN, as in xarray. "
            "If they are values, set `missing_values: keep` under input."
        )
    flow = _flow(given, source, dims, axes, spacings, steps)
    return BoundInput(source, around, flow, axes, tuple(notes))
