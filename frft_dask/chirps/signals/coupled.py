"""Finish the fit of a straight chirp that lingers near 0 Hz or, in a real signal, near half the sample rate.

There it resembles the signal's offset or its own mirror image, and fitting those in turn would take hundreds of
rounds. So this takes Gauss-Newton steps on the samples themselves, with all the unknowns at once.
"""

import numpy as np

from frft_dask.chirps.signals.model import Fit, Line, add_change, phases_of, recentre, sidebands, stop_of, wave_of
from frft_dask.chirps.signals.residual import Residual, count_present, zero_gaps
from frft_dask.chirps.signals.splines import solve_banded
from frft_dask.chirps.signals.thresholds import T
from frft_dask.kernels.lanes import allocating

_MOST_STEPS = 10
# The unknowns are the amplitude; the phase, frequency and rate; and the two parts of the offset.
_UNKNOWNS = 6


@allocating
def is_coupled(chirp: Fit, residual: Residual) -> bool:
    """Tell whether a chirp correlates too well with the offset, or with its mirror image, to be fitted in turn."""
    total, squares, energy = 0j, 0j, 1e-300
    for k in range(len(chirp.wave)):
        value = chirp.wave[k]
        total += value
        squares += value * value
        energy = energy + value.real**2 + value.imag**2
    like_an_offset = abs(total) ** 2 * sidebands(residual.real) / (len(residual.raw) * energy)
    return like_an_offset > T.coupled or (residual.real and abs(squares) > T.coupled * energy)


@allocating
def _step(residual: Residual, chirp: Fit) -> tuple[Fit, float, float]:
    """Take one Gauss-Newton step. Return the new fit, the energy that it should gain, and the power it should leave."""
    n = count_present(residual.missing, 0, len(residual.raw))
    half = len(chirp.wave) / 2
    samples = residual.raw[chirp.start :]
    waves = zero_gaps(chirp.wave, chirp.start, residual.missing)
    line = recentre(chirp.line, chirp.start + half)
    imag_weight = 0.0 if residual.real else 1.0
    bands = np.zeros((_UNKNOWNS, _UNKNOWNS))
    vector = np.zeros(_UNKNOWNS, np.complex128)
    sum_outside = residual.raw.sum()
    misfit_energy = 0.0
    for k in range(len(chirp.wave)):
        wave = waves[k]
        u = k / half - 1
        misfit = samples[k] - complex(wave.real, imag_weight * wave.imag)
        sum_outside -= samples[k]
        columns = (wave, 1j * wave, 1j * u * wave, 1j * u * u * wave, 1 + 0j, 1j)
        misfit_energy += misfit.real**2 + misfit.imag**2
        for a in range(_UNKNOWNS):
            vector[a] += columns[a].real * misfit.real + imag_weight * columns[a].imag * misfit.imag
            for b in range(a, _UNKNOWNS):
                bands[a, b - a] += columns[a].real * columns[b].real + imag_weight * columns[a].imag * columns[b].imag
    # The offset is seen beyond the chirp too.
    bands[4, 0], bands[5, 0] = n, n
    vector[4] += sum_outside.real
    vector[5] += sum_outside.imag
    step = vector.copy()
    gain = 0.0
    for a in range(_UNKNOWNS):
        bands[a, 0] = bands[a, 0] * (1 + 1e-12) + 1e-300
    solve_banded(bands, step)
    for a in range(_UNKNOWNS):
        gain += step[a].real * vector[a].real
    # The linear model holds up to about a radian, or half the amplitude.
    fraction = 1 / max(1.0, 2 * abs(step[0]), abs(step[1]) + abs(step[2]) + abs(step[3]))
    change = Line(line.centre, step[1].real, step[2].real / half, 2 * step[3].real / half**2)
    line = add_change(line, change, fraction / (2 * np.pi))
    envelope = chirp.envelope.copy()
    for k in range(len(envelope)):
        envelope[k] *= 1 + fraction * step[0].real
    wave = wave_of(phases_of(line, chirp.start, stop_of(chirp)), envelope)
    stepped = Fit(chirp.start, line, envelope, wave, chirp.phases, chirp.envelope_terms, 0, False)
    return stepped, gain, max(0.0, misfit_energy - gain) / len(envelope)


@allocating
def fit_together(residual: Residual, chirp: Fit) -> Fit:
    """Refine a chirp together with the offset, and return it.

    `residual` still holds the chirp, and keeps its offset.
    """
    for _ in range(_MOST_STEPS):
        chirp, gain, power = _step(residual, chirp)
        if gain < power + residual.floor:
            break
    return chirp
