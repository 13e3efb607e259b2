"""The compiled entry point: a batch of signals in, and for each a row of numbers for every chirp."""

import numpy as np

from frft_dask.chirps.signals.ambiguity import LagPlan, RateGrids
from frft_dask.chirps.signals.glrt import TRACK_POINTS, Rules, straightest
from frft_dask.chirps.signals.model import Fit, core_of, energy_of, frequency_at, moved
from frft_dask.chirps.signals.noise import colour, energy, whitener
from frft_dask.chirps.signals.pursuit import Tools, pursue
from frft_dask.chirps.signals.residual import count_present
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.schedule import Schedule

# In samples and cycles. The frequency and the phase are those at `time`. `terms` counts its splines' coefficients.
_NUMBERS = ("time", "duration", "frequency", "rate", "phase", "amplitude", "energy", "snr", "terms", "role")
# Of the sound that a chirp stands for. They stay NaN where that is no more than the chirp.
_OF_THE_SOUND = ("start", "stop", "low", "high", "parts")
MEASURED = np.dtype([*((name, "f8") for name in (*_NUMBERS, *_OF_THE_SOUND)), ("track", "f8", (TRACK_POINTS,))])
REPORTED, NOT_ASKED_FOR, LEFTOVER = range(3)


@allocating
def _measure(chirp: Fit, real: bool, row: np.void) -> None:
    start, stop = core_of(chirp)
    middle, total = (start + stop - 1) / 2, 0.0
    row["time"], row["duration"], row["energy"] = middle, stop - start, energy_of(chirp, real)
    row["frequency"], row["rate"], _ = straightest(chirp, start, stop)
    row["phase"] = moved(chirp.line, middle).phase
    if chirp.phase_terms:
        row["phase"] = (chirp.phases[int(middle) - chirp.start] + chirp.phases[int(middle + 0.5) - chirp.start]) / 2
    for k in range(len(chirp.envelope)):
        total += chirp.envelope[k]
    row["amplitude"], row["terms"] = total / (stop - start), chirp.envelope_terms + chirp.phase_terms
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
    lag_plan: LagPlan,
    grids: RateGrids,
    workspace: Array,
    measured: Array,
    parts: Array,
    stop: Array,
) -> None:
    """Fills `measured`, adds each chirp's wave to `parts`, and leaves in `signals` what no chirp explains.

    Both have a slot for each reported chirp, and any further slots take the others. `parts` may instead have one slot
    for the sum of those that are reported, or none.
    `missing` is true where a signal has no sample, and holds 0 instead. A signal that lacks none needs no entries.
    """
    tools = Tools([schedules[j] for j in range(schedule_count)], lag_plan, grids, workspace, stop)
    for s in range(len(signals)):
        if stop[0]:
            return
        signal, reported, others = signals[s], 0, 0
        present = count_present(missing[s], 0, len(signal))
        found = pursue(signal, missing[s][: len(signal) * (present < len(signal))], real, floor, tools, rules)
        taps = whitener(signal[: len(signal) if len(found.chirps) else 1], real, floor)
        power = energy(signal) / present + floor
        for j, chirp in enumerate(found.chirps):
            snr = energy_of(chirp, real) / (1 + real) / (power * colour(taps, chirp, len(signal), chirp.whitened))
            is_leftover = found.leftover[j] or snr < T.faded
            is_reported = found.asked_for[j] and not is_leftover and reported < rules.max_chirps
            slot = reported if is_reported else rules.max_chirps + others
            reported, others = reported + is_reported, others + (not is_reported)
            if slot < measured.shape[1]:
                row = measured[s, slot]
                _measure(chirp, real, row)
                row["snr"], row["role"] = snr, REPORTED if is_reported else LEFTOVER if is_leftover else NOT_ASKED_FOR
                part = parts[s, min(slot, parts.shape[1] - 1), chirp.start :] if parts.shape[1] else signal[:0]
                for k in range(min(len(part), len(chirp.wave))):
                    part[k] += chirp.wave[k]
