"""Which guess is fitted next: one of the whole signal's, or a window's."""

import math

from frft_dask.chirps.signals.glrt import Rules
from frft_dask.chirps.signals.growth import grown
from frft_dask.chirps.signals.model import Seed, moved, no_seed, wrapped
from frft_dask.chirps.signals.noise import correlation
from frft_dask.chirps.signals.residual import Residual, mean_power, total_energy
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.signals.windows import Scale, is_untouched, list_others_like, loudest
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_GROWN_IF_EXHAUSTIVE = 4
# A pulse that fits so many times into its signal may be one of many.
_ONE_OF_MANY = 16


@allocating
def _top(seeds: list[Seed]) -> tuple[int, float]:
    top, highest = 0, 0.0
    for j in range(len(seeds)):
        if seeds[j].energy > highest:
            top, highest = j, seeds[j].energy
    return top, highest


@allocating
def least_energy(residual: Residual, fraction: float, rules: Rules) -> float:
    """The energy that has this fraction of the threshold. In a short signal, a fifth of all its energy will do."""
    return min(fraction * rules.threshold * mean_power(residual) * (1 + residual.real), total_energy(residual) / 5)


@allocating
def _strongest_listed(residual: Residual, seeds: list[Seed], rules: Rules) -> Seed:
    """The best of the whole signal's guesses, grown. One that was made before a subtraction may have faded since."""
    best, tries = no_seed(), _GROWN_IF_EXHAUSTIVE if rules.exhaustive else 1
    for _ in range(len(seeds)):
        top, promised = _top(seeds)
        if not tries or promised <= max(least_energy(residual, T.hopeless_guess, rules), best.energy / 2):
            break
        seed = grown(residual, seeds.pop(top))
        tries -= seed.energy > promised / 2
        best = seed if seed.energy > max(best.energy, promised / 2) else best
    return best


@allocating
def next_guess(
    residual: Residual, seeds: list[Seed], waiting: list[Seed], scales: list[Scale], workspace: Array, rules: Rules
) -> Seed:
    """`seeds` are the whole signal's guesses. `waiting` holds windows that were nearly as loud as a short pulse's.

    Those come first, because comparing all the windows again for each of many pulses would cost their number squared.
    """
    for _ in range(len(waiting)):
        window = waiting.pop(_top(waiting)[0])
        if is_untouched(window, scales):
            return grown(residual, window)
    long = _strongest_listed(residual, seeds, rules) if _top(seeds)[1] > total_energy(residual) / 10 else no_seed()
    if long.energy > total_energy(residual) / 2:  # Then nothing can be stronger.
        return long
    window, train, _ = loudest(residual, scales, workspace)
    if long.energy == 0 and _top(seeds)[1] > train / 4:
        long = _strongest_listed(residual, seeds, rules)
    if window.energy == 0 or max(train, window.energy) < long.energy / 2:
        return long
    short = grown(residual, window)
    # A long chirp shows in its windows too, and so seems like a train of about its own energy.
    if max(short.energy, train / 1.5) <= long.energy:
        return long
    if _ONE_OF_MANY * (short.stop - short.start) < len(residual.samples):
        list_others_like(window, len(residual.samples), scales, waiting)
    return short


@allocating
def is_hopeless(residual: Residual, seed: Seed, rules: Rules) -> bool:
    is_long = seed.stop - seed.start > len(residual.raw) / 2
    return seed.energy == 0 or (is_long and seed.energy < least_energy(residual, T.hopeless_fit, rules))


@allocating
def is_drift(residual: Residual, seed: Seed, rules: Rules) -> bool:
    """One slow swell among many. Whitening deals with those, for less than a fit costs."""
    length, total = seed.stop - seed.start, total_energy(residual)
    if seed.energy > T.one_swell_among_others * total:
        return False
    likeness = correlation(residual.samples, 1).real / total
    middle = moved(seed.line, (seed.start + seed.stop) / 2)
    highest = abs(wrapped(middle.frequency)) + abs(middle.rate) * length / 2
    # It must stand out once each sample has been predicted from the last, which leaves this fraction of it, and of all.
    left_of_it, left_of_all = (
        1 + likeness**2 - 2 * likeness * math.cos(2 * math.pi * min(highest, 0.5)),
        1 - likeness**2,
    )
    is_lost = seed.energy * left_of_it < least_energy(residual, left_of_all, rules)
    return likeness > T.slow and (is_lost or highest * length < 1)


@allocating
def is_the_offset(seed: Seed, n: int) -> bool:
    length = seed.stop - seed.start
    return length > n / 2 and abs(wrapped(seed.line.frequency)) * length < 0.5 and abs(seed.line.rate) * length**2 < 2


@allocating
def has_guesses_left(
    residual: Residual, seeds: list[Seed], scales: list[Scale], workspace: Array, rules: Rules
) -> bool:
    """One of `seeds` that holds a good fraction of the energy, or windows that explain much of it."""
    total = total_energy(residual)
    return (
        _top(seeds)[1] >= max(least_energy(residual, 2.0, rules), total / 20)
        or loudest(residual, scales, workspace)[2] >= total / 3
    )
