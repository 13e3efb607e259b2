"""What the steps that take a `method` share."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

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


# In FFTs of the data, for each axis.
_COSTS = {"shear": 1, "weighted": 2}
_DENSE_COST = 3
# What SciPy's route, or an eigenbasis, works in however short the signals are.
_LEAST_SCRATCH = 1 << 20


class MethodStep(Step):
    method: MethodName | None = None
    """shear unless given; candan where only an eigenbasis will do."""
    approx_order: Annotated[Whole | None, Field(description="For candan: its difference formula's order.")] = None

    def _kind(self) -> str:
        return "fourier"

    def chosen(self) -> Method:
        return choose(
            self.method or ("shear" if self._kind() == "fourier" else "candan"), self.approx_order, self._kind()
        )

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        self.chosen()
        return self

    def effort(self, flow: Flow, transforms: int, swept: bool = False) -> dict[str, Any]:
        """The fields of `Needs` for so many transforms of each item."""
        method, itemsize = self.chosen(), complex_dtype(flow.dtype).itemsize
        bases = tuple(key for n in flow.item_shape if (key := method.basis_key(n)))
        for key in bases:
            key.check_fits()
        if bases:
            longest = max(flow.item_shape)
            matrices = sum(min(n, LONGEST_MATRIX) ** 2 // 2 for n in flow.item_shape)
            return {
                "cost": transforms * (len(flow.core) * 4 + sum(flow.item_shape) / 60),
                "plan_bytes": transforms * matrices * itemsize,
                "scratch_bytes": max(_LEAST_SCRATCH * len(set(flow.item_shape)), 128 * longest * itemsize),
                "tile_bytes": 3 * flow.samples * itemsize,
                "tile_items": -(-max(256 * longest, 1 << 17) // flow.samples),
                "bases": bases,
            }
        sizes = [footprint.of(method.name, n, itemsize, transforms if swept else 1) for n in flow.item_shape]
        workspace, tables = max(each.workspace for each in sizes), sum(each.tables for each in sizes)
        spaced = footprint.spaced_width(flow.item_shape, itemsize) if flow.images else 0
        return {
            "tile_bytes": flow.item_shape[0] * spaced * itemsize,
            "tile_items": max(1, footprint.IMAGE_BYTES // (flow.samples * itemsize)),
            "cost": transforms * len(flow.core) * _COSTS.get(method.name, _DENSE_COST),
            "plan_bytes": min(transforms * tables, PLANS.limit + tables),
            "scratch_bytes": max(_LEAST_SCRATCH, *(each.building for each in sizes)),
            "workspace_bytes": (workspace if flow.images else sizes[0].workspace_per_signal, workspace),
            "fft_work": transforms * len(flow.core) * flow.samples,
        }


def per_axis(order: Any, flow: Flow) -> list[Any]:
    if not isinstance(order, tuple | list):
        return [order] * len(flow.core)
    if not flow.images:
        raise InputError("A pair of orders is for images. Give one number, or two input.axes.")
    return list(order)


def transformed_needs(step: MethodStep, flow: Flow, transforms: int, **changes: Any) -> Needs:
    after = replace(flow.with_window(), dtype=complex_dtype(flow.dtype), **changes)
    copies = 1 if flow.with_window() is flow else 3
    return Needs(after, item_bytes=copies * flow.samples * after.dtype.itemsize, **step.effort(flow, transforms))
