"""Search several looks at the same chirps, such as an array's channels, each with its own amplitudes and phases.

The looks are added up with the weights that suit a chirp, as a beamformer does, and that beam is searched. Loud chirps
show those weights in the looks' covariance. Faint ones show them at the peak of the dechirped power spectra, added over
the looks. Such weights flatter noise too, so a chirp counts only by a test on the looks themselves.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from frft_dask.chirps.options import MAX_UNREPORTED, Search
from frft_dask.chirps.signals.alone import decompose_without_beats
from frft_dask.chirps.signals.entry import LEFTOVER, REPORTED
from frft_dask.chirps.signals.measuring import Decomposition, Detections, Signals
from frft_dask.chirps.signals.tables import threshold_of
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import lies_on
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

# The grid reaches this normalised rate, in steps that lose 1 dB at worst. Longer signals are first taken in segments.
_GRID_REACH = 2.0
_GRID_STEP = 4.0
_SEGMENT = 1024
_SPECTRA_AT_ONCE = 1 << 17  # In samples.
_NEIGHBOURS = 32  # The noise at a peak is estimated from this many cells on either side.
_SAMPLES_FOR_A_LOOK = (
    8  # With fewer samples for each look, the looks' covariance is not known well enough to take it out.
)
_SAME_LOOK = 1e-10  # A mix of looks with under this fraction of the loudest one's power is rounding.


class _Component(NamedTuple):
    """A component is one chirp that the looks share, as its row and its wave."""

    row: np.void
    wave: Array


class _Looks:
    """This class holds the looks, and fits, combines and tests them."""

    def __init__(self, signals: Signals, search: Search) -> None:
        self.signals = signals
        self.search = search
        self.n = signals.samples.shape[1]
        self.present = ~signals.missing if signals.missing.size else np.ones((1, self.n), bool)

    def regress(self, waves: list[Array]) -> tuple[Array, Array]:
        """Fit `waves` and an offset to each look. Return each look's complex amplitudes, and its residual."""
        basis = np.array([*waves, np.ones(self.n)])
        x = self.signals.samples
        gram = np.stack([(basis.conj() * is_present) @ basis.T for is_present in self.present])
        amplitudes = (np.linalg.pinv(gram, hermitian=True) @ (x @ basis.conj().T)[..., None])[..., 0]
        return amplitudes[:, :-1], (x - amplitudes @ basis) * self.present

    def decorrelator(self, residuals: Array) -> Array:
        """Return the matrix whose rows mix the looks so that their noises are independent and equally loud."""
        covariance = residuals @ residuals.conj().T / self.n
        is_known = self.n >= _SAMPLES_FOR_A_LOOK * len(residuals)
        powers, mixes = np.linalg.eigh(covariance if is_known else np.diag(covariance.diagonal()))
        is_significant = powers >= _SAME_LOOK * powers[-1]
        return (mixes / np.sqrt(np.maximum(powers, 0) + self.signals.floor)).conj().T[is_significant]

    def beam(self, weights: Array, looks: Array, search: Search) -> Decomposition:
        """Add up `looks` with `weights`, and decompose that beam."""
        samples = weights.conj() @ looks
        missing = np.atleast_2d(self.signals.missing.all(axis=0))
        scale = np.abs(samples).max() + 1e-300
        floor = self.signals.floor * (np.linalg.norm(weights) / scale) ** 2
        return decompose_without_beats(Signals(samples[None] / scale, missing, floor), search)

    def snrs(self, wave: Array, amplitudes: Array, residuals: Array) -> tuple[Array, int]:
        """Return a wave's SNR in each look, and the number of cells from which the noise was estimated.

        The noise is that beside the wave's peak, as in a cell-averaging CFAR.
        """
        powers = np.abs(wave) ** 2
        cell = max(1, round(self.n * np.sum(powers**2) / powers.sum() ** 2))
        sides = cell * np.arange(1, 1 + max(1, min(_NEIGHBOURS, self.n // cell // 2 - 1)))
        beside = np.abs(scipy.fft.fft(residuals * wave.conj())[:, np.r_[sides, -sides]]) ** 2
        noise = beside.mean(axis=1) + self.signals.floor * powers.sum()
        return np.abs(amplitudes * powers.sum()) ** 2 / noise, beside.shape[1]

    def stands_out(self, wave: Array, amplitudes: Array, residuals: Array) -> bool:
        """Tell whether a wave passes the detection threshold in the looks together.

        Under noise alone each look's term is exponential, so their sum has a gamma distribution.
        """
        mixes = self.decorrelator(residuals)
        snrs, cells = self.snrs(wave, mixes @ amplitudes, mixes @ residuals)
        chance = math.exp(-threshold_of(self.search, self.n, False) - T.free_ends)
        return bool(cells * np.log1p(snrs / cells).sum() > scipy.special.gammainccinv(len(snrs), chance))


def _peak(looks: Array, rates: Array, segments: int) -> tuple[float, Array]:
    """Return the rate with the highest peak in the dechirped power spectra, and the chirp of that peak.

    The spectra are added over the looks and the segments.
    """
    n = looks.shape[1] - looks.shape[1] % segments
    t = np.arange(looks.shape[1]) - (n - 1) / 2
    looks = looks[:, :n].astype(np.complex64)
    best = (0.0, 0.0, 0.0)  # The power, the rate and the frequency.
    rates_at_once = max(1, _SPECTRA_AT_ONCE // looks.size)
    length = n // segments
    for first in range(0, len(rates), rates_at_once):
        stopping.check()
        rate_indices = np.arange(first, min(first + rates_at_once, len(rates)))
        shifts = rate_indices % 2 / (2 * length)  # So that a peak between two bins shows at the next rate.
        angles = (-2 * np.pi * ((np.outer(shifts, t[:n]) + np.outer(rates[rate_indices], t[:n] ** 2 / 2)) % 1)).astype(
            "f4"
        )
        dechirped = (looks * (np.cos(angles) + 1j * np.sin(angles))[:, None]).reshape(len(rate_indices), -1, length)
        spectra = scipy.fft.fft(dechirped, overwrite_x=True).view(np.float32)
        squares = np.einsum("rlf,rlf->rf", spectra, spectra)
        powers = squares[:, ::2] + squares[:, 1::2]
        row, peak_bin = np.unravel_index(powers.argmax(), powers.shape)
        best = max(
            best,
            (float(powers[row, peak_bin]), float(rates[rate_indices[row]]), float(shifts[row] + peak_bin / length)),
        )
    _, rate, frequency = best
    return rate, np.exp(2j * np.pi * (frequency * t + rate / 2 * t**2))


def _faint_beam(looks: _Looks, residuals: Array) -> Decomposition:
    """Decompose the beam that suits the highest peak of the dechirped spectra."""
    n = looks.n
    low, high = looks.search.rate_range()
    mixes = looks.decorrelator(residuals)
    if high - low > 2 * _GRID_REACH / n:
        middle = min(max(0, low + _GRID_REACH / n), high - _GRID_REACH / n)
        low, high = middle - _GRID_REACH / n, middle + _GRID_REACH / n
    for segments in sorted({-(-n // _SEGMENT), 1}, reverse=True):
        step = _GRID_STEP * segments / n**2
        rate, chirp = _peak(mixes @ residuals, np.linspace(low, high, 2 + int((high - low) / step)), segments)
        low, high = max(low, rate - 2 * step), min(high, rate + 2 * step)
    search = replace(looks.search, max_chirps=1, rates=(low, high))
    return looks.beam(mixes.conj().T @ mixes @ (residuals @ chirp.conj()), residuals, search)


def _loud_beam(looks: _Looks, residuals: Array, max_chirps: int) -> Decomposition:
    """Decompose the beam along the looks' principal component.

    Each look is weighted by its noise, which is estimated from the median of its spectrum.
    """
    scales = 1 / np.sqrt(np.median(np.abs(scipy.fft.fft(residuals)) ** 2, axis=1) / looks.n + looks.signals.floor)
    levelled = residuals * scales[:, None]
    _, eigenvectors = np.linalg.eigh(levelled @ levelled.conj().T)
    weights = eigenvectors[:, -1] * scales
    return looks.beam(weights, residuals, replace(looks.search, max_chirps=max_chirps))


def _confirm_components(looks: _Looks, known: list[_Component], beam: Decomposition) -> list[_Component]:
    """Return the beam's components that pass the test on the looks. Pieces of known ones are marked as leftovers."""
    for row in beam.rows:
        if any(lies_on(row, component.row) and row["duration"] < 2 * component.row["duration"] for component in known):
            row["role"] = LEFTOVER
    new = list(map(_Component, beam.rows, beam.waves))
    amplitudes, residuals = looks.regress([component.wave for component in new + known])
    return [
        component for j, component in enumerate(new) if looks.stands_out(component.wave, amplitudes[:, j], residuals)
    ]


def _refit_in_own_beam(looks: _Looks, known: list[_Component], index: int) -> _Component:
    """Return a known component as the beam that suits it shows it, or unchanged if that beam has no match.

    A beam that suited another chirp may have shown this one faintly.
    """
    amplitudes, residuals = looks.regress([component.wave for component in known])
    old = known[index]
    weights = amplitudes[:, index] / (np.mean(np.abs(residuals) ** 2, axis=1) + looks.signals.floor)
    beam = looks.beam(
        weights, residuals + np.outer(amplitudes[:, index], old.wave), replace(looks.search, max_chirps=1)
    )
    for row, wave in zip(beam.rows, beam.waves, strict=True):
        if row["role"] == REPORTED and lies_on(old.row, row) and lies_on(row, old.row):
            return _Component(row, wave)
    return old


def search_looks(signals: Signals, search: Search, slots: int) -> Detections:
    """Return the chirps that the complex `signals` share, with each look's own amplitude, phase and SNR.

    `energy` is that in all the looks, so that every look ranks the chirps alike.
    """
    looks = _Looks(signals, search.in_samples())
    known: list[_Component] = []
    reported: list[int] = []  # Indices into `known`.
    while len(reported) < search.max_chirps and len(known) - len(reported) <= MAX_UNREPORTED:
        _, residuals = looks.regress([component.wave for component in known])
        new = _confirm_components(looks, known, _loud_beam(looks, residuals, search.max_chirps - len(reported)))
        if not new:
            new = _confirm_components(looks, known, _faint_beam(looks, residuals))
        if not new:
            break
        known += new
        reported = [index for index, component in enumerate(known) if component.row["role"] == REPORTED]
    if len(known) > 1:
        for index in reported:
            known[index] = _refit_in_own_beam(looks, known, index)
    detections = Detections.empty(signals.samples.shape, search.max_chirps, slots)
    amplitudes, residuals = looks.regress([component.wave for component in known])
    for slot, index in enumerate(reported):
        row, wave = known[index]
        rows = detections.measured[:, slot]
        look_amplitudes = amplitudes[:, index]
        rows[:] = row
        rows["amplitude"] *= np.abs(look_amplitudes)
        rows["phase"] += np.angle(look_amplitudes) / (2 * np.pi)
        rows["energy"] *= np.sum(np.abs(look_amplitudes) ** 2)
        rows["snr"] = looks.snrs(wave, look_amplitudes, residuals)[0]
        if slots:
            detections.waves[:, min(slot, slots - 1)] += np.outer(look_amplitudes, wave)
    return detections
