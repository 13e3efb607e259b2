"""Fit a pattern's phase, envelope and amplitudes to a patch, by Gauss-Newton steps.

The wave is the exponential of a complex polynomial, whose imaginary part is the phase and whose real part gives the
envelope. So its derivative by any coefficient is the wave times that term of the exponent.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images import loops, polynomials
from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.patch import Patch
from frft_dask.chirps.leastsquares import eliminate, symmetric
from frft_dask.common.dtypes import Array

# Every phase and every envelope has these terms: y, x and their squares.
_BASIC_TERMS = tuple(polynomials.monomial(*powers) for powers in ((1, 0), (0, 1), (2, 0), (0, 2)))
_MOST_STEPS = 12
_NARROWEST = 3.0  # An envelope's standard deviation is at least this many pixels.
# One step changes the exponent by at most this rms. Beyond that, the linear model says little.
_LONGEST_STEP = 1.0
_SETTLED_OF_RESIDUAL = 2e-3  # A step is the last if it gains less than this share of the residual energy...
_SETTLED_OF_EXPLAINED = 1e-2  # ...and less than this share of the explained energy.


class Fit(NamedTuple):
    """A fit holds rings, and the energies that they leave and explain. Those are weighted, so noise has 1 a pixel."""

    rings: Rings
    residual_energy: float
    explained_energy: float


class _Step(NamedTuple):
    """A step is a change of a fit's unknowns."""

    amplitudes: Array  # This is the change of each channel's amplitude.
    coefficients: Array  # This is the complex change of each term's coefficient in the exponent.
    gain: float  # By the linear model, the residual energy falls by this much.


def _products(patch: Patch, rings: Rings, terms: Array) -> Array:
    """Return for each plane the inner products of a fit's whitened columns, with the backgrounds eliminated.

    The columns are the real parts of the wave times each of `terms`, then the imaginary parts, and last the residual.
    """
    background_count = 1 + len(patch.backgrounds)  # The first is a constant.
    columns = background_count + 2 * len(terms) + 1
    products = np.zeros((len(patch.data), columns, columns))
    y, x = patch.y - rings.origin[0], patch.x - rings.origin[1]
    loops.fit_products(
        patch.residual(rings), patch.wave(rings), terms, y, x, patch.backgrounds, patch.taps, patch.weights, products
    )
    return eliminate(symmetric(products), background_count)[0]


def _normal_equations(products: Array, factors: Array, real: bool) -> Array:
    """Return each channel's normal equations, with the residual's products in the last row and column.

    The real unknown p adds ``factors[channel, term, p]`` times the wave times each term.
    """
    # A complex channel has two planes. The imaginary part of z is the real part of -i z.
    factors = factors[:, None] * np.array([1] if real else [1, -1j])[:, None, None]
    channels, parts, terms, unknowns = factors.shape
    mixing = np.zeros((channels, parts, 2 * terms + 1, unknowns + 1))
    mixing[..., :terms, :-1] = factors.real
    mixing[..., terms:-1, :-1] = -factors.imag
    mixing[..., -1, -1] = 1
    return (mixing.mT @ products.reshape(channels, parts, *products.shape[1:]) @ mixing).sum(axis=1)


def _with_best_amplitudes(products: Array, rings: Rings, real: bool) -> Fit:
    """Return the fit that has the best amplitudes for the rings' phase and envelope. The first term must be 1."""
    factors = np.zeros((len(rings.amplitudes), products.shape[1] // 2, 2), complex)
    factors[:, 0] = 1, 1j
    system = _normal_equations(products, factors, real)
    residual_energies, change = eliminate(system, 2)
    amplitudes = rings.amplitudes + change[..., 0] @ [1, 1j]
    parts = np.stack([amplitudes.real, amplitudes.imag], axis=1)
    explained = np.einsum("ci,cij,cj->", parts, system[:, :2, :2], parts)
    return Fit(replace(rings, amplitudes=amplitudes), max(float(residual_energies.sum()), 0), float(explained))


def fit_amplitudes(patch: Patch, rings: Rings) -> Fit:
    """Fit only the amplitudes of the rings, and keep their phase and envelope."""
    products = _products(patch, rings, polynomials.monomial(0, 0)[None])
    return _with_best_amplitudes(products, rings, patch.real)


def _limit_bends(solution: Array, system: Array, rings: Rings, scales: Array) -> None:
    """Change the `solution` of `system` in place, so that the envelope bends only downward, and not too sharply.

    The last two unknowns are its bends along y and x. If one is held at its limit, the others are solved for again.
    """
    bends = (rings.fade[:, 2] + solution[-2:] / scales[2:4]).clip(-0.5 / _NARROWEST**2, 0)
    allowed = (bends - rings.fade[:, 2]) * scales[2:4]
    is_held = ~np.isclose(allowed, solution[-2:], atol=0)
    if not is_held.any():
        return
    held = len(solution) - 2 + np.flatnonzero(is_held)
    free = np.setdiff1d(np.arange(len(system)), held)  # The last of these is the residual's column.
    solution[held] = allowed[is_held]
    reduced = system[np.ix_(free, free)]
    reduced[:-1, -1] -= system[np.ix_(free[:-1], held)] @ solution[held]
    solution[free[:-1]] = eliminate(reduced, len(free) - 1)[1][:, 0]


def _gauss_newton_step(products: Array, fit: Fit, real: bool, scales: Array, fading: bool) -> _Step:
    """Return the next step, shortened if it is too long. Its gain is that of the full step.

    In `products`, each term of the exponent has been divided by its entry in `scales`.
    """
    rings = fit.rings
    phase_terms = len(scales)
    envelope_terms = len(_BASIC_TERMS) if fading else 0
    # The unknowns are an amplitude's two parts, the terms of the phase, and those of the envelope.
    exponents = np.hstack([1j * np.eye(phase_terms), np.eye(phase_terms)[:, :envelope_terms]])
    factors = np.zeros((len(rings.amplitudes), phase_terms + 1, 2 + exponents.shape[1]), complex)
    factors[:, 0, :2] = 1, 1j
    factors[:, 1:, 2:] = rings.amplitudes[:, None, None] * exponents
    # Each channel has an amplitude of its own, which follows the unknowns that all channels share.
    systems, amplitude_responses = eliminate(_normal_equations(products, factors, real), 2)
    system = systems.sum(axis=0)
    matrix, right_side = system[:-1, :-1], system[:-1, -1]
    solution = eliminate(system, len(right_side))[1][:, 0]
    if fading:
        _limit_bends(solution, system, rings, scales)

    energy = max(float(solution @ matrix @ solution), 0)
    gain = 2 * float(solution @ right_side) - energy
    rms_change = np.sqrt(energy / max(fit.explained_energy, 1e-200))
    shortening = _LONGEST_STEP / max(rms_change, _LONGEST_STEP)
    amplitudes = -(amplitude_responses[..., :-1] @ solution) @ [1, 1j]
    coefficients = exponents @ solution
    return _Step(amplitudes * shortening, coefficients * shortening / scales, gain)


def _moved(rings: Rings, terms: Array, step: _Step) -> Rings:
    """Return the rings after a step."""
    fade = rings.fade.copy()
    fade[:, 1:] += step.coefficients.real[:4].reshape(2, 2).T
    fade[:, 2] = np.minimum(fade[:, 2], 0)
    # The amplitudes make up for a change in the exponent, so their own change is taken as one in the exponent too.
    relative_change = step.amplitudes / np.where(rings.amplitudes == 0, 1, rings.amplitudes)
    factor = np.exp(relative_change.real.clip(-5, 5) + 1j * relative_change.imag)
    phase = rings.phase + np.tensordot(step.coefficients.imag / (2 * np.pi), terms, 1)
    return replace(rings, phase=phase, fade=fade, amplitudes=rings.amplitudes * factor)


def _is_settled(fit: Fit, step: _Step) -> bool:
    """Tell whether a step gains too little to be followed by another."""
    return step.gain <= min(_SETTLED_OF_RESIDUAL * fit.residual_energy, _SETTLED_OF_EXPLAINED * fit.explained_energy)


def refine(patch: Patch, rings: Rings, curves: tuple[Array, ...] = (), fading: bool = True) -> Fit:
    """Fit the phase and the amplitudes of the rings to the patch. With `fading`, fit their envelope too.

    `curves` are further terms of the phase, counted from the origin of `rings`.
    """
    terms = np.array([*_BASIC_TERMS, *curves])
    # Each term is scaled to a size of at most 1 within the patch.
    y, x = patch.y - rings.origin[0], patch.x - rings.origin[1]
    scales = polynomials.on_grid(np.abs(terms), np.abs(y).max(keepdims=True), np.abs(x).max(keepdims=True)).ravel()
    scaled_terms = np.array([polynomials.monomial(0, 0), *(terms / scales[:, None, None])])
    best = None
    for _ in range(_MOST_STEPS):
        products = _products(patch, rings, scaled_terms)
        fit = _with_best_amplitudes(products, rings, patch.real)
        if best is None or fit.residual_energy <= best.residual_energy:
            best = fit
            step = _gauss_newton_step(products, fit, patch.real, scales, fading)
            if _is_settled(fit, step):
                return Fit(_moved(fit.rings, terms, step), fit.residual_energy - step.gain, fit.explained_energy)
        else:
            # The step went too far, so a third of it is tried.
            step = _Step(step.amplitudes / 3, step.coefficients / 3, step.gain / 3)
            if _is_settled(best, step):
                break
        rings = _moved(best.rings, terms, step)
    assert best is not None
    return best
