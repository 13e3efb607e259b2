"""Define what a search reports: the public result classes, and the records that hold their fields."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from frft_dask.chirps.options import Search
from frft_dask.chirps.tabulating import Tabular
from frft_dask.chirps.tracks import TRACK_POINTS
from frft_dask.common.dtypes import Array


@dataclass(frozen=True, eq=False)
class Chirps(Tabular):
    """A `Chirps` describes the chirps that were found in signals.

    Its fields are arrays of shape ``(*batch, max_chirps)``, strongest first, and NaN where there is no more to report.

    A chirp is ``amplitude * exp(i*(phase + 2*pi*frequency*(t - time) + pi*rate*(t - time)**2))`` for
    ``|t - time| <= duration/2``. For real input it is the real part of that, with ``frequency >= 0``.
    """

    order: Any
    """The order in (0, 2) that focuses it."""
    position: Any
    """Its peak in that domain, as a fractional index. For a chirp in a corner of the plane it is outside the array."""
    rate: Any
    """In Hz/s."""
    time: Any
    """Its middle, in seconds from the first sample."""
    duration: Any
    """In seconds."""
    frequency: Any
    """In Hz. Like `amplitude` and `phase`, it is taken at `time`."""
    amplitude: Any
    phase: Any
    snr_db: Any
    """Peak power over the noise floor in the focusing domain."""
    start_frequency: Any = None
    """With ``curved=True``, else None. `rate`, `frequency` and `order` are then those of the best straight line."""
    end_frequency: Any = None
    track: Any = None
    """The frequency at 17 even times from the start to the end, on one more axis. If real, within 0 to Nyquist."""
    start_time: Any = None
    """With `end_time`, `low_frequency` and `high_frequency`: the box of its whole sound; all the band if it wraps."""
    end_time: Any = None
    low_frequency: Any = None
    high_frequency: Any = None
    parts: Any = None
    """The number of its sound's parts, with `curved`, `duration`, `gap` or the screened search; else None."""


@dataclass(frozen=True, eq=False)
class Chirps2(Tabular):
    """A `Chirps2` describes the patterns of rings that were found in images.

    Its fields are arrays of shape ``(*batch, max_chirps)``; the first five have one more axis, an entry per image axis.

    The fields mean what those of `Chirps` do. `frequency` and `phase` are taken at sample ``N//2``, and `amplitude`
    where fading rings are strongest. A real image cannot tell a chirp from its conjugate, so its first rate is never
    negative.
    """

    order: Any
    position: Any
    rate: Any
    frequency: Any
    center: Any
    """Where the phase is stationary, from the first sample, in the units of `spacing`."""
    amplitude: Any
    phase: Any
    snr_db: Any
    principal_rates: Any = None
    """With ``curved=True``, else None: the rates along the axes of the rings' ellipse, the larger in size first."""
    angle: Any = None
    """The direction of the first of those, in radians from x toward y, within [0, pi)."""
    distance: Any = None
    """With a `wavelength`, else None: a particle's depth, one over that times the larger principal rate."""
    removed: Any = None
    """From `remove_chirps2`, else None: false for a pattern that was taken for scenery, and where there is no more."""


CURVE_FIELDS = ("start_frequency", "end_frequency", "track")
EXTENTS = ("start_time", "end_time", "low_frequency", "high_frequency")
FIELDS = tuple(field.name for field in fields(Chirps) if field.name not in (*CURVE_FIELDS, *EXTENTS, "parts"))
CURVE_FIELDS2 = ("principal_rates", "angle")
OPTIONAL_FIELDS2 = ("distance", "removed")
FIELDS2 = tuple(field.name for field in fields(Chirps2) if field.name not in CURVE_FIELDS2 + OPTIONAL_FIELDS2)


def field_names(images: bool, search: Search | None = None) -> tuple[str, ...]:
    """Return the names of the fields that `search` reports, or with None all that any search does."""
    curved = search is None or search.curved
    if not images:
        has_parts = search is None or search.curved or search.screened or search.sought.has_times
        return FIELDS + (CURVE_FIELDS if curved else ()) + EXTENTS + (("parts",) if has_parts else ())
    names = FIELDS2
    if curved:
        names += CURVE_FIELDS2
    if search is None or search.wavelength is not None:
        names += ("distance",)
    if search is None or search.cautious is not None:
        names += ("removed",)
    return names


def as_reported(field: str, values: Any) -> Any:
    """Return a record's field as the user gets it. A record holds only doubles, but `removed` is boolean."""
    return values == 1 if field == "removed" else values


def further_axis(field: str, images: bool) -> dict[str, int]:
    """Return the name and size of the axis that follows `chirp`, or an empty dict if the field has none."""
    if images and field in FIELDS2[:5]:
        return {"axis": 2}
    return {"track": {"track_point": TRACK_POINTS}, "principal_rates": {"principal": 2}}.get(field, {})


def record_dtype(images: bool, search: Search) -> np.dtype[Any]:
    """Return the structured dtype that holds the whole report on one signal or image."""
    return np.dtype(
        [
            (name, "f8", (search.max_chirps, *further_axis(name, images).values()))
            for name in field_names(images, search)
        ]
    )


def all_nan(shape: tuple[int, ...], record: np.dtype[Any]) -> Array:
    """Return an array of records of doubles, all NaN. It is filled at once, since NumPy would fill field by field."""
    return np.full((*shape, record.itemsize // 8), np.nan).view(record)[..., 0]


def empty_report(shape: tuple[int, ...], images: bool, search: Search) -> Array:
    """Return a report with no chirps, for a batch of that shape."""
    return all_nan(shape, record_dtype(images, search))


def order_and_position(rate: Array, frequency: Array, n: Any) -> tuple[Array, Array]:
    """Return the order that focuses a chirp with `frequency` at sample ``n // 2``, and the position of its peak."""
    normalised_rate = rate * n
    return 1 + 2 / np.pi * np.arctan(normalised_rate), n // 2 + n * frequency / np.hypot(1, normalised_rate)
