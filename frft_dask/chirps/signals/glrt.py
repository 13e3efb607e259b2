"""Test a fitted chirp against noise (the GLRT), and tell whether it is only a leftover and whether it was asked for."""

import math
from typing import NamedTuple

from frft_dask.chirps.signals.model import Fit, core_of, energy_of, frequency_at, recentre, sidebands, stop_of, wrapped
from frft_dask.chirps.signals.noise import colour, correlation, density_along, energy, whitener
from frft_dask.chirps.signals.residual import Residual, count_present, mean_power
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

TRACK_POINTS = 17  # As in `tracks`, which the cache of machine code does not watch.
# A flat chirp takes this many complex degrees of freedom: amplitude and phase, frequency and rate, and its ends.
_FLAT_FREEDOM = 3.0
_NEAR = 32  # A burst would show within this many samples on either side of a chirp.
_FAR = 1024  # The noise's colour is estimated from this many.
_SPREAD_POINTS = 64


class Rules(NamedTuple):
    """The rules are the options of a search, in samples and in a form that compiled code can read."""

    threshold: float  # The log-likelihood that noise passes with the chance `false_alarm`.
    lowest_rate: float
    highest_rate: float
    min_rate: float  # A negative value admits any rate that can be told from a tone's.
    max_chirps: int
    most_unreported: int
    curved: bool
    exhaustive: bool
    is_white: bool


@allocating
def _drift_factor(chirp: Fit, n: int) -> float:
    """Return the factor by which a model of the noise may be too low on the chirp's track.

    No model resolves the lowest few cycles.
    """
    middle = recentre(chirp.line, (chirp.start + stop_of(chirp) - 1) / 2)
    highest = abs(wrapped(middle.frequency)) + abs(middle.rate) * len(chirp.wave) / 2
    cycles = max(highest * max(len(chirp.wave), n / 2), 1e-30)
    return 1 + (T.drift_cycles / cycles) ** 2 if highest < T.drift_frequency else 1.0


@allocating
def _effective_length(chirp: Fit) -> float:
    """Return a chirp's length, or less if its energy lies in a few samples.

    Kurtosis gives a Hann pulse half its length, so that figure is doubled.
    """
    squares, fourths = 0.0, 1e-300
    for k in range(len(chirp.envelope)):
        squares += chirp.envelope[k] ** 2
        fourths += chirp.envelope[k] ** 4
    return min(len(chirp.wave), 2 * squares**2 / fourths)


@allocating
def cells_swept(chirp: Fit) -> float:
    """Return the resolution cells that a flat, straight chirp with the same spread of frequencies would sweep."""
    total, mean, square = 1e-300, 0.0, 0.0
    for k in range(0, len(chirp.wave), max(1, len(chirp.wave) // _SPREAD_POINTS)):
        weight = chirp.envelope[k] ** 2
        frequency = frequency_at(chirp, float(chirp.start + k)) - chirp.line.frequency
        total += weight
        mean += weight * frequency
        square += weight * frequency**2
    return math.sqrt(12 * max(0.0, square / total - (mean / total) ** 2)) * len(chirp.wave)


@allocating
def _is_white(samples: Array) -> bool:
    return max(abs(correlation(samples, 1)), abs(correlation(samples, 2))) < T.white * energy(samples)


@allocating
def _around(residual: Residual, samples: Array, chirp: Fit, margin: int) -> tuple[Array, int]:
    """Return the samples of a chirp's span with `margin` on either side, and how many of them are present.

    The count is at least 1, so that it can be divided by.
    """
    start, stop = max(0, chirp.start - margin), min(len(samples), stop_of(chirp) + margin)
    return samples[start:stop], max(1, count_present(residual.hidden, start, stop))


@allocating
def _colour_around(residual: Residual, chirp: Fit, far: Array) -> tuple[Array, float, float]:
    """Estimate the noise's colour from `far`, the samples around a chirp.

    Return the whitening filter, the noise's density on the chirp's track, and the degrees of freedom of that density.

    A fit leaves a hole in the noise within its span, for which `colour` allows generously. Beside it there is none.
    """
    taps = whitener(far, residual.real, residual.floor)
    length = len(chirp.wave)
    if len(taps) == 1 or len(far) < (1 + T.ample_beside) * length:
        return taps, colour(taps, chirp, len(far), False), math.inf
    beside = far.copy()
    start_in_far = min(chirp.start, max(_FAR, length))
    beside[start_in_far:][:length].fill(0)
    taps_beside = whitener(beside, residual.real, residual.floor)
    density = density_along(taps_beside, chirp, 0.0, False) if len(taps_beside) > 1 else math.inf
    generous = colour(taps, chirp, len(far), False)
    if generous <= density:
        return taps, generous, math.inf
    # A model of order p knows the spectrum with a relative variance of 2 p / n (Berk 1974).
    return taps, density, (len(far) - length) / (2 * len(taps_beside))


@allocating
def likelihood_ratio(residual: Residual, chirp: Fit, explained: float) -> tuple[float, bool]:
    """Return a subtracted chirp's log-likelihood ratio against noise, and whether that noise is coloured.

    With K complex degrees of freedom of noise left, it is ``K log(1 + explained / left)``. They are counted within
    the chirp's own span, so that neither a click nor a burst passes; and within its own band: noise that is c times
    denser there than on average fills 1/c of the spectrum, and has only that fraction of them.
    """
    n = len(residual.samples)
    length = len(chirp.wave)
    terms = chirp.envelope_terms + chirp.phase_terms
    fraction = 1 / sidebands(residual.real)
    rounding = n * length * residual.floor
    span, present = _around(residual, residual.samples, chirp, 0)
    near, present_near = _around(residual, residual.samples, chirp, max(_NEAR, length))
    far, present_far = _around(residual, residual.samples, chirp, max(_FAR, length))
    taps, density, density_freedom = _colour_around(residual, chirp, far)
    density = max(1.0, density)
    explained = max(explained, 0.0)
    energy_within = energy(span) + rounding
    energy_far = energy(far) + rounding
    freedom = _FLAT_FREEDOM + terms / 2
    gain = math.log1p(explained / energy_within)
    # As far as the colour was measured on what the fit left, the fit's freedom is missing from it already.
    freedom_used = freedom * max(1 / density, 1 - energy_within / energy_far)
    effective_length = max(0.0, _effective_length(chirp) - (length - present)) * fraction
    ratio = (effective_length / density - freedom_used) * gain
    # Where the noise is steady, all of it serves to estimate its power.
    power = energy_far / present_far
    power_within = energy_within / present
    power_near = energy(near) / present_near
    if max(power_within, power_near / 2) < T.steady * power and effective_length > present * fraction / 2:
        noise_freedom = min(present_far * fraction / density, density_freedom)
        noise_energy = max(power, power_within, power_near) * density / fraction * noise_freedom
        ratio = max(ratio, (noise_freedom - freedom_used) * math.log1p(explained / noise_energy))
    # The colour may be that of other chirps like it. It then predicts the samples far worse than the fit does.
    if len(taps) > 1 and cells_swept(chirp) > T.plainly_sweeps and _is_white(span):
        unpredictable = power / abs(taps[0]) ** 2
        ratio = max(ratio, effective_length * math.log(unpredictable / power_within) - freedom * gain)
    ends_penalty = T.free_ends if length < n else 0.0
    whitening_penalty = T.whitened if chirp.whitened else 0.0
    ratio -= ends_penalty + T.each_term * terms + whitening_penalty
    ratio += math.log(density)  # Noise in a part of the band has fewer places in which to look like a chirp.
    is_coloured = len(taps) > 1
    may_be_drift = (is_coloured or chirp.whitened) and energy_far > T.beyond_drift * explained
    if may_be_drift:
        ratio /= _drift_factor(chirp, len(far))
    return ratio, is_coloured


@allocating
def is_one_call(chirp: Fit) -> bool:
    """Tell whether a curved fit looks like one call, which swells only once and has more cycles than terms.

    Splines with enough terms would fit any narrow noise.
    """
    highest = chirp.envelope[0]
    travelled = abs(chirp.envelope[0]) + abs(chirp.envelope[-1])
    cycles = 0.0
    for k in range(1, len(chirp.envelope)):
        highest = max(highest, chirp.envelope[k])
        travelled += abs(chirp.envelope[k] - chirp.envelope[k - 1])
        cycles += abs(wrapped(chirp.phases[k] - chirp.phases[k - 1]))
    return travelled < T.one_swell * highest and cycles > chirp.phase_terms


@allocating
def ratio_before_whitening(residual: Residual, chirp: Fit) -> float:
    """Return a chirp's log-likelihood ratio in the signal as it was before whitening.

    A whitener magnifies a gate's edges where the noise has empty bands, and those would pass for white noise.
    """
    far, _ = _around(residual, residual.raw, chirp, max(_FAR, len(chirp.wave)))
    density = colour(whitener(far, residual.real, residual.floor), chirp, len(far), True)
    freedom = len(far) / sidebands(residual.real) / max(1.0, density)
    noise = (energy(far) / len(far) + residual.floor) * density * sidebands(residual.real)
    return freedom * math.log1p(energy_of(chirp, residual.real) / (freedom * noise)) - T.free_ends - T.whitened


@allocating
def is_leftover(new: Fit, old: Fit, real: bool) -> bool:
    """Tell whether `new` is only what the model of `old` missed."""
    margin = len(old.wave) // 4
    if new.start > stop_of(old) + margin or stop_of(new) < old.start - margin:
        return False
    ratio = energy_of(new, real) / (energy_of(old, real) + 1e-300)
    if old.envelope_terms and ratio < T.beyond_precision:
        return True
    start, stop = core_of(new)
    old_start, old_stop = core_of(old)
    width = T.same_track / min(stop - start, old_stop - old_start)
    for time in (float(start), (start + stop) / 2, float(stop)):
        frequency = frequency_at(new, time)
        old_frequency = frequency_at(old, time)
        apart = abs(wrapped(frequency - old_frequency))
        if real:
            apart = min(apart, abs(wrapped(frequency + old_frequency)))
        if apart > width:
            return False
    return ratio < T.much_weaker


@allocating
def lies_under(new: Fit, old: Fit) -> bool:
    """Tell whether `new` is a short piece, so close to the tapered `old` that the spline of `old` could have drawn it.

    Where two such chirps cross, each spline takes in some of the other, and leaves pieces like this. An echo is longer.
    """
    start, stop = core_of(new)
    old_start, old_stop = core_of(old)
    middle = (start + stop) / 2
    is_piece = old.start <= middle < stop_of(old) and stop - start < T.piece * (old_stop - old_start)
    apart = abs(wrapped(frequency_at(new, middle) - frequency_at(old, middle)))
    if not is_piece or not old.envelope_terms:
        return False
    return apart < old.envelope_terms / len(old.wave) + 1 / (stop - start)


@allocating
def best_line(chirp: Fit, start: int, stop: int) -> tuple[float, float, float]:
    """Fit a line to a chirp's track. Return its frequency at the middle, its rate, and the range of the track."""
    middle = (start + stop - 1) / 2
    if not chirp.phase_terms:
        return frequency_at(chirp, middle), chirp.line.rate, abs(chirp.line.rate) * (stop - start)
    mean = 0.0
    slope = 0.0
    spread = 0.0
    lowest = math.inf
    highest = -math.inf
    for j in range(TRACK_POINTS):
        t = (j / (TRACK_POINTS - 1) - 0.5) * (stop - start)
        frequency = frequency_at(chirp, middle + t)
        mean += frequency / TRACK_POINTS
        slope += frequency * t
        spread += t * t
        lowest, highest = min(lowest, frequency), max(highest, frequency)
    return mean, slope / spread, highest - lowest


@allocating
def is_asked_for(chirp: Fit, residual: Residual, rules: Rules) -> bool:
    """Tell whether a chirp's rate lies within `rates` and passes `min_rate`, allowing for the error of its fit."""
    start, stop = core_of(chirp)
    frequency, rate, sweep = best_line(chirp, start, stop)
    # A real chirp is described by the one of its two halves whose frequency is positive.
    if residual.real and wrapped(frequency) < 0:
        rate = -rate
    snr = max(1.0, energy_of(chirp, residual.real) / mean_power(residual) / sidebands(residual.real))
    # `cell` is the rate that sweeps one resolution cell, and `error` the rate's standard error by the Cramer-Rao bound.
    cell = 1 / (stop - start) ** 2
    error = math.sqrt(90 / snr) / math.pi * cell
    # Noise must not carry a chirp out of a narrow range; nor must a known rate be known better than it resolves.
    slack = max(4 * error, 4 * cell - (rules.highest_rate - rules.lowest_rate))
    if not rules.lowest_rate - slack <= rate <= rules.highest_rate + slack:
        return False
    if rules.min_rate >= 0:
        return abs(rate) >= rules.min_rate
    return sweep / (stop - start) >= max(2 * cell, 5 * error)
