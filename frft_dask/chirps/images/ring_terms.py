"""Which terms a pattern's model has. Each must earn its place, so that plain rings stay plain, and as precise."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from frft_dask.chirps.images import polynomials
from frft_dask.chirps.images.patch import Patch
from frft_dask.chirps.images.ring_fit import RingFit, refined, scaled
from frft_dask.chirps.images.ring_model import Rings
from frft_dask.dtypes import Array

# The log-likelihoods that must be gained by an envelope or a field's edge; by a tilt; and by higher terms, together
# and each. Those follow the scene as readily as the rings, so they must gain a good deal.
_FADE_EVIDENCE, _TILT_EVIDENCE, _CURVE_EVIDENCE, _TERM_EVIDENCE = 15.0, 6.0, 24.0, 2.0


class Curves(IntEnum):
    """The terms of a phase beyond those in y and x alone. Each member holds the ones before it."""

    NONE = 0
    TILT = 1  # x y
    RADIAL = 2  # The radius to the fourth: spherical aberration, and the departure of a sphere from a parabola.
    CUBIC = 3
    QUARTIC = 4

    def terms(self, rings: Rings) -> tuple[Array, ...]:
        terms = [polynomials.monomial(1, 1)] if self else []
        if self in (Curves.RADIAL, Curves.CUBIC):
            _, frequency, rates = rings.at(rings.origin)
            square = polynomials.quadratic(frequency, rates)
            square[0, 0] = frequency @ np.linalg.pinv(rates) @ frequency / 2
            terms.append(polynomials.squared(square))
        for degree in range(Curves.CUBIC, self + 1):
            terms += [polynomials.monomial(j, degree - j) for j in range(degree + 1)]
        return tuple(terms)


def _is_better(richer: RingFit, simpler: RingFit, evidence: float, clutter: float) -> bool:
    return simpler.left - richer.left > 2 * evidence * clutter


def more_curved(patch: Patch, fit: RingFit, curves: Curves, clutter: float) -> tuple[RingFit, Curves]:
    for more in list(Curves)[curves + 1 :]:
        terms = more.terms(fit.rings)
        richer, added = refined(patch, fit.rings, terms), len(terms) - len(curves.terms(fit.rings))
        if _is_better(richer, fit, _CURVE_EVIDENCE + _TERM_EVIDENCE * added, clutter):
            fit, curves = richer, more
    return fit, curves


def plainest(patch: Patch, fit: RingFit, curves: Curves, clutter: float) -> RingFit:
    """Without the field's edge and without the envelope, as far as each makes no plain difference."""
    if patch.field:
        confined, free = (scaled(patch, replace(fit.rings, confined=each)) for each in (True, False))
        fit = confined if _is_better(confined, free, _FADE_EVIDENCE, clutter) else free
    # Only an envelope that is still there at the patch's edges can pass for a flat one.
    if (fit.rings.box(2.0).clip(*patch.box) == patch.box).all():
        flat = refined(patch, replace(fit.rings, fade=np.zeros((2, 3))), curves.terms(fit.rings), fading=False)
        fit = fit if _is_better(fit, flat, _FADE_EVIDENCE, clutter) else flat
    return fit


def untilted(patch: Patch, fit: RingFit, curves: Curves, clutter: float) -> tuple[RingFit, Curves]:
    if curves == Curves.TILT:
        phase = fit.rings.phase.copy()
        phase[1, 1] = 0
        straight = refined(patch, replace(fit.rings, phase=phase), fading=fit.rings.fades)
        if not _is_better(fit, straight, _TILT_EVIDENCE, clutter):
            return straight, Curves.NONE
    return fit, curves
