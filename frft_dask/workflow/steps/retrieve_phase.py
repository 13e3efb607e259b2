"""Define the step `retrieve_phase`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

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

# Each sample of a plane in progress takes its magnitude in three arrays of doubles and a mask, and its share of
# five complex fields, which at least two planes share.
_WORKING_BYTES = 3 * 8 + 1 + 5 * 16 // 2
# With distances it also takes the plane's transfer function, and its share of the sums that solve for a weak object.
_WEAK_OBJECT_BYTES = 16 + 96 // 2


class RetrievePhase(Step):
    """This step writes the complex field whose magnitudes were recorded in several planes, and passes on its input."""

    keeps_data: ClassVar[bool] = True

    name: Name = "retrieved"
    """The name of the group that the step writes."""
    along: AxisName
    """The batch dimension along which the planes lie."""
    orders: list[Order] | None = None
    """The order of each plane."""
    distances: list[Number] | None = None
    """The distance of each plane, in the unit of the spacing. Give either orders or distances."""
    wavelength: Positive | None = None
    """With distances: the wavelength, in the unit of the spacing."""
    spacing: SpacingOption | None = None
    """With distances: the size of a pixel, as one number or [dy, dx]. It overrides the input's."""
    intensity: bool = False
    """Set this if the data is the square of the magnitude, as a camera records it."""
    iterations: Annotated[Count, Field(le=MAX_ORDERS)] = 200
    """The most rounds through all the planes."""
    tolerance: Positive = 0.03
    """The largest misfit that counts as converged."""

    def for_member(self, flow: Flow, budget: int) -> Self:
        """Replace an index in `along` by the dimension's name."""
        return self.model_copy(update={"along": self._plane_dim(flow)})

    def prepared(self, folder: Path, flow: Flow, budget: int) -> Self:
        return self.for_member(flow, budget)

    def _plane_dim(self, flow: Flow) -> str:
        """Return the name of the dimension along which the planes lie."""
        untiled = flow.untiled()  # An index counts the input's axes.
        (axis,) = resolve_axes((self.along,), len(untiled.axes), untiled.dims)
        if axis in untiled.core:
            raise InputError(
                f"along is {self.along!r}, an axis of each plane itself. "
                "Give the dimension along which the planes are stacked."
            )
        return untiled.dims[axis]

    def _plane_axis(self, flow: Flow) -> int:
        """Return the index of the planes' axis in a block."""
        return [axis.name for axis in flow.batch].index(self._plane_dim(flow))

    def _item_axes(self, flow: Flow) -> list[int]:
        """Return the indices of an item's axes in the retrieved field, which lacks the planes' axis."""
        plane_dim = self._plane_dim(flow)
        field_dims = [dim for dim in flow.dims if dim != plane_dim]
        return [field_dims.index(dim) for dim in flow.item_dims]

    def _planes(self, flow: Flow) -> retrieval.RetrievalSetup:
        spacing = self.spacing
        if self.distances is not None:
            steps = pixel_size(spacing, flow)
            spacing = (steps[0], steps[-1])
        orders: list[Any] | None = self.orders
        if orders and flow.images:
            orders = [tuple(per_axis(order, flow)) for order in orders]
        rank = len(flow.core)
        return checked_planes(orders, self.distances, self.wavelength, spacing, rank, self.iterations, self.tolerance)

    def declare(self, flow: Flow) -> Needs:
        if flow.framing:
            raise InputError("retrieve_phase cannot work on frames. Leave input.frames out.")
        if flow.dtype.kind == "c":
            raise InputError("The data is complex here, so it has a phase. Give magnitudes or intensities.")
        plane = flow.batch[self._plane_axis(flow)]
        dtype = complex_dtype(flow.dtype)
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
        _, records = retrieval.retrieve(data, rank, self._planes(flow))
        block.sink(f"{self.name}/field", np.moveaxis(records["field"], flow.last, self._item_axes(flow)), 0)
        for name in ("errors", "converged"):
            block.sink(f"{self.name}/{name}", records[name], 0)
        if not records["converged"].all():
            warnings.warn(f"Phase retrieval has not converged everywhere: see {self.name}/converged.", stacklevel=1)
        return block.data
