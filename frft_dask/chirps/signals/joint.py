"""Refit the waves of a signal's chirps all at once, and together with its tones, by orthogonal matching pursuit.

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
from frft_dask.chirps.signals.measuring import Decomposition, Signals
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import bend_of, frequency_at, lies_on
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

# A signal may have this many samples, and its samples times its chirps may be twice as many. The limit is there because
# the work grows as the square of the atoms.
_LONGEST = 4096
_BLOCKS = 32
_MOST_ROUNDS = 24
_FINE_KNOTS, _COARSE_KNOTS = 64, 16  # The most knots in a chirp's duration. They lie at least two samples apart.
_ATOMS_FOR_A_KNOT = 4
_REACH = 4.0  # Atoms lie within this many durations of a chirp's middle.
_NEARLY_STRAIGHT = 0.02  # A chirp is nearly straight if it bends by less than this fraction of its sweep.
_ONSET = 8  # A receiver's filter rings for about so many samples where a recording starts within a chirp.
_TONES_IN_A_CELL = 4
_WITH_THE_BEST = 0.25  # Atoms that gain this fraction of what the best one does are taken in the same round.
_RIDGE = 1e-10  # Atoms have a norm of 1, and some are nearly the sum of others.
_NO_OWNER = -1  # The owner of an atom that is no part of a reported chirp.


def _spline(u: Array) -> Array:
    u = np.abs(u)
    return np.where(u < 1, 2 / 3 - u**2 + u**3 / 2, np.maximum(2 - u, 0) ** 3 / 6)


def _is_nearly_straight(row: np.void) -> bool:
    """Tell whether splines on a chirp's straight line can follow its bend.

    A filter bends a sweep a little within its band, and not beyond.
    """
    return bool(bend_of(row) < _NEARLY_STRAIGHT * np.ptp(row["track"]))


def _carrier(row: np.void, n: int) -> Array:
    times = np.arange(n) - 0.5
    line = row["frequency"] + row["rate"] * (times - row["time"])
    return np.exp(2j * np.pi * np.cumsum(line if _is_nearly_straight(row) else frequency_at(row, times)))


class _Dictionary(NamedTuple):
    """The dictionary has a family of atoms for each chirp and width of spline, with an atom at every sample."""

    owners: Array
    widths: Array
    carriers: Array
    kernels: Array  # The spectra of the splines.
    weights: Array  # One over each atom's energy, or 0 where there is none.

    @classmethod
    def for_chirps(cls, rows: Array, owners: list[int], present: Array, most_knots: int) -> "_Dictionary":
        t = np.arange(len(present))
        families = []
        for owner, row in zip(owners, rows[owners], strict=True):
            carrier = _carrier(row, len(t)) * present
            is_near = np.abs(t - row["time"]) < _REACH * row["duration"]
            chirp_widths = [2**j for j in range(1, 12) if row["duration"] / most_knots <= 2**j <= row["duration"]]
            families += [(owner, width, carrier, is_near) for width in chirp_widths]
            families.append((owner, 0.5, carrier, is_near & (t < _ONSET)))  # One sample wide.
        family_owners, widths, carriers, is_allowed = map(np.array, zip(*families, strict=True))
        size = scipy.fft.next_fast_len(len(t) + 2 * int(widths.max()))
        splines = _spline(scipy.fft.fftfreq(size, 1 / size) / widths[:, None])
        energies = scipy.fft.ifft(scipy.fft.fft(splines**2) * scipy.fft.fft(present, size)).real[:, : len(t)]
        kernels = scipy.fft.fft(splines).real.astype("f4")
        weights = (is_allowed / np.maximum(energies, 1e-3)).astype("f4")
        return cls(family_owners, widths, carriers, kernels, weights)

    def gains(self, residual: Array) -> Array:
        """Return the energy that each atom alone would take out of `residual`."""
        spectra = scipy.fft.fft((residual * self.carriers.conj()).astype(np.complex64), self.kernels.shape[1])
        matches = scipy.fft.ifft(spectra * self.kernels, overwrite_x=True)[:, : len(residual)]
        return np.square(np.abs(matches)) * self.weights

    def atom(self, family: int, place: int) -> Array:
        atom = np.zeros_like(self.carriers[family])
        width = self.widths[family]
        t = np.arange(max(0, place - int(2 * width)), min(len(atom), place + int(2 * width)))
        atom[t] = self.carriers[family, t] * _spline((t - place) / width)
        return atom


def _peaks(gains: Array, least: float) -> Array:
    return np.flatnonzero((gains >= least) & (gains >= np.roll(gains, 1)) & (gains > np.roll(gains, -1)))


def _new_atoms(dictionary: _Dictionary, residual: Array, present: Array, least: float) -> list[tuple[int, Array]]:
    """Return the atoms that gain at least `least`, each as (owner, atom).

    Of those that would explain the same energy, only the best is returned.
    """
    n = len(residual)
    atoms = []
    tone_gains = np.abs(scipy.fft.fft(residual, _TONES_IN_A_CELL * n)) ** 2 / n
    spline_gains = dictionary.gains(residual)
    gains = np.concatenate([tone_gains, spline_gains.max(axis=0)])
    least = max(least, _WITH_THE_BEST * gains.max())
    families = spline_gains.argmax(axis=0)
    for peak in sorted(_peaks(gains, least), key=lambda peak: -gains[peak]):
        place = peak - len(tone_gains)
        if place < 0:
            owner = _NO_OWNER
            atom = np.exp(2j * np.pi * peak / len(tone_gains) * np.arange(n)) * present
        else:
            owner = dictionary.owners[families[place]]
            atom = dictionary.atom(families[place], place)
        match = np.vdot(atom, residual)
        energy = np.vdot(atom, atom).real
        if abs(match) ** 2 > 0.99 * least * energy:
            residual = residual - match / energy * atom
            atoms.append((owner, atom))
    return atoms


class _LeastSquares:
    """This is a least-squares fit to which atoms can be added. A real signal holds the real part of their sum."""

    def __init__(self, x: Array, most: int) -> None:
        self._x = x
        self._columns_per_atom = 1 if x.dtype.kind == "c" else 2
        self._columns = np.empty((self._columns_per_atom * most, len(x)), x.dtype)
        self._gram = np.zeros((0, 0), x.dtype)
        self._atoms = np.empty((most, len(x)), complex)
        self.owners = list[int]()
        self.residual = x
        self._weights = np.zeros(0)

    @property
    def unknowns(self) -> int:
        return len(self._gram)

    def add_atoms(self, new_atoms: list[tuple[int, Array]]) -> None:
        old_count = self.unknowns
        atoms = np.array([atom / np.linalg.norm(atom) for _, atom in new_atoms])
        self._atoms[len(self.owners) :][: len(new_atoms)] = atoms
        self.owners += [owner for owner, _ in new_atoms]
        columns = self._columns[: self._columns_per_atom * len(self.owners)]
        if self._columns_per_atom == 1:
            columns[old_count:] = atoms
        else:
            columns[old_count:] = np.stack([atoms.real, -atoms.imag], axis=1).reshape(2 * len(new_atoms), -1)
        self._gram = np.pad(self._gram, (0, len(columns) - old_count))
        self._gram[old_count:] = columns[old_count:].conj() @ columns.T + _RIDGE * np.eye(len(columns))[old_count:]
        factor = scipy.linalg.cho_factor(self._gram, lower=True, check_finite=False)
        self._weights = scipy.linalg.cho_solve(factor, (columns @ self._x.conj()).conj(), check_finite=False)
        self.residual = self._x - self._weights @ columns

    def waves(self, count: int) -> Array:
        """Return the sum of the fitted atoms of each owner from 0 up to `count`."""
        is_owned = np.equal.outer(range(count), self.owners)
        return (self._weights.view(complex) * is_owned) @ self._atoms[: len(self.owners)]


def _quiet_power(residual: Array) -> float:
    """Return the mean power of the residual's quietest eighth, since a misfit may fill most of it."""
    return min(np.mean(np.abs(piece) ** 2) for piece in np.array_split(residual, min(8, len(residual))))


def _distinct_chirps(rows: Array, real: bool) -> list[int]:
    """Return the indices of the reported chirps that are no piece of a stronger one."""
    distinct: list[int] = []
    for index in np.flatnonzero(rows["role"] == REPORTED).tolist():
        if not any(lies_on(rows[index], rows[other], real) for other in distinct):
            distinct.append(index)
    return distinct


def _may_be_tangled(measured: Array) -> Array:
    """Tell for each signal whether it has several chirps, of which one has a fine spline.

    Where two chirps cross, fine splines can pass a bump from one to the other, and keep the sum.
    """
    return (measured["terms"] > T.fine_spline).any(axis=-1) & (np.isfinite(measured["terms"]).sum(axis=-1) > 1)


def may_gain(measured: Array, residuals: Array, search: Search) -> Array:
    """Tell cheaply, for each signal of a tile, whether a joint fit may gain.

    Flat chirps do not gain, nor does a lone chirp that has left a level residual.
    """
    n = residuals.shape[1]
    if n > _LONGEST or not search.curved:
        return _may_be_tangled(measured) & (n <= _LONGEST)
    powers = np.add.reduceat(np.abs(residuals) ** 2, np.arange(0, n, max(1, n // _BLOCKS)), axis=1)
    is_level = powers.max(axis=1) < T.level_rest * np.median(powers, axis=1)
    has_splines = (measured["terms"] > 0).any(axis=1)
    has_one_chirp = np.isfinite(measured["terms"]).sum(axis=1) == 1
    return has_splines & ~(is_level & has_one_chirp)


def refit_jointly(decomposition: Decomposition, signal: Signals, search: Search) -> Array:
    """Return the waves of `decomposition` refitted, or as they are where that would gain nothing or might do harm."""
    x = signal.samples[0].astype(float if signal.is_real else complex)
    rows = decomposition.rows
    real = signal.is_real
    present = ~signal.missing[0] if signal.missing.size else np.ones(len(x), bool)
    chirps = _distinct_chirps(rows, real)
    if not 0 < len(chirps) * len(x) <= 2 * _LONGEST:
        return decomposition.waves
    noise = _quiet_power(decomposition.residual[present]) + signal.floor
    # If the search had no room left, fine atoms might take in a chirp that it did not reach.
    is_fine = search.curved and len(chirps) < search.max_chirps
    if is_fine:
        dictionary = _Dictionary.for_chirps(rows, chirps, present, _FINE_KNOTS)
        has_pieces = np.sum(rows["role"] != NOT_ASKED_FOR) > len(chirps)
        is_fine = bool(has_pieces or dictionary.gains(decomposition.residual).max() >= T.misfit * noise)
    if not is_fine:
        if not _may_be_tangled(rows[chirps]):
            return decomposition.waves
        dictionary = _Dictionary.for_chirps(rows, chirps, present, _COARSE_KNOTS)
    allowed_misfit = np.linalg.norm(decomposition.residual) ** 2 + T.coefficient * noise * rows["terms"][chirps].sum()
    # Steady tones are fitted again, since their fits have taken in some of the chirps' misfit.
    is_unreported_sweep = (rows["role"] == NOT_ASKED_FOR) & (
        np.ptp(rows["track"], axis=1) * rows["duration"] > T.steady_tone
    )
    unreported = []
    for index in np.flatnonzero(is_unreported_sweep).tolist():
        if not any(lies_on(rows[index], rows[chirp], real) for chirp in chirps):
            unreported.append(index)
    # The atoms draw a smooth envelope on a line better from nothing than by correcting the ends of its first fit.
    starting_chirps = [index for index in chirps if not (rows["terms"][index] and _is_nearly_straight(rows[index]))]
    new_atoms = [
        (index if index in chirps else _NO_OWNER, decomposition.waves[index] * present)
        for index in starting_chirps + unreported
    ]
    new_atoms.append((_NO_OWNER, present + 0j))  # The offset.
    most_atoms = min(
        _ATOMS_FOR_A_KNOT * (_FINE_KNOTS if is_fine else _COARSE_KNOTS), present.sum() // (4 if real else 2)
    )
    fit = _LeastSquares(x, most_atoms)
    for _ in range(_MOST_ROUNDS):
        stopping.check()
        new_atoms = new_atoms[: most_atoms - len(fit.owners)]
        if not new_atoms:
            break
        fit.add_atoms(new_atoms)
        noise = np.linalg.norm(fit.residual) ** 2 / (present.sum() - fit.unknowns) + signal.floor
        new_atoms = _new_atoms(dictionary, fit.residual, present, T.atom * noise)
    return fit.waves(len(rows)) if np.linalg.norm(fit.residual) ** 2 < allowed_misfit else decomposition.waves
