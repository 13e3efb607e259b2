"""Turn stored numbers into values, by the CF conventions as xarray reads them."""

import base64
import cmath
import struct
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frft_dask.common.boxes import tiles
from frft_dask.common.dtypes import Array, DType, float_dtype
from frft_dask.storage.zarr_reading import Node

# xarray's decoder makes copies, so it gets this many samples at a time.
_TILE_SAMPLES = 1 << 16
_NAME = "frft_dask input"
warnings.filterwarnings("ignore", f"variable '{_NAME}' has multiple fill values")


def _number(value: Any) -> Any:
    """Return an attribute's value as a number, or NaN if it is none.

    In Zarr v3, xarray writes a float's bytes in base64, and a complex number as a pair.
    """
    if isinstance(value, list) and len(value) == 2:
        return complex(*map(_number, value))
    if isinstance(value, np.generic | int | float | complex):
        return np.asarray(value).item()
    for parse in (float, lambda text: struct.unpack("<d", base64.standard_b64decode(text))[0]):
        try:
            return parse(value)
        except (TypeError, ValueError, struct.error):
            continue
    return np.nan


def _marks(values: list[Any]) -> list[Any]:
    return [number for number in map(_number, values) if not cmath.isnan(number)]


@dataclass(frozen=True)
class Packing:
    """A packing says how stored numbers become values: their scale and offset, and which of them mean missing."""

    scale: float = 1.0
    offset: float = 0.0
    fill: Any = None
    others: tuple[Any, ...] = ()  # Further stored numbers that mean a missing value.
    other_sign: bool = False  # Integers that are stored signed and meant unsigned, or the reverse.

    @classmethod
    def from_array(cls, array: Node) -> "Packing":
        """Read the packing from an array's attributes.

        Zarr's default fill value of 0 marks nothing here: see zero_fill.py.
        """
        attrs = array.attrs
        dtype = np.dtype(array.dtype)
        fills = [attrs.get("_FillValue")]
        # In Zarr v2, xarray keeps _FillValue as the array's own fill value.
        if "_ARRAY_DIMENSIONS" in attrs and dtype.kind != "b" and array.fill_value:
            fills.insert(0, array.fill_value)
        fill, *others = _marks(fills) or [None]
        others += _marks(np.ravel(attrs.get("missing_value", [])).tolist())
        other_sign = (dtype.kind, attrs.get("_Unsigned")) in (("i", "true"), ("u", "false"))
        if other_sign and fill is not None:
            fill = np.array(int(fill)).astype(dtype).item()  # Some writers give it as it is meant, not as stored.
        scale = np.asarray(attrs.get("scale_factor", 1), float).item()
        offset = np.asarray(attrs.get("add_offset", 0), float).item()
        return cls(scale, offset, fill, tuple(others), other_sign)

    @property
    def missing(self) -> tuple[Any, ...]:
        """Return all stored numbers that mean a missing value."""
        return tuple(mark for mark in (self.fill, *self.others) if mark is not None)

    def unmasked(self) -> "Packing":
        """Return the same packing, but with no number that means missing."""
        return replace(self, fill=None, others=())

    def signature(self) -> str:
        """Return the packing as text for a fingerprint.

        That is stored with a result, so the same way of reading must always give the same text.
        """
        marks = {complex(mark) if complex(mark).imag else float(mark.real) for mark in self.missing}
        listed = tuple(sorted(marks, key=lambda mark: (mark.real, mark.imag)))
        parts: list[Any] = [self.scale, self.offset, listed]
        if self.other_sign:
            parts.append("other sign")
        return repr(parts)

    def dtype(self, stored: DType) -> DType:
        """Return the type of the values that are unpacked from numbers of the type `stored`."""
        if self.other_sign:
            stored = np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")
        if (self.scale, self.offset, self.missing) == (1, 0, ()):
            return stored.newbyteorder("=")
        # Single precision would round small steps away beside a large offset.
        return float_dtype(np.promote_types(stored, "f8") if abs(self.offset) > abs(self.scale) * 2**17 else stored)

    def marking(self, stored: DType) -> dict[str, Any]:
        """Return the attributes that tell xarray which values are missing, and whether integers are signed."""
        attrs = {
            "_FillValue": self.fill,
            "missing_value": list(self.others) or None,
            "_Unsigned": str(stored.kind == "i").lower() if self.other_sign else None,
        }
        return {key: value for key, value in attrs.items() if value is not None}

    def unpack(self, stored: Array) -> Array:
        """Return the values for these stored numbers, with NaN for missing ones. `stored` may be overwritten."""
        dtype = self.dtype(stored.dtype)
        if marking := self.marking(stored.dtype):
            values = stored if dtype == stored.dtype else np.empty(stored.shape, dtype)
            for tile in tiles(stored.shape, _TILE_SAMPLES):
                values[tile] = _decoded(stored[tile], marking)
        else:
            values = stored.astype(dtype, copy=False)
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        return values


def _decoded(stored: Array, attrs: dict[str, Any]) -> Array:
    from xarray import Variable
    from xarray.conventions import decode_cf_variable

    variable = Variable([f"dim_{axis}" for axis in range(stored.ndim)], stored, attrs)
    with np.errstate(over="ignore"):
        return decode_cf_variable(_NAME, variable, decode_times=False, decode_timedelta=False).values
