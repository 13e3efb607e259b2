"""Describe what a file of named arrays holds, whatever its format."""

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
    """Return an attribute as a scalar or a string.

    HDF5 holds a number as an array of one element, and text as bytes.
    """
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return rates.text_of(value) if isinstance(value, bytes) else value


def _valid_range(attrs: Mapping[str, Any]) -> tuple[Any, Any] | None:
    ends = np.ravel(attrs.get("valid_range", ()))
    low, high = ends if len(ends) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    low, high = (end if isinstance(end, np.integer | np.floating | int | float) else None for end in (low, high))
    return None if low is None and high is None else (low, high)


def _is_outside(stored: Array, values: Array, ends: tuple[Any, Any], packing: Packing) -> Array:
    """Return a mask of the values that lie outside the valid range `ends`.

    The CF conventions give that range in stored values. But floats for packed integers can only mean unpacked values.
    """
    low, high = ends
    if stored.dtype.kind in "iu" and any(isinstance(end, np.floating | float) for end in ends):
        stored = values
    elif packing.other_sign:
        intended_dtype = Packing(other_sign=True).dtype(stored.dtype)
        low, high = (end if end is None else np.array(end).astype(intended_dtype) for end in ends)
        stored = stored.view(intended_dtype)
    is_too_low = False if low is None else stored < low
    is_too_high = False if high is None else stored > high
    return is_too_low | is_too_high  # type: ignore[return-value]


@dataclass(frozen=True)
class Variable:
    """A variable is one numeric array in a file, with its attributes and a function that reads any box of it."""

    shape: tuple[int, ...]
    dtype: DType
    read: Callable[[Box], Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    scales: Mapping[int, str] = field(default_factory=dict)  # This names each axis's coordinate variable.
    dims: tuple[str, ...] = ()
    decoding_bytes: int = 0  # Reading any part needs this much memory, in addition to the part itself.

    @classmethod
    def from_array(cls, array: Any, **fields: Any) -> "Variable":
        """Return a variable that reads from an array, or from anything that is sliced like one."""
        return cls(tuple(array.shape), array.dtype, array.__getitem__, **fields)

    @property
    def size(self) -> int:
        """Return its number of elements."""
        return math.prod(self.shape)

    @property
    def unit(self) -> str:
        """Return its attribute `units`, or an empty string."""
        return rates.text_of(self.attrs.get("units", "")).strip()

    def whole(self) -> Array:
        """Read all of its values as they are stored."""
        return np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))

    def unpacked(self) -> Recording:
        """Return it as a recording, with the CF scale, offset, missing values and valid range applied."""
        attrs = {key: _plain(value) for key, value in self.attrs.items()}
        packing = Packing.from_array(SimpleNamespace(attrs=attrs, dtype=self.dtype, fill_value=None))
        recording = Recording(
            self.shape, self.dtype, self.read, (len(self.shape) - 1,), guessed_core=True, is_container=True
        )
        ends = _valid_range(attrs) if self.dtype.kind in "iuf" else None
        if not ends and packing == Packing():
            return recording
        dtype = float_dtype(packing.dtype(self.dtype)) if ends else packing.dtype(self.dtype)

        def read_box(region: Box) -> Array:
            stored = np.array(self.read(region), self.dtype.newbyteorder("="))
            if not ends:
                return packing.unpack(stored)
            values = packing.unpack(stored.copy()).astype(dtype, copy=False)
            values[_is_outside(stored, values, ends, packing)] = np.nan
            return values

        recording.dtype, recording.read = dtype, read_box
        return recording


@dataclass
class Contents:
    """The contents list a file's arrays and attributes by their paths.

    A path has `/` between its parts, and the root group's path is empty.
    """

    variables: dict[str, Variable] = field(default_factory=dict)
    group_attrs: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    texts: dict[str, Any] = field(default_factory=dict)  # These are the short arrays of text.
    text_readers: dict[str, Callable[[], Array]] = field(default_factory=dict)  # These read coordinates of text.
    sparse: list[str] = field(default_factory=list)
    seekable: bool = False

    @cached_property
    def settings(self) -> dict[str, dict[str, Any]]:
        """Return the attributes, short texts and scalars of each group, by their names within the group."""
        settings = {group: dict(attrs) for group, attrs in self.group_attrs.items()}
        numbers = {name: variable.whole() for name, variable in self.variables.items() if variable.size == 1}
        for name, value in (numbers | self.texts).items():
            settings.setdefault(group_of(name), {}).setdefault(base_name(name), value)
        return settings

    @cached_property
    def time_candidates(self) -> dict[str, dict[str, Variable]]:
        """Return the real vectors whose names suggest times, by group. It is cached, so list all variables first."""
        vectors: dict[str, dict[str, Variable]] = {}
        for name, variable in self.variables.items():
            is_vector = variable.size > 1 and variable.size in variable.shape and variable.dtype.kind != "c"
            if is_vector and re.search(r"^t$|^t[_ (\[]|time|_t$", base_name(name), re.I):
                vectors.setdefault(group_of(name), {})[name] = variable
        return vectors


def group_of(name: str) -> str:
    """Return the path of the group that holds an entry."""
    return name.rpartition("/")[0]


def base_name(name: str) -> str:
    """Return an entry's name without its group."""
    return name.rpartition("/")[2]


def is_element(name: str) -> bool:
    """Tell whether an entry lies in a MATLAB cell array or struct array, as `trials{2}` and `runs(2)/x` do."""
    return bool(re.search(r"\w(\{\d+\}|\(\d+\)/)", f"{name}/"))
