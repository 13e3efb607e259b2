"""Run matching pursuit in one signal: guess, fit, test, subtract, and refit the chirps that this disturbed (RELAX)."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.ambiguity import LagTables, RateGrids, propose_seeds
from frft_dask.chirps.signals.choosing import has_seeds_left, is_drift, is_hopeless, is_the_offset, next_seed
from frft_dask.chirps.signals.envelope import no_envelope
from frft_dask.chirps.signals.findings import (
    Findings,
    add_chirp,
    has_enough,
    may_be_crosstalk,
    most_chirps,
    note_change,
    relax,
)
from frft_dask.chirps.signals.glrt import Rules, is_one_call, likelihood_ratio, ratio_before_whitening
from frft_dask.chirps.signals.linear_fm import fit_linear_fm
from frft_dask.chirps.signals.model import Fit, Seed, energy_of, no_seed, sidebands, stop_of
from frft_dask.chirps.signals.noise import energy, no_filter, whitener
from frft_dask.chirps.signals.nonlinear_fm import follow_curve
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
from frft_dask.chirps.signals.windows import scales_for, skip_windows
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.schedule import Schedule

_TRIES = 2  # This many seeds may fail in a row...
_SAMPLES_FOR_A_TRY = 2048  # ...and one more for each so many samples.
# Beside those, a chirp takes a turn to be kept, and may take one each for the offset, for crosstalk and for a new list.
_TURNS_FOR_A_CHIRP = 4
_SHORTEST_CURVE = 32


class Resources(NamedTuple):
    """The resources are the tables, the workspace and the stop flag that all signals of one length share."""

    schedules: list[Schedule]
    lag_tables: LagTables
    grids: RateGrids
    workspace: Array
    stop: Array


@allocating
def _subtract_and_test(residual: Residual, chirp: Fit) -> tuple[float, float, bool]:
    """Subtract a chirp. Return its test statistic, the energy that it explains, and whether the noise is coloured."""
    explained = subtract(residual, chirp)
    statistic, coloured = likelihood_ratio(residual, chirp, explained)
    if chirp.whitened and statistic > 0:
        # The whitener has a notch where the chirp is, so the first figure is too low. But only that one rejects bursts.
        statistic = min(2 * statistic, ratio_before_whitening(residual, chirp))
    return statistic, explained, coloured


@allocating
def _fit_and_test(residual: Residual, seed: Seed, rules: Rules) -> tuple[bool, Fit, float, bool]:
    """Fit a seed, and subtract the fit if it passes the test.

    Return whether it passed, the fit, the energy that it explains, and whether the noise is coloured.
    """
    straight = fit_linear_fm(residual, seed.line, seed.start, seed.stop, no_envelope())
    statistic, explained, coloured = _subtract_and_test(residual, straight)
    passed = statistic > rules.threshold
    # What a straight line leaves of a loud curve looks like narrow-band noise. Only following the curve tells which.
    energy_left = energy(residual.samples[straight.start : stop_of(straight)])
    in_doubt = not passed and coloured and explained > T.piece_of_a_curve * energy_left
    if len(straight.wave) >= _SHORTEST_CURVE and (in_doubt or (rules.curved and passed)):
        restore(residual, straight)
        curved, bends = follow_curve(residual, straight)
        if bends:
            curve_statistic, curve_explained, _ = _subtract_and_test(residual, curved)
            # A spline that has wandered off differs from the line too. So it must also explain more, by its penalty.
            extra_terms = curved.phase_terms + curved.envelope_terms - straight.envelope_terms
            noise = energy(residual.samples[curved.start : stop_of(curved)]) / len(curved.wave)
            explains_more = (
                curve_explained - explained > noise * (T.bend + T.term * extra_terms) * sidebands(residual.real) / 2
            )
            curve_passed = explains_more and curve_statistic > rules.threshold and (passed or is_one_call(curved))
            if curve_passed and rules.curved:
                return True, curved, curve_explained, coloured
            passed = passed or curve_passed
            restore(residual, curved)
        subtract(residual, straight)
    if not passed:
        restore(residual, straight)
    return passed, straight, explained, coloured


@allocating
def _search(residual: Residual, findings: Findings, resources: Resources, rules: Rules) -> bool:
    """Take chirps out of `residual` until there are enough, or nothing more stands out.

    Return whether there are enough.
    """
    n = len(residual.raw)
    scales = scales_for(len(residual.raw), resources.schedules)
    failures = 0
    # These are empty lists, of a type that Numba can infer.
    seeds, waiting = [no_seed()][:0], [no_seed()][:0]
    needs_new_seeds = True
    seeds_are_fresh = False  # Whether the seeds were proposed since the residual last changed.
    tries = _TRIES + n // _SAMPLES_FOR_A_TRY
    # The whole budget is the worst case for every chirp, so it also covers the few that are put back.
    for _ in range((most_chirps(n, rules) + 1) * (tries + _TURNS_FOR_A_CHIRP)):
        if residual.stop[0] or not total_energy(residual) > n * residual.floor:
            break
        if needs_new_seeds or not (
            seeds_are_fresh or len(waiting) or has_seeds_left(residual, seeds, scales, resources.workspace, rules)
        ):
            seeds = propose_seeds(
                residual, resources.lag_tables, resources.grids, resources.workspace, resources.schedules
            )
            needs_new_seeds = False
            seeds_are_fresh = True
        seed = next_seed(residual, seeds, waiting, scales, resources.workspace, rules)
        gives_up = is_hopeless(residual, seed, rules)
        will_whiten = False
        if is_the_offset(seed, n) and offset_of(residual)[1] > seed.energy / 2:
            note_change(findings, scales, 0, n, remove_offset(residual))
            gives_up = seeds_are_fresh = False
        elif not gives_up and may_be_crosstalk(residual, seed, findings):
            relax(residual, findings, scales, rules)
            seeds = seeds[:0]
            seeds_are_fresh = False
        elif not gives_up and not is_whitened(residual) and is_drift(residual, seed, rules):
            gives_up = will_whiten = True
        elif not gives_up:
            passed, chirp, explained, coloured = _fit_and_test(residual, seed, rules)
            if passed:
                add_chirp(residual, findings, scales, chirp, explained, rules)
                failures = 0
                seeds_are_fresh = False
                if has_enough(findings, rules):
                    relax(residual, findings, scales, rules)
                    if has_enough(findings, rules):
                        return True
            else:
                skip_windows(scales, seed.start, seed.stop)
                failures += 1
                gives_up = failures >= tries
                will_whiten = coloured and not is_whitened(residual)
        if gives_up:  # The search ends only once the fits and the seeds are up to date.
            if not relax(residual, findings, scales, rules) and (seeds_are_fresh or will_whiten):
                break
            needs_new_seeds = True
    return False


@allocating
def pursue(samples: Array, missing: Array, real: bool, floor: float, resources: Resources, rules: Rules) -> Findings:
    """Subtract from `samples` every chirp that can be found, and return the findings."""
    residual = residual_of(samples, no_filter(), real, floor, missing, resources.stop)
    if offset_of(residual)[1] > total_energy(residual) / 2:
        remove_offset(residual)
    empty = Fit(0, no_seed().line, np.empty(0), no_filter(), np.empty(0), 0, 0, False)
    # These are empty lists, of types that Numba can infer.
    findings = Findings([empty][:0], [False][:0], [False][:0], [0.0][:0])
    for _ in range(most_chirps(len(samples), rules) + 1):
        if _search(residual, findings, resources, rules) or rules.is_white:
            break
        # Coloured noise may hide chirps in the bands where it is weak.
        taps = whitener(samples, real, floor)
        count_before = len(findings.chirps)
        if len(taps) == 1:
            break
        if _search(residual_of(samples, taps, real, floor, missing, resources.stop), findings, resources, rules):
            break
        if len(findings.chirps) == count_before:
            break
        # The colour may have been that of the chirps which have just been found.
        residual = residual_of(samples, no_filter(), real, floor, missing, resources.stop)
        for j in range(count_before, len(findings.chirps)):
            findings.disturbance[j] = energy_of(findings.chirps[j], real)
    return findings
