"""Whether a fitted chirp is more than noise, whether it is only another's leftover, and whether it was asked for."""

import math
from typing import NamedTuple

from frft_dask.chirps.signals.chirp_model import Fit, core_of, energy_of, frequency_at, moved, stop_of, wrapped
from frft_dask.chirps.signals.noise import colour, correlation, density_along, energy, whitener
from frft_dask.chirps.signals.residual import Residual, count_present, mean_power
from frft_dask.dtypes import Array
from frft_dask.kernels.lanes import allocating

TRACK_POINTS = 17
# In log-likelihood, how much higher noise reaches with free ends, with each term of a spline, and when it has been
# whitened by a model that was itself estimated. Set so that the noises of the tests stay within `false_alarm`.
_FREE_ENDS, _EACH_TERM, _WHITENED = 4.0, 1.0, 3.0
# The complex degrees of freedom that a flat chirp takes: amplitude and phase, frequency and rate, and its ends.
_FLAT_FREEDOM = 3.0
# In samples on either side of a chirp: where a burst would show, and what tells the noise's colour.
_NEAR, _FAR = 32, 1024
# Noise counts as steady while it is at most this much louder within a chirp's span, and near it, than farther away.
# What lies near may be the chirp's own ends, which a straight line leaves out.
_STEADY_WITHIN, _STEADY_NEAR = 2.0, 4.0
# The colour is taken from beside a chirp alone where that is this many times as long.
_AMPLE_BESIDE = 3
# Noise is white enough while neighbouring samples correlate by less than this.
_WHITE = 0.4
_PLAINLY_SWEEPS = 3.0  # In resolution cells. Narrow noise that a chirp fits sweeps fewer.
_SPREAD_POINTS = 64
_ONE_SWELL = 2.3  # Up and down once is twice the height.
# No model of the noise resolves its lowest few frequencies, so a chirp that stays among them may be drift.
_DRIFT_CYCLES, _DRIFT_FREQUENCY, _DRIFT_DOUBT = 6.0, 0.1, 10.0
# A leftover lies within this many resolution cells and has under this share of the energy...
_SAME_TRACK, _MUCH_WEAKER = 1.5, 0.1
# ...or is a ripple between a spline's knots, with under this share.
_RIPPLE = 1e-3
# Under this share, whatever overlaps a spline is beyond its precision.
_BEYOND_PRECISION = 1e-7
_A_PIECE = 0.7  # Of a chirp's length, at most.


class Rules(NamedTuple):
    """The options of a search, in samples."""

    level: float  # The log-likelihood that noise passes with the chance `false_alarm`.
    lowest_rate: float
    highest_rate: float
    min_rate: float  # Negative: whatever can be told from a tone.
    max_chirps: int
    most_unreported: int
    curved: bool
    exhaustive: bool


@allocating
def highest_frequency(chirp: Fit) -> float:
    middle = moved(chirp.line, (chirp.start + stop_of(chirp) - 1) / 2)
    return abs(wrapped(middle.frequency)) + abs(middle.rate) * len(chirp.wave) / 2


@allocating
def may_be_drift(chirp: Fit, n: int) -> bool:
    return highest_frequency(chirp) < min(_DRIFT_CYCLES / max(len(chirp.wave), n / 2), _DRIFT_FREQUENCY)


@allocating
def _telling_length(chirp: Fit) -> float:
    """Its length, or less if its energy lies in a few samples. A Hann pulse has half by kurtosis, and keeps all."""
    squares, fourths = 0.0, 1e-300
    for k in range(len(chirp.envelope)):
        squares, fourths = squares + chirp.envelope[k] ** 2, fourths + chirp.envelope[k] ** 4
    return min(len(chirp.wave), 2 * squares**2 / fourths)


@allocating
def cells_swept(chirp: Fit) -> float:
    """The resolution cells that a flat, straight chirp with the same spread of frequencies would sweep."""
    total, mean, square = 1e-300, 0.0, 0.0
    for k in range(0, len(chirp.wave), max(1, len(chirp.wave) // _SPREAD_POINTS)):
        weight, frequency = chirp.envelope[k] ** 2, frequency_at(chirp, float(chirp.start + k)) - chirp.line.frequency
        total, mean, square = total + weight, mean + weight * frequency, square + weight * frequency**2
    return math.sqrt(12 * max(0.0, square / total - (mean / total) ** 2)) * _telling_length(chirp)


@allocating
def _is_white(samples: Array) -> bool:
    return max(abs(correlation(samples, 1)), abs(correlation(samples, 2))) < _WHITE * energy(samples)


@allocating
def _around(samples: Array, chirp: Fit, reach: int) -> Array:
    """Its span, and as much again or `reach` on either side."""
    margin = max(reach, len(chirp.wave))
    return samples[max(0, chirp.start - margin) : stop_of(chirp) + margin]


@allocating
def _present_around(residual: Residual, chirp: Fit, margin: int) -> int:
    """The samples that are not missing, in its span and so many on either side. At least 1, to divide by."""
    start, stop = max(0, chirp.start - margin), min(len(residual.samples), stop_of(chirp) + margin)
    return max(1, count_present(residual.hidden, start, stop))


@allocating
def _colour_around(residual: Residual, chirp: Fit) -> tuple[Array, float, float]:
    """The whitener there, the noise's density on the chirp's track, and the degrees of freedom that tell that density.

    A fit leaves a hole in the noise within its span, for which `colour` allows generously. Beside it there is none.
    """
    far, length = _around(residual.samples, chirp, _FAR), len(chirp.wave)
    taps = whitener(far, residual.real, residual.floor)
    if len(taps) == 1 or len(far) < (1 + _AMPLE_BESIDE) * length:
        return taps, colour(taps, chirp, len(far), False), math.inf
    beside = far.copy()
    beside[min(chirp.start, max(_FAR, length)) :][:length].fill(0)
    taps_beside = whitener(beside, residual.real, residual.floor)
    density = density_along(taps_beside, chirp, 0.0, False) if len(taps_beside) > 1 else math.inf
    generous = colour(taps, chirp, len(far), False)
    if generous <= density:
        return taps, generous, math.inf
    # A model of order p knows the spectrum with a relative variance of 2 p / n (Berk 1974).
    return taps, density, (len(far) - length) / (2 * len(taps_beside))


@allocating
def evidence(residual: Residual, chirp: Fit, explained: float) -> tuple[float, bool]:
    """The log-likelihood ratio against noise, once the chirp has been subtracted; and whether that noise is coloured.

    With K complex degrees of freedom of noise left, it is ``K log(1 + explained / left)``. They are counted within
    the chirp's own span, so that neither a click nor a burst passes; and within its own band: noise that is c times
    denser there than on average fills 1/c of the spectrum, and has only that share of them.
    """
    n, length, terms = len(residual.samples), len(chirp.wave), chirp.envelope_terms + chirp.phase_terms
    own_span, share = residual.samples[chirp.start : stop_of(chirp)], 1 / (1 + residual.real)
    near, far = _around(residual.samples, chirp, _NEAR), _around(residual.samples, chirp, _FAR)
    taps, density, known = _colour_around(residual, chirp)
    # The mean density is 1, so that over a band is at most one over the band's width.
    swept, rounding = cells_swept(chirp), n * length * residual.floor
    density = max(1.0, min(density, share * length / (swept + 1e-9)))
    inside, everywhere = energy(own_span) + rounding, energy(far) + rounding
    present = _present_around(residual, chirp, 0)
    present_near = _present_around(residual, chirp, max(_NEAR, length))
    present_far = _present_around(residual, chirp, max(_FAR, length))
    telling, explained = max(0.0, _telling_length(chirp) - (length - present)) * share, max(explained, 0.0)
    freedom, gain = _FLAT_FREEDOM + terms / 2, math.log1p(explained / inside)
    # As far as the colour was measured on what the fit left, the fit's freedom is missing from it already.
    used = freedom * max(1 / density, 1 - inside / everywhere)
    found = (telling / density - used) * gain
    # Where the noise is steady, all of it tells its power.
    power, power_within, power_near = everywhere / present_far, inside / present, energy(near) / present_near
    if power_within < _STEADY_WITHIN * power and power_near < _STEADY_NEAR * power and telling > present * share / 2:
        counted = min(present_far * share / density, known)
        left = max(power, power_within, power_near) * density / share * counted
        found = max(found, (counted - used) * math.log1p(explained / left))
    # The colour may be that of other chirps like it. It then predicts the samples far worse than the fit does.
    if len(taps) > 1 and swept > _PLAINLY_SWEEPS and _is_white(own_span):
        unpredictable = power / abs(taps[0]) ** 2
        found = max(found, telling * math.log(unpredictable / power_within) - freedom * gain)
    found -= _FREE_ENDS * (length < n) + _EACH_TERM * terms + _WHITENED * chirp.whitened
    # Noise in a part of the band has fewer places in which to look like a chirp.
    found += math.log(density)
    doubt = _DRIFT_DOUBT if may_be_drift(chirp, len(far)) and (len(taps) > 1 or chirp.whitened) else 1.0
    return found / doubt, len(taps) > 1


@allocating
def is_one_call(chirp: Fit) -> bool:
    """Splines with enough terms fit any narrow noise. But a call swells only once, and has more cycles than terms."""
    highest, travelled, cycles = chirp.envelope[0], abs(chirp.envelope[0]) + abs(chirp.envelope[-1]), 0.0
    for k in range(1, len(chirp.envelope)):
        highest = max(highest, chirp.envelope[k])
        travelled += abs(chirp.envelope[k] - chirp.envelope[k - 1])
        cycles += abs(wrapped(chirp.phases[k] - chirp.phases[k - 1]))
    return travelled < _ONE_SWELL * highest and cycles > chirp.phase_terms


@allocating
def evidence_before_whitening(residual: Residual, chirp: Fit) -> float:
    """A whitener magnifies a gate's edges where the noise has empty bands, and those would pass for white noise."""
    far = _around(residual.raw, chirp, _FAR)
    density = colour(whitener(far, residual.real, residual.floor), chirp, len(far), True)
    freedom = len(far) / (1 + residual.real) / max(1.0, density)
    noise = (energy(far) / len(far) + residual.floor) * density * (1 + residual.real)
    return freedom * math.log1p(energy_of(chirp, residual.real) / (freedom * noise)) - _FREE_ENDS - _WHITENED


@allocating
def is_leftover(new: Fit, old: Fit, real: bool) -> bool:
    """Whether `new` is only what the model of `old` missed."""
    margin = len(old.wave) // 4
    if new.start > stop_of(old) + margin or stop_of(new) < old.start - margin:
        return False
    ratio = energy_of(new, real) / (energy_of(old, real) + 1e-300)
    if old.envelope_terms and ratio < _BEYOND_PRECISION:
        return True
    (start, stop), (old_start, old_stop) = core_of(new), core_of(old)
    width = _SAME_TRACK / min(stop - start, old_stop - old_start)
    if ratio < _RIPPLE:
        width += 2 * max(old.envelope_terms, old.phase_terms) / len(old.wave)
    for time in (float(start), (start + stop) / 2, float(stop)):
        frequency, old_frequency = frequency_at(new, time), frequency_at(old, time)
        apart = abs(wrapped(frequency - old_frequency))
        if min(apart, abs(wrapped(frequency + old_frequency)) if real else apart) > width:
            return False
    return ratio < _MUCH_WEAKER


@allocating
def lies_under(new: Fit, old: Fit) -> bool:
    """Whether `new` is a short piece, so close to the tapered `old` that the spline of that could have drawn it.

    Where two such chirps cross, each spline takes in some of the other, and leaves pieces like this. An echo is longer.
    """
    (start, stop), (old_start, old_stop) = core_of(new), core_of(old)
    middle = (start + stop) / 2
    is_piece = old.start <= middle < stop_of(old) and stop - start < _A_PIECE * (old_stop - old_start)
    apart = abs(wrapped(frequency_at(new, middle) - frequency_at(old, middle)))
    return is_piece and apart < old.envelope_terms / len(old.wave) + (old.envelope_terms > 0) / (stop - start)


@allocating
def continues(new: Fit, old: Fit) -> bool:
    """Whether two straight chirps lie end to end on one line."""
    shorter = min(len(new.wave), len(old.wave))
    last_start, first_stop = max(new.start, old.start), min(stop_of(new), stop_of(old))
    if new.phase_terms or old.phase_terms or abs(last_start - first_stop) > shorter // 2:
        return False
    apart = abs(wrapped(frequency_at(new, float(last_start)) - frequency_at(old, float(last_start))))
    return apart * shorter < _SAME_TRACK and abs(new.line.rate - old.line.rate) * shorter**2 < 4 * _SAME_TRACK


@allocating
def straightest(chirp: Fit, start: int, stop: int) -> tuple[float, float, float]:
    """The frequency at the middle and the rate of the best line through its track, and the range of that track."""
    middle = (start + stop - 1) / 2
    if not chirp.phase_terms:
        return frequency_at(chirp, middle), chirp.line.rate, abs(chirp.line.rate) * (stop - start)
    mean, slope, spread, lowest, highest = 0.0, 0.0, 0.0, math.inf, -math.inf
    for j in range(TRACK_POINTS):
        t = (j / (TRACK_POINTS - 1) - 0.5) * (stop - start)
        frequency = frequency_at(chirp, middle + t)
        mean, slope, spread = mean + frequency / TRACK_POINTS, slope + frequency * t, spread + t * t
        lowest, highest = min(lowest, frequency), max(highest, frequency)
    return mean, slope / spread, highest - lowest


@allocating
def is_asked_for(chirp: Fit, residual: Residual, rules: Rules) -> bool:
    start, stop = core_of(chirp)
    frequency, rate, sweep = straightest(chirp, start, stop)
    # A real chirp is described by the one of its two halves whose frequency is positive.
    rate = -rate if residual.real and wrapped(frequency) < 0 else rate
    snr = max(1.0, energy_of(chirp, residual.real) / mean_power(residual) / (1 + residual.real))
    # The rate that sweeps one resolution cell, and by the Cramer-Rao bound the standard error.
    cell = 1 / (stop - start) ** 2
    error = math.sqrt(90 / snr) / math.pi * cell
    # Noise must not carry a chirp out of a narrow range; nor must a known rate be known better than it resolves.
    slack = max(4 * error, 4 * cell - (rules.highest_rate - rules.lowest_rate))
    if not rules.lowest_rate - slack <= rate <= rules.highest_rate + slack:
        return False
    if rules.min_rate >= 0:
        return abs(min(max(rate, rules.lowest_rate), rules.highest_rate)) >= rules.min_rate
    return sweep / (stop - start) >= max(2 * cell, 5 * error)
