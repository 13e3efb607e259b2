"""Define the step `save`."""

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

StoredDType = Literal[
    "complex64", "complex128", "float16", "float32", "float64",
    "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64",
]  # fmt: skip
# Below this overlap of the squared windows, merging would magnify rounding and edge effects.
_LEAST_COVER = 1e-2


def _cast(data: Array, dtype: DType) -> Array:
    """Return the data in the type `dtype`. For an integer type it is rounded and clipped, and NaN becomes 0."""
    if dtype.kind in "iu" and not np.can_cast(data.dtype, dtype):
        if data.dtype.kind == "f":
            data = np.nan_to_num(np.rint(data, dtype=np.float64).clip(*integer_range(dtype), dtype=np.float64))
        else:
            target, source = np.iinfo(dtype), np.iinfo(data.dtype)
            data = data.clip(max(target.min, source.min), min(target.max, source.max))
    return data.astype(dtype, copy=False)


def _check_range(data: Array, stored: Array, name: str) -> None:
    """Refuse values that have become infinite only because the type in which they are stored is too narrow."""
    if stored.dtype.kind not in "fc" or np.can_cast(data.dtype, stored.dtype):
        return
    is_infinite = np.isinf(stored)
    if not is_infinite.any():
        return
    overflowed = data[is_infinite & np.isfinite(data)]
    if overflowed.size:
        largest = np.abs(overflowed.astype(complex)).max()
        limit = float(np.finfo(stored.dtype).max)
        raise RunError(
            f"'{name}' has values as large as {largest:.6g}, and {stored.dtype} holds at most {limit:.6g}. "
            "Give a wider dtype or divide first, and run with --overwrite."
        )


class Save(Step):
    """This step writes the data as an array, and passes on its input."""

    keeps_data: ClassVar[bool] = True
    is_pointwise: ClassVar[bool] = True

    name: Name
    """The name of the array that the step writes."""
    form: Form | None = Field(None, alias="as")
    """The form in which to save the data, such as its magnitude. By default it is saved as it is."""
    dtype: Annotated[StoredDType, AnyCase] | None = None
    """The type in which to store the values. An integer type rounds them, and clips them to its range."""
    merge_frames: bool = False
    """Add the frames up into a recording again."""
    merge_tiles: bool = False
    """Blend the tiles into whole images again."""

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, value: Any) -> Any:
        """Expand the short form `save: result` to `save: {name: result}`."""
        return {"name": value} if isinstance(value, str | int) else value

    def takes_tiles(self) -> bool:
        return not self.merge_tiles

    def label(self) -> str:
        """Return "save" with the array's name, or "" for a scratch array, whose name no user could give."""
        return f"save {self.name}" if self.name[0].isalnum() else ""

    def _is_widened(self, flow: Flow) -> bool:
        """Tell whether a power is computed in double precision, because it is stored in that.

        It may exceed the range of single precision.
        """
        return self.form == "power" and self._dtype(flow) in (np.float64, np.complex128)

    def _dtype(self, flow: Flow) -> DType:
        """Return the type of the stored array. Raise InputError if it would drop an imaginary part."""
        unconverted = float_dtype(flow.dtype) if self.merge_frames else flow.with_window().dtype
        natural = converted_dtype(unconverted, self.form)
        if natural.kind == "c" and self.dtype and not self.dtype.startswith("complex"):
            raise InputError(
                f"The data is complex here, and {self.dtype} would drop half of it. "
                "Add `as: real` or `as: magnitude`, or choose a complex dtype."
            )
        return np.dtype(self.dtype or natural)

    def _merged_axes(self, flow: Flow) -> tuple[Axis, ...]:
        """Return the axes of the recording that the frames are merged into. Raise InputError if they cannot be."""
        if (framing := flow.framing) is None:
            raise InputError("There are no frames to merge. Set input.frames, or leave merge_frames out.")
        if framing.hop > framing.length:
            raise InputError("The frames leave gaps, so they cannot be merged. Make hop at most length.")
        if flow.tapered and framing.least_cover() < _LEAST_COVER:
            raise InputError(
                f"The {framing.window} windows overlap too little to be undone. "
                "Make hop at most half of length, or use `window: boxcar`."
            )
        frame_axis = flow.frame_axis
        recording = Axis(flow.recording, framing.samples, frame_axis, framing.hop)
        return (*flow.axes[:frame_axis], recording, *flow.axes[frame_axis + 2 :])

    def _written_flow(self, flow: Flow) -> Flow:
        """Return the flow of what is written, which with `merge_tiles` is that of the whole images."""
        if not self.merge_tiles:
            return flow
        if not (flow.tiles or flow.tiles_to_cut):
            raise InputError("There are no tiles to merge. Set input.tiles, or leave merge_tiles out.")
        if flow.tiles and flow.resampled:
            raise InputError(
                "A step has changed the size of the pixels, so the tiles no longer fit. Save them separately."
            )
        return flow.untiled()

    def declare(self, flow: Flow) -> Needs:
        written = self._written_flow(flow)
        axes = self._merged_axes(flow) if self.merge_frames else written.axes
        dtype = self._dtype(flow)
        attrs = converted_units(flow.units, self.form)
        is_a_view = dtype == flow.dtype and not (self.form or flow.framing)
        output = Output(self.name, axes, dtype, attrs, bulky=True, turned=flow.turned, is_a_view=is_a_view)

        float_size = float_dtype(flow.dtype).itemsize
        sample_bytes = 0  # This counts the temporary copies of one sample.
        if self._is_widened(flow):
            sample_bytes += 2 * float_size
        if flow.framing:
            sample_bytes += 3 * float_size
        if self.form:
            sample_bytes += float_size
        if dtype.kind in "iu" and dtype != flow.dtype:
            sample_bytes += 24  # Rounding and clipping take three doubles.
        return Needs(flow, (output,), item_bytes=sample_bytes * flow.samples, written_as=written)

    def apply(self, block: Block, flow: Flow) -> Array:
        if self.merge_frames and flow.framing and block.frames:
            axis = flow.frame_axis
            frames = np.moveaxis(block.data.astype(float_dtype(flow.dtype), copy=False), axis, -2)
            data = np.moveaxis(flow.framing.merge(frames, block.frames, block.box[axis], flow.tapered), -1, axis)
        else:
            data = flow.as_stored(block.without_halo(flow, block.windowed(flow)))
        if self._is_widened(flow):
            data = data.astype(np.result_type(data, np.float64), copy=False)
        data = converted(data, self.form)
        stored = _cast(data, self._dtype(flow))
        _check_range(data, stored, self.name)
        block.sink(self.name, stored, 0)
        return block.data
