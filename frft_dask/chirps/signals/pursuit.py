"""Finds the chirps of a batch of signals one by one: search, fit, test, subtract, refit the earlier ones."""

from dataclasses import dataclass, fields

import numpy as np

from frft_dask.chirps.options import MAX_UNREPORTED, Search, threshold
from frft_dask.chirps.signals import proposal
from frft_dask.chirps.signals.component import Component, gate
from frft_dask.chirps.signals.envelope import SHORTEST, regate, taper
from frft_dask.chirps.signals.noise import Noise
from frft_dask.chirps.signals.refine import polish, scale_to
from frft_dask.chirps.waves import energy, rounding_floor, seen, wrapped
from frft_dask.dtypes import Array, complex_dtype

# Free ends, and a noise colour that is itself estimated, each let noise reach this much higher.
_SHORTENED_MARGIN = 4.0
_WHITENED_MARGIN = 5.0
# A guess that is this far below the threshold does not reach it by being fitted.
_HOPELESS = 10.0
_BEYOND_DOUBT = 6.0
_DRIFT_CYCLES = 6.0
_DRIFT_FREQUENCY = 0.1
_MAX_ROUNDS = 8


@dataclass
class Found:
    """A chirp in each of the signals `rows`. Only the `reported` are asked for; the `removed` go with them."""

    rows: Array
    chirp: Component
    reported: Array
    removed: Array


def _level(search: Search, n: int, real: bool) -> float:
    low, high = search.span()
    least, most = proposal.reach(search, n)
    span = min((high - low) * n, most - least)
    # The phase's spread over frequency and over rate, times the range of each.
    cells = 1.81 * n * (0.234 * n * span + 1) / (1 + real)
    return threshold(cells, search.false_alarm)


def _settle(chirp: Component, residual: Array, rows: Array, noise: Noise | None = None) -> Array:
    """Fit the ends and the rest in turn, with a flat envelope. Returns the rows that seem uneven."""
    uneven = np.zeros(len(residual), bool)
    for _ in range(_MAX_ROUNDS):
        plain = ~chirp.whitened[rows]
        polish(chirp, residual, rows[plain])
        polish(chirp, residual, rows[~plain], noise)
        if not len(rows):
            break
        uneven[rows] = False
        rows, flagged = regate(chirp, residual, rows, noise)
        uneven[flagged] = True
    return np.flatnonzero(uneven)


def _shape(chirp: Component, residual: Array, rows: Array) -> None:
    """Fit a smooth envelope and the rest in turn."""
    rows = rows[~chirp.whitened[rows]]
    for _ in range(3):
        if len(rows):
            before = energy(residual[rows])
            polish(chirp, residual, taper(chirp, residual, rows))
            rows = rows[energy(residual[rows]) < 0.9 * before]


def _refit(chirp: Component, residual: Array, noise: Noise, rows: Array) -> None:
    white = noise.order[rows] == 0
    uneven = _settle(chirp, residual, rows[~white], noise), _settle(chirp, residual, rows[white], None)
    _shape(chirp, residual, np.concatenate(uneven))


def _evidence(chirp: Component, before: Array, after: Array, colour: Array | float, least: Array | float) -> Array:
    """The log-likelihood ratio of each chirp against noise, judged by the noise within its own span.

    So neither a click, nor a burst of noise, nor the silence around them passes for a chirp.
    """
    n, real = before.shape[1], before.dtype.kind != "c"
    explained = np.maximum(energy(before) - energy(after), 0)
    inside = after if (chirp.length == n).all() else after * gate(chirp.start, chirp.stop, n, after.dtype)
    left = np.maximum(energy(inside), least * chirp.length) + n * chirp.length * rounding_floor(after)
    evidence = (chirp.length / (1 + real) - 3) * np.log1p(explained / (left * colour))
    return evidence - _SHORTENED_MARGIN * (chirp.length < n) - 2 * chirp.terms


def _survives_whitening(chirp: Component, before: Array, after: Array, level: float) -> Array:
    """A swell of narrow-band noise looks like a slow chirp, until the noise is whitened."""
    noise = Noise.of(after)
    evidence = _evidence(chirp, noise.whiten(before), noise.whiten(after), 1, noise.power)
    return (evidence > level + _WHITENED_MARGIN) & ~_drifts(chirp)


def _drifts(chirp: Component) -> Array:
    """No model of the noise resolves its lowest few frequencies, so what stays among them may be drift."""
    highest = np.abs(wrapped(chirp.frequency + chirp.rate * chirp.lead)) + np.abs(chirp.rate) * chirp.length / 2
    return highest < np.minimum(_DRIFT_CYCLES / chirp.length, _DRIFT_FREQUENCY)


def _attempt(signals: Array, search: Search, colour: Noise | None) -> tuple[Array, Component, Array]:
    """The rows that hold a chirp, the chirps, and what is left of them. With `colour`, whiten first."""
    n, real = signals.shape[1], signals.dtype.kind != "c"
    level = _level(search, n, real)
    view = signals if colour is None else colour.whiten(signals, zero_phase=True)
    size = np.sqrt(energy(view) / n).clip(1e-30)
    guess = proposal.propose(proposal.analytic(view * (1 / size[:, None]).astype(view.real.dtype)), search)
    share = (guess.score / n * (1 + real)).clip(0, 1 - 1e-9)
    rows = np.flatnonzero((-n / (1 + real) * np.log1p(-share) > level - _HOPELESS) | (share > 0.2))
    guess = proposal.Guess(*(getattr(guess, field.name)[rows] for field in fields(guess)))
    chirp = Component.from_guess(guess, n, complex_dtype(signals.dtype))
    before, after, every = signals[rows], view[rows], np.arange(len(rows))
    if not len(rows):
        return rows, chirp, after
    scale_to(chirp, after)
    uneven = _settle(chirp, after, every)
    if colour is not None:
        chirp.whitened[:] = True
        after = before - seen(chirp.wave, before)
        _settle(chirp, after, every, colour[rows])
    noise = Noise.of(after)
    evidence = _evidence(chirp, before, after, noise.colour(chirp.wave), 0)
    passed = chirp.whitened | (evidence > level)
    again = passed & (noise.order > 0)
    _refit(chirp, after, noise, np.flatnonzero(again))
    _shape(chirp, after, uneven[passed[uneven] & ~again[uneven]])
    certain = evidence > _BEYOND_DOUBT * level * np.where(_drifts(chirp), 5, 1)
    if len(doubt := np.flatnonzero(chirp.whitened | again & ~certain)):
        passed[doubt] = _survives_whitening(chirp[doubt], before[doubt], after[doubt], level)
    return rows[passed], chirp[np.flatnonzero(passed)], after[passed]


def _next(residual: Array, rows: Array, search: Search) -> tuple[Array, Component]:
    """Subtract one more chirp from those of `rows` that hold one."""
    passed, chirp, after = _attempt(residual[rows], search, None)
    found, failed = rows[passed], np.delete(rows, passed)
    residual[found] = after
    noise = Noise.of(residual[failed])
    if len(coloured := noise.coloured):
        passed, more, after = _attempt(residual[failed[coloured]], search, noise[coloured])
        residual[failed[coloured[passed]]] = after
        found = np.concatenate([found, failed[coloured[passed]]])
        parts = (np.concatenate([getattr(each, field.name) for each in (chirp, more)]) for field in fields(chirp))
        chirp = Component(*parts)
    return found, chirp


def _backfit(found: list[Found], residual: Array, rows: Array) -> None:
    """Refit each chirp of `rows` with the others subtracted, until that gains nothing."""
    n = residual.shape[1]
    for _ in range(_MAX_ROUNDS):
        if not len(rows):
            return
        before = energy(residual[rows])
        for each in found:
            if len(at := np.flatnonzero(np.isin(each.rows, rows))):
                chirp, left = each.chirp[at], residual[each.rows[at]]
                noise = Noise.of(left)
                chirp.whitened &= noise.order > 0
                _refit(chirp, left, noise, np.arange(len(at)))
                each.chirp[at], residual[each.rows[at]] = chirp, left
        after = energy(residual[rows])
        rows = rows[before - after > 2 * (after / n + rounding_floor(residual))]


def _shadows(new: Component, old: Component, real: bool) -> Array:
    """Whether `new` is only what the model of `old` left over: much weaker, and on the same track."""
    n = new.wave.shape[1]
    ends = np.stack([new.start, new.stop]) - n / 2
    cell = 1 / np.minimum(new.length, old.length)
    width = (
        2.5 * cell + old.terms / (2 * old.length) + 0.05 * np.abs(old.rate) * old.length * (new.length < old.length / 2)
    )
    on_track = np.zeros(len(cell), bool)
    for sign in (1, -1)[: 1 + real]:
        gap = wrapped(sign * (new.frequency + new.rate * ends) - old.frequency - old.rate * ends)
        parallel = np.abs(sign * new.rate - old.rate) * new.length < 2 * width
        on_track |= parallel & (np.abs(gap) < width).all(axis=0)
    touching = (new.start < old.stop + old.length / 4) & (new.stop > old.start - old.length / 4)
    ratio = energy(new.wave) / np.maximum(energy(old.wave), 1e-300)
    return touching & (on_track & (ratio < 0.1) | (old.terms > 0) & (ratio < 1e-7))


def signed_rate(chirp: Component, real: bool) -> Array:
    """A real chirp is described by the one of its two halves whose frequency is positive."""
    return np.where(real & (wrapped(chirp.frequency + chirp.rate * chirp.lead) < 0), -chirp.rate, chirp.rate)


def _classify(found: list[Found], residual: Array, search: Search) -> Array:
    """Decide which chirps were asked for. Returns their number in each signal."""
    real = residual.dtype.kind != "c"
    power = energy(residual) / residual.shape[1] + rounding_floor(residual)
    count = np.zeros(len(residual), int)
    for j, each in enumerate(found):
        rate, snr = signed_rate(each.chirp, real), energy(each.chirp.wave) / power[each.rows] / (1 + 3 * real)
        wanted = search.within(rate) & search.steep(rate, each.chirp.length, snr)
        each.reported = wanted & (count[each.rows] < search.max_chirps)
        each.removed = each.reported.copy()
        for earlier in found[:j]:
            _, new, old = np.intersect1d(each.rows, earlier.rows, return_indices=True)
            shadow = _shadows(each.chirp[new], earlier.chirp[old], real)
            each.reported[new[shadow]], each.removed[new[shadow]] = False, earlier.removed[old[shadow]]
        count[each.rows] += each.reported
    return count


def pursue(residual: Array, search: Search) -> list[Found]:
    """Find the chirps in the rows of `residual`, which are scaled to a peak of 1, and subtract them."""
    found: list[Found] = []
    n = residual.shape[1]
    residual -= residual.mean(axis=1, keepdims=True)
    rows, count = np.arange(len(residual) if n >= SHORTEST else 0), np.zeros(len(residual), int)
    while True:
        rows = rows[(count[rows] < search.max_chirps) & (len(found) - count[rows] <= MAX_UNREPORTED)]
        rows = rows[energy(residual[rows]) > n * rounding_floor(residual)]
        if not len(rows):
            return found
        rows, chirp = _next(residual, rows, search)
        if not len(rows):
            return found
        found.append(Found(rows, chirp, *np.zeros((2, len(rows)), bool)))
        if len(found) > 1:
            _backfit(found, residual, rows)
        count = _classify(found, residual, search)
