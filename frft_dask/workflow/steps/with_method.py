"""What the steps that take a `method` share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from frft_dask.dtypes import complex_dtype
from frft_dask.errors import InputError
from frft_dask.transforms.catalogue import BASIS_METHODS, FFT_METHODS, Method, choose
from frft_dask.transforms.fft.tiling import LONGEST_MATRIX, TILE_BYTES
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

# Per method: its cost in FFTs, the size of a plan in signals, and its scratch in tiles.
_EFFORT = {"shear": (4, 4, 1), "weighted": (4, 2, 5)}

_OTHER_EFFORT = (12, 16, 5)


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

    def effort(self, flow: Flow, transforms: int) -> dict[str, Any]:
        """The fields of `Needs` for so many transforms of each item."""
        method, itemsize = self.chosen(), complex_dtype(flow.dtype).itemsize
        bases = tuple(key for n in flow.item_shape if (key := method.basis_key(n)))
        for key in bases:
            key.check_fits()
        cost, size, tiles = _EFFORT.get(method.name, _OTHER_EFFORT)
        longest = max(flow.item_shape)
        # Tables are made in double precision, and an awkward length doubles them and the tiles.
        scratch = max((1 if bases else tiles) * TILE_BYTES * len(set(flow.item_shape)), 8 * size * longest * itemsize)
        tables = sum(min(n, LONGEST_MATRIX) ** 2 // 2 if bases else 2 * size * n for n in flow.item_shape)
        return {
            "cost": transforms * (len(flow.core) * 4 + sum(flow.item_shape) / 60 if bases else cost),
            "plan_bytes": scratch + transforms * tables * itemsize,
            "tile_bytes": 3 * flow.samples * itemsize if bases else 0,
            "tile_items": -(-max(256 * longest, 1 << 17) // flow.samples),
            "bases": bases,
        }


def per_axis(order: float | Sequence[float], flow: Flow) -> list[float]:
    if not isinstance(order, Sequence):
        return [order] * len(flow.core)
    if not flow.images:
        raise InputError("A pair of orders is for images. Give one number, or two input.axes.")
    return list(order)


def transformed_needs(step: MethodStep, flow: Flow, transforms: int, **changes: Any) -> Needs:
    after = replace(flow.with_window(), dtype=complex_dtype(flow.dtype), **changes)
    copies = 1 if flow.with_window() is flow else 3
    return Needs(after, item_bytes=copies * flow.samples * after.dtype.itemsize, **step.effort(flow, transforms))
