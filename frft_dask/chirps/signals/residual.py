"""Keep what is left of a signal once the chirps that were found so far are taken out."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import Fit
from frft_dask.chirps.signals.noise import convolve, energy, no_filter
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

# These index `totals`. They are kept up to date chirp by chirp, so that a short pulse costs no pass over the signal.
_SUM, _ENERGY, _ENERGY_WHEN_COUNTED, _RAW_PRESENT, _PRESENT = range(5)


class Residual(NamedTuple):
    """A residual is what is left of a signal, as it was recorded and as it is searched, with its running totals."""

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
def zero_gaps(wave: Array, start: int, gaps: Array) -> Array:
    """Return a wave that begins at the sample `start`, with zeros in the gaps. It is a copy unless `gaps` is empty."""
    if not len(gaps):
        return wave
    zeroed = wave.copy()
    is_gap = gaps[start:]
    for k in range(min(len(zeroed), len(is_gap))):
        zeroed[k] = 0j if is_gap[k] else zeroed[k]
    return zeroed


@allocating
def count_present(gaps: Array, start: int, stop: int) -> int:
    """Return the number of samples from `start` up to `stop` that lie in no gap."""
    count = stop - start
    is_gap = gaps[start:stop]
    for k in range(len(is_gap)):
        count -= is_gap[k]
    return count


@allocating
def _recount(residual: Residual) -> None:
    """Compute the sum and the energy in `totals` again from the samples."""
    total = 0j
    for k in range(len(residual.raw)):
        total += residual.raw[k]
    residual.totals[_SUM] = total
    residual.totals[_ENERGY] = residual.totals[_ENERGY_WHEN_COUNTED] = energy(residual.samples)


@allocating
def residual_of(raw: Array, taps: Array, real: bool, floor: float, missing: Array, stop: Array) -> Residual:
    """Return a residual that works on `raw` in place, and is searched through the filter `taps`."""
    n = len(raw)
    samples = raw
    hidden = missing
    if len(taps) > 1:
        hidden = missing.copy()
        for k in range(len(missing)):
            if missing[k]:
                for later in range(k, min(k + len(taps), n)):
                    hidden[later] = True
        samples = zero_gaps(convolve(raw, taps)[:n], 0, hidden)
        for k in range(len(taps) - 1):
            samples[k] = 0
    residual = Residual(raw, samples, taps, real, floor, np.zeros(5, np.complex128), missing, hidden, stop)
    residual.totals[_RAW_PRESENT] = count_present(missing, 0, n)
    residual.totals[_PRESENT] = max(1, count_present(hidden, 0, n))
    _recount(residual)
    return residual


@allocating
def view_for_refit(residual: Residual, chirp: Fit) -> Residual:
    """Return the residual in which to refit a chirp. One that was found before any whitening is fitted without it."""
    if chirp.whitened:
        return residual
    raw = residual.raw
    missing = residual.missing
    return Residual(
        raw, raw, no_filter(), residual.real, residual.floor, residual.totals, missing, missing, residual.stop
    )


@allocating
def is_whitened(residual: Residual) -> bool:
    """Tell whether the residual is searched through a whitening filter."""
    return len(residual.taps) > 1


@allocating
def total_energy(residual: Residual) -> float:
    """Return the energy of the samples that are searched."""
    return residual.totals[_ENERGY].real


@allocating
def mean_power(residual: Residual) -> float:
    """Return the mean power of the samples that are searched and not missing, plus that of rounding."""
    return total_energy(residual) / residual.totals[_PRESENT].real + residual.floor


@allocating
def _add_to(samples: Array, wave: Array, real_sign: float, imag_sign: float) -> tuple[complex, float]:
    """Add a wave to `samples`, with a factor for each of its parts. Return the changes of the sum and of the energy."""
    real, imag, change = 0.0, 0.0, 0.0
    for k in range(min(len(samples), len(wave))):
        a, b = real_sign * wave[k].real, imag_sign * wave[k].imag
        change += a * (2 * samples[k].real + a) + b * (2 * samples[k].imag + b)
        real, imag = real + a, imag + b
        samples[k] += complex(a, b)
    return complex(real, imag), change


@allocating
def add_wave(residual: Residual, start: int, wave: Array, sign: float) -> float:
    """Add `sign` times a wave, or for a real signal its real part. Return by how much the energy fell."""
    imag_sign = 0.0 if residual.real else sign
    settling_samples = len(residual.taps) - 1
    wave = zero_gaps(wave, start, residual.missing)
    sum_change, energy_change = _add_to(residual.raw[start:], wave, sign, imag_sign)
    if settling_samples:
        skipped = max(0, settling_samples - start)
        whitened = zero_gaps(convolve(wave, residual.taps), start, residual.hidden)
        _, energy_change = _add_to(residual.samples[start + skipped :], whitened[skipped:], sign, imag_sign)
    residual.totals[_SUM] += sum_change
    residual.totals[_ENERGY] += energy_change
    residual.totals[_ENERGY_WHEN_COUNTED] = max(residual.totals[_ENERGY_WHEN_COUNTED].real, total_energy(residual))
    if total_energy(residual) < 1e-3 * residual.totals[_ENERGY_WHEN_COUNTED].real:  # Or rounding would take over.
        _recount(residual)
    return -energy_change


@allocating
def subtract(residual: Residual, chirp: Fit) -> float:
    """Subtract a chirp, and return by how much the energy fell."""
    return add_wave(residual, chirp.start, chirp.wave, -1.0)


@allocating
def restore(residual: Residual, chirp: Fit) -> float:
    """Add a subtracted chirp back, and return by how much the energy fell."""
    return add_wave(residual, chirp.start, chirp.wave, 1.0)


@allocating
def offset_of(residual: Residual) -> tuple[complex, float]:
    """Return the residual's mean, and the energy of that mean.

    The energy is 0 where noise could give as much, or the signal is whitened.
    """
    n = residual.totals[_RAW_PRESENT].real
    mean = residual.totals[_SUM] * (1 / n)
    offset_energy = n * (mean.real**2 + mean.imag**2)
    is_significant = offset_energy > T.offset * mean_power(residual) and not is_whitened(residual)
    return mean, offset_energy if is_significant else 0.0


@allocating
def remove_offset(residual: Residual) -> float:
    """Subtract the mean if it is significant, and return the energy that it had.

    A constant is no chirp, and is never reported.
    """
    mean, offset_energy = offset_of(residual)
    return add_wave(residual, 0, np.full(len(residual.raw), mean), -1.0) if offset_energy else 0.0
