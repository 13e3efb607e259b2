"""Grow a guess into a pattern: fit, weigh again and widen the view until nothing changes, and then choose the model.

A pattern's view is the box in which it is fitted.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images.fit import Fit, fit_amplitudes, refine
from frft_dask.chirps.images.glrt import Glrt, likelihood_test
from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.patch import Patch, bin_size
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.terms import Curves, add_curves, simplify, with_tilt
from frft_dask.chirps.images.thresholds import R
from frft_dask.common.dtypes import Array

_MOST_ROUNDS = 9
_VIEW = 2.7  # A view reaches this many standard deviations of the envelope, which has 0.03% of its energy beyond.
# Bins follow a chirp within about a percent. A fit that leaves less than this fraction of its energy needs the pixels.
_CLEAN = 2e-3
# Rings are at most this many times as high as the image's peak. An envelope may be extended into a mask or a surround,
# so this is generous.
_LOUDEST = 20.0
# Gaussians of these widths, in rings, stand for the shadow or glow of whatever makes the rings.
_HALOS = np.array([0.5, 1, 2, 4, 8])


@dataclass(frozen=True)
class Pattern:
    """A pattern holds rings that have been fitted and have passed the test, and what was measured of them."""

    rings: Rings
    curves: Curves
    snr: Array  # There is one for each channel.
    middle: Array  # This is the middle of its energy.
    lengths: Array  # A flat chirp with the same spread has these lengths.
    point: Array  # This is the nearest place to its centre at which it is seen.
    view: Array  # This is the box of its fit.
    is_imperfect: bool  # Whether its rings stray from the model, and have not been corrected.

    @cached_property
    def rates(self) -> Array:
        """Return the matrix of rates at `point`."""
        return self.rings.rates_at(self.point)

    @cached_property
    def rate(self) -> float:
        """Return the size of the larger principal rate."""
        return max(float(np.abs(np.linalg.eigvalsh(self.rates)).max()), 1e-12)

    @cached_property
    def centre(self) -> Array:
        """Return where the phase would be stationary if it continued from `point` as a plain chirp."""
        return self.point - np.linalg.pinv(self.rates) @ self.rings.frequency_at(self.point)


class GrownFit(NamedTuple):
    """A grown fit is a guess whose view has become steady. It still needs its last fit, and the test."""

    rings: Rings
    curves: Curves
    binned: bool  # Whether bins are precise enough for it.


def _view(scene: Scene, rings: Rings, before: Array | None = None) -> Array:
    """Return the box in which to fit the rings.

    The phase is known only so far beyond the box `before`, so the new one is at most twice as wide.
    """
    box = scene.box_for(rings, rings.box(_VIEW))
    if before is None:
        return box
    margin = np.ptp(before, axis=0) // 2
    return box.clip(before[0] - margin, before[1] + margin)


def _patch(scene: Scene, rings: Rings, box: Array, side: int, binned: bool) -> Patch | None:
    """Return the patch for the rings in `box`, or None if it is too small. It has single pixels unless `binned`."""
    return Patch.if_usable(scene, rings, box, side, bin_size(rings, box) if binned else 1)


def _is_clean(patch: Patch, rings: Rings) -> bool:
    """Tell whether the rings leave so little of the patch that the error of binning would show."""
    residual = patch.residual(rings)
    return bool(_energy_about_mean(patch, residual) < _CLEAN * _energy_about_mean(patch, patch.data - residual))


def _energy_about_mean(patch: Patch, planes: Array) -> float:
    """Return the energy of `planes` in the patch's valid bins, each without its mean."""
    return float((np.square(planes) @ patch.valid - np.square(planes @ patch.valid) / patch.count).sum())


def _is_possible(rings: Rings) -> bool:
    """Tell whether the rings are weak enough to be in the image.

    Near the frequencies 0 and 1/2, a huge wave can hide between the pixels of a real image.
    """
    return bool(np.abs(rings.within(rings.everywhere).amplitudes).max() < _LOUDEST)


def _with_amplitudes(patch: Patch, guess: Rings) -> Rings:
    """Return a guess with its first amplitudes. It is confined to the bright field if that explains more."""
    # A prediction that was learnt with the pattern still there would cancel it, if it is nearly a tone.
    patch.weigh_by(patch.data, learn=False)
    channels = len(patch.data) if patch.real else len(patch.data) // 2
    rings = replace(guess, amplitudes=np.zeros(channels, complex))
    fits = [fit_amplitudes(patch, rings)]
    if patch.field:
        fits.append(fit_amplitudes(patch, replace(rings, confined=True)))
    return max(fits, key=lambda fit: fit.explained_energy).rings


def _needed_statistic(patch: Patch, glrt: Glrt, fades: bool, threshold: float) -> float:
    """Return the GLRT statistic that a pattern needs. Each doubt raises `threshold`, that of a flat one in noise."""
    if patch.count < R.few_bins:
        return 3 * threshold
    # What fades may lie anywhere at any size.
    if fades or max(glrt.clutter, glrt.misfit) > R.heavy_clutter:
        return 2 * threshold
    return threshold


def _cells_swept(rings: Rings, middle: Array, lengths: Array) -> float:
    """Return the most resolution cells that the rings sweep, given the middle and the lengths of their energy."""
    return float((np.abs(rings.rates_at(middle)) * np.outer(lengths, lengths)).max())


def grow(scene: Scene, rings: Rings, curves: Curves, side: int, threshold: float) -> GrownFit | None:
    """Fit rings in a view that follows them, until that is steady. Return None as soon as they lead nowhere.

    `rings` is a guess, or an earlier fit that has been put back. `side` is that of the patches on the way.
    """
    box = _view(scene, rings)
    binned = True
    statistic_before = 0.0
    for round_number in range(_MOST_ROUNDS):
        is_first = round_number == 0
        rings = rings.within(box)
        patch = _patch(scene, rings, box, side, binned)
        if patch is None:
            return None
        is_guess = not rings.amplitudes.any()
        if is_guess:
            rings = _with_amplitudes(patch, rings)
        patch.weigh_by(patch.residual(rings))
        if is_guess:
            before_fit = likelihood_test(patch, fit_amplitudes(patch, rings).rings)
            if before_fit.statistic < R.least_before_fit * threshold:
                return None
        fit = refine(patch, rings, curves.terms(rings))
        if not _is_possible(fit.rings):
            return None
        glrt = likelihood_test(patch, fit.rings)
        if glrt.without_best_ring < R.least_after_fit * threshold * (1 if is_first else 2):
            return None

        # An envelope that ends within the view cannot be dropped later, so it will be judged as fading.
        fades = fit.rings.ends_within(patch.box)
        cells = _cells_swept(fit.rings, *fit.rings.extent(patch.box))
        if fades and cells < R.fewest_if_glaring:
            return None
        statistic = glrt.statistic / patch.fraction  # This is what it would be on all pixels.
        least_promising = R.promising * _needed_statistic(patch, glrt, fades, threshold)
        if statistic < least_promising and statistic < R.still_growing * statistic_before:
            return None
        statistic_before = statistic
        is_curved = curves != Curves.NONE
        if is_curved and not is_first and statistic > least_promising and cells > 1:
            fit, curves = add_curves(patch, fit, curves, glrt.clutter)

        needs_pixels = patch.size > 1 and _is_clean(patch, fit.rings)
        if needs_pixels:
            binned = False
        rings = fit.rings
        box = _view(scene, rings, box)
        is_steady = np.abs(box - patch.box).max() <= np.ptp(patch.box, axis=0).max() / 10
        has_curves_to_try = is_curved and is_first
        if is_steady and not needs_pixels and not has_curves_to_try:
            break
    return GrownFit(rings, curves, binned) if statistic > least_promising else None


def _with_halo(patch: Patch, fit: Fit, curves: Curves) -> tuple[Fit, Curves]:
    """Fit again with a halo as the patch's background, and with at least the radial term. Return the fit and its terms.

    Rings from real optics stray from a parabola, and lie on a halo that hides by how much. So both are fitted.
    """
    centre = fit.rings.nearest_to_centre(fit.rings.origin, patch.box)
    cycles_at_centre, _, _ = fit.rings.at(centre)
    ring_numbers = np.abs(fit.rings.cycles(patch.y, patch.x) - cycles_at_centre).ravel()
    patch.backgrounds = np.exp(-(ring_numbers / _HALOS[:, None]).clip(0, 20))
    curves = max(curves, Curves.RADIAL)
    return refine(patch, fit.rings, curves.terms(fit.rings)), curves


def _passes_the_test(patch: Patch, rings: Rings, glrt: Glrt, cells: float, threshold: float) -> bool:
    """Tell whether a finished fit, which sweeps so many resolution `cells`, is a pattern."""
    needed = _needed_statistic(patch, glrt, rings.fades, threshold)
    fewest_cells = R.fewest_if_glaring if glrt.statistic > R.glaring * needed else R.fewest_cells
    has_rings = cells > fewest_cells or not rings.fades
    return has_rings and _is_possible(rings) and glrt.statistic > needed and glrt.without_best_ring > needed / 2


def finish(scene: Scene, grown: GrownFit, side: int, threshold: float, may_tilt: bool) -> Pattern | None:
    """Make the last fit and choose the plainest model. Return the pattern if it passes the test, and else None."""
    rings, curves, binned = grown
    box = _view(scene, replace(rings, confined=False), _view(scene, rings))
    rings = rings.within(box)
    patch = _patch(scene, rings, box, max(side, R.last_side), binned)
    if patch is None:
        return None
    patch.weigh_by(patch.residual(rings))
    full_fit = refine(patch, rings, curves.terms(rings))
    glrt = likelihood_test(patch, full_fit.rings)
    fit = simplify(patch, full_fit, curves, glrt.clutter)
    if may_tilt and curves == Curves.NONE:
        fit = with_tilt(patch, fit, glrt.clutter)
    is_imperfect = fit.rings.fades and glrt.misfit > R.imperfect
    if is_imperfect and curves != Curves.NONE:
        fit, curves = _with_halo(patch, fit, curves)

    rings = fit.rings
    if fit is not full_fit:
        glrt = likelihood_test(patch, rings)
    middle, lengths = rings.extent(scene.box_for(rings, rings.everywhere))
    if not _passes_the_test(patch, rings, glrt, _cells_swept(rings, middle, lengths), threshold):
        return None
    point = rings.nearest_to_centre(middle, _view(scene, rings))
    snr = glrt.statistic * glrt.fractions / patch.fraction
    return Pattern(rings, curves, snr, middle, lengths, point, box, is_imperfect)
