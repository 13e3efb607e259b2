"""Choose the seed that is fitted next: one from the whole signal, or one from a short window."""

import math

from frft_dask.chirps.signals.glrt import Rules
from frft_dask.chirps.signals.growth import grow_seed
from frft_dask.chirps.signals.model import Seed, no_seed, recentre, sidebands, wrapped
from frft_dask.chirps.signals.noise import correlation
from frft_dask.chirps.signals.residual import Residual, mean_power, total_energy
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.signals.windows import Scale, is_untouched, list_similar_windows, loudest_window
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_GROWN_IF_EXHAUSTIVE = 4
# A pulse that fits so many times into its signal may be one of many.
_ONE_OF_MANY = 16


@allocating
def _strongest(seeds: list[Seed]) -> tuple[int, float]:
    """Return the index and the energy of the strongest seed, or two zeros if there is none."""
    top, highest = 0, 0.0
    for j in range(len(seeds)):
        if seeds[j].energy > highest:
            top = j
            highest = seeds[j].energy
    return top, highest


@allocating
def _highest_energy(seeds: list[Seed]) -> float:
    _, energy = _strongest(seeds)
    return energy


@allocating
def least_energy(residual: Residual, fraction: float, rules: Rules) -> float:
    """Return the energy at `fraction` of the detection threshold.

    In a short signal, a fifth of all its energy will do.
    """
    return min(fraction * rules.threshold * mean_power(residual) * sidebands(residual.real), total_energy(residual) / 5)


@allocating
def _strongest_listed(residual: Residual, seeds: list[Seed], rules: Rules) -> Seed:
    """Grow the best of the whole signal's seeds, and return it.

    Those that are tried leave the list. A seed that was made before a subtraction may have faded since, and does not
    count as a try.
    """
    best = no_seed()
    tries = _GROWN_IF_EXHAUSTIVE if rules.exhaustive else 1
    for _ in range(len(seeds)):
        top, promised = _strongest(seeds)
        if not tries or promised <= max(least_energy(residual, T.hopeless_guess, rules), best.energy / 2):
            break
        seed = grow_seed(residual, seeds.pop(top))
        if seed.energy > promised / 2:
            tries -= 1
        if seed.energy > max(best.energy, promised / 2):
            best = seed
    return best


@allocating
def next_seed(
    residual: Residual, seeds: list[Seed], waiting: list[Seed], scales: list[Scale], workspace: Array, rules: Rules
) -> Seed:
    """Return the next seed to fit, grown to its chirp's length. Its energy is 0 if there is none.

    `seeds` come from the whole signal. `waiting` holds windows that were nearly as loud as a short pulse's. Those come
    first, because comparing all the windows again for each of many pulses would cost their number squared.
    """
    for _ in range(len(waiting)):
        strongest, _ = _strongest(waiting)
        window = waiting.pop(strongest)
        if is_untouched(window, scales):
            return grow_seed(residual, window)
    long_seed = (
        _strongest_listed(residual, seeds, rules) if _highest_energy(seeds) > total_energy(residual) / 10 else no_seed()
    )
    if long_seed.energy > total_energy(residual) / 2:  # Then nothing can be stronger.
        return long_seed
    window, train_energy, _ = loudest_window(residual, scales, workspace)
    if long_seed.energy == 0 and _highest_energy(seeds) > train_energy / 4:
        long_seed = _strongest_listed(residual, seeds, rules)
    if window.energy == 0 or max(train_energy, window.energy) < long_seed.energy / 2:
        return long_seed
    short_seed = grow_seed(residual, window)
    # A long chirp shows in its windows too, and so seems like a train of about its own energy.
    if max(short_seed.energy, train_energy / 1.5) <= long_seed.energy:
        return long_seed
    if _ONE_OF_MANY * (short_seed.stop - short_seed.start) < len(residual.samples):
        list_similar_windows(window, len(residual.samples), scales, waiting)
    return short_seed


@allocating
def is_hopeless(residual: Residual, seed: Seed, rules: Rules) -> bool:
    """Tell whether a seed is empty, or is long and too weak to pass the test once it is fitted."""
    is_long = seed.stop - seed.start > len(residual.raw) / 2
    return seed.energy == 0 or (is_long and seed.energy < least_energy(residual, T.hopeless_fit, rules))


@allocating
def is_drift(residual: Residual, seed: Seed, rules: Rules) -> bool:
    """Tell whether a seed is one slow swell among many. Whitening deals with those, for less than a fit costs."""
    length = seed.stop - seed.start
    total = total_energy(residual)
    if seed.energy > T.one_swell_among_others * total:
        return False
    lag_one_correlation = correlation(residual.samples, 1).real / total
    middle = recentre(seed.line, (seed.start + seed.stop) / 2)
    highest_frequency = abs(wrapped(middle.frequency)) + abs(middle.rate) * length / 2
    # It must stand out once each sample has been predicted from the last. That leaves these fractions of the energy.
    left_of_seed = (
        1 + lag_one_correlation**2 - 2 * lag_one_correlation * math.cos(2 * math.pi * min(highest_frequency, 0.5))
    )
    left_of_all = 1 - lag_one_correlation**2
    is_lost = seed.energy * left_of_seed < least_energy(residual, left_of_all, rules)
    return lag_one_correlation > T.slow and (is_lost or highest_frequency * length < 1)


@allocating
def is_the_offset(seed: Seed, n: int) -> bool:
    """Tell whether a seed is long, and so near 0 Hz throughout that it may be the signal's mean."""
    length = seed.stop - seed.start
    return length > n / 2 and abs(wrapped(seed.line.frequency)) * length < 0.5 and abs(seed.line.rate) * length**2 < 2


@allocating
def has_seeds_left(residual: Residual, seeds: list[Seed], scales: list[Scale], workspace: Array, rules: Rules) -> bool:
    """Tell whether one of `seeds` holds a good fraction of the energy, or windows explain much of it."""
    total = total_energy(residual)
    if _highest_energy(seeds) >= max(least_energy(residual, 2.0, rules), total / 20):
        return True
    _, _, explained_by_windows = loudest_window(residual, scales, workspace)
    return explained_by_windows >= total / 3
