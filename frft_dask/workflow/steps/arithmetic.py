"""Define the steps `subtract`, `multiply` and `divide`."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Discriminator, PrivateAttr, Tag, model_validator

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array, DType, float_dtype
from frft_dask.common.errors import InputError, suggest
from frft_dask.storage.locations import is_local, locate
from frft_dask.storage.sources.source import InMemorySource, Source
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.dataflow.matching import MatchedArray, match_array
from frft_dask.workflow.language.validation import Location, Number
from frft_dask.workflow.steps.auxiliary_files import AuxiliaryArray, open_auxiliary_array
from frft_dask.workflow.steps.step import Step


class Arithmetic(Step):
    """An arithmetic step combines the data, sample by sample, with a number or with another array."""

    is_pointwise: ClassVar[bool] = True

    by: Annotated[
        Annotated[Location, Tag("<name>")] | Annotated[Number, Tag("<one>")],
        Discriminator(lambda value: "<one>" if isinstance(value, int | float) else "<name>"),
    ]
    """The operand: a number, the name of an earlier reduce, or a file or Zarr store relative to this file."""
    _operand: AuxiliaryArray | None = PrivateAttr(None)
    _matched_operand: Any = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, value: Any) -> Any:
        """Expand the short form `subtract: dark` to `subtract: {by: dark}`."""
        return {"by": value} if isinstance(value, str | int | float | os.PathLike) else value

    @property
    def _operand_name(self) -> str:
        """Return the name under which the step fetches its operand."""
        return self.by if isinstance(self.by, str) else f"({self.by})"

    def _check_operand(self, values: Array) -> None:
        """Raise InputError if the values of a file, or a number, cannot be the operand. By default any can."""

    def _combine(self, data: Array, other: Array, dtype: DType) -> Array:
        """Return the result of the operation on `data` and the operand's values, in the type `dtype`."""
        raise NotImplementedError

    def prepared(self, folder: Path, flow: Flow, budget: int) -> Self:
        """Resolve `by` as a number, else as the name of an earlier reduce, else as a file or a store."""
        if isinstance(self.by, float):
            number = np.array([self.by])
            self._check_operand(number)
            loaded = self.model_copy()
            loaded._operand = AuxiliaryArray(InMemorySource.from_values(number), self._operand_name, {})
            return loaded.for_member(flow, budget)
        if self.by in flow.reductions:
            return self.for_member(flow, budget)
        location = locate(self.by, folder)
        if is_local(location) and not os.path.exists(location):
            advice = suggest(self.by, flow.reductions) if flow.reductions else "Check the path."
            raise InputError(
                f"No earlier reduce is named '{self.by}', and {location} is neither a file nor a store. {advice}"
            )
        loaded = self.model_copy(update={"by": location})
        loaded._operand = open_auxiliary_array(location, self._check_operand)
        return loaded.for_member(flow, budget)

    def for_member(self, flow: Flow, budget: int) -> Self:
        """Return a copy in which the operand's axes are matched with those of `flow`."""
        array = (
            self._operand.described(self._operand_name, flow)
            if self._operand
            else flow.reductions.get(self._operand_name)
        )
        if array is None:
            raise InputError(f"No earlier reduce has written '{self.by}'. Fix that step first.")
        fitted = self.model_copy()
        fitted._matched_operand = match_array(array, flow)
        return fitted

    def content_digests(self) -> dict[str, Any]:
        return {"by": self._operand.digest} if self._operand else {}

    def auxiliary_arrays(self) -> dict[str, Source]:
        return {self._operand_name: self._operand.source} if self._operand else {}

    def without_arrays(self) -> Self:
        stripped = self.model_copy()
        stripped._operand = None
        return stripped

    def regions_read(self, flow: Flow, box: Box) -> dict[str, Box]:
        return {self._operand_name: self._matched_operand.region(flow, box)}

    def _dtype(self, flow: Flow) -> DType:
        is_complex = self._matched_operand.dtype.kind == "c"
        return np.result_type(float_dtype(flow.dtype), np.complex64 if is_complex else np.float32)

    def declare(self, flow: Flow) -> Needs:
        is_copied = flow.tiles or not all(isinstance(indices, range) for indices in self._matched_operand.indices)
        dtype = self._dtype(flow)
        copy_bytes = 2 * self._matched_operand.dtype.itemsize if is_copied else 0
        return Needs(replace(flow, dtype=dtype, units=None), item_bytes=flow.samples * (dtype.itemsize + copy_bytes))

    def apply(self, block: Block, flow: Flow) -> Array:
        other: MatchedArray = self._matched_operand
        values = other.values(partial(block.fetch, self._operand_name), flow, block.box)
        return self._combine(block.data, values, self._dtype(flow))


class Subtract(Arithmetic):
    """This step subtracts a number or another array, such as a dark frame, from the data."""

    def declare(self, flow: Flow) -> Needs:
        """Keep the data's units, which a product or a quotient loses."""
        needs = super().declare(flow)
        return replace(needs, after=replace(needs.after, units=flow.units))

    def _combine(self, data: Array, other: Array, dtype: DType) -> Array:
        # Subtract in the finer of the two precisions, since a difference may be far smaller than both.
        return np.subtract(data, other, out=np.empty(data.shape, dtype), dtype=np.result_type(dtype, other.dtype))


class Multiply(Arithmetic):
    """This step multiplies the data by a number or by another array, such as a gain."""

    def _combine(self, data: Array, other: Array, dtype: DType) -> Array:
        return np.multiply(data, other, dtype=dtype)


class Divide(Arithmetic):
    """This step divides the data by a number or another array, such as a background. A division by 0 gives 1."""

    def _check_operand(self, values: Array) -> None:
        if not (np.isfinite(values).all() and values.any()):
            raise InputError(f"{self.by} holds NaN or infinity, or only zeros. Give a file of finite values.")

    def _combine(self, data: Array, other: Array, dtype: DType) -> Array:
        return np.divide(data, other, out=np.ones(data.shape, dtype), where=other != 0, dtype=dtype)
