"""What a file of named arrays holds, whatever its format."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array, DType, float_dtype
from frft_dask.formats import rates
from frft_dask.formats.recording import Recording
from frft_dask.storage.sources.packing import Packing

MOST_NAMES = 32  # A longer array of text does not name an array's axes.


def _plain(value: Any) -> Any:
    """HDF5 holds a number as an array of one, and text as bytes."""
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return rates.text_of(value) if isinstance(value, bytes) else value


def _valid_range(attrs: Mapping[str, Any]) -> tuple[Any, Any] | None:
    ends = np.ravel(attrs.get("valid_range", ()))
    low, high = ends if len(ends) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    low, high = (each if isinstance(each, np.integer | np.floating | int | float) else None for each in (low, high))
    return None if low is None and high is None else (low, high)


def _is_outside(stored: Array, values: Array, ends: tuple[Any, Any], packing: Packing) -> Array:
    """CF gives the range as it is stored. Floats for packed integers can only be meant as it is unpacked."""
    low, high = ends
    if stored.dtype.kind in "iu" and any(isinstance(each, np.floating | float) for each in ends):
        stored = values
    elif packing.other_sign:
        meant = Packing(other_sign=True).dtype(stored.dtype)
        low, high = (each if each is None else np.array(each).astype(meant) for each in ends)
        stored = stored.view(meant)
    return (False if low is None else stored < low) | (False if high is None else stored > high)  # type: ignore[return-value]


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    dtype: DType
    read: Callable[[Box], Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    scales: Mapping[int, str] = field(default_factory=dict)  # For an axis, the variable that labels it.
    dims: tuple[str, ...] = ()
    decoding_bytes: int = 0  # As a recording's.

    @classmethod
    def of(cls, array: Any, **more: Any) -> "Variable":
        return cls(tuple(array.shape), array.dtype, array.__getitem__, **more)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def unit(self) -> str:
        return rates.text_of(self.attrs.get("units", "")).strip()

    def whole(self) -> Array:
        return np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))

    def unpacked(self) -> Recording:
        """With CF's scale, offset, missing values and valid range applied."""
        attrs = {key: _plain(value) for key, value in self.attrs.items()}
        packing = Packing.of(SimpleNamespace(attrs=attrs, dtype=self.dtype, fill_value=None))
        found = Recording(
            self.shape, self.dtype, self.read, (len(self.shape) - 1,), guessed_core=True, is_container=True
        )
        if not (ends := _valid_range(attrs) if self.dtype.kind in "iuf" else None) and packing == Packing():
            return found
        dtype = float_dtype(packing.dtype(self.dtype)) if ends else packing.dtype(self.dtype)

        def part(region: Box) -> Array:
            stored = np.array(self.read(region), self.dtype.newbyteorder("="))
            if not ends:
                return packing.unpack(stored)
            values = packing.unpack(stored.copy()).astype(dtype, copy=False)
            values[_is_outside(stored, values, ends, packing)] = np.nan
            return values

        found.dtype, found.read = dtype, part
        return found


@dataclass
class Contents:
    """Names are paths, with `/` between their parts. The root group's is empty."""

    variables: dict[str, Variable] = field(default_factory=dict)
    group_attrs: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    texts: dict[str, Any] = field(default_factory=dict)  # The short arrays of text.
    sparse: list[str] = field(default_factory=list)
    seekable: bool = False

    @cached_property
    def settings(self) -> dict[str, dict[str, Any]]:
        """The attributes, short texts and single numbers of each group, by their short names."""
        settings = {group: dict(attrs) for group, attrs in self.group_attrs.items()}
        numbers = {name: variable.whole() for name, variable in self.variables.items() if variable.size == 1}
        for name, value in (numbers | self.texts).items():
            settings.setdefault(group_of(name), {}).setdefault(short(name), value)
        return settings

    @cached_property
    def timelike(self) -> dict[str, dict[str, Variable]]:
        """By group, once all are listed: the real vectors whose names could be those of times."""
        found: dict[str, dict[str, Variable]] = {}
        for name, each in self.variables.items():
            is_vector = each.size > 1 and each.size in each.shape and each.dtype.kind != "c"
            if is_vector and re.search(r"^t$|^t[_ (\[]|time|_t$", short(name), re.I):
                found.setdefault(group_of(name), {})[name] = each
        return found


def group_of(name: str) -> str:
    return name.rpartition("/")[0]


def short(name: str) -> str:
    return name.rpartition("/")[2]


def is_element(name: str) -> bool:
    """Whether it lies in one of MATLAB's cell arrays or struct arrays, as `trials{2}` and `runs(2)/x` do."""
    return bool(re.search(r"\w(\{\d+\}|\(\d+\)/)", f"{name}/"))
