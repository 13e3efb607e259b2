"""The steps `subtract`, `multiply` and `divide`."""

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
from frft_dask.storage.sources.source import HeldArray, Source
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.dataflow.matching import MatchedArray, matched
from frft_dask.workflow.language.validation import Location, Number
from frft_dask.workflow.steps.given_files import GivenArray, given_array
from frft_dask.workflow.steps.step import Step


class Arithmetic(Step):
    is_pointwise: ClassVar[bool] = True

    by: Annotated[
        Annotated[Location, Tag("<name>")] | Annotated[Number, Tag("<one>")],
        Discriminator(lambda value: "<one>" if isinstance(value, int | float) else "<name>"),
    ]
    """The name of an earlier reduce; a Zarr store or a file, relative to this file; or a number."""
    _given: GivenArray | None = PrivateAttr(None)
    _matched: Any = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"by": value} if isinstance(value, str | int | float | os.PathLike) else value

    @property
    def _name(self) -> str:
        """By which it fetches the other array."""
        return self.by if isinstance(self.by, str) else f"({self.by})"

    def _check(self, values: Array) -> None:
        """Those of a file."""

    def _combined(self, data: Array, other: Array, dtype: DType) -> Array:
        raise NotImplementedError

    def prepared(self, folder: Path, flow: Flow, budget: int) -> Self:
        if isinstance(self.by, float):
            self._check(number := np.array([self.by]))
            loaded = self.model_copy()
            loaded._given = GivenArray(HeldArray.holding(number), self._name, {})
            return loaded.for_member(flow, budget)
        if self.by in flow.reductions:
            return self.for_member(flow, budget)
        if is_local(location := locate(self.by, folder)) and not os.path.exists(location):
            cure = suggest(self.by, flow.reductions) if flow.reductions else "Check the path."
            raise InputError(f"No earlier reduce is named '{self.by}', and {location} is no file or store. {cure}")
        loaded = self.model_copy(update={"by": location})
        loaded._given = given_array(location, self._check)
        return loaded.for_member(flow, budget)

    def for_member(self, flow: Flow, budget: int) -> Self:
        array = self._given.described(self._name, flow) if self._given else flow.reductions.get(self._name)
        if array is None:
            raise InputError(f"No earlier reduce has written '{self.by}'. Mend that step first.")
        fitted = self.model_copy()
        fitted._matched = matched(array, flow)
        return fitted

    def known_by_content(self) -> dict[str, Any]:
        return {"by": self._given.digest} if self._given else {}

    def given_arrays(self) -> dict[str, Source]:
        return {self._name: self._given.source} if self._given else {}

    def without_arrays(self) -> Self:
        light = self.model_copy()
        light._given = None
        return light

    def regions_read(self, flow: Flow, box: Box) -> dict[str, Box]:
        return {self._name: self._matched.region(flow, box)}

    def _dtype(self, flow: Flow) -> DType:
        is_complex = self._matched.dtype.kind == "c"
        return np.result_type(float_dtype(flow.dtype), np.complex64 if is_complex else np.float32)

    def declare(self, flow: Flow) -> Needs:
        is_copied = flow.tiles or not all(isinstance(indices, range) for indices in self._matched.indices)
        dtype, cut = self._dtype(flow), 2 * self._matched.dtype.itemsize if is_copied else 0
        return Needs(replace(flow, dtype=dtype, units=None), item_bytes=flow.samples * (dtype.itemsize + cut))

    def apply(self, block: Block, flow: Flow) -> Array:
        other: MatchedArray = self._matched
        values = other.values(partial(block.fetch, self._name), flow, block.box)
        return self._combined(block.data, values, self._dtype(flow))


class Subtract(Arithmetic):
    """Passes on the data less another array, such as a dark frame."""

    def declare(self, flow: Flow) -> Needs:
        needs = super().declare(flow)
        return replace(needs, after=replace(needs.after, units=flow.units))

    def _combined(self, data: Array, other: Array, dtype: DType) -> Array:
        # In the finer of the two precisions, since a difference may be far smaller than both.
        return np.subtract(data, other, out=np.empty(data.shape, dtype), dtype=np.result_type(dtype, other.dtype))


class Multiply(Arithmetic):
    """Passes on the data times another array, such as a gain."""

    def _combined(self, data: Array, other: Array, dtype: DType) -> Array:
        return np.multiply(data, other, dtype=dtype)


class Divide(Arithmetic):
    """Passes on the data divided by another array, such as a background. Where that is 0, the result is 1."""

    def _check(self, values: Array) -> None:
        if not (np.isfinite(values).all() and values.any()):
            raise InputError(f"{self.by} holds NaN or infinity, or only zeros. Give a file of finite values.")

    def _combined(self, data: Array, other: Array, dtype: DType) -> Array:
        return np.divide(data, other, out=np.ones(data.shape, dtype), where=other != 0, dtype=dtype)
