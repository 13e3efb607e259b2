"""Which terms a pattern's model has. Each must earn its place, so that plain rings stay plain, and as precise."""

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
    """The terms of a phase beyond those in y and x alone. Each member holds the ones before it."""

    NONE = 0
    TILT = 1  # x y
    RADIAL = 2  # The radius to the fourth: spherical aberration, and the departure of a sphere from a parabola.
    QUARTIC = 3  # Every term of the third and the fourth degree.

    def terms(self, rings: Rings) -> tuple[Array, ...]:
        terms = [polynomials.monomial(1, 1)] if self else []
        if self == Curves.RADIAL:
            _, frequency, rates = rings.at(rings.origin)
            square = polynomials.quadratic(frequency, rates)
            square[0, 0] = frequency @ np.linalg.pinv(rates) @ frequency / 2
            terms.append(polynomials.squared(square))
        if self == Curves.QUARTIC:
            terms += [polynomials.monomial(j, degree - j) for degree in (3, 4) for j in range(degree + 1)]
        return tuple(terms)


def _is_better(richer: Fit, simpler: Fit, statistic: float, clutter: float) -> bool:
    return simpler.left - richer.left > 2 * statistic * clutter


def add_curves(patch: Patch, fit: Fit, curves: Curves, clutter: float) -> tuple[Fit, Curves]:
    for more in list(Curves)[curves + 1 :]:
        terms = more.terms(fit.rings)
        richer, added = refine(patch, fit.rings, terms), len(terms) - len(curves.terms(fit.rings))
        if _is_better(richer, fit, R.curve_penalty + R.term_penalty * added, clutter):
            fit, curves = richer, more
    return fit, curves


def with_tilt(patch: Patch, fit: Fit, clutter: float) -> Fit:
    """Add the term in x y to a fit that has none, if that makes a plain difference."""
    tilted = refine(patch, fit.rings, Curves.TILT.terms(fit.rings), fit.rings.fades)
    return tilted if _is_better(tilted, fit, R.term_penalty, clutter) else fit


def simplify(patch: Patch, fit: Fit, curves: Curves, clutter: float) -> Fit:
    """Without the field's edge and without the envelope, as far as each makes no plain difference."""
    if patch.field:
        confined, free = (fit_amplitudes(patch, replace(fit.rings, confined=each)) for each in (True, False))
        fit = confined if _is_better(confined, free, R.envelope_penalty, clutter) else free
    # Only an envelope that is still there at the patch's edges can pass for a flat one.
    if not fit.rings.ends_within(patch.box):
        flat = refine(patch, replace(fit.rings, fade=np.zeros((2, 3))), curves.terms(fit.rings), fading=False)
        fit = fit if _is_better(fit, flat, R.envelope_penalty, clutter) else flat
    return fit
