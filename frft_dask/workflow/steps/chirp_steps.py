"""The steps `find_chirps` and `remove_chirps`."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from frft_dask.chirps import analysis
from frft_dask.chirps.options import MAX_CHIRPS, Search
from frft_dask.chirps.results import CURVE_FIELDS, record_dtype
from frft_dask.dtypes import Array, complex_dtype, float_dtype
from frft_dask.errors import InputError
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, Flow, Needs, Output
from frft_dask.workflow.language.validation import AnyCase, Name, Number, Positive, Whole, by_form
from frft_dask.workflow.steps.step import Step

SpacingOption = Annotated[
    Annotated[Positive, Tag("<one>")] | Annotated[tuple[Positive, Positive], Tag("<list>")],
    Discriminator(by_form, custom_error_type="spacing", custom_error_message="Give a number, or [dy, dx]"),
]


def given_steps(sample_rate: float | None, spacing: SpacingOption | None, count: int) -> tuple[float, ...] | None:
    """The distance between samples on each of `count` axes, where the user states it."""
    if sample_rate is not None and (count == 2 or spacing is not None):
        raise InputError("Give sample_rate for signals, or spacing: [dy, dx] for images.")
    if isinstance(spacing, tuple) and count == 1:
        raise InputError("A pair of spacings is for images. Give sample_rate, or two input.axes.")
    step = 1 / sample_rate if sample_rate else spacing
    return step if step is None or isinstance(step, tuple) else (step,) * count


def _units(length: str | None, amplitude: str | None) -> dict[str, str | None]:
    length = length or "sample"
    frequency, rate = ("Hz", "Hz/s") if length == "s" else (f"1/{length}", f"1/{length}^2")
    places = {"order": "1", "position": "sample", "time": length, "duration": length, "center": length}
    return {
        **places,
        "rate": rate,
        **dict.fromkeys(("frequency", *CURVE_FIELDS), frequency),
        "amplitude": amplitude,
        "phase": "rad",
        "snr_db": "dB",
    }


class FindChirps(Step):
    """Writes the chirps of each signal or image, and passes on its input."""

    name: Name = "chirps"
    max_chirps: Annotated[Whole, Field(ge=1, le=MAX_CHIRPS)] = 1
    search: Annotated[Literal["fast", "exhaustive"], AnyCase] = "fast"
    false_alarm: Annotated[Number, Field(gt=0, lt=1)] = 1e-3
    """The chance that one signal or image of noise alone yields a chirp."""
    rates: tuple[float, float] | None = None
    """Report only rates within [low, high]. Two equal ones mean a known rate."""
    min_rate: Annotated[Number, Field(ge=0)] | None = 0.0
    """The least absolute rate to report."""
    curved: bool = False
    """For signals: let the frequency follow any smooth curve, and write its track."""
    sample_rate: Positive | None = None
    """In place of the input's, for this step."""
    spacing: SpacingOption | None = None
    """In place of the input's, for this step."""

    def _mode(self) -> str | None:
        return None

    @model_validator(mode="after")
    def _limits_agree(self) -> Self:
        self._search((1.0,))
        return self

    def _search(self, steps: tuple[float, ...]) -> Search:
        return Search.checked(
            steps, self.max_chirps, self.search, self.false_alarm, self.rates, self.min_rate, self.curved
        )

    def options(self, flow: Flow) -> Search:
        return self._search(given_steps(self.sample_rate, self.spacing, len(flow.core)) or flow.steps)

    def declare(self, flow: Flow) -> Needs:
        record = record_dtype(flow.images, self.options(flow))
        if self.curved and flow.images:
            raise InputError("curved is for signals. Leave it out, or give one axis in input.axes.")
        lengths = ["s"] if self.sample_rate else list(dict.fromkeys(flow.step_units))
        units = _units(lengths[0] if len(lengths) == 1 else f"({', '.join(map(str, lengths))})", flow.units)
        outputs = []
        for field in record.names or ():
            further = [Axis("axis" if flow.images else "track_point", size) for size in record[field].shape[1:]]
            axes = (*flow.batch, Axis("chirp", self.max_chirps), *further)
            attrs = {"units": units[field]} if units[field] else {}
            outputs.append(Output(f"{self.name}/{field}", axes, np.dtype(np.float64), attrs))
        size = flow.samples * complex_dtype(flow.dtype).itemsize
        exhaustive = 8 * max(flow.item_shape) if self.search == "exhaustive" else 0
        return Needs(
            replace(flow, dtype=float_dtype(flow.dtype)) if self._mode() else flow,
            tuple(outputs),
            cost=(100 + exhaustive) * min(self.max_chirps, 3),
            item_bytes=size if self._mode() else 0,
            # A signal's search holds its lag spectra, running sums, and every chirp that it has fitted.
            tile_bytes=size * (22 if flow.images else 36 + 2 * self.max_chirps),
            tile_items=1 if flow.images else max(1, analysis.TILE_SAMPLES // flow.samples),
            scipy_ffts=flow.images or self._mode() == "notch",
            kernel_ffts=not flow.images,
            plan_bytes=1500 * max(flow.item_shape) + (2 << 20 if exhaustive else 0),
        )

    def apply(self, block: Block, flow: Flow) -> Array:
        # Frames are searched without their window: the fit has its own envelope, and amplitudes stay true.
        data = block.data if self._mode() else block.own(flow, block.data)
        cleaned, records = analysis.analyse(data, flow.last, self.options(flow), self._mode())
        records = block.own(flow, records) if self._mode() else records
        if flow.framing:
            frames, at = block.box[flow.frame_axis], flow.frame_axis
            starts = np.arange(frames.start, frames.stop) * (flow.framing.hop * self.options(flow).steps[0])
            records["time"] += starts.reshape(-1, *[1] * (records.ndim - at))
        for field in records.dtype.names or ():
            block.sink(f"{self.name}/{field}", records[field], 0)
        return block.data if cleaned is None else cleaned


class RemoveChirps(FindChirps):
    """Writes the chirps of each signal or image, and passes on the data without them."""

    name: Name = "removed"
    mode: Annotated[Literal["subtract", "notch"], AnyCase] = "subtract"
    min_rate: Annotated[Number, Field(ge=0)] | None = None
    """The least absolute rate to remove. By default, the least that can be told from a tone."""

    def _mode(self) -> str | None:
        return self.mode
