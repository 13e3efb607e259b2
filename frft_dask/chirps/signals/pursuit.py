"""Matching pursuit in one signal: guess, fit, test, subtract, and refit those chirps that this disturbed (RELAX)."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.ambiguity import LagPlan, RateGrids, guesses
from frft_dask.chirps.signals.choosing import has_guesses_left, is_drift, is_hopeless, is_the_offset, next_guess
from frft_dask.chirps.signals.envelope import no_envelope
from frft_dask.chirps.signals.findings import (
    Findings,
    has_enough,
    keep,
    may_be_crosstalk,
    most_chirps,
    note_change,
    relax,
)
from frft_dask.chirps.signals.glrt import Rules, is_one_call, likelihood_ratio, ratio_before_whitening
from frft_dask.chirps.signals.linear_fm import fit_linear_fm
from frft_dask.chirps.signals.model import Fit, Seed, energy_of, no_seed, stop_of
from frft_dask.chirps.signals.noise import energy, no_filter, whitener
from frft_dask.chirps.signals.nonlinear_fm import followed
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
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.signals.windows import pass_over, scales_for
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.schedule import Schedule

# Guesses that may fail in a row: so many, and one more for so many samples.
_TRIES, _SAMPLES_FOR_A_TRY = 2, 2048
# Beside those, a chirp takes a turn to be kept, and may take one each for the offset, for crosstalk and for a new list.
_TURNS_FOR_A_CHIRP = 4
_SHORTEST_CURVE = 32


class Tools(NamedTuple):
    """What the search of every signal of one length needs."""

    schedules: list[Schedule]
    lag_plan: LagPlan
    grids: RateGrids
    workspace: Array
    stop: Array


@allocating
def _weighed(residual: Residual, chirp: Fit) -> tuple[float, float, bool]:
    """Subtracts it. Returns its test statistic, the energy that it explains, and whether the noise is coloured."""
    explained = subtract(residual, chirp)
    statistic, coloured = likelihood_ratio(residual, chirp, explained)
    if chirp.whitened and statistic > 0:
        # The whitener has a notch where the chirp is, so the first figure is too low. But only that one knows bursts.
        statistic = min(2 * statistic, ratio_before_whitening(residual, chirp))
    return statistic, explained, coloured


@allocating
def _try(residual: Residual, seed: Seed, rules: Rules) -> tuple[bool, Fit, float, bool]:
    """Fits a guess, and subtracts it if it passes. Also as `_weighed`."""
    straight = fit_linear_fm(residual, seed.line, seed.start, seed.stop, no_envelope())
    statistic, explained, coloured = _weighed(residual, straight)
    passed = statistic > rules.threshold
    # What a straight line leaves of a loud curve looks like narrow-band noise. Only following the curve tells which.
    left = energy(residual.samples[straight.start : stop_of(straight)])
    in_doubt = not passed and coloured and explained > T.piece_of_a_curve * left
    if len(straight.wave) >= _SHORTEST_CURVE and (in_doubt or (rules.curved and passed)):
        restore(residual, straight)
        curved, bends = followed(residual, straight)
        if bends:
            better, more, _ = _weighed(residual, curved)
            # A spline that has wandered off differs from the line too. So it must also explain more, by its penalty.
            terms = curved.phase_terms + curved.envelope_terms - straight.envelope_terms
            noise = energy(residual.samples[curved.start : stop_of(curved)]) / len(curved.wave)
            gains = more - explained > noise * (T.bend + T.term * terms) * (1 + residual.real) / 2
            holds = gains and better > rules.threshold and (passed or is_one_call(curved))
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
    # The whole budget is the worst case for every chirp, so it also covers the few that are put back.
    for _ in range((most_chirps(n, rules) + 1) * (tries + _TURNS_FOR_A_CHIRP)):
        if residual.stop[0] or not total_energy(residual) > n * residual.floor:
            break
        if must_list or not (
            is_fresh or len(waiting) or has_guesses_left(residual, seeds, scales, tools.workspace, rules)
        ):
            seeds = guesses(residual, tools.lag_plan, tools.grids, tools.workspace, tools.schedules)
            must_list, is_fresh = False, True
        seed = next_guess(residual, seeds, waiting, scales, tools.workspace, rules)
        gives_up, will_whiten = is_hopeless(residual, seed, rules), False
        if is_the_offset(seed, n) and offset_of(residual)[1] > seed.energy / 2:
            note_change(found, scales, 0, n, remove_offset(residual))
            gives_up = is_fresh = False
        elif not gives_up and may_be_crosstalk(residual, seed, found):
            relax(residual, found, scales, rules)
            seeds, is_fresh = seeds[:0], False
        elif not gives_up and not is_whitened(residual) and is_drift(residual, seed, rules):
            gives_up = will_whiten = True
        elif not gives_up:
            passed, chirp, explained, coloured = _try(residual, seed, rules)
            if passed:
                keep(residual, found, scales, chirp, explained, rules)
                failures, is_fresh = 0, False
                if has_enough(found, rules):
                    relax(residual, found, scales, rules)
                    if has_enough(found, rules):
                        return True
            else:
                pass_over(scales, seed.start, seed.stop)
                failures += 1
                gives_up, will_whiten = failures >= tries, coloured and not is_whitened(residual)
        if gives_up:  # But first it sees that the fits and the guesses are up to date.
            if not relax(residual, found, scales, rules) and (is_fresh or will_whiten):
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
    for _ in range(most_chirps(len(samples), rules) + 1):
        if _search(residual, found, tools, rules) or rules.is_white:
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
