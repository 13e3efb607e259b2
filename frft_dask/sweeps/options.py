"""Check the options of a search for peaks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from frft_dask.chirps.options import MAX_CHIRPS, checked_positive
from frft_dask.common.errors import InputError

MAX_PEAKS = 10 * MAX_CHIRPS
MAX_STEPS = 100_000


@dataclass(frozen=True)
class PeakLimits:
    """The limits say which peaks are reported. `separation` is in the user's unit, and None stands for a default."""

    max_peaks: int
    separation: float | None
    min_snr_db: float | None

    @classmethod
    def checked(cls, max_peaks: Any, separation: Any, min_snr_db: Any) -> "PeakLimits":
        """Return the user's limits, or raise `InputError` for one that is not valid."""
        if isinstance(max_peaks, bool) or not isinstance(max_peaks, int | np.integer) or not 0 < max_peaks <= MAX_PEAKS:
            raise InputError(f"max_peaks is {max_peaks!r}. Give a whole number from 1 to {MAX_PEAKS:,}.")
        is_a_number = isinstance(min_snr_db, int | float | np.integer | np.floating) and not math.isnan(min_snr_db)
        if not (is_a_number or min_snr_db is None):
            raise InputError(f"min_snr_db is {min_snr_db!r}. Give a number of decibels, or leave it out.")
        apart = None if separation is None else checked_positive("separation", separation)
        return cls(int(max_peaks), apart, None if min_snr_db is None else float(min_snr_db))

    def least_snr(self, noise_snr: float) -> float:
        """Return the least power of a peak over the noise's: the user's, or else `noise_snr`."""
        return noise_snr if self.min_snr_db is None else 10 ** (min(self.min_snr_db, 3000) / 10)


def require_steps(name: str, count: int) -> None:
    """Refuse a grid that is empty or too long."""
    if not 1 <= count <= MAX_STEPS:
        raise InputError(f"{name} has {count:,} entries. Give from 1 to {MAX_STEPS:,}.")
