"""A step that a user's function does."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from dask.utils import parse_bytes
from pydantic import ConfigDict, Field

from frft_dask.dtypes import Array, DType, complex_dtype
from frft_dask.errors import InputError, RunError
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs, Output
from frft_dask.workflow.language.validation import check_name
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.user_code import UserCode

# Without a word on its memory: its input, its result, and two temporary arrays, in the complex type.
_USUAL_COPIES = 4

Memory = int | str | Callable[[tuple[int, ...]], int] | None


class UserStep(Step):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    is_a_users: ClassVar[bool] = True

    kind: str
    name: str  # Of the group for its measurements.
    code: UserCode
    keywords: dict[str, Any]
    stored: dict[str, Any]  # Its options, as a workflow holds them.
    item_bytes: int | None = None
    dtype: Any = None  # These two are known once it has been tried.
    measured: dict[str, Any] = Field(default_factory=dict)

    def as_stored(self) -> dict[str, Any]:
        return self.stored

    def known_by_content(self) -> dict[str, Any]:
        return {"(code)": self.code.digest, "(version)": self.code.version}

    def check_here(self) -> None:
        self.code.function()

    def _call(self, data: Array, batch: tuple[int, ...], fault: type[Exception]) -> tuple[Array, dict[str, Array]]:
        function, step = self.code.function(), f"The step '{self.kind}'"
        try:
            returned = function(data, **self.keywords)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            raise fault(f"{step} raised {type(error).__name__}: {error} ({last.filename}:{last.lineno})") from error
        has_measures = isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping)
        result, measures = returned if has_measures else (returned, {})
        if not hasattr(result, "shape") or (result := np.asarray(result)).dtype.kind not in "biufc":
            raise fault(f"{step} returned {type(result).__name__}. Return an array of numbers, or (array, {{...}}).")
        if result.shape != data.shape:
            raise fault(f"{step} returned the shape {result.shape} for data of the shape {data.shape}. Keep the shape.")
        measures = {str(key): np.asarray(values) for key, values in measures.items()}
        for key, values in measures.items():
            if values.shape != batch or values.dtype.kind not in "biufc":
                raise fault(
                    f"{step} measured '{key}' as {values.dtype} of the shape {values.shape}. "
                    f"Give one number for each item, which is the shape {batch}."
                )
        return result, measures

    def tried(self, flow: Flow, memory: Memory) -> "UserStep":
        """Calls it on made-up items, to learn the type of its result and what it measures."""
        batch = (*[1] * (len(flow.batch) - 1), min(2, flow.batch[-1].size)) if flow.batch else ()
        # Positive and uneven, which suits a logarithm and a division by the spread.
        data = np.random.default_rng(0).integers(1, 100, (*batch, *flow.item_shape), np.uint8).astype(flow.dtype)
        with np.errstate(all="ignore"):
            result, measures = self._call(data, batch, InputError)
        for key in measures:
            try:
                check_name(key)
            except ValueError as error:
                raise InputError(f"The step '{self.kind}' measures under a bad name. {error}") from None
        stated = memory(flow.item_shape) if callable(memory) else memory
        size = None if stated is None else parse_bytes(stated)
        measured = {key: values.dtype for key, values in measures.items()}
        return self.model_copy(update={"dtype": result.dtype, "measured": measured, "item_bytes": size})

    def declare(self, flow: Flow) -> Needs:
        outputs = tuple(Output(f"{self.name}/{key}", flow.batch, dtype) for key, dtype in self.measured.items())
        usual = _USUAL_COPIES * flow.samples * complex_dtype(self.dtype).itemsize
        own = flow.samples * (flow.dtype.itemsize + self.dtype.itemsize)
        item_bytes = usual if self.item_bytes is None else own + self.item_bytes
        return Needs(replace(flow, dtype=self.dtype), outputs, item_bytes=item_bytes)

    def _as_declared(self, values: Array, dtype: DType, what: str) -> Array:
        if not np.can_cast(values.dtype, dtype, "same_kind"):
            raise RunError(f"The step '{self.kind}' gave {dtype} {what}, and later {values.dtype}. Keep to one type.")
        return values.astype(dtype, copy=False)

    def apply(self, block: Block, flow: Flow) -> Array:
        # A copy, since frames overlap in memory and the function may write to them.
        result, measures = self._call(np.array(block.data, order="C"), block.data.shape[: len(flow.batch)], RunError)
        if measures.keys() != self.measured.keys():
            raise RunError(
                f"The step '{self.kind}' measured {[*self.measured]}, and later {[*measures]}. Keep to one set."
            )
        for key, values in measures.items():
            own = block.own(flow, self._as_declared(values, self.measured[key], f"for '{key}'"))
            block.sink(f"{self.name}/{key}", own, 0)
        result = self._as_declared(result, self.dtype, "data")
        return result if result.flags.writeable and result.flags.owndata else result.copy()
