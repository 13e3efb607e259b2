"""What is left of a signal once the chirps found so far are taken out."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import Fit
from frft_dask.chirps.signals.noise import energy, filtered, no_filter
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

# Places in `totals`. They are kept up to date chirp by chirp, so that a short pulse costs no pass over the signal.
_SUM, _ENERGY, _ENERGY_WHEN_COUNTED, _RAW_PRESENT, _PRESENT = range(5)


class Residual(NamedTuple):
    raw: Array  # Complex, even for a real signal.
    samples: Array  # What is searched: `raw` itself, or `raw` through `taps`, with zeros while the filter settles.
    taps: Array
    real: bool
    floor: float  # The power of the input's rounding.
    totals: Array
    missing: Array  # True where `raw` has no sample, and is kept at 0. Empty if it lacks none.
    hidden: Array  # The same for `samples`, where a filter spreads each gap.
    stop: Array  # Set by another thread, when the search is no longer wanted. See `stopping`.


@allocating
def without(wave: Array, start: int, gaps: Array) -> Array:
    """A wave that begins at the sample `start`, with zeros in the gaps."""
    if not len(gaps):
        return wave
    found, is_gap = wave.copy(), gaps[start:]
    for k in range(min(len(found), len(is_gap))):
        found[k] = 0j if is_gap[k] else found[k]
    return found


@allocating
def count_present(gaps: Array, start: int, stop: int) -> int:
    """The samples from `start` up to `stop` that lie in no gap."""
    count, is_gap = stop - start, gaps[start:stop]
    for k in range(len(is_gap)):
        count -= is_gap[k]
    return count


@allocating
def _count(residual: Residual) -> None:
    total = 0j
    for k in range(len(residual.raw)):
        total += residual.raw[k]
    residual.totals[_SUM] = total
    residual.totals[_ENERGY] = residual.totals[_ENERGY_WHEN_COUNTED] = energy(residual.samples)


@allocating
def residual_of(raw: Array, taps: Array, real: bool, floor: float, missing: Array, stop: Array) -> Residual:
    n, samples, hidden = len(raw), raw, missing
    if len(taps) > 1:
        hidden = missing.copy()
        for k in range(len(missing)):
            for later in range(k, min(k + len(taps), n) if missing[k] else k):
                hidden[later] = True
        samples = without(filtered(raw, taps)[:n], 0, hidden)
        for k in range(len(taps) - 1):
            samples[k] = 0
    residual = Residual(raw, samples, taps, real, floor, np.zeros(5, np.complex128), missing, hidden, stop)
    residual.totals[_RAW_PRESENT] = count_present(missing, 0, n)
    residual.totals[_PRESENT] = max(1, count_present(hidden, 0, n))
    _count(residual)
    return residual


@allocating
def as_fitted(residual: Residual, chirp: Fit) -> Residual:
    """For refitting: a chirp that was found before any whitening is still fitted without it."""
    if chirp.whitened:
        return residual
    raw, missing = residual.raw, residual.missing
    return Residual(
        raw, raw, no_filter(), residual.real, residual.floor, residual.totals, missing, missing, residual.stop
    )


@allocating
def is_whitened(residual: Residual) -> bool:
    return len(residual.taps) > 1


@allocating
def total_energy(residual: Residual) -> float:
    return residual.totals[_ENERGY].real


@allocating
def mean_power(residual: Residual) -> float:
    return total_energy(residual) / residual.totals[_PRESENT].real + residual.floor


@allocating
def _add_to(samples: Array, wave: Array, real_sign: float, imag_sign: float) -> tuple[complex, float]:
    """Returns the change of the sum, and that of the energy."""
    real, imag, change = 0.0, 0.0, 0.0
    for k in range(min(len(samples), len(wave))):
        a, b = real_sign * wave[k].real, imag_sign * wave[k].imag
        change += a * (2 * samples[k].real + a) + b * (2 * samples[k].imag + b)
        real, imag = real + a, imag + b
        samples[k] += complex(a, b)
    return complex(real, imag), change


@allocating
def add_wave(residual: Residual, start: int, wave: Array, sign: float) -> float:
    """Add `sign` times a wave, or for a real signal its real part. Returns by how much the energy fell."""
    imag_sign, settled = 0.0 if residual.real else sign, len(residual.taps) - 1
    wave = without(wave, start, residual.missing)
    shift, change = _add_to(residual.raw[start:], wave, sign, imag_sign)
    if settled:
        skipped, whitened = max(0, settled - start), without(filtered(wave, residual.taps), start, residual.hidden)
        _, change = _add_to(residual.samples[start + skipped :], whitened[skipped:], sign, imag_sign)
    residual.totals[_SUM] += shift
    residual.totals[_ENERGY] += change
    residual.totals[_ENERGY_WHEN_COUNTED] = max(residual.totals[_ENERGY_WHEN_COUNTED].real, total_energy(residual))
    if total_energy(residual) < 1e-3 * residual.totals[_ENERGY_WHEN_COUNTED].real:  # Before it loses its digits.
        _count(residual)
    return -change


@allocating
def subtract(residual: Residual, chirp: Fit) -> float:
    return add_wave(residual, chirp.start, chirp.wave, -1.0)


@allocating
def restore(residual: Residual, chirp: Fit) -> float:
    return add_wave(residual, chirp.start, chirp.wave, 1.0)


@allocating
def offset_of(residual: Residual) -> tuple[complex, float]:
    """The mean, and its energy. That is 0 where noise could give as much, or the signal is whitened."""
    n = residual.totals[_RAW_PRESENT].real
    mean = residual.totals[_SUM] * (1 / n)
    size = n * (mean.real**2 + mean.imag**2)
    return mean, size if size > T.offset * mean_power(residual) and not is_whitened(residual) else 0.0


@allocating
def remove_offset(residual: Residual) -> float:
    """A constant is no chirp, and is never reported. Returns the energy that it had."""
    mean, size = offset_of(residual)
    return add_wave(residual, 0, np.full(len(residual.raw), mean), -1.0) if size else 0.0
