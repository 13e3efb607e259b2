"""Choose the terms of a pattern's model. Each must gain its penalty, so that plain rings stay plain, and as precise."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from frft_dask.chirps.images import polynomials
from frft_dask.chirps.images.fit import Fit, fit_amplitudes, refine
from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.patch import Patch
from frft_dask.chirps.images.thresholds import R
from frft_dask.common.dtypes import Array


class Curves(IntEnum):
    """This says which terms a phase has beyond y, x and their squares. Each member holds the ones before it."""

    NONE = 0
    TILT = 1  # This adds x y.
    RADIAL = 2  # This adds the radius to the fourth: spherical aberration, and a sphere's departure from a parabola.
    QUARTIC = 3  # This has every term of the third and the fourth degree.

    def terms(self, rings: Rings) -> tuple[Array, ...]:
        """Return those terms as polynomials, counted from the origin of `rings`."""
        terms = []
        if self >= Curves.TILT:
            terms.append(polynomials.monomial(1, 1))
        if self == Curves.RADIAL:
            _, frequency, rates = rings.at(rings.origin)
            # The quadratic phase, with the constant that makes it 0 at the centre, goes as the radius squared.
            radius_squared = polynomials.quadratic(frequency, rates)
            radius_squared[0, 0] = frequency @ np.linalg.pinv(rates) @ frequency / 2
            terms.append(polynomials.squared(radius_squared))
        if self == Curves.QUARTIC:
            terms += [polynomials.monomial(j, degree - j) for degree in (3, 4) for j in range(degree + 1)]
        return tuple(terms)


def _is_better(richer: Fit, simpler: Fit, penalty: float, clutter: float) -> bool:
    """Tell whether the richer fit gains more than `penalty` over the simpler one, as a log-likelihood ratio."""
    return simpler.residual_energy - richer.residual_energy > 2 * penalty * clutter


def add_curves(patch: Patch, fit: Fit, curves: Curves, clutter: float) -> tuple[Fit, Curves]:
    """Try each richer set of terms in turn, and keep it if it gains its penalty. Return the fit and its set."""
    for richer_curves in list(Curves)[curves + 1 :]:
        terms = richer_curves.terms(fit.rings)
        richer = refine(patch, fit.rings, terms)
        added = len(terms) - len(curves.terms(fit.rings))
        if _is_better(richer, fit, R.curve_penalty + R.term_penalty * added, clutter):
            fit, curves = richer, richer_curves
    return fit, curves


def with_tilt(patch: Patch, fit: Fit, clutter: float) -> Fit:
    """Add the term in x y to a fit that has none, if that gains its penalty."""
    tilted = refine(patch, fit.rings, Curves.TILT.terms(fit.rings), fit.rings.fades)
    return tilted if _is_better(tilted, fit, R.term_penalty, clutter) else fit


def simplify(patch: Patch, fit: Fit, curves: Curves, clutter: float) -> Fit:
    """Return the fit with an end at the bright field's edge, and with an envelope, only if each gains its penalty."""
    if patch.field:
        confined = fit_amplitudes(patch, replace(fit.rings, confined=True))
        unconfined = fit_amplitudes(patch, replace(fit.rings, confined=False))
        fit = confined if _is_better(confined, unconfined, R.envelope_penalty, clutter) else unconfined
    # Only an envelope that is still there at the patch's edges can pass for a flat one.
    if not fit.rings.ends_within(patch.box):
        flat = refine(patch, replace(fit.rings, fade=np.zeros((2, 3))), curves.terms(fit.rings), fading=False)
        if not _is_better(fit, flat, R.envelope_penalty, clutter):
            fit = flat
    return fit
