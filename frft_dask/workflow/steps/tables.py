"""Declare and write the tables of steps. A table is a group with an array for each field, in the input's units."""

from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, Tag

from frft_dask.chirps.results import CURVE_FIELDS, EXTENTS, as_reported, further_axis
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, Flow, Output
from frft_dask.workflow.dataflow.tiling import arrange_dims
from frft_dask.workflow.language.validation import Positive, by_form

SpacingOption = Annotated[
    Annotated[Positive, Tag("<one>")] | Annotated[tuple[Positive, Positive], Tag("<list>")],
    Discriminator(by_form, custom_error_type="spacing", custom_error_message="Give a number, or [dy, dx]"),
]
_TIMES = ("time", *EXTENTS[:2])


def explicit_spacing(sample_rate: float | None, spacing: SpacingOption | None, count: int) -> tuple[float, ...] | None:
    """Return the distance between samples on each of `count` axes, or None if the user gives neither option."""
    if sample_rate is not None and (count == 2 or spacing is not None):
        raise InputError("Give sample_rate for signals, or spacing: [dy, dx] for images.")
    if isinstance(spacing, tuple) and count == 1:
        raise InputError("A pair of spacings is for images. Give sample_rate, or two input.axes.")
    step = 1 / sample_rate if sample_rate else spacing
    if step is None or isinstance(step, tuple):
        return step
    return (step,) * count


def sample_spacing(flow: Flow, sample_rate: float | None, spacing: SpacingOption | None) -> tuple[float, ...]:
    """Return the distance between samples on each axis of an item: from a step's options, or else the input's."""
    return explicit_spacing(sample_rate, spacing, len(flow.core)) or flow.steps


def _length_unit(flow: Flow, sample_rate: float | None, spacing: SpacingOption | None) -> str:
    """Return the unit of times or positions in a table. Two axes with different units give a pair, as "(mm, um)"."""
    input_units = (None,) * len(flow.core) if spacing else flow.step_units
    steps = sample_spacing(flow, sample_rate, spacing)
    if sample_rate:
        return "s"
    units = []
    for unit, step in zip(input_units, steps, strict=True):
        # With a spacing other than 1, positions are no longer in samples, even if it comes without a unit.
        units.append(unit or (None if step == 1 else "unit"))
    if len(set(units)) == 1:
        return units[0] or "sample"
    return f"({', '.join(unit or 'sample' for unit in dict.fromkeys(units))})"


def field_units(flow: Flow, sample_rate: float | None, spacing: SpacingOption | None) -> dict[str, str | None]:
    """Return the unit of each field that a table may have, or None where it is unknown."""
    length = _length_unit(flow, sample_rate, spacing)
    frequency = "Hz" if length == "s" else f"1/{length}"
    rate = "Hz/s" if length == "s" else f"1/{length}^2"
    scaled: dict[str, str | None] = {
        **dict.fromkeys((*_TIMES, "duration", "center", "distance"), length),
        **dict.fromkeys(("rate", "principal_rates"), rate),
        **dict.fromkeys(("frequency", *CURVE_FIELDS, *EXTENTS[2:]), frequency),
    }
    if length == "unit" and not (flow.images or spacing or flow.step_units[0]):
        scaled = dict.fromkeys(scaled)  # A coordinate without units could be in seconds or in anything else.
    fixed = {"order": "1", "position": "sample", "phase": "rad", "angle": "rad", "snr_db": "dB", "gain_db": "dB"}
    return scaled | fixed | {"amplitude": flow.units, "height": flow.units, "removed": None, "parts": None}


def table_outputs(
    name: str, record: np.dtype[Any], flow: Flow, rows: tuple[Axis, ...], units: dict[str, str | None]
) -> tuple[Output, ...]:
    """Return an output for each field of the items' records. `rows` has the axis of an item's rows, if any."""
    outputs = []
    for field in record.names or ():
        further_axes = (Axis(*pair) for pair in further_axis(field, flow.images).items())
        attrs = {"units": units[field]} if units[field] else {}
        dtype = as_reported(field, np.zeros(0)).dtype
        outputs.append(Output(f"{name}/{field}", (*flow.batch, *rows, *further_axes), dtype, attrs))
    return tuple(outputs)


def write_table(block: Block, flow: Flow, name: str, records: Array, steps: tuple[float, ...]) -> None:
    """Write the records of all a block's items, with times and centres counted from the recording's or image's start.

    The block keeps each item's first order for later steps.
    """
    fields = records.dtype.names or ()
    if "order" in fields:
        first_rows = records["order"].reshape(*records.shape, -1, len(flow.core))[..., 0, :]
        block.orders[name] = first_rows.copy()
    records = block.without_halo(flow, records)
    if flow.framing:
        frames = block.box[flow.frame_axis]
        starts = np.arange(frames.start, frames.stop) * (flow.framing.hop * steps[0])
        for field in set(_TIMES).intersection(fields):
            records[field] += starts.reshape(-1, *[1] * (records.ndim - flow.frame_axis))
    if "center" in fields:
        record_dims = [*(axis.name for axis in flow.batch), "row"]
        for item_axis, (tile_row, step) in enumerate(zip(flow.tiles, steps, strict=False)):
            starts = tile_row.starts(flow.spans(block.box)[tile_row.tile_dim]) * step
            records["center"][..., item_axis] += arrange_dims(starts, [tile_row.tile_dim], record_dims)
    for field in fields:
        block.sink(f"{name}/{field}", as_reported(field, records[field]), 0)
