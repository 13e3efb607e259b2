"""Define the step that runs a user's function."""

import math
import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from dask.utils import parse_bytes
from pydantic import ConfigDict, Field

from frft_dask.common.dtypes import Array, DType, complex_dtype, float_dtype
from frft_dask.common.errors import InputError, RunError, TooLargeError, size_text
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs, Output
from frft_dask.workflow.language.validation import check_name
from frft_dask.workflow.steps import trial
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.user_code import UserCode, changed_attributes

# A step that does not state its memory is taken to hold its input, its result and two temporary arrays, all complex.
_USUAL_COPIES = 4
# A trial may always use this many bytes. That does no harm, and after it the planner can say just what would fit.
_ALWAYS_TRIED = 64 << 20

Memory = int | str | Callable[[tuple[int, ...]], int] | None


def _unmasked(values: Any) -> Array:
    """Return the values as a plain array. Masked entries become NaN, as they do in the public functions' input."""
    if not np.ma.isMaskedArray(values) or values.dtype.kind not in "biufc":
        return np.asarray(values)
    return np.ma.filled(values.astype(float_dtype(values.dtype)), np.nan)


class UserStep(Step):
    """A user step calls a registered function on each block, and writes any measurements that it returns."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    is_user_defined: ClassVar[bool] = True

    kind: str
    name: str  # This names the group for the function's measurements.
    code: UserCode
    keywords: dict[str, Any]
    stored: dict[str, Any]  # These are the options as a workflow holds them.
    item_bytes: int | None = None
    # The fields below are set by the trial.
    dtype: Any = None
    measured: dict[str, Any] = Field(default_factory=dict)
    sketch: list[float] | None = None  # It identifies the result for a synthetic item, if that is repeatable.
    tried_on: tuple[str, tuple[int, ...]] = ("", ())  # These are the type and the shape of that item.
    has_fixed_memory: bool = True

    def for_member(self, flow: Flow, budget: int) -> "UserStep":
        """Adapt the step's memory to the member's items, and try the function again if their type differs.

        Memory that was stated as a function of an item's shape is taken to be proportional to the item's size.
        """
        tried_dtype, tried_shape = self.tried_on
        item_bytes = self.item_bytes
        if not self.has_fixed_memory:
            item_bytes = (item_bytes or 0) * flow.samples // math.prod(tried_shape)
        if flow.dtype.name == tried_dtype:
            return self.model_copy(update={"item_bytes": item_bytes})
        return self.tried(flow, item_bytes, budget)

    def label(self) -> str:
        return self.kind

    def as_stored(self) -> dict[str, Any]:
        return self.stored

    def content_digests(self) -> dict[str, Any]:
        """Return the digest and the version of the function's code, which a resumed run compares."""
        return {"(code)": self.code.digest, "(version)": self.code.version}

    def external_state(self) -> dict[str, Any]:
        """Return the attributes that the function reads, and what it gave in its trial."""
        return {
            "attributes": self.code.attributes,
            "sketch": self.sketch,
            "dtype": self.dtype.name,
            "tried_on": str(self.tried_on),
        }

    def changes_since(self, earlier: dict[str, Any]) -> list[str]:
        if changed := changed_attributes(earlier["attributes"], self.code.attributes):
            return [f"'{self.kind}' reads what has changed: {line}" for line in changed]
        if earlier.get("tried_on", str(self.tried_on)) != str(self.tried_on):  # It was tried on another member.
            return []
        has_both_sketches = earlier["sketch"] and self.sketch
        is_the_same = not has_both_sketches or trial.agree(np.array(earlier["sketch"]), np.array(self.sketch))
        if is_the_same and earlier["dtype"] == self.dtype.name:
            return []
        return [
            f"'{self.kind}' gives a different result for the same test input, so something that it reads has changed"
        ]

    def check_loadable(self) -> None:
        """Raise RunError unless this process can load the same function."""
        self.code.function()

    def _call(self, data: Array, batch: tuple[int, ...], error_type: type[Exception]) -> tuple[Array, dict[str, Array]]:
        """Call the function, and return its result and its measurements by name.

        Raise `error_type` if it fails, or if what it returns has the wrong type or shape.
        """
        function = self.code.function()
        step = f"The step '{self.kind}'"
        try:
            returned = function(data, **self.keywords)
        except (Exception, SystemExit) as error:  # `sys.exit` would end a worker.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            raise error_type(
                f"{step} raised {type(error).__name__}: {error} ({frame.filename}:{frame.lineno})"
            ) from error
        has_measures = isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping)
        result, measures = returned if has_measures else (returned, {})
        is_an_array = hasattr(result, "shape")
        if is_an_array:
            result = _unmasked(result)
        if not is_an_array or result.dtype.kind not in "biufc":
            raise error_type(
                f"{step} returned {type(result).__name__}. Return an array of numbers, or (array, {{...}})."
            )
        if result.shape != data.shape:
            raise error_type(
                f"{step} returned the shape {result.shape} for data of the shape {data.shape}. Keep the shape."
            )
        measures = {str(key): _unmasked(values) for key, values in measures.items()}
        for key, values in measures.items():
            if values.shape != batch or values.dtype.kind not in "biufc":
                raise error_type(
                    f"{step} measured '{key}' as {values.dtype} of the shape {values.shape}. "
                    f"Give one number for each item, which is the shape {batch}."
                )
        return result, measures

    def _item_bytes(self, flow: Flow, dtype: DType, stated_bytes: int | None) -> int:
        """Return the memory that one item takes, if the function's result has the type `dtype`."""
        if stated_bytes is None:
            return _USUAL_COPIES * flow.samples * complex_dtype(dtype).itemsize
        return flow.samples * (flow.dtype.itemsize + dtype.itemsize) + stated_bytes

    def tried(self, flow: Flow, memory: Memory, budget: int) -> "UserStep":
        """Try the function on synthetic items, and return a copy that knows its result's type and its measurements.

        Raise InputError if the function fails, or if an item's result depends on its neighbours.
        """
        stated = memory(flow.item_shape) if callable(memory) else memory
        stated_bytes = None if stated is None else parse_bytes(stated)
        budget = max(budget, _ALWAYS_TRIED)
        least_bytes = self._item_bytes(flow, np.dtype(np.uint8), stated_bytes)
        if least_bytes > budget:
            raise TooLargeError(
                f"The step '{self.kind}' needs {size_text(least_bytes)} or more for one item, and is tried here within "
                f"{size_text(budget)}. Raise --memory, or cut signals into frames."
            )

        def call(data: Array) -> list[Array]:
            result, measures = self._call(data, data.shape[: len(flow.batch)], InputError)
            return [result, *measures.values()]

        with np.errstate(all="ignore"):
            result, measures = self._call(trial.synthetic_item(flow), (1,) * len(flow.batch), InputError)
            first = [result, *measures.values()]
            is_repeatable = list(map(trial.agree, first, call(trial.synthetic_item(flow))))
            # Where two items do not fit, a run does not give it two either.
            mixed = trial.mixed_axis(call, flow, first, is_repeatable) if 2 * least_bytes <= budget else None
            sketch = trial.sketch(result) if is_repeatable[0] else None
        if mixed:
            axis = (-2, -1) if flow.images else -1
            raise InputError(
                f"The step '{self.kind}' gives an item different values depending on its neighbours along '{mixed}', "
                "so the "
                f"result would depend on --memory. Work on each item alone, as with axis={axis}."
            )
        for key in measures:
            try:
                check_name(key)
            except ValueError as error:
                raise InputError(
                    f"The step '{self.kind}' returns a measurement with an invalid name. {error}"
                ) from None
        measured = {key: values.dtype for key, values in measures.items()}
        learnt: dict[str, Any] = {
            "dtype": result.dtype,
            "measured": measured,
            "item_bytes": stated_bytes,
            "sketch": sketch,
        }
        learnt |= {"tried_on": (flow.dtype.name, flow.item_shape), "has_fixed_memory": not callable(memory)}
        return self.model_copy(update=learnt)

    def declare(self, flow: Flow) -> Needs:
        outputs = tuple(Output(f"{self.name}/{key}", flow.batch, dtype) for key, dtype in self.measured.items())
        item_bytes = self._item_bytes(flow, self.dtype, self.item_bytes)
        return Needs(replace(flow, dtype=self.dtype), outputs, item_bytes=item_bytes)

    def _cast_as_declared(self, values: Array, dtype: DType, what: str) -> Array:
        """Return the values in the type that the trial gave. Raise RunError if they are of another kind."""
        if not np.can_cast(values.dtype, dtype, "same_kind"):
            raise RunError(f"The step '{self.kind}' gave {dtype} {what}, and later {values.dtype}. Keep to one type.")
        return values.astype(dtype, copy=False)

    def apply(self, block: Block, flow: Flow) -> Array:
        # The function gets a copy, since frames overlap in memory and it may write to them.
        result, measures = self._call(np.array(block.data, order="C"), block.data.shape[: len(flow.batch)], RunError)
        if measures.keys() != self.measured.keys():
            raise RunError(
                f"The step '{self.kind}' measured {[*self.measured]}, and later {[*measures]}. Keep to one set."
            )
        for key, values in measures.items():
            without_halo = block.without_halo(flow, self._cast_as_declared(values, self.measured[key], f"for '{key}'"))
            block.sink(f"{self.name}/{key}", without_halo, 0)
        result = self._cast_as_declared(result, self.dtype, "data")
        return result if result.flags.writeable and result.flags.owndata else result.copy()
