"""Read the labels or coordinates along one dimension, and look up one array's labels among another's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.common.quantities import metres_in, seconds_in
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.zarr_reading import Node

# The key of the coordinate that is named like its dimension. Any other goes by its own name.
DIMENSION_COORDINATE = ""
# Of a coordinate with over twice as many entries, only so many at each end are read, as in the check of its evenness.
_END_ENTRIES = 1 << 21
# Numbers are the same label if they differ only by single precision's rounding, and by under a hundredth of a step.
_ROUNDING, _SHARE_OF_A_STEP = 1e-6, 0.01
_LISTED = 6


@dataclass(frozen=True, eq=False)
class Labels:
    """Labels are the text, numbers or dates along a dimension of `size` entries.

    If the dimension is very long, `values` holds only its two ends.
    """

    values: Array
    size: int
    unit: str = ""

    @classmethod
    def from_values(cls, values: Array | list[str], unit: str = "") -> "Labels":
        """Return the labels with these values. Bytes and objects become text."""
        values = np.asarray(values)
        if values.dtype.kind == "S":
            values = np.strings.decode(values, "utf-8", "backslashreplace")
        if values.dtype.kind in "OT":
            values = np.array([str(value) for value in values])
        return cls(values, len(values), unit)

    @classmethod
    def from_coordinate(cls, node: Node) -> "Labels":
        """Read a coordinate, and decode it as xarray would."""
        (size,) = node.shape
        unit = str(node.attrs.get("units") or "")
        values = node[:] if size <= 2 * _END_ENTRIES else np.concatenate([node[:_END_ENTRIES], node[-_END_ENTRIES:]])
        if values.dtype.kind in "iuf":
            values = Packing.from_array(node).unmasked().unpack(np.array(values))
            if " since " in unit:
                values, unit = _as_dates(values, unit, node.attrs.get("calendar", "standard"))
        return replace(cls.from_values(values, unit), size=size)

    @property
    def is_complete(self) -> bool:
        """Tell whether `values` holds every label, and not only the ends."""
        return len(self.values) == self.size

    def within(self, kept: range) -> "Labels":
        """Return the labels in a range of indices."""
        return Labels(self.values[kept.start : kept.stop], len(kept), self.unit)

    def __str__(self) -> str:
        half = _LISTED // 2
        shown = self.values if self.size <= _LISTED else [*self.values[:half], "...", *self.values[-half:]]
        return f"[{', '.join(map(str, shown))}] {self.unit}".rstrip()


def plain_labels(values: Array) -> list[Any]:
    """Return a coordinate's values as Python's numbers, or as text unless all are finite numbers."""
    labels = Labels.from_values(np.ravel(values)).values
    are_numbers = labels.dtype.kind in "iuf" and np.isfinite(labels).all()
    return (labels if are_numbers else labels.astype(str)).tolist()


def _as_dates(values: Array, unit: str, calendar: str) -> tuple[Array, str]:
    """Return the dates and no unit; or the numbers as they are, for a calendar that NumPy lacks."""
    from xarray.coding.times import decode_cf_datetime  # Slow to load, and few workflows compare dates.

    try:
        return decode_cf_datetime(values, unit, calendar, use_cftime=False), ""
    except (ValueError, OverflowError):
        return values, unit


def labels_along(surroundings: Surroundings, axis: int) -> dict[str, Labels]:
    """Read the coordinates that lie along that axis alone. The names of an OME-Zarr image's channels count as one."""
    dim = surroundings.dims()[axis]
    labels = {
        DIMENSION_COORDINATE if name == dim else name: Labels.from_coordinate(node)
        for name, (dims, node) in surroundings.coordinates().items()
        if dims == (dim,)
    }
    if surroundings.image and surroundings.image["axes"][axis].get("type") == "channel":
        names = [channel.get("label") for channel in surroundings.image.get("omero", {}).get("channels", ())]
        if len(names) == surroundings.array.shape[axis] and all(names):
            labels.setdefault(DIMENSION_COORDINATE, Labels.from_values(list(map(str, names))))
    return labels


def _comparable(wanted: Labels, offered: Labels) -> tuple[Array, Array] | None:
    """Return both in one type and one unit, or None if they measure different things."""
    pair = wanted.values, offered.values
    kinds = {values.dtype.kind for values in pair}
    if kinds in ({"M"}, {"m"}):
        return pair
    if not kinds <= set("iuf"):
        return pair[0].astype(str), pair[1].astype(str)
    if wanted.unit == offered.unit or not (wanted.unit and offered.unit):
        return pair
    if " since " in wanted.unit + offered.unit:
        return None
    for size_of in (seconds_in, metres_in):
        wanted_unit, offered_unit = size_of(wanted.unit), size_of(offered.unit)
        if wanted_unit and offered_unit:
            return pair[0].astype(float), pair[1].astype(float) * (offered_unit / wanted_unit)
    return None


def _tolerance(wanted: Array, offered: Array) -> float:
    if "f" not in (wanted.dtype.kind, offered.dtype.kind):
        return 0
    finite = np.unique(offered[np.isfinite(offered)]).astype(float)
    return min(_ROUNDING * np.abs(finite).max(initial=0), _SHARE_OF_A_STEP * np.diff(finite).min(initial=np.inf))


def _agree(wanted: Array, offered: Array, tolerance: float) -> bool:
    if tolerance:
        return np.allclose(wanted.astype(float), offered.astype(float), rtol=0, atol=tolerance, equal_nan=True)
    return np.array_equal(wanted, offered, equal_nan=wanted.dtype.kind in "fmM")


def are_alike(wanted: Labels, offered: Labels) -> bool:
    """Tell whether they are the same labels in the same sequence."""
    pair = _comparable(wanted, offered) if wanted.size == offered.size else None
    return pair is not None and _agree(*pair, _tolerance(*pair))


def places_among(wanted: Labels, offered: Labels) -> Array | None:
    """Return the index in `offered` of each of `wanted`, or None unless each is there exactly once."""
    pair = _comparable(wanted, offered) if wanted.is_complete and offered.is_complete else None
    if pair is None:
        return None
    wanted_values, offered_values = pair
    order = np.argsort(offered_values)
    low = high = wanted_values
    if tolerance := _tolerance(wanted_values, offered_values):
        low = wanted_values.astype(float) - tolerance
        high = wanted_values.astype(float) + tolerance
    first = np.searchsorted(offered_values[order], low, "left")
    stop = np.searchsorted(offered_values[order], high, "right")
    return order[first] if (stop - first == 1).all() else None
