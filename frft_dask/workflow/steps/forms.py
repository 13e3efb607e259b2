"""Convert complex data to the form in which it is written: its magnitude, power, phase or real part."""

from typing import Annotated, Literal

import numpy as np

from frft_dask.common.dtypes import Array, DType, float_dtype
from frft_dask.workflow.language.validation import AnyCase

Form = Annotated[Literal["magnitude", "power", "phase", "real"], AnyCase]


def converted(data: Array, form: str | None) -> Array:
    """Return the data in that form. With None or "complex" it is returned as it is."""
    if form in (None, "complex"):
        return data
    data = data.astype(float_dtype(data.dtype), copy=False)  # Integers would wrap around, and float16 overflow.
    if form in ("magnitude", "power"):
        magnitude = np.abs(data)
        return magnitude if form == "magnitude" else np.square(magnitude, out=magnitude)
    return np.angle(data) if form == "phase" else data.real


def converted_dtype(dtype: DType, form: str | None) -> DType:
    """Return the type that data of `dtype` has after its conversion to that form."""
    return converted(np.zeros(1, dtype), form).dtype


def converted_units(units: str | None, form: str | None) -> dict[str, str]:
    """Return the attribute `units` of data after its conversion to that form, or no attribute if they are unknown."""
    if form == "phase":
        return {"units": "rad"}
    if not units:
        return {}
    return {"units": f"({units})^2" if form == "power" else units}
