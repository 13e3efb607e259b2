"""Refits the waves of a signal's chirps all at once, and together with its tones, by orthogonal matching pursuit.

A sweep through a filter has that filter's gain and phase as its envelope. Where such sweeps overlap, each one's own fit
takes in some of the others, and of the tones. Here the atoms are B-splines of several widths, with complex weights, on
each chirp's carrier; and steady tones, which are fitted but not removed.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from frft_dask.chirps.options import Search
from frft_dask.chirps.signals.entry import NOT_ASKED_FOR, REPORTED
from frft_dask.chirps.signals.measuring import Anatomy, Signals
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import bend_of, frequency_at, lies_on
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

# The samples of a signal, at most; and half of them times its chirps. The work grows as the square of the atoms.
_LONGEST = 4096
_BLOCKS = 32
_MOST_ROUNDS = 24
_FINE, _COARSE = 64, 16  # The knots in a chirp's duration, at most. They lie at least two samples apart.
_ATOMS_FOR_A_KNOT = 4
_REACH = 4.0  # In durations from a chirp's middle.
_NEARLY_STRAIGHT = 0.02  # Of its sweep.
_ONSET = 8  # A receiver's filter rings for about so many samples where a recording starts within a chirp.
_TONES_IN_A_CELL = 4
_WITH_THE_BEST = 0.25  # Atoms that gain this fraction of what the best one does are taken in the same round.
_RIDGE = 1e-10  # Atoms have a norm of 1, and some are nearly the sum of others.
_KEPT = -1  # The owner of an atom that is no part of a reported chirp.


def _spline(u: Array) -> Array:
    u = np.abs(u)
    return np.where(u < 1, 2 / 3 - u**2 + u**3 / 2, np.maximum(2 - u, 0) ** 3 / 6)


def _is_nearly_straight(row: np.void) -> bool:
    """A filter bends a sweep a little within its band, and not beyond. Splines on the line can follow that."""
    return bool(bend_of(row) < _NEARLY_STRAIGHT * np.ptp(row["track"]))


def _carrier(row: np.void, n: int) -> Array:
    times = np.arange(n) - 0.5
    line = row["frequency"] + row["rate"] * (times - row["time"])
    return np.exp(2j * np.pi * np.cumsum(line if _is_nearly_straight(row) else frequency_at(row, times)))


class _Dictionary(NamedTuple):
    """A family of atoms for each chirp and width, with an atom at every sample."""

    owners: Array
    widths: Array
    carriers: Array
    kernels: Array  # The spectra of the splines.
    weights: Array  # One over each atom's energy, or 0 where there is none.

    @classmethod
    def of(cls, rows: Array, owners: list[int], present: Array, most_knots: int) -> "_Dictionary":
        t, families = np.arange(len(present)), []
        for owner, row in zip(owners, rows[owners], strict=True):
            carrier = _carrier(row, len(t)) * present
            is_near = np.abs(t - row["time"]) < _REACH * row["duration"]
            own = [2**j for j in range(1, 12) if row["duration"] / most_knots <= 2**j <= row["duration"]]
            families += [(owner, width, carrier, is_near) for width in own]
            families.append((owner, 0.5, carrier, is_near & (t < _ONSET)))  # One sample wide.
        owned, widths, carriers, places = map(np.array, zip(*families, strict=True))
        size = scipy.fft.next_fast_len(len(t) + 2 * int(widths.max()))
        splines = _spline(scipy.fft.fftfreq(size, 1 / size) / widths[:, None])
        energies = scipy.fft.ifft(scipy.fft.fft(splines**2) * scipy.fft.fft(present, size)).real[:, : len(t)]
        kernels, weights = scipy.fft.fft(splines).real.astype("f4"), (places / np.maximum(energies, 1e-3)).astype("f4")
        return cls(owned, widths, carriers, kernels, weights)

    def gains(self, rest: Array) -> Array:
        """The energy that each atom alone would take out."""
        spectra = scipy.fft.fft((rest * self.carriers.conj()).astype(np.complex64), self.kernels.shape[1])
        matches = scipy.fft.ifft(spectra * self.kernels, overwrite_x=True)[:, : len(rest)]
        return np.square(np.abs(matches)) * self.weights

    def atom(self, family: int, place: int) -> Array:
        found, width = np.zeros_like(self.carriers[family]), self.widths[family]
        t = np.arange(max(0, place - int(2 * width)), min(len(found), place + int(2 * width)))
        found[t] = self.carriers[family, t] * _spline((t - place) / width)
        return found


def _peaks(gains: Array, least: float) -> Array:
    return np.flatnonzero((gains >= least) & (gains >= np.roll(gains, 1)) & (gains > np.roll(gains, -1)))


def _new_atoms(dictionary: _Dictionary, rest: Array, present: Array, least: float) -> list[tuple[int, Array]]:
    """With their owners. Of those that would gain the same, only the best."""
    n, found = len(rest), []
    of_tones, of_splines = np.abs(scipy.fft.fft(rest, _TONES_IN_A_CELL * n)) ** 2 / n, dictionary.gains(rest)
    gains = np.concatenate([of_tones, of_splines.max(axis=0)])
    least, families = max(least, _WITH_THE_BEST * gains.max()), of_splines.argmax(axis=0)
    for at in sorted(_peaks(gains, least), key=lambda at: -gains[at]):
        if (place := at - len(of_tones)) < 0:
            owner, atom = _KEPT, np.exp(2j * np.pi * at / len(of_tones) * np.arange(n)) * present
        else:
            owner, atom = dictionary.owners[families[place]], dictionary.atom(families[place], place)
        match, energy = np.vdot(atom, rest), np.vdot(atom, atom).real
        if abs(match) ** 2 > 0.99 * least * energy:
            rest = rest - match / energy * atom
            found.append((owner, atom))
    return found


class _LeastSquares:
    """Least squares on more and more atoms. A real signal holds the real part of their sum."""

    def __init__(self, x: Array, most: int) -> None:
        self._x, self._each = x, 1 if x.dtype.kind == "c" else 2
        self._columns, self._gram = np.empty((self._each * most, len(x)), x.dtype), np.zeros((0, 0), x.dtype)
        self._atoms, self.owners = np.empty((most, len(x)), complex), list[int]()
        self.rest, self._weights = x, np.zeros(0)

    @property
    def unknowns(self) -> int:
        return len(self._gram)

    def take(self, new: list[tuple[int, Array]]) -> None:
        old, atoms = self.unknowns, np.array([atom / np.linalg.norm(atom) for _, atom in new])
        self._atoms[len(self.owners) :][: len(new)] = atoms
        self.owners += [owner for owner, _ in new]
        columns = self._columns[: self._each * len(self.owners)]
        columns[old:] = (
            atoms if self._each == 1 else np.stack([atoms.real, -atoms.imag], axis=1).reshape(2 * len(new), -1)
        )
        self._gram = np.pad(self._gram, (0, len(columns) - old))
        self._gram[old:] = columns[old:].conj() @ columns.T + _RIDGE * np.eye(len(columns))[old:]
        factor = scipy.linalg.cho_factor(self._gram, lower=True, check_finite=False)
        self._weights = scipy.linalg.cho_solve(factor, (columns @ self._x.conj()).conj(), check_finite=False)
        self.rest = self._x - self._weights @ columns

    def waves(self, count: int) -> Array:
        """Of the owners from 0 up to `count`."""
        return (self._weights.view(complex) * np.equal.outer(range(count), self.owners)) @ self._atoms[
            : len(self.owners)
        ]


def _quiet_power(rest: Array) -> float:
    """That of its quietest eighth, since a misfit may fill most of it."""
    return min(np.mean(np.abs(each) ** 2) for each in np.array_split(rest, min(8, len(rest))))


def _distinct(rows: Array, real: bool) -> list[int]:
    """The reported chirps that are no piece of a stronger one."""
    found: list[int] = []
    for at in np.flatnonzero(rows["role"] == REPORTED).tolist():
        found += [] if any(lies_on(rows[at], rows[other], real) for other in found) else [at]
    return found


def _may_be_tangled(measured: Array) -> Array:
    """For each signal. Where two chirps cross, fine splines can pass a bump from one to the other, and keep the sum."""
    return (measured["terms"] > T.fine_spline).any(axis=-1) & (np.isfinite(measured["terms"]).sum(axis=-1) > 1)


def may_gain(measured: Array, rest: Array, search: Search) -> Array:
    """For each signal of a tile, at a glance. Flat chirps do not, nor does one alone that has left a level rest."""
    if (n := rest.shape[1]) > _LONGEST or not search.curved:
        return _may_be_tangled(measured) & (n <= _LONGEST)
    powers = np.add.reduceat(np.abs(rest) ** 2, np.arange(0, n, max(1, n // _BLOCKS)), axis=1)
    is_level = powers.max(axis=1) < T.level_rest * np.median(powers, axis=1)
    return (measured["terms"] > 0).any(axis=1) & ~(is_level & (np.isfinite(measured["terms"]).sum(axis=1) == 1))


def refitted(anatomy: Anatomy, signal: Signals, search: Search) -> Array:
    """The waves of `anatomy`: anew, or as they are where that would gain nothing or might do harm."""
    x, rows, real = signal.samples[0].astype(float if signal.is_real else complex), anatomy.rows, signal.is_real
    present, chirps = ~signal.missing[0] if signal.missing.size else np.ones(len(x), bool), _distinct(rows, real)
    if not 0 < len(chirps) * len(x) <= 2 * _LONGEST:
        return anatomy.waves
    noise = _quiet_power(anatomy.rest[present]) + signal.floor
    # If the search had no room left, fine atoms might take in a chirp that it did not reach.
    is_fine = search.curved and len(chirps) < search.max_chirps
    if is_fine:
        dictionary = _Dictionary.of(rows, chirps, present, _FINE)
        has_pieces = np.sum(rows["role"] != NOT_ASKED_FOR) > len(chirps)
        is_fine = bool(has_pieces or dictionary.gains(anatomy.rest).max() >= T.misfit * noise)
    if not is_fine:
        if not _may_be_tangled(rows[chirps]):
            return anatomy.waves
        dictionary = _Dictionary.of(rows, chirps, present, _COARSE)
    allowed = np.linalg.norm(anatomy.rest) ** 2 + T.coefficient * noise * rows["terms"][chirps].sum()
    # Steady tones are fitted anew, since their fits have taken in some of the chirps' misfit.
    is_kept = (rows["role"] == NOT_ASKED_FOR) & (np.ptp(rows["track"], axis=1) * rows["duration"] > T.steady_tone)
    kept = [
        at for at in np.flatnonzero(is_kept).tolist() if not any(lies_on(rows[at], rows[each], real) for each in chirps)
    ]
    # The atoms draw a smooth envelope on a line better from nothing than by mending the ends of its first fit.
    begun = [at for at in chirps if not (rows["terms"][at] and _is_nearly_straight(rows[at]))]
    new = [(at if at in chirps else _KEPT, anatomy.waves[at] * present) for at in begun + kept]
    new.append((_KEPT, present + 0j))  # The offset.
    most = min(_ATOMS_FOR_A_KNOT * (_FINE if is_fine else _COARSE), present.sum() // (2 + 2 * real))
    fit = _LeastSquares(x, most)
    for _ in range(_MOST_ROUNDS):
        stopping.check()
        if not (new := new[: most - len(fit.owners)]):
            break
        fit.take(new)
        noise = np.linalg.norm(fit.rest) ** 2 / (present.sum() - fit.unknowns) + signal.floor
        new = _new_atoms(dictionary, fit.rest, present, T.atom * noise)
    return fit.waves(len(rows)) if np.linalg.norm(fit.rest) ** 2 < allowed else anatomy.waves
