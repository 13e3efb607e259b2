"""Define the steps `propagate`, `autofocus` and `lct`."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.optics import focusing, propagation
from frft_dask.transforms import canonical
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Axis, Flow, KnownArray, Needs, Output
from frft_dask.workflow.language.validation import AnyCase, Name, Number, Positive, Whole
from frft_dask.workflow.steps.method import MethodStep, transformed_needs
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.tables import SpacingOption, explicit_spacing

_SHEAR = MethodStep()  # The needs of these steps are estimated as those of the default method.
# A step holds this many complex copies of one image: its spectrum, the field and its factors, and those that
# measuring the sharpness takes.
_COPIES = 8


def pixel_size(spacing: SpacingOption | None, flow: Flow) -> tuple[float, ...]:
    """Return the size of a pixel along each axis of an item: the step's `spacing`, or else the input's.

    Raise InputError if neither gives one.
    """
    if spacing is None and (1.0, None) in zip(flow.steps, flow.step_units, strict=True):
        raise InputError("The pixel size is unknown. Give spacing, in the unit of the wavelength.")
    return explicit_spacing(None, spacing, len(flow.core)) or flow.steps


class _PropagatingStep(Step):
    """This base holds the options of the steps that propagate images."""

    wavelength: Positive
    """The wavelength within the medium, in the unit of the spacing."""
    spacing: SpacingOption | None = None
    """The size of a pixel, as one number or [dy, dx]. It overrides the input's for this step."""
    method: Annotated[Literal["angular", "fresnel"], AnyCase] = "angular"
    """angular keeps the pixel size. fresnel, for objects larger than the sensor, magnifies it."""

    def _optics(self, flow: Flow) -> propagation.Optics:
        flow.require_images()
        return propagation.Optics(self.wavelength, pixel_size(self.spacing, flow), self.method)

    def _unit(self, flow: Flow) -> str:
        """Return the input's unit of length, or "unit" if it has none or the step overrides the spacing."""
        if self.spacing is None and flow.step_units[0]:
            return flow.step_units[0]
        return "unit"

    def _needs(self, flow: Flow, count: int, **changes: Any) -> Needs:
        """Return the needs of `count` propagations of each image. `changes` are the flow's fields that change."""
        if flow.has_gaps:
            raise InputError("A logarithm cannot be propagated. Put exp before this step.")
        needs = transformed_needs(_SHEAR, flow, count, **changes)
        return replace(needs, tile_items=1, tile_bytes=_COPIES * flow.samples * complex_dtype(flow.dtype).itemsize)


class Propagate(_PropagatingStep):
    """This step propagates each image over a distance, and passes on the field there."""

    distance: Number
    """The distance, in the unit of the spacing. A negative one propagates backward."""

    def declare(self, flow: Flow) -> Needs:
        optics = self._optics(flow)
        if self.method == "angular":
            return self._needs(flow, 1)
        steps = tuple(optics.spacing_at(flow.item_shape, self.distance).tolist())
        centre = tuple(n // 2 for n in flow.item_shape)
        return self._needs(flow, 1, steps=steps, step_units=(self._unit(flow),) * 2, origin=centre, resampled=True)

    def apply(self, block: Block, flow: Flow) -> Array:
        return propagation.propagate(block.data, np.array(self.distance), flow.last, self._optics(flow))


class Autofocus(_PropagatingStep):
    """This step writes the distance at which each image is sharpest, and passes on the field there."""

    name: Name = "focus"
    """The name of the group that the step writes."""
    distances: tuple[Number, Number]
    """The range of distances to search, [low, high], in the unit of the spacing."""
    measure: Annotated[Literal["edges", "flat"], AnyCase] = "edges"
    """The measure of sharpness: edges for objects that absorb, or flat for those that only delay the light."""
    region: tuple[tuple[Whole, Whole], tuple[Whole, Whole]] | None = None
    """The box of the refocused image to judge: [[y0, y1], [x0, x1]]."""

    def _search(self, flow: Flow) -> focusing.FocusSearch:
        return focusing.FocusSearch.checked(
            self._optics(flow), flow.item_shape, self.distances, self.measure, self.region
        )

    def declare(self, flow: Flow) -> Needs:
        search = self._search(flow)
        length_attrs = {"units": self._unit(flow)}
        double = np.dtype(np.float64)
        outputs = [
            Output(f"{self.name}/distance", flow.batch, double, length_attrs),
            Output(f"{self.name}/sharpness", (*flow.batch, Axis("distances", focusing.COARSE)), double, {"units": "1"}),
        ]
        changes: dict[str, Any] = {}
        if self.method == "fresnel":
            # Each image has a pixel size of its own, so later steps work in pixels.
            outputs.append(Output(f"{self.name}/spacing", (*flow.batch, Axis("axis", 2)), double, length_attrs))
            changes = {"steps": (1.0, 1.0), "step_units": (None, None), "origin": (math.nan,) * 2, "resampled": True}
        coarse_distances = KnownArray(("distances",), search.coarse(flow.item_shape), self._unit(flow))
        needs = self._needs(flow, focusing.PROPAGATIONS, **changes)
        return replace(needs, outputs=tuple(outputs), tables={f"{self.name}/distances": coarse_distances})

    def apply(self, block: Block, flow: Flow) -> Array:
        search = self._search(flow)
        fields, records = focusing.autofocus(block.data, flow.last, search, refocus=True)
        block.sink(f"{self.name}/distance", records["distance"], 0)
        block.sink(f"{self.name}/sharpness", records["sharpness"], 0)
        if self.method == "fresnel":
            block.sink(f"{self.name}/spacing", search.optics.spacing_at(flow.item_shape, records["distance"]), 0)
        block.mark_unfocused(flow, np.isnan(records["distance"]))
        assert fields is not None
        return fields


class Lct(Step):
    """This step passes on the linear canonical transform of the data. An image is transformed along both axes."""

    matrix: tuple[tuple[Number, Number], tuple[Number, Number]]
    """The ray matrix [[A, B], [C, D]], with A D - B C = 1."""

    @model_validator(mode="after")
    def _check_matrix(self) -> Self:
        canonical.RayMatrix.checked(self.matrix)
        return self

    def declare(self, flow: Flow) -> Needs:
        return transformed_needs(_SHEAR, flow, 1, turned=(math.nan,) * len(flow.core), own_turn=None)

    def apply(self, block: Block, flow: Flow) -> Array:
        return canonical.transform(block.windowed(flow), canonical.RayMatrix.checked(self.matrix), flow.item_axes)
