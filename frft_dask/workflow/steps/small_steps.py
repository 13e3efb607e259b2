"""Define the steps `crop`, `log`, `exp` and `highpass`."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
import scipy  # It loads ndimage on first use. Every run imports this module, and few need ndimage.
from pydantic import Discriminator, Tag, model_validator

from frft_dask.common.boxes import Box, checked_range
from frft_dask.common.dtypes import Array, DType, float_dtype, real_dtype
from frft_dask.common.errors import InputError, suggest
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs, is_untransformed
from frft_dask.workflow.language.validation import Number, Positive, Whole, by_form
from frft_dask.workflow.steps.step import Step

Range = tuple[Whole | None, Whole | None]


def _needs(flow: Flow, dtype: DType, copies: int = 1, **changes: Any) -> Needs:
    """Return the needs of a step that makes so many copies of each item in `dtype`, and those changes to the flow."""
    return Needs(replace(flow, dtype=dtype, **changes), item_bytes=copies * flow.samples * dtype.itemsize)


class Crop(Step):
    """This step passes on a part of each signal or image."""

    ranges: Annotated[
        Annotated[list[Range], Tag("<list>")] | Annotated[dict[str, Range], Tag("<mapping>")],
        Discriminator(by_form, custom_error_type="ranges", custom_error_message="Give [[y0, y1], [x0, x1]]"),
    ]
    """The range [start, stop] to keep, stop excluded, for each of input.axes, or for some of them by name."""

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, value: Any) -> Any:
        """Expand the short forms, which leave out the key `ranges` or the list around a single range."""
        is_long_form = isinstance(value, dict) and (not value or "ranges" in value)
        if not is_long_form:
            value = {"ranges": value}
        ranges = value.get("ranges")
        is_one_range = isinstance(ranges, list | tuple) and ranges and not isinstance(ranges[0], list | tuple)
        return value | {"ranges": [ranges]} if is_one_range else value

    def takes_tiles(self) -> bool:
        return False

    def box(self, flow: Flow) -> Box:
        """Return the slice that is kept along each axis of an item. Raise InputError if the ranges do not suit it."""
        names = [flow.axes[axis].name for axis in flow.core]
        ranges = self.ranges
        if isinstance(ranges, dict):
            if unknown := [name for name in ranges if name not in names]:
                raise InputError(f"'{unknown[0]}' is not among input.axes. {suggest(unknown[0], names)}")
            ranges = [ranges.get(name, (None, None)) for name in names]
        if len(ranges) != len(names):
            raise InputError(f"There are {len(ranges)} ranges. Give [start, stop] for each of: {', '.join(names)}.")
        return tuple(checked_range(*ends, n) for ends, n in zip(ranges, flow.item_shape, strict=True))

    def declare(self, flow: Flow) -> Needs:
        if flow.framing:
            raise InputError("Frames cannot be cropped. Choose a shorter input.frames.length, or leave frames out.")
        if flow.tiles:
            raise InputError("The images are in tiles here. Move crop before the steps that work on tiles.")
        axes = list(flow.axes)
        box = self.box(flow)
        for axis, part in zip(flow.core, box, strict=True):
            axes[axis] = axes[axis]._replace(size=part.stop - part.start)
        origin = tuple(
            index - part.start if is_untransformed(flow.turned) else math.nan
            for index, part in zip(flow.origin, box, strict=False)
        )
        return _needs(flow, flow.dtype, axes=tuple(axes), origin=origin)

    def apply(self, block: Block, flow: Flow) -> Array:
        part: Any = (..., *self.box(flow))
        return block.data[part].copy()


class Log(Step):
    """This step passes on the natural logarithm, which turns a pattern that multiplies the scene into an added one."""

    is_pointwise: ClassVar[bool] = True

    offset: Number = 0.0
    """A number to add first. A value that is then 0 or less becomes minus infinity, which later steps skip."""

    def declare(self, flow: Flow) -> Needs:
        return _needs(flow, float_dtype(flow.dtype), units=None, has_gaps=True)

    def apply(self, block: Block, flow: Flow) -> Array:
        data = np.add(block.data, self.offset, dtype=float_dtype(flow.dtype))
        with np.errstate(divide="ignore"):
            if data.dtype.kind != "c":
                np.maximum(data, 0, out=data)
            return np.log(data, out=data)


class Exp(Step):
    """This step passes on the exponential, which undoes `log`."""

    is_pointwise: ClassVar[bool] = True

    offset: Number = 0.0
    """A number to subtract from the exponential."""

    def declare(self, flow: Flow) -> Needs:
        return _needs(flow, float_dtype(flow.dtype), units=None, has_gaps=False)

    def apply(self, block: Block, flow: Flow) -> Array:
        data = np.exp(block.data, dtype=float_dtype(flow.dtype))
        data -= self.offset
        return data


class Highpass(Step):
    """This step subtracts from each signal or image a blurred copy of itself."""

    width: Positive
    """The standard deviation of the Gaussian blur, in pixels or samples."""

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, value: Any) -> Any:
        """Expand the short form `highpass: 8` to `highpass: {width: 8}`."""
        return value if isinstance(value, dict | cls) else {"width": value}

    def declare(self, flow: Flow) -> Needs:
        if self.width > max(flow.item_shape):
            raise InputError(f"width is {self.width:g}. It is in samples: give at most {max(flow.item_shape)}.")
        needs = _needs(flow, float_dtype(flow.dtype), copies=5 if flow.has_gaps else 2)
        return replace(needs, cost=1 + self.width / 2)

    def apply(self, block: Block, flow: Flow) -> Array:
        def blurred(values: Array) -> Array:
            return scipy.ndimage.gaussian_filter(values, self.width, axes=flow.last)

        data = block.data.astype(float_dtype(flow.dtype))
        if flow.has_gaps:
            is_valid = ~np.isneginf(data.real)
            data -= blurred(np.where(is_valid, data, 0)) / blurred(is_valid.astype(real_dtype(data.dtype))).clip(1e-30)
        else:
            data -= blurred(data)
        return data
