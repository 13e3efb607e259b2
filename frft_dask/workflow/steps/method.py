"""Define the base of the steps that take a `method`, and estimate what their transforms need."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Tag, model_validator

from frft_dask.common.dtypes import complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.transforms.catalogue import BASIS_METHODS, FFT_METHODS, LONGEST_MATRIX, PLANS, Method, choose
from frft_dask.transforms.fft import footprint
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.language.validation import AnyCase, Number, Whole, by_form
from frft_dask.workflow.steps.step import Step

MAX_ORDERS = 100_000

Order = Annotated[
    Annotated[Number, Tag("<one>")] | Annotated[tuple[Number, Number], Tag("<list>")],
    Discriminator(
        by_form, custom_error_type="order", custom_error_message="Give a number, or for images a pair of numbers"
    ),
]

MethodName = Annotated[Literal[(*FFT_METHODS, *BASIS_METHODS)], AnyCase]  # type: ignore[valid-type]


# A method costs this many FFTs of the data for each axis.
_COSTS = {"shear": 1, "weighted": 2}
_DENSE_COST = 3
# SciPy's FFTs, or an eigenbasis, need this many bytes of scratch however short the signals are.
_LEAST_SCRATCH = 1 << 20


class MethodStep(Step):
    """A method step computes fractional transforms, by a method that the user may choose."""

    method: MethodName | None = None
    """How to compute the transform. The default is shear, or candan where an eigenbasis is needed."""
    approx_order: Whole | None = None
    """For candan: the order of its difference formula."""

    def _kind(self) -> str:
        """Return the kind of transform, which decides the default method and which methods are allowed."""
        return "fourier"

    def chosen_method(self) -> Method:
        """Return the method that the options select. Raise InputError if they contradict each other."""
        kind = self._kind()
        default = "shear" if kind == "fourier" else "candan"
        return choose(self.method or default, self.approx_order, kind)

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        self.chosen_method()
        return self

    def effort(self, flow: Flow, transforms: int, swept: bool = False) -> dict[str, Any]:
        """Return the fields of `Needs` that give the work and the memory for so many transforms of each item.

        `swept` says that the transforms are those of one sweep over orders.
        """
        method = self.chosen_method()
        itemsize = complex_dtype(flow.dtype).itemsize
        bases = tuple(key for n in flow.item_shape if (key := method.basis_key(n)))
        for key in bases:
            key.check_fits()
        if bases:
            longest = max(flow.item_shape)
            matrix_entries = sum(min(n, LONGEST_MATRIX) ** 2 // 2 for n in flow.item_shape)
            return {
                "cost": transforms * (len(flow.core) * 4 + sum(flow.item_shape) / 60),
                "plan_bytes": transforms * matrix_entries * itemsize,
                "scratch_bytes": max(_LEAST_SCRATCH * len(set(flow.item_shape)), 128 * longest * itemsize),
                "tile_bytes": 3 * flow.samples * itemsize,
                "tile_items": -(-max(256 * longest, 1 << 17) // flow.samples),
                "bases": bases,
            }
        footprints = [
            footprint.for_method(method.name, n, itemsize, transforms if swept else 1) for n in flow.item_shape
        ]
        workspace = max(axis.workspace for axis in footprints)
        table_bytes = sum(axis.tables for axis in footprints)
        padded_width = footprint.spaced_width(flow.item_shape, itemsize) if flow.images else 0
        return {
            "tile_bytes": flow.item_shape[0] * padded_width * itemsize,
            "tile_items": max(1, footprint.IMAGE_BYTES // (flow.samples * itemsize)),
            "cost": transforms * len(flow.core) * _COSTS.get(method.name, _DENSE_COST),
            "plan_bytes": min(transforms * table_bytes, PLANS.limit + table_bytes),
            "scratch_bytes": max(_LEAST_SCRATCH, *(axis.building for axis in footprints)),
            "workspace_bytes": (workspace if flow.images else footprints[0].workspace_per_signal, workspace),
            "fft_work": transforms * len(flow.core) * flow.samples,
        }


def per_axis(order: Any, flow: Flow) -> list[Any]:
    """Return one order for each axis of an item, from a single order or a pair."""
    if not isinstance(order, tuple | list):
        return [order] * len(flow.core)
    if not flow.images:
        raise InputError("A pair of orders is for images. Give one number, or two input.axes.")
    return list(order)


def transformed_needs(step: MethodStep, flow: Flow, transforms: int, **changes: Any) -> Needs:
    """Return the needs of a step that transforms each item so many times, and passes on complex data.

    `changes` are further fields of the flow that the step changes.
    """
    after = replace(flow.with_window(), dtype=complex_dtype(flow.dtype), **changes)
    copies = 1 if flow.with_window() is flow else 3
    return Needs(after, item_bytes=copies * flow.samples * after.dtype.itemsize, **step.effort(flow, transforms))
