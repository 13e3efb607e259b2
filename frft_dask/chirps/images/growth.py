"""From a guess to a pattern: fit, weigh anew and widen the view until nothing changes; then choose the model."""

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
_VIEW = 2.7  # In standard deviations of the envelope. It has 0.03% of its energy beyond.
# Bins follow a chirp within about a percent. A fit that leaves less than this fraction of its energy needs the pixels.
_CLEAN = 2e-3
_LOUDEST = 20.0  # Times the image's peak. An envelope may be extended into a mask or a surround, so this is generous.
# In rings: the widths of the Gaussians that stand for the shadow or glow of whatever makes the rings.
_HALOS = np.array([0.5, 1, 2, 4, 8])


@dataclass(frozen=True)
class Pattern:
    rings: Rings
    curves: Curves
    snr: Array  # For each channel.
    middle: Array  # Of its energy.
    lengths: Array  # Of a flat chirp with the same spread.
    point: Array  # The nearest to its centre at which it is seen.
    view: Array  # The box of its fit.
    is_imperfect: bool  # Whether its rings stray from the model, and have not been corrected.

    @cached_property
    def rates(self) -> Array:
        """The matrix of rates at `point`."""
        return self.rings.at(self.point)[2]

    @cached_property
    def rate(self) -> float:
        """The size of the larger principal rate."""
        return max(float(np.abs(np.linalg.eigvalsh(self.rates)).max()), 1e-12)

    @cached_property
    def centre(self) -> Array:
        """Where the phase would be stationary if it went on from `point` as a plain chirp."""
        return self.point - np.linalg.pinv(self.rates) @ self.rings.at(self.point)[1]


class GrownFit(NamedTuple):
    rings: Rings
    curves: Curves
    binned: bool  # Whether bins are precise enough for it.


def _view(scene: Scene, rings: Rings, before: Array | None = None) -> Array:
    """The box to fit in. The phase is known only so far beyond the last, so it may at most double."""
    box = scene.box_for(rings, rings.box(_VIEW))
    if before is None:
        return box
    margin = np.ptp(before, axis=0) // 2
    return box.clip(before[0] - margin, before[1] + margin)


def _patch(scene: Scene, rings: Rings, box: Array, side: int, binned: bool) -> Patch | None:
    return Patch.if_usable(scene, rings, box, side, bin_size(rings, box) if binned else 1)


def _is_clean(patch: Patch, rings: Rings) -> bool:
    left = patch.residual(rings)
    return bool(_variance(patch, left) < _CLEAN * _variance(patch, patch.data - left))


def _variance(patch: Patch, planes: Array) -> float:
    return float((np.square(planes) @ patch.valid - np.square(planes @ patch.valid) / patch.count).sum())


def _is_possible(rings: Rings) -> bool:
    """Near the frequencies 0 and 1/2, a huge wave can hide between the pixels of a real image."""
    return bool(np.abs(rings.within(rings.everywhere).amplitudes).max() < _LOUDEST)


def _with_amplitudes(patch: Patch, guess: Rings) -> Rings:
    """A prediction that was learnt with the pattern still there would cancel it, if it is nearly a tone."""
    patch.weigh_by(patch.data, learn=False)
    rings = replace(guess, amplitudes=np.zeros(len(patch.data) // (2 - patch.real), complex))
    choices = [rings, replace(rings, confined=True)] if patch.field else [rings]
    return max((fit_amplitudes(patch, each) for each in choices), key=lambda fit: fit.explained).rings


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
    return float((np.abs(rings.at(middle)[2]) * np.outer(lengths, lengths)).max())


def grow(scene: Scene, rings: Rings, curves: Curves, side: int, threshold: float) -> GrownFit | None:
    """Fit rings in a view that follows them, until that is steady. Return None as soon as they lead nowhere.

    `rings` is a guess, or an earlier fit that has been put back. `side` is that of the patches on the way.
    """
    box, binned, statistic_before = _view(scene, rings), True, 0.0
    for round_number in range(_MOST_ROUNDS):
        is_first = round_number == 0
        rings = rings.within(box)
        if (patch := _patch(scene, rings, box, side, binned)) is None:
            return None
        is_guess = not rings.amplitudes.any()
        if is_guess:
            rings = _with_amplitudes(patch, rings)
        patch.weigh_by(patch.residual(rings))
        if (
            is_guess
            and likelihood_test(patch, fit_amplitudes(patch, rings).rings).statistic < R.least_before_fit * threshold
        ):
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
        statistic = glrt.statistic / patch.fraction  # As it would be on all pixels.
        needed = _needed_statistic(patch, glrt, fades, threshold)
        if statistic < R.promising * needed and statistic < R.still_growing * statistic_before:
            return None
        statistic_before = statistic
        if curves and not is_first and statistic > R.promising * needed and cells > 1:
            fit, curves = add_curves(patch, fit, curves, glrt.clutter)

        needs_pixels = patch.size > 1 and _is_clean(patch, fit.rings)
        binned = binned and not needs_pixels
        rings, box = fit.rings, _view(scene, fit.rings, box)
        is_steady = np.abs(box - patch.box).max() <= np.ptp(patch.box, axis=0).max() / 10
        if is_steady and not needs_pixels and not (curves and is_first):
            break
    return GrownFit(rings, curves, binned) if statistic > R.promising * needed else None


def _with_halo(patch: Patch, fit: Fit, curves: Curves) -> tuple[Fit, Curves]:
    """Rings from real optics stray from a parabola, and lie on a halo that hides by how much. So both are fitted."""
    centre = fit.rings.nearest_to_centre(fit.rings.origin, patch.box)
    ring_numbers = np.abs(fit.rings.cycles(patch.y, patch.x) - fit.rings.at(centre)[0]).ravel()
    patch.behind = np.exp(-(ring_numbers / _HALOS[:, None]).clip(0, 20))
    curves = max(curves, Curves.RADIAL)
    return refine(patch, fit.rings, curves.terms(fit.rings)), curves


def _holds(patch: Patch, rings: Rings, glrt: Glrt, cells: float, threshold: float) -> bool:
    """Tell whether a finished fit, which sweeps so many resolution `cells`, is a pattern."""
    needed = _needed_statistic(patch, glrt, rings.fades, threshold)
    fewest_cells = R.fewest_if_glaring if glrt.statistic > R.glaring * needed else R.fewest_cells
    has_rings = cells > fewest_cells or not rings.fades
    return has_rings and _is_possible(rings) and glrt.statistic > needed and glrt.without_best_ring > needed / 2


def finish(scene: Scene, grown: GrownFit, side: int, threshold: float, may_tilt: bool) -> Pattern | None:
    """Make the last fit and choose the plainest model. Return the pattern if it holds, and else None."""
    rings, curves, binned = grown
    box = _view(scene, replace(rings, confined=False), _view(scene, rings))
    rings = rings.within(box)
    if (patch := _patch(scene, rings, box, max(side, R.last_side), binned)) is None:
        return None
    patch.weigh_by(patch.residual(rings))
    fit = first = refine(patch, rings, curves.terms(rings))
    glrt = likelihood_test(patch, fit.rings)
    fit = simplify(patch, fit, curves, glrt.clutter)
    if may_tilt and not curves:
        fit = with_tilt(patch, fit, glrt.clutter)
    is_imperfect = fit.rings.fades and glrt.misfit > R.imperfect
    if curves and is_imperfect:
        fit, curves = _with_halo(patch, fit, curves)

    rings, glrt = fit.rings, glrt if fit is first else likelihood_test(patch, fit.rings)
    middle, lengths = rings.extent(scene.box_for(rings, rings.everywhere))
    if not _holds(patch, rings, glrt, _cells_swept(rings, middle, lengths), threshold):
        return None
    point = rings.nearest_to_centre(middle, _view(scene, rings))
    snr = glrt.statistic * glrt.fractions / patch.fraction
    return Pattern(rings, curves, snr, middle, lengths, point, box, is_imperfect)
