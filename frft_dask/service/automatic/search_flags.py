"""Check and hold what the user has told `find` or `clean` about the search."""

import math
import os
from dataclasses import dataclass
from typing import Any

from frft_dask.arrays.chirps import Band
from frft_dask.chirps.options import checked_band, checked_bool, checked_max_chirps, checked_rates
from frft_dask.chirps.sought import SoundLimits
from frft_dask.common.errors import InputError
from frft_dask.storage.locations import is_local


def _with_open_ends(low: float, high: float) -> Band:
    """Return a range as a workflow holds it: None for an open end, and for a range that leaves out nothing."""
    ends = (low if math.isfinite(low) else None, high if math.isfinite(high) else None)
    return None if ends == (None, None) else ends


@dataclass(frozen=True)
class SearchFlags:
    """These are the checked flags of a search. Each is None or false where it was not given, but `cautious` is true."""

    removing: bool
    cautious: bool
    background: bool
    band: Band
    rates: Band
    sought: SoundLimits
    max_chirps: int | None
    like: str | None  # The path or URL of an example.

    @classmethod
    def checked(
        cls,
        removing: bool,
        cautious: Any = True,
        background: Any = False,
        band: Any = None,
        rates: Any = None,
        duration: Any = None,
        gap: Any = None,
        min_snr_db: Any = None,
        max_chirps: Any = None,
        like: Any = None,
    ) -> "SearchFlags":
        """Check the keywords of `find` or `clean`, and return them as flags."""
        if like is not None:
            if duration is not None or rates is not None:
                raise InputError("--like already describes the sound. Leave out --duration and --rates.")
            like = os.fspath(like)
            like = os.path.abspath(os.path.expanduser(like)) if is_local(like) else like
        return cls(
            removing,
            checked_bool("cautious", cautious),
            checked_bool("background", background),
            _with_open_ends(*checked_band(band)),
            _with_open_ends(*checked_rates(rates)),
            SoundLimits.checked(duration, gap, min_snr_db),
            None if max_chirps is None else checked_max_chirps(max_chirps),
            like,
        )

    def step_options(self) -> dict[str, Any]:
        """Return the options of the step that searches, as far as the user has given them."""
        duration = _with_open_ends(self.sought.shortest or -math.inf, self.sought.longest)
        ranges = {"band": self.band, "duration": duration, "rates": self.rates}
        numbers = {"gap": self.sought.gap, "min_snr_db": self.sought.min_snr_db, "max_chirps": self.max_chirps}
        options: dict[str, Any] = {key: list(ends) for key, ends in ranges.items() if ends}
        options |= {key: value for key, value in numbers.items() if value is not None}
        return options if self.cautious else options | {"cautious": False}

    def as_plain_data(self) -> dict[str, Any]:
        """Return all that was given, by name, for comparing with a later command."""
        switches = {"like": self.like, "background": self.background}
        return self.step_options() | {key: value for key, value in switches.items() if value}

    def require_signals(self) -> None:
        """Refuse the flags that mean nothing for images."""
        for key in ("band", "duration", "gap", "like"):
            if key in self.as_plain_data():
                raise InputError(
                    f"--{key} is for signals, and these are images. Leave it out, or name the time's axis with --axes."
                )
