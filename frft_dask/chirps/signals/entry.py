"""Search a batch of signals in compiled code, and write a row of numbers for each chirp. This is the entry point."""

import numpy as np

from frft_dask.chirps.signals.ambiguity import LagTables, RateGrids
from frft_dask.chirps.signals.glrt import TRACK_POINTS, Rules, best_line
from frft_dask.chirps.signals.model import Fit, core_of, energy_of, frequency_at, recentre, sidebands
from frft_dask.chirps.signals.noise import colour, energy, whitener
from frft_dask.chirps.signals.pursuit import Resources, pursue
from frft_dask.chirps.signals.residual import count_present
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.schedule import Schedule

# Rows are in samples and cycles. The frequency and the phase are those at `time`. `terms` counts spline coefficients.
_CHIRP_FIELDS = ("time", "duration", "frequency", "rate", "phase", "amplitude", "energy", "snr", "terms", "role")
# These describe the sound that a chirp stands for. They stay NaN where the sound is no more than the chirp.
_SOUND_FIELDS = ("start", "stop", "low", "high", "parts")
MEASURED = np.dtype([*((name, "f8") for name in (*_CHIRP_FIELDS, *_SOUND_FIELDS)), ("track", "f8", (TRACK_POINTS,))])
REPORTED, NOT_ASKED_FOR, LEFTOVER = range(3)  # The values of `role`.


@allocating
def _measure(chirp: Fit, real: bool, row: np.void) -> None:
    """Write a chirp's own fields to `row`, except its SNR and its role."""
    start, stop = core_of(chirp)
    middle = (start + stop - 1) / 2
    envelope_sum = 0.0
    row["time"] = middle
    row["duration"] = stop - start
    row["energy"] = energy_of(chirp, real)
    row["frequency"], row["rate"], _ = best_line(chirp, start, stop)
    row["phase"] = recentre(chirp.line, middle).phase
    if chirp.phase_terms:
        row["phase"] = (chirp.phases[int(middle) - chirp.start] + chirp.phases[int(middle + 0.5) - chirp.start]) / 2
    for k in range(len(chirp.envelope)):
        envelope_sum += chirp.envelope[k]
    row["amplitude"] = envelope_sum / (stop - start)
    row["terms"] = chirp.envelope_terms + chirp.phase_terms
    for j in range(TRACK_POINTS):
        row["track"][j] = frequency_at(chirp, middle + (j / (TRACK_POINTS - 1) - 0.5) * (stop - start))


def search_signals(
    signals: Array,
    missing: Array,
    real: bool,
    floor: float,
    rules: Rules,
    schedules: tuple[Schedule, ...],
    schedule_count: int,
    lag_tables: LagTables,
    grids: RateGrids,
    workspace: Array,
    measured: Array,
    waves: Array,
    stop: Array,
) -> None:
    """Fill `measured`, add each chirp's wave to `waves`, and leave in `signals` what no chirp explains.

    `measured` and `waves` have a slot for each reported chirp, and any further slots take the other chirps. `waves` may
    instead have one slot for the sum of those that are reported, or none.

    `missing` is true where a signal has no sample, and holds 0 instead. A signal that lacks none needs no entries.
    """
    resources = Resources([schedules[j] for j in range(schedule_count)], lag_tables, grids, workspace, stop)
    for s in range(len(signals)):
        if stop[0]:
            return
        signal = signals[s]
        reported = 0
        others = 0
        present = count_present(missing[s], 0, len(signal))
        gaps = missing[s][: len(signal) if present < len(signal) else 0]
        findings = pursue(signal, gaps, real, floor, resources, rules)
        # Without a chirp the noise's colour is not needed, and one sample gives the trivial filter at no cost.
        taps = whitener(signal[: len(signal) if len(findings.chirps) else 1], real, floor)
        power = energy(signal) / present + floor
        for j, chirp in enumerate(findings.chirps):
            snr = energy_of(chirp, real) / sidebands(real) / (power * colour(taps, chirp, len(signal), chirp.whitened))
            is_leftover = findings.leftover[j] or snr < T.faded
            is_reported = findings.asked_for[j] and not is_leftover and reported < rules.max_chirps
            if is_reported:
                slot, role = reported, REPORTED
                reported += 1
            else:
                slot = rules.max_chirps + others
                role = LEFTOVER if is_leftover else NOT_ASKED_FOR
                others += 1
            if slot < measured.shape[1]:
                row = measured[s, slot]
                _measure(chirp, real, row)
                row["snr"] = snr
                row["role"] = role
                target = waves[s, min(slot, waves.shape[1] - 1), chirp.start :] if waves.shape[1] else signal[:0]
                for k in range(min(len(target), len(chirp.wave))):
                    target[k] += chirp.wave[k]
