"""Hands a tile of signals to the compiled search. Importing this loads Numba."""

from functools import partial
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.options import MAX_UNREPORTED, Search
from frft_dask.chirps.results import all_nan
from frft_dask.chirps.signals.entry import MEASURED, search_signals
from frft_dask.chirps.signals.tables import MOST_SCHEDULES, tables
from frft_dask.chirps.waves import SINGLE
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.kernels.compiling import compiled
from frft_dask.kernels.lanes import ALLOCATING
from frft_dask.kernels.processor import aligned_workspace
from frft_dask.transforms.fft.footprint import MOST_LANES


class Signals(NamedTuple):
    """Rows that have been scaled to a peak of about 1."""

    samples: Array  # Real or complex, and 0 where they are missing.
    missing: Array  # True there. It has no columns if none is missing.
    floor: float  # The power of their rounding.

    @property
    def is_real(self) -> bool:
        return self.samples.dtype.kind != "c"

    def row(self, at: int) -> "Signals":
        return Signals(self.samples[at : at + 1], self.missing[at : at + 1], self.floor)


class Found(NamedTuple):
    measured: Array  # By signal and chirp, in samples and cycles. NaN where there is no more.
    parts: Array  # By signal, slot and time, as `search_signals` has them. A real signal holds their real parts.

    @classmethod
    def nothing(cls, shape: tuple[int, ...], chirps: int, slots: int) -> "Found":
        return cls(all_nan((shape[0], chirps), MEASURED), np.zeros((shape[0], slots, shape[1]), complex))

    def put(self, at: int, rows: Array, waves: Array) -> None:
        """In place of what the signal `at` has."""
        self.measured[at], self.parts[at] = np.nan, 0
        self.measured[at, : len(rows)] = rows
        for slot, wave in enumerate(waves if self.parts.size else ()):
            self.parts[at, min(slot, self.parts.shape[1] - 1)] += wave


def pursued(signals: Signals, search: Search, slots: int, chirps: int = 0) -> tuple[Found, Array]:
    """By matching pursuit; and what that leaves. `chirps` is the width of the table, by default `max_chirps`."""
    rest, real = np.array(signals.samples, np.complex128, order="C"), signals.is_real
    rules, schedules, lag_plan, grids = tables(search, rest.shape[1], real)
    found = Found.nothing(rest.shape, chirps or search.max_chirps, slots)
    workspace = aligned_workspace(len(schedules[-1].places) + MOST_LANES, SINGLE)
    filled_up = (*schedules, *schedules[:1] * (MOST_SCHEDULES - len(schedules)))
    missing = np.ascontiguousarray(signals.missing)
    arguments = (
        rest,
        missing,
        real,
        signals.floor,
        rules,
        filled_up,
        len(schedules),
        lag_plan,
        grids,
        workspace,
        *found,
    )
    entry = compiled(search_signals, "chirp", lambda: (*arguments, np.zeros(1, np.bool_)), ALLOCATING)
    stopping.interruptibly(partial(entry, *arguments))
    return found, rest


class Anatomy(NamedTuple):
    """All that was fitted to one signal, reported or not, the strongest first."""

    rows: Array
    waves: Array
    rest: Array

    @classmethod
    def of(cls, signal: Signals, search: Search) -> "Anatomy":
        most = 2 * search.max_chirps + MAX_UNREPORTED
        (measured, parts), rest = pursued(signal, search, most, most)
        ranked = np.argsort(-measured[0]["energy"], kind="stable")[: np.isfinite(measured["energy"]).sum()]
        return cls(measured[0, ranked], parts[0, ranked], rest[0])
