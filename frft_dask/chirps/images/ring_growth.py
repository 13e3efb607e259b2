"""From a guess to a pattern: fit, weigh anew and widen the view until nothing changes; then choose the model."""

from dataclasses import dataclass, replace

import numpy as np

from frft_dask import stopping
from frft_dask.chirps.images import ring_terms
from frft_dask.chirps.images.patch import Patch, bin_size
from frft_dask.chirps.images.ring_fit import RingFit, refined, scaled
from frft_dask.chirps.images.ring_model import Rings
from frft_dask.chirps.images.ring_profile import with_profile
from frft_dask.chirps.images.ring_terms import Curves
from frft_dask.chirps.images.ring_verdict import QUIET, RingVerdict, judged
from frft_dask.chirps.images.scene import Scene
from frft_dask.dtypes import Array

_MOST_ROUNDS = 9
_VIEW = 2.7  # In standard deviations of the envelope. It has 0.03% of its energy beyond.
_SMALLEST_BOX, _FEWEST_PIXELS = 8, 32
_LAST_SIDE = 400  # The last fit, which sets the precision, takes at least so many bins squared where there are as many.
# Shares of the evidence that is needed in the end. With less, a guess is given up: unfitted, and after its first fit.
_UNFITTED, _FITTED_ONCE = 1 / 6, 1 / 4
# Bins follow a chirp within about a percent. A fit that leaves less than this share of its energy needs the pixels.
_CLEAN = 2e-3
# Weights give each pixel an energy of 1. Once a fit has left less than this, they are out of date.
_OUTWEIGHED = 0.3
_IMPERFECT = 2.0  # The misfit from which a pattern is taken to have more to it than the model.
_LOUDEST = 20.0  # Times the image's peak. An envelope may be extended into a mask or a surround, so this is generous.
_HEAVY_CLUTTER, _FEW_BINS = 2.0, 1500
# What fades and sweeps fewer resolution cells is a blob, or a patch of texture. Three plain rings sweep as many.
# Two are enough with so many times the evidence.
_FEWEST_CELLS, _FEWEST_IF_GLARING, _GLARING = 4.5, 2.5, 10.0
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


def _view(scene: Scene, rings: Rings, before: Array | None = None) -> Array:
    """The box to fit in. The phase is known only so far beyond the last, so it may at most double."""
    box = scene.box_for(rings, rings.box(_VIEW))
    if before is None:
        return box
    margin = np.ptp(before, axis=0) // 2
    return box.clip(before[0] - margin, before[1] + margin)


def _patch(scene: Scene, rings: Rings, box: Array, side: int, binned: bool) -> Patch | None:
    stopping.check()
    if np.ptp(box, axis=0).min() < _SMALLEST_BOX:
        return None
    patch = Patch(scene, rings, box, side, bin_size(rings, box) if binned else 1)
    return patch if np.count_nonzero(patch.valid) > _FEWEST_PIXELS else None


def _is_clean(patch: Patch, rings: Rings) -> bool:
    wave = patch.wave(rings)
    left = patch.left(rings.amplitudes, wave)[:, patch.valid].var(axis=1).sum()
    return bool(left < _CLEAN * np.vdot(rings.amplitudes, rings.amplitudes).real * wave[patch.valid].var())


def _is_possible(rings: Rings) -> bool:
    """Near the frequencies 0 and 1/2, a huge wave can hide between the pixels of a real image."""
    return bool(np.abs(rings.within(rings.everywhere).amplitudes).max() < _LOUDEST)


def _with_amplitudes(patch: Patch, guess: Rings) -> Rings:
    """A prediction that was learnt with the pattern still there would cancel it, if it is nearly a tone."""
    patch.weigh_by(patch.planes(patch.data), learn=False)
    rings = replace(guess, amplitudes=np.zeros(len(patch.data), complex))
    choices = [rings, replace(rings, confined=True)] if patch.field else [rings]
    return max((scaled(patch, each) for each in choices), key=lambda fit: fit.explained).rings


def _grown(scene: Scene, rings: Rings, curves: Curves, side: int, level: float) -> tuple[Rings, Curves, bool] | None:
    """Also whether bins are precise enough for it."""
    box, binned = _view(scene, rings), True
    for done in range(_MOST_ROUNDS):
        rings = rings.within(box)
        if (patch := _patch(scene, rings, box, side, binned)) is None:
            return None
        is_guess = not rings.amplitudes.any()
        rings = _with_amplitudes(patch, rings) if is_guess else rings
        patch.weigh_without(rings)
        if is_guess and judged(patch, scaled(patch, rings).rings).evidence < _UNFITTED * level:
            return None
        fit = refined(patch, rings, curves.terms(rings))
        if not _is_possible(fit.rings):
            return None
        verdict = judged(patch, fit.rings)
        if verdict.without_best_ring < _FITTED_ONCE * level * (2 if done else 1):
            return None
        if curves and done:
            fit, curves = ring_terms.more_curved(patch, fit, curves, verdict.clutter)
        needs_pixels = patch.size > 1 and _is_clean(patch, fit.rings)
        rings, binned, box = fit.rings, binned and not needs_pixels, _view(scene, fit.rings, box)
        is_steady = np.abs(box - patch.box).max() <= np.ptp(patch.box, axis=0).max() / 10
        pixels = np.count_nonzero(patch.valid) * len(patch.weights)
        is_weighed = fit.left > _OUTWEIGHED * pixels or verdict.clutter < 2 * QUIET
        if is_steady and is_weighed and not needs_pixels and (done or not curves):
            break
    return rings, curves, binned


def _with_halo(patch: Patch, fit: RingFit, curves: Curves) -> tuple[RingFit, Curves]:
    """Rings from real optics stray from a parabola, and lie on a halo that hides by how much. So both are fitted."""
    centre = fit.rings.nearest_to_centre(fit.rings.origin, patch.box)
    ring_numbers = np.abs(fit.rings.cycles(patch.y, patch.x) - fit.rings.at(centre)[0]).ravel()
    patch.allow_behind(np.exp(-(ring_numbers / _HALOS[:, None]).clip(0, 20)))
    curves = max(curves, Curves.RADIAL)
    return refined(patch, fit.rings, curves.terms(fit.rings)), curves


def _holds(patch: Patch, rings: Rings, verdict: RingVerdict, rates: Array, lengths: Array, level: float) -> bool:
    """`level` is the evidence that a flat pattern needs in noise. Each doubt multiplies it."""
    sweeps = np.abs(rates) * lengths
    cells = (sweeps * lengths[:, None]).max()
    # What fades may lie anywhere at any size. Clutter far above the 1 of noise is known only roughly.
    needed = level * (2 if rings.fades or verdict.clutter > _HEAVY_CLUTTER else 1)
    if np.count_nonzero(patch.valid) < _FEW_BINS:  # Their weights have been fitted to them too.
        needed = 3 * level
    if sweeps.max() > 1:  # A chirp that wraps round the band meets every harmonic of a grid or a chessboard.
        needed *= 3
    fewest = _FEWEST_IF_GLARING if verdict.evidence > _GLARING * needed else _FEWEST_CELLS
    has_rings = cells > fewest or not rings.fades
    return has_rings and _is_possible(rings) and verdict.evidence > needed and verdict.without_best_ring > needed / 2


def fitted(scene: Scene, rings: Rings, curves: Curves, side: int, level: float) -> Pattern | None:
    """`rings` is a guess, or an earlier fit that has been put back. `side` is that of the patches on the way."""
    if (grown := _grown(scene, rings, curves, side, level)) is None:
        return None
    rings, curves, binned = grown
    box = _view(scene, replace(rings, confined=False), _view(scene, rings))
    rings = rings.within(box)
    if (patch := _patch(scene, rings, box, max(side, _LAST_SIDE), binned)) is None:
        return None
    patch.weigh_without(rings)
    fit = refined(patch, rings, curves.terms(rings))
    verdict = judged(patch, fit.rings)
    fit = ring_terms.plainest(patch, fit, curves, verdict.clutter)
    is_imperfect = fit.rings.fades and verdict.misfit > _IMPERFECT
    if curves and is_imperfect:
        fit, curves = _with_halo(patch, fit, curves)
    fit, curves = ring_terms.untilted(patch, fit, curves, verdict.clutter)

    rings, verdict = fit.rings, judged(patch, fit.rings)
    middle, lengths = rings.extent(scene.box_for(rings, rings.everywhere))
    if not _holds(patch, rings, verdict, rings.at(middle)[2], lengths, level):
        return None
    point = rings.nearest_to_centre(middle, _view(scene, rings))
    rings = with_profile(scene, rings, point, box) if is_imperfect else rings
    return Pattern(rings, curves, verdict.evidence * verdict.shares / patch.share, middle, lengths, point)
