"""Keep the list of chirps that have been subtracted from a signal, and keep their fits up to date."""

from typing import NamedTuple

from frft_dask.chirps.signals.envelope import Envelope
from frft_dask.chirps.signals.glrt import Rules, cells_swept, is_asked_for, is_leftover, lies_under
from frft_dask.chirps.signals.linear_fm import fit_linear_fm
from frft_dask.chirps.signals.model import Fit, Seed, core_of, energy_of, stop_of
from frft_dask.chirps.signals.noise import energy
from frft_dask.chirps.signals.nonlinear_fm import refit_curved
from frft_dask.chirps.signals.residual import (
    Residual,
    is_whitened,
    mean_power,
    offset_of,
    remove_offset,
    restore,
    subtract,
    total_energy,
    view_for_refit,
)
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.signals.windows import Scale, invalidate_windows
from frft_dask.kernels.lanes import allocating

_MOST_REFITS = 30


class Findings(NamedTuple):
    """The findings list the chirps that have been subtracted. Each field has an entry for each chirp."""

    chirps: list[Fit]
    leftover: list[bool]
    asked_for: list[bool]
    disturbance: list[float]  # About the energy by which its fit may be off, since the residual has changed.


@allocating
def note_change(findings: Findings, scales: list[Scale], start: int, stop: int, amount: float) -> None:
    """Record that the residual has changed by the energy `amount` in a stretch.

    The windows there must be examined again, and the chirps there count as disturbed.
    """
    invalidate_windows(scales, start, stop)
    for j, chirp in enumerate(findings.chirps):
        if chirp.start < stop and start < stop_of(chirp):
            findings.disturbance[j] += T.crosstalk * amount


@allocating
def _note_subtraction(residual: Residual, findings: Findings, scales: list[Scale], chirp: Fit, amount: float) -> None:
    """Record that subtracting `chirp` took out the energy `amount`."""
    note_change(findings, scales, chirp.start, stop_of(chirp) + len(residual.taps), amount)


@allocating
def _can_refit(residual: Residual, chirp: Fit) -> bool:
    """Tell whether a chirp can be refitted in this residual.

    One that whitening brought out would be lost without it, unless it has come to stand out anyway.
    """
    if is_whitened(residual) or not chirp.whitened:
        return True
    return energy_of(chirp, residual.real) > len(chirp.wave) * mean_power(residual)


@allocating
def _refit(residual: Residual, chirp: Fit) -> Fit:
    if chirp.phase_terms:
        curved, bends = refit_curved(residual, chirp)
        if bends:
            return curved
        chirp = curved
    start, stop = core_of(chirp)
    return fit_linear_fm(residual, chirp.line, start, stop, Envelope(chirp.start, chirp.envelope, chirp.envelope_terms))


@allocating
def _has_true_offset(residual: Residual, findings: Findings) -> bool:
    """Tell whether the residual's mean is a true offset.

    The mean of a train of sweeps through 0 Hz is none: it is absent where a sweep has been taken out.
    """
    mean, offset_energy = offset_of(residual)
    if not offset_energy:
        return False
    match, expected = 0.0, 0.0
    for chirp in findings.chirps:
        match += (residual.raw[chirp.start : stop_of(chirp)].sum() * mean.conjugate()).real
        expected += len(chirp.wave) * abs(mean) ** 2
    return offset_energy > 0 and match >= expected / 4


@allocating
def relax(residual: Residual, findings: Findings, scales: list[Scale], rules: Rules) -> bool:
    """Refit the offset and each disturbed chirp in turn (RELAX), for as long as that gains.

    Return whether it gained more than the detection threshold.
    """
    initial_energy = total_energy(residual)
    for _ in range(_MOST_REFITS):
        if _has_true_offset(residual, findings):
            note_change(findings, scales, 0, len(residual.raw), remove_offset(residual))
        energy_before_round = total_energy(residual)
        for j, old in enumerate(findings.chirps):
            if residual.stop[0]:
                return False
            if findings.disturbance[j] > mean_power(residual) and _can_refit(residual, old):
                view = view_for_refit(residual, old)
                energy_left = energy(residual.samples[old.start : stop_of(old)])
                restore(residual, old)
                new = _refit(view, old)
                subtract(residual, new)
                gain = energy_left - energy(residual.samples[old.start : stop_of(old)])
                if gain < -energy_left:  # A simpler model leaves a little more, but this fit has lost its way.
                    restore(residual, new)
                    subtract(residual, old)
                    findings.disturbance[j] = 0.0
                    continue
                findings.chirps[j] = new
                findings.asked_for[j] = is_asked_for(new, residual, rules)
                invalidate_windows(scales, old.start, stop_of(old) + len(residual.taps))
                _note_subtraction(
                    residual, findings, scales, new, gain if gain > T.worth_passing_on * energy_left else 0.0
                )
                findings.disturbance[j] = 0.0
        if energy_before_round - total_energy(residual) < mean_power(
            residual
        ):  # Two fits could pass a misfit to and fro.
            for j in range(len(findings.chirps)):
                findings.disturbance[j] = 0.0
            break
    return initial_energy - total_energy(residual) > rules.threshold * mean_power(residual)


@allocating
def _put_back_pieces(residual: Residual, findings: Findings, scales: list[Scale], new: Fit) -> None:
    """Put back into the residual the short, weak chirps that lie within `new`, and drop them from the findings.

    Where two chirps cross, they pass for a short, loud one. If that one is real, it is found again after them.
    """
    for j in range(len(findings.chirps) - 2, -1, -1):
        old = findings.chirps[j]
        old_energy = energy_of(old, residual.real)
        is_within = new.start <= old.start and stop_of(old) <= stop_of(new)
        is_short = len(old.wave) < T.crossing_share * len(new.wave) and cells_swept(old) < T.crossing_cells
        if is_within and is_short and 2 * old_energy < energy_of(new, residual.real):
            # Numba's pop from within a list frees arrays twice, and its pop from the end does not.
            for k in range(j + 1, len(findings.chirps)):
                findings.chirps[k - 1] = findings.chirps[k]
            findings.chirps.pop()
            findings.leftover.pop(j)
            findings.asked_for.pop(j)
            findings.disturbance.pop(j)
            restore(residual, old)
            _note_subtraction(residual, findings, scales, old, old_energy / T.crosstalk)


@allocating
def add_chirp(
    residual: Residual, findings: Findings, scales: list[Scale], chirp: Fit, explained: float, rules: Rules
) -> None:
    """Add a chirp that has just been subtracted, and took out the energy `explained`, to the findings."""
    is_a_leftover = False
    count_above = 0
    energy_above = 0.0
    for old in findings.chirps:
        is_a_leftover = is_a_leftover or is_leftover(chirp, old, residual.real)
        if lies_under(chirp, old):
            count_above += 1
            energy_above += energy_of(old, residual.real)
    is_a_leftover = is_a_leftover or (count_above > 1 and energy_of(chirp, residual.real) < T.tangled * energy_above)
    _note_subtraction(residual, findings, scales, chirp, explained)
    findings.chirps.append(chirp)
    findings.leftover.append(is_a_leftover)
    findings.asked_for.append(is_asked_for(chirp, residual, rules))
    findings.disturbance.append(0.0)
    _put_back_pieces(residual, findings, scales, chirp)


@allocating
def most_chirps(n: int, rules: Rules) -> int:
    """Return the most chirps that `has_enough` lets a search take out, reported or not.

    Each uses up three of the `n` samples.
    """
    return min(2 * rules.max_chirps + rules.most_unreported, n // 3)


@allocating
def has_enough(findings: Findings, rules: Rules) -> bool:
    """Tell whether the search has `max_chirps` chirps to report, or too many that it does not report."""
    reported = 0
    for j in range(len(findings.chirps)):
        if findings.asked_for[j] and not findings.leftover[j]:
            reported += 1
    return reported >= rules.max_chirps or len(findings.chirps) - reported > rules.most_unreported + reported


@allocating
def may_be_crosstalk(residual: Residual, seed: Seed, findings: Findings) -> bool:
    """Tell whether a seed may be only the misfit of a disturbed chirp that it overlaps."""
    for j, chirp in enumerate(findings.chirps):
        overlaps = chirp.start < seed.stop and seed.start < stop_of(chirp)
        if overlaps and findings.disturbance[j] > max(seed.energy, mean_power(residual)):
            return True
    return False
