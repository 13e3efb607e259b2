"""The forms in which complex data can be written: its magnitude, power, phase or real part."""

from typing import Annotated, Literal

import numpy as np

from frft_dask.common.dtypes import Array, DType, float_dtype
from frft_dask.workflow.language.validation import AnyCase

Form = Annotated[Literal["magnitude", "power", "phase", "real"], AnyCase]


def converted(data: Array, form: str | None) -> Array:
    if form in (None, "complex"):
        return data
    data = data.astype(float_dtype(data.dtype), copy=False)  # Integers would wrap around, and float16 overflow.
    if form in ("magnitude", "power"):
        size = np.abs(data)
        return size if form == "magnitude" else np.square(size, out=size)
    return np.angle(data) if form == "phase" else data.real


def converted_dtype(dtype: DType, form: str | None) -> DType:
    return converted(np.zeros(1, dtype), form).dtype


def converted_units(units: str | None, form: str | None) -> dict[str, str]:
    if form == "phase":
        return {"units": "rad"}
    return {"units": f"({units})^2" if form == "power" else units} if units else {}
