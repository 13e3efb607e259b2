"""Finds the chirps of one signal, one by one: guess, fit, test, subtract, and refit those that it disturbed."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.chirp_model import Fit, Seed, energy_of, no_seed, stop_of
from frft_dask.chirps.signals.choosing import has_guesses_left, is_drift, is_the_offset, least_energy, next_guess
from frft_dask.chirps.signals.curved import followed
from frft_dask.chirps.signals.envelope import Envelope
from frft_dask.chirps.signals.findings import (
    Findings,
    has_enough,
    keep,
    may_be_crosstalk,
    most_chirps,
    note_change,
    settle,
)
from frft_dask.chirps.signals.noise import energy, no_filter, whitener
from frft_dask.chirps.signals.residual import (
    Residual,
    is_whitened,
    offset_of,
    remove_offset,
    residual_of,
    restore,
    subtract,
    total_energy,
)
from frft_dask.chirps.signals.straight import fit_straight
from frft_dask.chirps.signals.verdict import (
    Rules,
    evidence,
    evidence_before_whitening,
    highest_frequency,
    is_one_call,
    may_be_drift,
)
from frft_dask.chirps.signals.whole_signal import LagPlan, RateGrids, guesses
from frft_dask.chirps.signals.windows import pass_over, scales_for
from frft_dask.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.schedule import Schedule

# The same for a guess that has been grown.
_HOPELESS_FIT = 0.7
# Guesses that may fail in a row: so many, and one more for so many samples. Coloured noise is whitened sooner.
_TRIES, _SAMPLES_FOR_A_TRY = 2, 2048
# Beside those, a chirp takes a turn to be kept, and may take one each for the offset, for crosstalk and for a new list.
_TURNS_FOR_A_CHIRP = 4
# A straight piece of a loud curve explains at least this share of what it leaves within its span.
_LOUD = 0.5
_SHORTEST_CURVE = 32
_FEWEST_CYCLES = 3.0  # Splines can draw any slower wave, so following one proves nothing.


class Tools(NamedTuple):
    """What the search of every signal of one length needs."""

    schedules: list[Schedule]
    lag_plan: LagPlan
    grids: RateGrids
    room: Array
    stop: Array


@allocating
def _no_envelope() -> Envelope:
    return Envelope(0, np.empty(0), 0)


@allocating
def _weighed(residual: Residual, chirp: Fit) -> tuple[float, float, bool]:
    """Subtracts it. Returns the evidence for it, the energy that it explains, and whether the noise is coloured."""
    explained = subtract(residual, chirp)
    found, coloured = evidence(residual, chirp, explained)
    if chirp.whitened and found > 0:
        # The whitener has a notch where the chirp is, so the first figure is too low. But only that one knows bursts.
        found = min(2 * found, evidence_before_whitening(residual, chirp))
    return found, explained, coloured


@allocating
def _try(residual: Residual, seed: Seed, rules: Rules) -> tuple[bool, Fit, float, bool]:
    """Fits a guess, and subtracts it if it passes. Also as `_weighed`."""
    straight = fit_straight(residual, seed.line, seed.start, seed.stop, _no_envelope())
    found, explained, coloured = _weighed(residual, straight)
    passed = found > rules.level
    # What a straight line leaves of a loud curve looks like narrow-band noise. Only following the curve tells which.
    left = energy(residual.samples[straight.start : stop_of(straight)])
    in_doubt = not passed and coloured and explained > _LOUD * left and not may_be_drift(straight, len(residual.raw))
    in_doubt = in_doubt and highest_frequency(straight) * len(straight.wave) > _FEWEST_CYCLES
    if len(straight.wave) >= _SHORTEST_CURVE and (in_doubt or (rules.curved and passed)):
        restore(residual, straight)
        curved, bends = followed(residual, straight)
        if bends:
            found, more, _ = _weighed(residual, curved)
            holds = more > explained and (passed or (found > rules.level and is_one_call(curved)))
            if holds and rules.curved:
                return True, curved, more, coloured
            passed = passed or holds
            restore(residual, curved)
        subtract(residual, straight)
    if not passed:
        restore(residual, straight)
    return passed, straight, explained, coloured


@allocating
def _search(residual: Residual, found: Findings, tools: Tools, rules: Rules) -> bool:
    """Until there are enough chirps, which it returns, or nothing more stands out."""
    n, scales, failures = len(residual.raw), scales_for(len(residual.raw), tools.schedules), 0
    seeds, waiting, must_list, is_fresh = [no_seed()][:0], [no_seed()][:0], True, False
    tries = _TRIES + n // _SAMPLES_FOR_A_TRY
    # The whole budget is the worst case for every chirp, so it also covers the few that are joined or put back.
    for _ in range((most_chirps(n, rules) + 1) * (tries + _TURNS_FOR_A_CHIRP)):
        if residual.stop[0] or not total_energy(residual) > n * residual.floor:
            break
        if must_list or not (is_fresh or len(waiting) or has_guesses_left(residual, seeds, scales, tools.room, rules)):
            seeds = guesses(residual, tools.lag_plan, tools.grids, tools.room, tools.schedules)
            must_list, is_fresh = False, True
        seed = next_guess(residual, seeds, waiting, scales, tools.room, rules)
        if is_the_offset(seed, n) and offset_of(residual)[1] > seed.energy / 2:
            note_change(found, scales, 0, n, remove_offset(residual))
            is_fresh = False
        elif seed.energy == 0 or (
            seed.stop - seed.start > n / 2 and seed.energy < least_energy(residual, _HOPELESS_FIT, rules)
        ):
            # Before giving up, see that the fits and the guesses are up to date.
            if not settle(residual, found, scales, rules) and is_fresh:
                break
            must_list = True
        elif may_be_crosstalk(residual, seed, found):
            settle(residual, found, scales, rules)
            seeds, is_fresh = seeds[:0], False
        else:
            coloured = is_a_swell = is_drift(residual, seed, rules)
            if not is_a_swell:
                passed, chirp, explained, coloured = _try(residual, seed, rules)
                if passed:
                    keep(residual, found, scales, chirp, explained, rules)
                    failures, is_fresh = 0, False
                    if has_enough(found, rules):
                        settle(residual, found, scales, rules)
                        if has_enough(found, rules):
                            return True
                    continue
                is_a_swell = explained < 2 * _LOUD * energy(residual.samples[chirp.start : stop_of(chirp)])
            pass_over(scales, seed.start, seed.stop)
            failures += 1
            will_whiten = coloured and not is_whitened(residual)
            # A swell of coloured noise is followed by others like it. A loud pulse may have failed for its neighbours.
            swell = will_whiten and is_a_swell
            if failures >= tries - swell:
                if not settle(residual, found, scales, rules) and (is_fresh or will_whiten):
                    break
                must_list = True
    return False


@allocating
def pursue(samples: Array, missing: Array, real: bool, floor: float, tools: Tools, rules: Rules) -> Findings:
    """Subtracts every chirp that it finds from `samples`."""
    residual = residual_of(samples, no_filter(), real, floor, missing, tools.stop)
    if offset_of(residual)[1] > total_energy(residual) / 2:
        remove_offset(residual)
    empty = Fit(0, no_seed().line, np.empty(0), no_filter(), np.empty(0), 0, 0, False)
    found = Findings([empty][:0], [False][:0], [False][:0], [0.0][:0])
    for _ in range(most_chirps(len(samples), rules) + 1):  # Each round but the last adds a chirp.
        if _search(residual, found, tools, rules) or tools.stop[0]:
            break
        # Coloured noise may hide chirps in the bands where it is weak.
        taps, known = whitener(samples, real, floor), len(found.chirps)
        if len(taps) == 1 or _search(residual_of(samples, taps, real, floor, missing, tools.stop), found, tools, rules):
            break
        if len(found.chirps) == known:
            break
        # The colour may have been that of the chirps which have just been found.
        residual = residual_of(samples, no_filter(), real, floor, missing, tools.stop)
        for j in range(known, len(found.chirps)):
            found.disturbance[j] = energy_of(found.chirps[j], real)
    return found
