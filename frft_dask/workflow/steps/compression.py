"""Define the steps `compress` and `whiten`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import xxhash
from pydantic import Discriminator, PrivateAttr, Tag

from frft_dask.chirps import compression
from frft_dask.chirps.options import checked_band
from frft_dask.common.dtypes import Array, DType, float_dtype
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import as_bad_file_error
from frft_dask.sweeps import matches
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, Flow, Needs
from frft_dask.workflow.language.validation import Location, Model, Name, Number, Positive, by_form
from frft_dask.workflow.steps.auxiliary_files import AuxiliaryFile
from frft_dask.workflow.steps.peak_options import PeakStep
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.tables import field_units, table_outputs, write_table

# A replica is sent along with every task, so its length is limited.
LONGEST_REPLICA = 1 << 22
# The estimate of the noise floor takes this for each sample of a tile, in double precision: the four overlapping
# segments that hold the sample, their spectra and powers, and then the signal's spectrum and floor at twice its length.
_BYTES_FOR_THE_FLOOR = 260
_BYTES_FOR_A_PRODUCT = 130


def _needs(flow: Flow, dtype: DType, whitens: bool) -> Needs:
    """Return the needs of a step that filters signals into the type `dtype`, with or without whitening them."""
    if flow.images:
        raise InputError("This step is for signals. Give one axis in input.axes.")
    return Needs(
        replace(flow, dtype=dtype, units=None if whitens else flow.units),
        cost=100 if whitens else 6,
        item_bytes=flow.samples * dtype.itemsize,
        tile_bytes=flow.samples * (_BYTES_FOR_THE_FLOOR if whitens else _BYTES_FOR_A_PRODUCT),
        tile_items=max(1, compression.TILE_SAMPLES // flow.samples),
        scipy_ffts=True,
    )


class FlatPulse(Model):
    """This replica is a linear chirp of constant amplitude."""

    rate: Number
    """The chirp's rate, in Hz/s."""
    duration: Positive
    """The chirp's duration, in seconds."""
    frequency: Number = 0.0
    """The frequency at the middle of the chirp, in Hz."""

    def samples(self, step: float) -> Array:
        """Return the pulse's complex samples, taken `step` seconds apart."""
        count = round(min(self.duration / step, 1e15))
        if not 1 <= count <= LONGEST_REPLICA:
            raise InputError(
                f"The replica lasts {count:,} samples at a sample rate of {1 / step:g}, and may have 1 to "
                f"{LONGEST_REPLICA:,}. Check its duration and input.sample_rate."
            )
        t = (np.arange(count) - (count - 1) / 2) * step
        return np.exp(2j * np.pi * (self.frequency + self.rate * t / 2) * t)


Replica = Annotated[
    Annotated[Location, Tag("<one>")] | Annotated[FlatPulse, Tag("<mapping>")],
    Discriminator(
        by_form, custom_error_type="replica", custom_error_message="Give a file, or {rate, duration, frequency}"
    ),
]


class Compress(PeakStep):
    """This step passes on each signal's correlation with a replica, which peaks where a copy of the replica starts."""

    replica: Replica
    """The pulse to look for: a file that ingest can read, relative to this file, or a linear chirp."""
    whiten: bool = False
    """Weight by each signal's own noise spectrum, so that noise comes out with unit power."""
    name: Name = "matches"
    """The name of the table of peaks."""
    _samples: Any = PrivateAttr(None)
    _sample_rate: float | None = PrivateAttr(None)

    def with_files(self, folder: Path) -> Self:
        if not isinstance(self.replica, str):
            return self
        file = AuxiliaryFile.read("replica", self.replica, folder, LONGEST_REPLICA)
        loaded = self.model_copy(update={"replica": file.location})
        with as_bad_file_error(Path(file.location)):
            loaded._samples = compression.checked_replica(file.values)
        loaded._sample_rate = file.attrs.get("sample_rate")
        return loaded

    def content_digests(self) -> dict[str, Any]:
        return {} if self._samples is None else {"replica": f"samples {xxhash.xxh3_64_hexdigest(self._samples)}"}

    def _pulse(self, flow: Flow) -> Array:
        """Return the replica's samples. A file whose sample rate differs from the input's is refused."""
        if isinstance(self.replica, FlatPulse):
            return compression.checked_replica(self.replica.samples(flow.steps[0]))
        # A time column gives its rate only to a few digits.
        if self._sample_rate and flow.step_units[0] == "s" and abs(self._sample_rate * flow.steps[0] - 1) > 1e-4:
            raise InputError(
                f"The replica is sampled at {self._sample_rate:g} Hz, and the input at {1 / flow.steps[0]:g}. "
                "Resample the replica, or correct input.sample_rate."
            )
        return self._samples

    def declare(self, flow: Flow) -> Needs:
        pulse = self._pulse(flow)
        needs = _needs(flow, compression.compressed_dtype(flow.dtype, pulse), self.whiten)
        if not self.peaks:
            return replace(needs, scratch_bytes=4 * pulse.nbytes)
        record = matches.MatchSearch(pulse, flow.steps[0], self.limits()).record
        units = field_units(needs.after, None, None)
        outputs = table_outputs(self.name, record, flow, (Axis("peak", self.peaks),), units)
        return replace(needs, outputs=outputs, scratch_bytes=_BYTES_FOR_THE_FLOOR * len(pulse), cost=needs.cost + 20)

    def apply(self, block: Block, flow: Flow) -> Array:
        pulse = self._pulse(flow)
        compressed = compression.compress(block.data, -1, pulse, self.whiten)
        if self.peaks:
            records = matches.matches(compressed, matches.MatchSearch(pulse, flow.steps[0], self.limits()))
            write_table(block, flow, self.name, records, flow.steps)
        return compressed


class Whiten(Step):
    """This step passes on each signal with its noise floor flattened to unit power."""

    band: tuple[Number | None, Number | None] | None = None
    """Keep only [low, high], in Hz. An end that is null is open."""
    sample_rate: Positive | None = None
    """The sample rate in Hz, which overrides the input's for this step."""

    def _rate(self, flow: Flow) -> float:
        return self.sample_rate or 1 / flow.steps[0]

    def declare(self, flow: Flow) -> Needs:
        needs = _needs(flow, float_dtype(flow.dtype), whitens=True)
        compression.checked_kept_band(flow.item_shape[-1], flow.dtype.kind != "c", self._rate(flow), self.band)
        return needs

    def apply(self, block: Block, flow: Flow) -> Array:
        band = checked_band(self.band) if self.band else None
        return compression.whiten(block.data, -1, self._rate(flow), band)
