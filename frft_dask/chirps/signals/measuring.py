"""Hand a tile of signals to the compiled search. Importing this module loads Numba."""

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
    """This is a tile of signals, one in each row, scaled to a peak of about 1."""

    samples: Array  # Real or complex, and 0 where they are missing.
    missing: Array  # True where a sample is missing. It has no columns if none is.
    floor: float  # The power of their rounding.

    @property
    def is_real(self) -> bool:
        """Tell whether the samples are real."""
        return self.samples.dtype.kind != "c"

    def row(self, index: int) -> "Signals":
        """Return a tile that holds only the signal `index`."""
        return Signals(self.samples[index : index + 1], self.missing[index : index + 1], self.floor)


class Detections(NamedTuple):
    """Detections hold what a search found in a tile of signals: a row for each chirp, and the chirps' waves."""

    measured: Array  # By signal and chirp, in samples and cycles. NaN where there is no more.
    waves: Array  # By signal, slot and time, as `search_signals` has them. A real signal holds their real parts.

    @classmethod
    def empty(cls, shape: tuple[int, ...], chirps: int, slots: int) -> "Detections":
        """Return empty detections for signals of that shape, each with room for `chirps` rows and `slots` waves."""
        return cls(all_nan((shape[0], chirps), MEASURED), np.zeros((shape[0], slots, shape[1]), complex))

    def set_chirps(self, index: int, rows: Array, waves: Array) -> None:
        """Replace the chirps of the signal `index`. Waves beyond the last slot are added to that slot."""
        self.measured[index] = np.nan
        self.waves[index] = 0
        self.measured[index, : len(rows)] = rows
        if self.waves.size:
            for slot, wave in enumerate(waves):
                self.waves[index, min(slot, self.waves.shape[1] - 1)] += wave


def run_pursuit(signals: Signals, search: Search, slots: int, chirps: int = 0) -> tuple[Detections, Array]:
    """Run the matching pursuit on each signal. Return the detections, and the residuals that they leave.

    `slots` is the number of waves for each signal, and `chirps` that of rows, by default `max_chirps`.
    """
    residuals = np.array(signals.samples, np.complex128, order="C")
    real = signals.is_real
    rules, schedules, lag_tables, grids = tables(search, residuals.shape[1], real)
    detections = Detections.empty(residuals.shape, chirps or search.max_chirps, slots)
    workspace = aligned_workspace(len(schedules[-1].places) + MOST_LANES, SINGLE)
    # The compiled function takes a tuple of one fixed length.
    padded_schedules = (*schedules, *schedules[:1] * (MOST_SCHEDULES - len(schedules)))
    missing = np.ascontiguousarray(signals.missing)
    arguments = (
        residuals,
        missing,
        real,
        signals.floor,
        rules,
        padded_schedules,
        len(schedules),
        lag_tables,
        grids,
        workspace,
        *detections,
    )
    entry = compiled(search_signals, "chirp", lambda: (*arguments, np.zeros(1, np.bool_)), ALLOCATING)
    stopping.interruptibly(partial(entry, *arguments))
    return detections, residuals


class Decomposition(NamedTuple):
    """A decomposition holds all that was fitted to one signal, reported or not, the strongest first."""

    rows: Array
    waves: Array
    residual: Array

    @classmethod
    def from_signal(cls, signal: Signals, search: Search) -> "Decomposition":
        """Search a tile of one signal, and keep every chirp with its wave."""
        most_chirps = 2 * search.max_chirps + MAX_UNREPORTED
        (measured, waves), residuals = run_pursuit(signal, search, most_chirps, most_chirps)
        count = np.isfinite(measured["energy"]).sum()
        ranked = np.argsort(-measured[0]["energy"], kind="stable")[:count]
        return cls(measured[0, ranked], waves[0, ranked], residuals[0])
