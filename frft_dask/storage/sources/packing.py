"""How stored numbers become values, by the CF conventions as xarray reads them."""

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
    """NaN for what is no number. In Zarr v3, xarray writes a float's bytes in base64, and a complex one as a pair."""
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
    scale: float = 1.0
    offset: float = 0.0
    fill: Any = None
    others: tuple[Any, ...] = ()  # Further stored numbers that mean a missing value.
    other_sign: bool = False  # Integers that are stored signed and meant unsigned, or the reverse.

    @classmethod
    def of(cls, array: Node) -> "Packing":
        """Read an array's attributes. Zarr's default fill value of 0 marks nothing here: see zero_fill.py."""
        attrs, dtype = array.attrs, np.dtype(array.dtype)
        fills = [attrs.get("_FillValue")]
        # In Zarr v2, xarray keeps _FillValue as the array's own fill value.
        if "_ARRAY_DIMENSIONS" in attrs and dtype.kind != "b" and array.fill_value:
            fills.insert(0, array.fill_value)
        fill, *others = _marks(fills) or [None]
        others += _marks(np.ravel(attrs.get("missing_value", [])).tolist())
        other_sign = (dtype.kind, attrs.get("_Unsigned")) in (("i", "true"), ("u", "false"))
        if other_sign and fill is not None:
            fill = np.array(int(fill)).astype(dtype).item()  # Some writers give it as it is meant, not as stored.
        scale, offset = (
            np.asarray(attrs.get(key, usual), float).item() for key, usual in (("scale_factor", 1), ("add_offset", 0))
        )
        return cls(scale, offset, fill, tuple(others), other_sign)

    @property
    def missing(self) -> tuple[Any, ...]:
        return tuple(each for each in (self.fill, *self.others) if each is not None)

    def unmasked(self) -> "Packing":
        return replace(self, fill=None, others=())

    def signature(self) -> str:
        """It is stored with a result, so for the same reading it must stay the same text."""
        marks = {complex(each) if complex(each).imag else float(each.real) for each in self.missing}
        listed = tuple(sorted(marks, key=lambda each: (each.real, each.imag)))
        return repr([self.scale, self.offset, listed, *(["other sign"] if self.other_sign else [])])

    def dtype(self, stored: DType) -> DType:
        if self.other_sign:
            stored = np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")
        if (self.scale, self.offset, self.missing) == (1, 0, ()):
            return stored.newbyteorder("=")
        # Single precision would round small steps away beside a large offset.
        return float_dtype(np.promote_types(stored, "f8") if abs(self.offset) > abs(self.scale) * 2**17 else stored)

    def marking(self, stored: DType) -> dict[str, Any]:
        """The attributes that tell xarray which values are missing, and their sign."""
        found = {
            "_FillValue": self.fill,
            "missing_value": list(self.others) or None,
            "_Unsigned": str(stored.kind == "i").lower() if self.other_sign else None,
        }
        return {key: value for key, value in found.items() if value is not None}

    def unpack(self, stored: Array) -> Array:
        """`stored` may be overwritten."""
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
