"""Gauss-Newton steps on a pattern's phase, envelope and amplitudes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images import loops, polynomials
from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.patch import Patch
from frft_dask.chirps.leastsquares import eliminate, symmetric
from frft_dask.common.dtypes import Array

# The terms of every phase, and of every envelope: y, x and their squares.
STRAIGHT = tuple(polynomials.monomial(*powers) for powers in ((1, 0), (0, 1), (2, 0), (0, 2)))
_MOST_STEPS = 12
_NARROWEST = 3.0  # The envelope's standard deviation, in pixels.
# The rms change of the exponent in one step, beyond which the linear model says little.
_LONGEST_STEP = 1.0
# A step that would gain less than both these shares, of what is left and of what is explained, is the last.
_OF_LEFT, _OF_EXPLAINED = 2e-3, 1e-2


class Fit(NamedTuple):
    """The energies are weighted, so noise has about 1 for each pixel."""

    rings: Rings
    left: float
    explained: float


def _products(patch: Patch, rings: Rings, terms: Array) -> Array:
    """For each plane, the products with each other of: the real, then the imaginary, parts of the wave times each of
    `terms`; and of what the rings leave. All are whitened.
    """
    given, (y, x) = 1 + len(patch.behind), (patch.y - rings.origin[0], patch.x - rings.origin[1])
    found = np.zeros((len(patch.data), *[given + 2 * len(terms) + 1] * 2))
    loops.fit_products(
        patch.residual(rings), patch.wave(rings), terms, y, x, patch.behind, patch.taps, patch.weights, found
    )
    return eliminate(symmetric(found), given)[0]


def _system(products: Array, factors: Array, real: bool) -> Array:
    """For each channel, where unknown p adds ``factors[channel, term, p]`` times the wave times each term."""
    # The imaginary part of z is the real part of -i z.
    factors = factors[:, None] * np.array([1] if real else [1, -1j])[:, None, None]
    channels, parts, terms, unknowns = factors.shape
    mixing = np.zeros((channels, parts, 2 * terms + 1, unknowns + 1))
    mixing[..., :terms, :-1], mixing[..., terms:-1, :-1], mixing[..., -1, -1] = factors.real, -factors.imag, 1
    return (mixing.mT @ products.reshape(channels, parts, *products.shape[1:]) @ mixing).sum(axis=1)


def _scaled(products: Array, rings: Rings, real: bool) -> Fit:
    """With the best amplitudes."""
    factors = np.zeros((len(rings.amplitudes), products.shape[1] // 2, 2), complex)
    factors[:, 0] = 1, 1j
    system = _system(products, factors, real)
    left, change = eliminate(system, 2)
    amplitudes = rings.amplitudes + change[..., 0] @ [1, 1j]
    parts = np.stack([amplitudes.real, amplitudes.imag], axis=1)
    explained = np.einsum("ci,cij,cj->", parts, system[:, :2, :2], parts)
    return Fit(replace(rings, amplitudes=amplitudes), max(float(left.sum()), 0), float(explained))


def fit_amplitudes(patch: Patch, rings: Rings) -> Fit:
    return _scaled(_products(patch, rings, polynomials.monomial(0, 0)[None]), rings, patch.real)


def _step(products: Array, fit: Fit, real: bool, sizes: Array, fading: bool) -> tuple[Array, Array, float, float]:
    """The changes of the amplitudes, and of the terms in the exponent; what those gain; and their rms size."""
    rings, count = fit.rings, len(sizes)
    # The unknowns are an amplitude's two parts, the terms of the phase, and those of the envelope.
    exponents = np.hstack([1j * np.eye(count), np.eye(count)[:, : len(STRAIGHT) * fading]])
    factors = np.zeros((len(rings.amplitudes), count + 1, 2 + exponents.shape[1]), complex)
    factors[:, 0, :2], factors[:, 1:, 2:] = (1, 1j), rings.amplitudes[:, None, None] * exponents
    systems, followers = eliminate(_system(products, factors, real), 2)
    system = systems.sum(axis=0)
    matrix, match = system[:-1, :-1], system[:-1, -1]
    step = eliminate(system, len(match))[1][:, 0]
    if fading:
        # An envelope may bend only downward, and not too sharply. The other unknowns make the best of that.
        bends = (rings.fade[:, 2] + step[-2:] / sizes[2:4]).clip(-0.5 / _NARROWEST**2, 0)
        allowed = (bends - rings.fade[:, 2]) * sizes[2:4]
        if (is_held := ~np.isclose(allowed, step[-2:], atol=0)).any():
            held = len(step) - 2 + np.flatnonzero(is_held)
            free = np.setdiff1d(np.arange(len(system)), held)
            step[held] = allowed[is_held]
            rest = system[np.ix_(free, free)]
            rest[:-1, -1] -= matrix[np.ix_(free[:-1], held)] @ step[held]
            step[free[:-1]] = eliminate(rest, len(free) - 1)[1][:, 0]
    energy = max(float(step @ matrix @ step), 0)
    amplitudes = -(followers[..., :-1] @ step) @ [1, 1j]
    return amplitudes, exponents @ step, 2 * float(step @ match) - energy, np.sqrt(energy / max(fit.explained, 1e-200))


def _moved(rings: Rings, terms: Array, amplitudes: Array, changes: Array) -> Rings:
    fade = rings.fade.copy()
    fade[:, 1:] += changes.real[:4].reshape(2, 2).T
    fade[:, 2] = np.minimum(fade[:, 2], 0)
    # The amplitudes make up for a change in the exponent, so theirs is taken as one too.
    known = np.where(rings.amplitudes == 0, 1, rings.amplitudes)
    ratio = amplitudes / known
    factor = np.exp(ratio.real.clip(-5, 5) + 1j * ratio.imag)
    phase = rings.phase + np.tensordot(changes.imag / (2 * np.pi), terms, 1)
    return replace(rings, phase=phase, fade=fade, amplitudes=rings.amplitudes * factor)


def refine(patch: Patch, rings: Rings, curves: tuple[Array, ...] = (), fading: bool = True) -> Fit:
    """`curves` are further terms of the phase, counted from the origin of `rings`."""
    terms = np.array([*STRAIGHT, *curves])
    y, x = patch.y - rings.origin[0], patch.x - rings.origin[1]
    sizes = polynomials.on_grid(np.abs(terms), np.abs(y).max(keepdims=True), np.abs(x).max(keepdims=True)).ravel()
    units = np.array([polynomials.monomial(0, 0), *(terms / sizes[:, None, None])])
    best, amplitudes, changes, gain = None, np.zeros(0), np.zeros(0), 0.0
    for _ in range(_MOST_STEPS):
        products = _products(patch, rings, units)
        fit = _scaled(products, rings, patch.real)
        if best is None or fit.left <= best.left:
            best = fit
            amplitudes, changes, gain, size = _step(products, fit, patch.real, sizes, fading)
            shortened = _LONGEST_STEP / max(size, _LONGEST_STEP)
            amplitudes, changes = amplitudes * shortened, changes * shortened / sizes
            if gain <= min(_OF_LEFT * fit.left, _OF_EXPLAINED * fit.explained):
                return Fit(_moved(fit.rings, terms, amplitudes, changes), fit.left - gain, fit.explained)
        else:
            amplitudes, changes, gain = amplitudes / 3, changes / 3, gain / 3
            if gain <= min(_OF_LEFT * best.left, _OF_EXPLAINED * best.explained):
                break
        rings = _moved(best.rings, terms, amplitudes, changes)
    assert best is not None
    return best
