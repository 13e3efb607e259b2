"""The chirps that have been taken out of a signal, and how their fits are kept up to date."""

from typing import NamedTuple

from frft_dask.chirps.signals.envelope import Envelope
from frft_dask.chirps.signals.glrt import Rules, cells_swept, is_asked_for, is_leftover, lies_under
from frft_dask.chirps.signals.linear_fm import fit_linear_fm
from frft_dask.chirps.signals.model import Fit, Seed, core_of, energy_of, stop_of
from frft_dask.chirps.signals.noise import energy
from frft_dask.chirps.signals.nonlinear_fm import refit_curved
from frft_dask.chirps.signals.residual import (
    Residual,
    as_fitted,
    is_whitened,
    mean_power,
    offset_of,
    remove_offset,
    restore,
    subtract,
    total_energy,
)
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.signals.windows import Scale, forget
from frft_dask.kernels.lanes import allocating

_MOST_REFITS = 30


class Findings(NamedTuple):
    """With an entry for each chirp."""

    chirps: list[Fit]
    leftover: list[bool]
    asked_for: list[bool]
    disturbance: list[float]  # About the energy by which its fit may be off, since the residual has changed.


@allocating
def note_change(found: Findings, scales: list[Scale], start: int, stop: int, amount: float) -> None:
    forget(scales, start, stop)
    for j, chirp in enumerate(found.chirps):
        if chirp.start < stop and start < stop_of(chirp):
            found.disturbance[j] += T.crosstalk * amount


@allocating
def _note(residual: Residual, found: Findings, scales: list[Scale], chirp: Fit, amount: float) -> None:
    """After a subtraction that took out the energy `amount`."""
    note_change(found, scales, chirp.start, stop_of(chirp) + len(residual.taps), amount)


@allocating
def _can_refit(residual: Residual, chirp: Fit) -> bool:
    """One that whitening brought out would be lost without it, unless it has come to stand out anyway."""
    if is_whitened(residual) or not chirp.whitened:
        return True
    return energy_of(chirp, residual.real) > len(chirp.wave) * mean_power(residual)


@allocating
def _refitted(residual: Residual, chirp: Fit) -> Fit:
    if chirp.phase_terms:
        curved, bends = refit_curved(residual, chirp)
        if bends:
            return curved
        chirp = curved
    start, stop = core_of(chirp)
    return fit_linear_fm(residual, chirp.line, start, stop, Envelope(chirp.start, chirp.envelope, chirp.envelope_terms))


@allocating
def _offset_is_real(residual: Residual, found: Findings) -> bool:
    """The mean of a train of sweeps through 0 Hz is no offset: it is not there where a sweep has been taken out."""
    (mean, size), match, expected = offset_of(residual), 0.0, 0.0
    for chirp in found.chirps if size else found.chirps[:0]:
        match += (residual.raw[chirp.start : stop_of(chirp)].sum() * mean.conjugate()).real
        expected += len(chirp.wave) * abs(mean) ** 2
    return size > 0 and match >= expected / 4


@allocating
def relax(residual: Residual, found: Findings, scales: list[Scale], rules: Rules) -> bool:
    """Cyclic refit (RELAX) of the offset and each disturbed chirp, while that gains. Tells if it gained much."""
    before = total_energy(residual)
    for _ in range(_MOST_REFITS):
        if _offset_is_real(residual, found):
            note_change(found, scales, 0, len(residual.raw), remove_offset(residual))
        at_first = total_energy(residual)
        for j, old in enumerate(found.chirps):
            if residual.stop[0]:
                return False
            if found.disturbance[j] > mean_power(residual) and _can_refit(residual, old):
                view = as_fitted(residual, old)
                left = energy(residual.samples[old.start : stop_of(old)])
                restore(residual, old)
                new = _refitted(view, old)
                subtract(residual, new)
                gain = left - energy(residual.samples[old.start : stop_of(old)])
                if gain < -left:  # A simpler model leaves a little more, but this fit has lost its way.
                    restore(residual, new)
                    subtract(residual, old)
                    found.disturbance[j] = 0.0
                    continue
                found.chirps[j], found.asked_for[j] = new, is_asked_for(new, residual, rules)
                forget(scales, old.start, stop_of(old) + len(residual.taps))
                _note(residual, found, scales, new, gain if gain > T.worth_passing_on * left else 0.0)
                found.disturbance[j] = 0.0
        if at_first - total_energy(residual) < mean_power(residual):  # Two fits could pass a misfit to and fro.
            for j in range(len(found.chirps)):
                found.disturbance[j] = 0.0
            break
    return before - total_energy(residual) > rules.threshold * mean_power(residual)


@allocating
def _put_back_pieces(residual: Residual, found: Findings, scales: list[Scale], new: Fit) -> None:
    """Where two chirps cross, they pass for a short, loud one. If that is real, it is found again after them."""
    for j in range(len(found.chirps) - 2, -1, -1):
        old = found.chirps[j]
        size, is_within = energy_of(old, residual.real), new.start <= old.start and stop_of(old) <= stop_of(new)
        is_short = len(old.wave) < T.crossing_share * len(new.wave) and cells_swept(old) < T.crossing_cells
        if is_within and is_short and 2 * size < energy_of(new, residual.real):
            # Numba's pop from within a list frees arrays twice, and its pop from the end does not.
            for k in range(j + 1, len(found.chirps)):
                found.chirps[k - 1] = found.chirps[k]
            found.chirps.pop()
            found.leftover.pop(j)
            found.asked_for.pop(j)
            found.disturbance.pop(j)
            restore(residual, old)
            _note(residual, found, scales, old, size / T.crosstalk)


@allocating
def keep(residual: Residual, found: Findings, scales: list[Scale], chirp: Fit, explained: float, rules: Rules) -> None:
    leftover, above, energy_above = False, 0, 0.0
    for old in found.chirps:
        leftover = leftover or is_leftover(chirp, old, residual.real)
        if lies_under(chirp, old):
            above, energy_above = above + 1, energy_above + energy_of(old, residual.real)
    leftover = leftover or (above > 1 and energy_of(chirp, residual.real) < T.tangled * energy_above)
    _note(residual, found, scales, chirp, explained)
    found.chirps.append(chirp)
    found.leftover.append(leftover)
    found.asked_for.append(is_asked_for(chirp, residual, rules))
    found.disturbance.append(0.0)
    _put_back_pieces(residual, found, scales, chirp)


@allocating
def most_chirps(n: int, rules: Rules) -> int:
    """As many as `has_enough` lets a search take out, reported or not. Each uses up three of the `n` samples."""
    return min(2 * rules.max_chirps + rules.most_unreported, n // 3)


@allocating
def has_enough(found: Findings, rules: Rules) -> bool:
    reported = 0
    for j in range(len(found.chirps)):
        reported += found.asked_for[j] and not found.leftover[j]
    return reported >= rules.max_chirps or len(found.chirps) - reported > rules.most_unreported + reported


@allocating
def may_be_crosstalk(residual: Residual, seed: Seed, found: Findings) -> bool:
    for j, chirp in enumerate(found.chirps):
        overlaps = chirp.start < seed.stop and seed.start < stop_of(chirp)
        if overlaps and found.disturbance[j] > max(seed.energy, mean_power(residual)):
            return True
    return False
