"""The step `retrieve_phase`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from frft_dask.arrays.arguments import resolve_axes
from frft_dask.arrays.retrieval import checked_planes
from frft_dask.common.dtypes import Array, complex_dtype, real_dtype
from frft_dask.common.errors import InputError
from frft_dask.optics import retrieval
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import ITEM_AXES, Axis, Flow, Needs, Output
from frft_dask.workflow.language.validation import AxisName, Count, Name, Number, Positive
from frft_dask.workflow.steps.method import MAX_ORDERS, MethodStep, Order, per_axis
from frft_dask.workflow.steps.optics import pixel_size
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.tables import SpacingOption

# For each sample of a plane that is worked on: its magnitude in three arrays of doubles and a mask; and the plane's
# part of the fields, of which there are five, with at least two planes.
_WORKING_BYTES = 3 * 8 + 1 + 5 * 16 // 2
# With distances, as well: the plane's transfer function, and its part of the sums that solve for a weak object.
_WEAK_OBJECT_BYTES = 16 + 96 // 2


class RetrievePhase(Step):
    """Writes the field that has these magnitudes in the planes along a batch dimension, and passes on its input."""

    keeps_data: ClassVar[bool] = True

    name: Name = "retrieved"
    along: AxisName
    """The batch dimension of the planes."""
    orders: list[Order] | None = None
    """That of each plane."""
    distances: list[Number] | None = None
    """In place of orders, in the unit of the spacing."""
    wavelength: Positive | None = None
    """With distances."""
    spacing: SpacingOption | None = None
    """With distances, in place of the input's."""
    intensity: bool = False
    """Whether the data is the square of the magnitude, as a camera records it."""
    iterations: Annotated[Count, Field(le=MAX_ORDERS)] = 200
    tolerance: Positive = 0.03
    """The largest misfit that counts as converged."""

    def for_member(self, flow: Flow, budget: int) -> Self:
        return self.model_copy(update={"along": self._dim(flow)})

    def prepared(self, folder: Path, flow: Flow, budget: int) -> Self:
        return self.for_member(flow, budget)

    def _dim(self, flow: Flow) -> str:
        whole = flow.untiled()  # An index counts the input's axes.
        (at,) = resolve_axes((self.along,), len(whole.axes), whole.dims)
        if at in whole.core:
            raise InputError(
                f"along is {self.along!r}, an axis of each plane itself. Name that which counts the planes."
            )
        return whole.dims[at]

    def _plane_axis(self, flow: Flow) -> int:
        """Its place in a block."""
        return [axis.name for axis in flow.batch].index(self._dim(flow))

    def _item_axes(self, flow: Flow) -> list[int]:
        """Their places in the field, which lacks the planes."""
        return [*map([dim for dim in flow.dims if dim != self._dim(flow)].index, flow.item_dims)]

    def _planes(self, flow: Flow) -> retrieval.Planes:
        spacing = self.spacing
        if self.distances is not None:
            steps = pixel_size(spacing, flow)
            spacing = (steps[0], steps[-1])
        orders = self.orders and [tuple(per_axis(each, flow)) if flow.images else each for each in self.orders]
        options = (self.distances, self.wavelength, spacing, len(flow.core), self.iterations, self.tolerance)
        return checked_planes(orders, *options)

    def declare(self, flow: Flow) -> Needs:
        if flow.framing:
            raise InputError("Frames are no planes of one field. Leave input.frames out.")
        if flow.dtype.kind == "c":
            raise InputError("The data is complex here, so it has a phase. Give magnitudes or intensities.")
        plane, dtype = flow.batch[self._plane_axis(flow)], complex_dtype(flow.dtype)
        self._planes(flow).check(plane.size)
        batch = tuple(axis for axis in flow.batch if axis != plane)
        units = {"units": flow.units} if flow.units and not self.intensity else {}
        field_axes = tuple(axis for axis in flow.axes if axis != plane)
        outputs = (
            Output(
                f"{self.name}/field",
                field_axes,
                dtype,
                units | {ITEM_AXES: self._item_axes(flow)},
                bulky=True,
                turned=flow.turned,
            ),
            Output(
                f"{self.name}/errors", (*batch, Axis("iteration", self.iterations)), np.dtype(float), {"units": "1"}
            ),
            Output(f"{self.name}/converged", batch, np.dtype(bool)),
        )
        needs = Needs(flow, outputs, **MethodStep().effort(flow, 2 * plane.size), whole=(self._plane_axis(flow),))
        return replace(
            needs,
            cost=4 * self.iterations,
            fft_work=2 * self.iterations * len(flow.core) * flow.samples,
            item_bytes=flow.samples * dtype.itemsize + 8 * self.iterations,
            tile_bytes=flow.samples * (_WORKING_BYTES + (_WEAK_OBJECT_BYTES if self.distances else 0)),
            tile_items=plane.size * max(1, retrieval.SAMPLES_AT_ONCE // flow.samples),
            scipy_ffts=bool(self.distances),
        )

    def apply(self, block: Block, flow: Flow) -> Array:
        rank = len(flow.core)
        data = np.moveaxis(block.data, self._plane_axis(flow), -rank - 1)
        if self.intensity:
            data = np.sqrt(np.maximum(data, 0, dtype=real_dtype(data.dtype)))
        records = retrieval.retrieve(data, rank, self._planes(flow))[1]
        block.sink(f"{self.name}/field", np.moveaxis(records["field"], flow.last, self._item_axes(flow)), 0)
        for name in ("errors", "converged"):
            block.sink(f"{self.name}/{name}", records[name], 0)
        if not records["converged"].all():
            warnings.warn(f"Phase retrieval has not converged everywhere: see {self.name}/converged.", stacklevel=1)
        return block.data
