"""The search in several looks at the same chirps, in each of which they have their own amplitudes and phases.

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
from frft_dask.chirps.signals.alone import without_beats
from frft_dask.chirps.signals.entry import LEFTOVER, REPORTED
from frft_dask.chirps.signals.measuring import Anatomy, Found, Signals
from frft_dask.chirps.signals.tables import threshold_of
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import lies_on
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

# The grid reaches this normalised rate, in steps that lose 1 dB at worst. Longer signals are first taken in segments.
_GRID_REACH, _GRID_STEP, _SEGMENT = 2.0, 4.0, 1024
_SPECTRA_AT_ONCE = 1 << 17  # In samples.
_NEIGHBOURS = 32  # The cells on either side of a peak that tell the noise there.
_SAMPLES_FOR_A_LOOK = 8  # With fewer, the looks' covariance is not known well enough to take it out.
_SAME_LOOK = 1e-10  # A mix of looks with under this fraction of the loudest one's power is rounding.


class _Component(NamedTuple):
    row: np.void
    wave: Array


class _Receivers:
    def __init__(self, signals: Signals, search: Search) -> None:
        self.signals, self.search, self.n = signals, search, signals.samples.shape[1]
        self.present = ~signals.missing if signals.missing.size else np.ones((1, self.n), bool)

    def regressed(self, waves: list[Array]) -> tuple[Array, Array]:
        """Each look's complex amplitude of each wave, beside an offset; and what they leave."""
        basis, x = np.array([*waves, np.ones(self.n)]), self.signals.samples
        gram = np.stack([(basis.conj() * each) @ basis.T for each in self.present])
        amplitudes = (np.linalg.pinv(gram, hermitian=True) @ (x @ basis.conj().T)[..., None])[..., 0]
        return amplitudes[:, :-1], (x - amplitudes @ basis) * self.present

    def decorrelator(self, rest: Array) -> Array:
        """The mixes of looks whose noises are independent and equally loud."""
        covariance = rest @ rest.conj().T / self.n
        is_known = self.n >= _SAMPLES_FOR_A_LOOK * len(rest)
        powers, mixes = np.linalg.eigh(covariance if is_known else np.diag(covariance.diagonal()))
        counts = powers >= _SAME_LOOK * powers[-1]
        return (mixes / np.sqrt(np.maximum(powers, 0) + self.signals.floor)).conj().T[counts]

    def beam(self, weights: Array, looks: Array, search: Search) -> Anatomy:
        samples, missing = weights.conj() @ looks, np.atleast_2d(self.signals.missing.all(axis=0))
        scale = np.abs(samples).max() + 1e-300
        floor = self.signals.floor * (np.linalg.norm(weights) / scale) ** 2
        return without_beats(Signals(samples[None] / scale, missing, floor), search)

    def snrs(self, wave: Array, amplitudes: Array, rest: Array) -> tuple[Array, int]:
        """Over the noise beside its peak, as in a cell-averaging CFAR; and the number of cells that tell that noise."""
        shape = np.abs(wave) ** 2
        cell = max(1, round(self.n * np.sum(shape**2) / shape.sum() ** 2))
        sides = cell * np.arange(1, 1 + max(1, min(_NEIGHBOURS, self.n // cell // 2 - 1)))
        beside = np.abs(scipy.fft.fft(rest * wave.conj())[:, np.r_[sides, -sides]]) ** 2
        noise = beside.mean(axis=1) + self.signals.floor * shape.sum()
        return np.abs(amplitudes * shape.sum()) ** 2 / noise, beside.shape[1]

    def stands_out(self, wave: Array, amplitudes: Array, rest: Array) -> bool:
        """Under noise alone each look's term is exponential, so their sum has a gamma distribution."""
        mixes = self.decorrelator(rest)
        snrs, cells = self.snrs(wave, mixes @ amplitudes, mixes @ rest)
        chance = math.exp(-threshold_of(self.search, self.n, False) - T.free_ends)
        return bool(cells * np.log1p(snrs / cells).sum() > scipy.special.gammainccinv(len(snrs), chance))


def _peak(looks: Array, rates: Array, segments: int) -> tuple[float, Array]:
    """The rate with the highest peak in the dechirped power spectra, added over looks and segments; and its chirp."""
    n = looks.shape[1] - looks.shape[1] % segments
    t, looks, best = np.arange(looks.shape[1]) - (n - 1) / 2, looks[:, :n].astype(np.complex64), (0.0, 0.0, 0.0)
    together, length = max(1, _SPECTRA_AT_ONCE // looks.size), n // segments
    for first in range(0, len(rates), together):
        stopping.check()
        part = np.arange(first, min(first + together, len(rates)))
        shifts = part % 2 / (2 * length)  # So that a peak between two bins shows at the next rate.
        angles = (-2 * np.pi * ((np.outer(shifts, t[:n]) + np.outer(rates[part], t[:n] ** 2 / 2)) % 1)).astype("f4")
        dechirped = (looks * (np.cos(angles) + 1j * np.sin(angles))[:, None]).reshape(len(part), -1, length)
        spectra = scipy.fft.fft(dechirped, overwrite_x=True).view(np.float32)
        squares = np.einsum("rlf,rlf->rf", spectra, spectra)
        powers = squares[:, ::2] + squares[:, 1::2]
        at, place = np.unravel_index(powers.argmax(), powers.shape)
        best = max(best, (float(powers[at, place]), float(rates[part[at]]), float(shifts[at] + place / length)))
    return best[1], np.exp(2j * np.pi * (best[2] * t + best[1] / 2 * t**2))


def _faint_beam(looks: _Receivers, rest: Array) -> Anatomy:
    n, (low, high), mixes = looks.n, looks.search.span(), looks.decorrelator(rest)
    if high - low > 2 * _GRID_REACH / n:
        middle = min(max(0, low + _GRID_REACH / n), high - _GRID_REACH / n)
        low, high = middle - _GRID_REACH / n, middle + _GRID_REACH / n
    for segments in sorted({-(-n // _SEGMENT), 1}, reverse=True):
        step = _GRID_STEP * segments / n**2
        rate, chirp = _peak(mixes @ rest, np.linspace(low, high, 2 + int((high - low) / step)), segments)
        low, high = max(low, rate - 2 * step), min(high, rate + 2 * step)
    search = replace(looks.search, max_chirps=1, rates=(low, high))
    return looks.beam(mixes.conj().T @ mixes @ (rest @ chirp.conj()), rest, search)


def _loud_beam(looks: _Receivers, rest: Array, max_chirps: int) -> Anatomy:
    """Each look counts by its noise, which the median of its spectrum tells."""
    scales = 1 / np.sqrt(np.median(np.abs(scipy.fft.fft(rest)) ** 2, axis=1) / looks.n + looks.signals.floor)
    level = rest * scales[:, None]
    weights = np.linalg.eigh(level @ level.conj().T)[1][:, -1] * scales
    return looks.beam(weights, rest, replace(looks.search, max_chirps=max_chirps))


def _confirmed(looks: _Receivers, known: list[_Component], beam: Anatomy) -> list[_Component]:
    for row in beam.rows:
        if any(lies_on(row, each.row) and row["duration"] < 2 * each.row["duration"] for each in known):
            row["role"] = LEFTOVER
    new = list(map(_Component, beam.rows, beam.waves))
    amplitudes, rest = looks.regressed([each.wave for each in new + known])
    return [each for j, each in enumerate(new) if looks.stands_out(each.wave, amplitudes[:, j], rest)]


def _in_its_own_beam(looks: _Receivers, known: list[_Component], at: int) -> _Component:
    """A beam that suited another chirp may have shown this one faintly."""
    (amplitudes, rest), old = looks.regressed([each.wave for each in known]), known[at]
    weights = amplitudes[:, at] / (np.mean(np.abs(rest) ** 2, axis=1) + looks.signals.floor)
    beam = looks.beam(weights, rest + np.outer(amplitudes[:, at], old.wave), replace(looks.search, max_chirps=1))
    again = (each for each in map(_Component, beam.rows, beam.waves) if each.row["role"] == REPORTED)
    return next((each for each in again if lies_on(old.row, each.row) and lies_on(each.row, old.row)), old)


def in_looks(signals: Signals, search: Search, slots: int) -> Found:
    """`signals` are complex. `energy` is that in all of them, so that every look ranks the chirps alike."""
    looks, known, reported = _Receivers(signals, search.in_samples()), list[_Component](), list[int]()
    while len(reported) < search.max_chirps and len(known) - len(reported) <= MAX_UNREPORTED:
        _, rest = looks.regressed([each.wave for each in known])
        new = _confirmed(looks, known, _loud_beam(looks, rest, search.max_chirps - len(reported)))
        if not (new := new or _confirmed(looks, known, _faint_beam(looks, rest))):
            break
        known += new
        reported = [at for at, each in enumerate(known) if each.row["role"] == REPORTED]
    for at in reported if len(known) > 1 else ():
        known[at] = _in_its_own_beam(looks, known, at)
    found = Found.nothing(signals.samples.shape, search.max_chirps, slots)
    amplitudes, rest = looks.regressed([each.wave for each in known])
    for slot, at in enumerate(reported):
        (row, wave), rows, sizes = known[at], found.measured[:, slot], amplitudes[:, at]
        rows[:] = row
        rows["amplitude"] *= np.abs(sizes)
        rows["phase"] += np.angle(sizes) / (2 * np.pi)
        rows["energy"] *= np.sum(np.abs(sizes) ** 2)
        rows["snr"] = looks.snrs(wave, sizes, rest)[0]
        if slots:
            found.parts[:, min(slot, slots - 1)] += np.outer(sizes, wave)
    return found
