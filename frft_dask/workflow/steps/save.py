"""The step `save`."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from frft_dask.common.dtypes import Array, DType, float_dtype, integer_range
from frft_dask.common.errors import InputError, RunError
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, Flow, Needs, Output
from frft_dask.workflow.language.validation import AnyCase, Name
from frft_dask.workflow.steps.forms import Form, converted, converted_dtype, converted_units
from frft_dask.workflow.steps.step import Step

Stored = Literal[
    "complex64", "complex128", "float16", "float32", "float64",
    "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64",
]  # fmt: skip
# Below this overlap of the squared windows, merging would magnify rounding and edge effects.
_LEAST_COVER = 1e-2


def _cast(data: Array, dtype: DType) -> Array:
    """Integers are rounded and clipped to their range, and NaN becomes 0."""
    if dtype.kind in "iu" and not np.can_cast(data.dtype, dtype):
        if data.dtype.kind == "f":
            data = np.nan_to_num(np.rint(data, dtype=np.float64).clip(*integer_range(dtype), dtype=np.float64))
        else:
            limits, own = np.iinfo(dtype), np.iinfo(data.dtype)
            data = data.clip(max(limits.min, own.min), min(limits.max, own.max))
    return data.astype(dtype, copy=False)


def _check_range(data: Array, stored: Array, name: str) -> None:
    """Refuse values that have become infinite only because the type in which they are stored is too narrow."""
    if stored.dtype.kind not in "fc" or np.can_cast(data.dtype, stored.dtype):
        return
    if (is_infinite := np.isinf(stored)).any() and (lost := data[is_infinite & np.isfinite(data)]).size:
        largest, limit = np.abs(lost.astype(complex)).max(), float(np.finfo(stored.dtype).max)
        raise RunError(
            f"'{name}' has values as large as {largest:.6g}, and {stored.dtype} holds at most {limit:.6g}. "
            "Give a wider dtype or divide first, and run with --overwrite."
        )


class Save(Step):
    """Writes the data as an array, and passes on its input."""

    keeps_data: ClassVar[bool] = True
    is_pointwise: ClassVar[bool] = True

    name: Name
    form: Form | None = Field(None, alias="as")
    """By default the data is saved as it is."""
    dtype: Annotated[Stored, AnyCase] | None = None
    """Integer types round and clip."""
    merge_frames: bool = False
    """Add the frames up into a recording again."""
    merge_tiles: bool = False
    """Blend the tiles into whole images again."""

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str | int) else value

    def takes_tiles(self) -> bool:
        return not self.merge_tiles

    def label(self) -> str:
        return f"save {self.name}" * self.name[0].isalnum()

    def _is_widened(self, flow: Flow) -> bool:
        """A power may leave the range of single precision, so one that is stored in double is also taken in that."""
        return self.form == "power" and self._dtype(flow) in (np.float64, np.complex128)

    def _dtype(self, flow: Flow) -> DType:
        natural = converted_dtype(float_dtype(flow.dtype) if self.merge_frames else flow.with_window().dtype, self.form)
        if natural.kind == "c" and self.dtype and not self.dtype.startswith("complex"):
            raise InputError(
                f"The data is complex here, and {self.dtype} would drop half of it. "
                "Add `as: real` or `as: magnitude`, or choose a complex dtype."
            )
        return np.dtype(self.dtype or natural)

    def _merged_axes(self, flow: Flow) -> tuple[Axis, ...]:
        if (framing := flow.framing) is None:
            raise InputError("There are no frames to merge. Set input.frames, or leave merge_frames out.")
        if framing.hop > framing.length:
            raise InputError("The frames leave gaps, so they cannot be merged. Make hop at most length.")
        if flow.tapered and framing.least_cover() < _LEAST_COVER:
            raise InputError(
                f"The {framing.window} windows overlap too little to be undone. "
                "Make hop at most half of length, or use `window: boxcar`."
            )
        at = flow.frame_axis
        return (*flow.axes[:at], Axis(flow.recording, framing.samples, at, framing.hop), *flow.axes[at + 2 :])

    def _as_written(self, flow: Flow) -> Flow:
        if not self.merge_tiles:
            return flow
        if not (flow.tiles or flow.tiles_to_cut):
            raise InputError("There are no tiles to merge. Set input.tiles, or leave merge_tiles out.")
        if flow.tiles and flow.resampled:
            raise InputError("A step has changed the size of the pixels, so the tiles no longer fit. Save them apart.")
        return flow.untiled()

    def declare(self, flow: Flow) -> Needs:
        written = self._as_written(flow)
        axes, dtype = self._merged_axes(flow) if self.merge_frames else written.axes, self._dtype(flow)
        output = Output(self.name, axes, dtype, converted_units(flow.units, self.form), True, turned=flow.turned)
        output = replace(output, is_a_view=dtype == flow.dtype and not (self.form or flow.framing))
        size = float_dtype(flow.dtype).itemsize
        copies = 2 * size if self._is_widened(flow) else 0
        copies += (
            3 * size * bool(flow.framing) + size * bool(self.form) + 24 * (dtype.kind in "iu" and dtype != flow.dtype)
        )
        return Needs(flow, (output,), item_bytes=copies * flow.samples, written_as=written)

    def apply(self, block: Block, flow: Flow) -> Array:
        if self.merge_frames and flow.framing and block.frames:
            at = flow.frame_axis
            frames = np.moveaxis(block.data.astype(float_dtype(flow.dtype), copy=False), at, -2)
            data = np.moveaxis(flow.framing.merge(frames, block.frames, block.box[at], flow.tapered), -1, at)
        else:
            data = flow.as_stored(block.own(flow, block.windowed(flow)))
        if self._is_widened(flow):
            data = data.astype(np.result_type(data, np.float64), copy=False)
        data = converted(data, self.form)
        _check_range(data, stored := _cast(data, self._dtype(flow)), self.name)
        block.sink(self.name, stored, 0)
        return block.data
