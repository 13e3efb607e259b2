"""Finds the chirps of one image one by one: search, fit, test, subtract, refit the earlier ones."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from frft_dask.chirps.images import backdrop, ring_proposal
from frft_dask.chirps.images.ring_model import RingFit, Rings
from frft_dask.chirps.options import MAX_UNREPORTED, Search, threshold
from frft_dask.chirps.waves import SINGLE, energy, rounding_floor, seen, wrapped
from frft_dask.dtypes import Array, complex_dtype

# The log-likelihood that an envelope must gain.
_FADE_EVIDENCE = 15.0
# Gaussians of these widths, in the exponent, together follow an envelope that is not Gaussian.
_WIDTHS = (1.0, 1 / 16, 1 / 4, 4.0, 16.0)
# A fading chirp that sweeps fewer resolution cells than this is a blob or an edge of the scene.
_FEWEST_CELLS = 12.0


@dataclass
class Pattern:
    rings: Rings
    snr: float


def _subtracted(image: Array, rings: Rings) -> Array:
    left = image - seen(rings.wave(complex_dtype(image.dtype)), image)
    return left - left.mean()


def _may_fade(fit: RingFit, flat: Rings, gain: float, level: float) -> tuple[Rings, float]:
    """The fit with an envelope, where that is plainly better."""
    shape = np.array(flat.shape)
    rate = np.where(flat.rate == 0, 1e-30, flat.rate)
    centre = (-wrapped(flat.frequency) / rate).clip(-shape / 2, shape / 2)
    starts = [flat, *(flat.faded(centre, np.full(2, shape.min() / parts)) for parts in (4, 8, 16))]
    rings, reached = fit.refined(max((fit.scaled(start) for start in starts), key=lambda each: each[1])[0], True, level)
    return (rings, reached) if reached > gain + _FADE_EVIDENCE else (flat, gain)


def _clutter(transformed: Array, weights: Array, rings: Rings) -> float:
    """How much stronger than the weights expect the backdrop is around the chirp's peak; at least 1."""
    white = scipy.fft.ifft2((transformed * weights).astype(SINGLE), norm="ortho", overwrite_x=True)
    factors = [rings.factors(axis)[0] * backdrop.border(n) for axis, n in enumerate(rings.shape)]
    expected = np.abs(scipy.fft.fft(factors[0], norm="ortho")) ** 2 @ weights
    expected = expected @ np.abs(scipy.fft.fft(factors[1], norm="ortho")) ** 2
    rows, columns = (
        (factor.conj() * np.exp(-2j * np.pi * np.outer(np.arange(-5, 6) / length, np.arange(len(factor))))).astype(
            SINGLE
        )
        for factor, length in zip(factors, rings.extent()[1], strict=True)
    )
    around = np.abs(rows @ white @ columns.T) ** 2 / max(expected, 1e-300)
    # A straight edge of the scene makes a ridge through the peak, which the mean over a square would dilute.
    return float(max(1, around.mean(), around[5].mean() / 2, around[:, 5].mean() / 2))


def _fit(image: Array, rings: Rings, fit: RingFit, level: float = 0) -> Pattern:
    """Fit with `fit`'s weights, then with those of the backdrop that the chirp leaves."""
    whole = backdrop.spectrum(image)
    for _ in range(2):
        flat, gain = fit.refined(replace(rings, exponents=1j * rings.exponents.imag), False, level)
        if rings.fades:
            rings, gain = fit.refined(rings, True, level)
        else:
            rings, gain = _may_fade(fit, flat, gain, level)
        if gain < level / 3 or (level and rings.fades and _cells(rings).max() < _FEWEST_CELLS / 2):
            return Pattern(rings, 0)
        left = backdrop.spectrum(_subtracted(image, rings))
        fit = RingFit(whole, backdrop.weights(left), fit.real)
        if fit.scaled(rings)[1] < level / 2:
            return Pattern(rings, 0)
    clutter = _clutter(left, fit.weights, rings)
    flat, flat_gain = fit.refined(flat, False)
    rings, gain = fit.refined(rings, True) if rings.fades else (flat, flat_gain)
    if gain < flat_gain * (1 + 1e-9) + _FADE_EVIDENCE * clutter:
        return Pattern(flat, flat_gain / clutter)
    richer, reached = fit.scaled(replace(rings, widths=_WIDTHS))
    return Pattern(richer if reached > gain + 2 * _FADE_EVIDENCE * clutter else rings, gain / clutter)


def _cells(rings: Rings) -> Array:
    return np.abs(rings.rate) * rings.extent()[1] ** 2


def _next(image: Array, search: Search) -> Pattern | None:
    real = image.dtype.kind != "c"
    # Two more dimensions than a signal has, and a margin for weights that are themselves estimated.
    level = 1.2 * threshold((0.85 * image.size) ** 2, search.false_alarm, 4)
    transformed = backdrop.spectrum(image)
    fit = RingFit(transformed, backdrop.weights(transformed), real)
    # Faint chirps need the backdrop white; rings that fade fast are whitened away with it.
    for whitening in (1.0, 0.6):
        guess = ring_proposal.propose(ring_proposal.levelled(transformed, fit.weights, whitening, real), search)
        found = _fit(image, guess, fit, level)
        if not found.rings.fades:
            if found.snr > level:
                return found
        elif found.snr > 2 * level and _cells(found.rings).max() > _FEWEST_CELLS:
            return found
    return None


def _oriented(rings: Rings, real: bool) -> Rings:
    """Of a real chirp's two halves, the one whose first rate is not negative."""
    if real and rings.rate[0] < 0:
        return replace(rings, exponents=rings.exponents.conj(), amplitudes=rings.amplitudes.conj())
    return rings


def _wanted(each: Pattern, search: Search) -> bool:
    rate, length = each.rings.rate, each.rings.extent()[1]
    steep = any(search.steep(rate[axis], length[axis], np.array(each.snr), axis) for axis in (0, 1))
    return steep and all(search.within(rate[axis], axis) for axis in (0, 1))


def pursue(image: Array, search: Search) -> list[Pattern]:
    real, dtype = image.dtype.kind != "c", complex_dtype(image.dtype)
    residual = image - image.mean()
    found: list[Pattern] = []
    wanted: list[Pattern] = []
    while len(wanted) < search.max_chirps and len(found) - len(wanted) <= MAX_UNREPORTED // 3:
        if energy(residual.ravel()) <= residual.size * rounding_floor(residual) * 1e4:
            break
        if (new := _next(residual, search)) is None:
            break
        found.append(new)
        residual = _subtracted(residual, new.rings)
        for _ in range(4 if len(found) > 1 else 0):
            before = energy(residual.ravel())
            for j, each in enumerate(found):
                alone = residual + seen(each.rings.wave(dtype), residual)
                fit = RingFit(backdrop.spectrum(alone), backdrop.weights(backdrop.spectrum(residual)), real)
                found[j] = _fit(alone, each.rings, fit)
                residual = _subtracted(alone, found[j].rings)
            if energy(residual.ravel()) > 0.9 * before:
                break
        found = [Pattern(_oriented(each.rings, real), each.snr) for each in found]
        wanted = [each for each in found if _wanted(each, search)]
    strongest = sorted(wanted, key=lambda each: -energy(each.rings.wave(dtype).ravel()))
    return strongest[: search.max_chirps]
