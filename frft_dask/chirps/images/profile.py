"""Real rings fade in their own way and stray from their phase. This corrects a fit, ring by ring, where that shows."""

from dataclasses import replace

import numpy as np

from frft_dask.chirps.images import loops, polynomials
from frft_dask.chirps.images.glrt import Comparison
from frft_dask.chirps.images.model import Profile, Rings
from frft_dask.chirps.images.patch import Patch, bin_size
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.thresholds import R
from frft_dask.chirps.leastsquares import symmetric
from frft_dask.common.dtypes import Array

_MOST_STEPS = 95  # Between knots. Each is one ring, unless those are more.
# A stretch of rings is corrected by what its correction has beyond so many times the variance of chance.
_PLAIN = 3.0
_LARGEST = 4.0  # A correction's standard deviation beforehand, in the pattern's amplitudes.
_STRETCH = np.array([0.25, 0.5, 0.25])


def _damped(matrix: Array) -> Array:
    """At a real pattern's centre only one of an amplitude's two parts shows."""
    diagonal = np.diagonal(matrix)
    return matrix + 1e-3 * np.diag(diagonal.clip(1e-9 * diagonal.max() + 1e-200))


def _excess(estimates: Array, variances: Array) -> Array:
    """For each knot, the variance that it shows beyond chance: plainly by itself, or with its neighbours.

    Those count by how well they are known, so a knot that few pixels touch takes on their size, and not its own.
    """
    size, chance = (each.reshape(-1, 2).mean(axis=1) for each in (estimates**2, variances))
    ratio, weight = (np.convolve(np.pad(each / chance, 1, "edge"), _STRETCH, "valid") for each in (size, 1))
    return np.maximum((ratio - _PLAIN) / weight, size - 2 * _PLAIN * chance).clip(0)


def _amplitudes(matrix: Array, match: Array, largest: float) -> Array:
    """Least squares under a prior that is learnt from the data, as in a Wiener filter."""
    covariance = np.linalg.inv(_damped(matrix))
    prior = _excess(covariance @ match, np.diagonal(covariance))
    root = np.sqrt(prior).clip(0, largest).repeat(2)
    return (root * np.linalg.solve(matrix * np.outer(root, root) + np.eye(len(root)), root * match)).view(complex)


def _equations(patch: Patch, rings: Rings, profile: Profile, passes: int) -> tuple[Array, Array]:
    """The normal equations for each channel, in units of the clutter.

    The misfit itself would pass for clutter. So that is measured with every ring corrected in full, and so are the
    weights for any further pass.
    """
    carrier, places = patch.wave(rings, faded=False), profile.places(patch.y, patch.x)
    # What a channel's planes show of the carrier: its real part, and that of -i times it.
    carriers = [carrier] if patch.real else [carrier, np.stack([carrier[1], -carrier[0]])]
    left = corrected = patch.residual(rings)
    channels, unknowns = profile.amplitudes.view(float).shape
    for _ in range(passes):
        patch.weigh_by(corrected)
        matrices, matches = np.zeros((channels, unknowns, unknowns)), np.zeros((channels, unknowns))
        for plane, weights in enumerate(patch.weights):
            (channel, part), whitened = divmod(plane, len(carriers)), patch.whitened(left[plane : plane + 1], plane)[0]
            given = (carriers[part], places, patch.shape[1], patch.taps, weights, whitened)
            loops.profile_products(*given, matrices[channel], matches[channel])
        matrices, corrections = symmetric(matrices), np.zeros((channels, *carrier.shape))
        for matrix, match, wave in zip(matrices, matches, corrections, strict=True):
            loops.add_profile(carrier, places, np.linalg.solve(_damped(matrix), match).view(complex), wave)
        corrected = left - corrections[:, : len(carriers)].reshape(left.shape)
    clutter = Comparison(patch, rings, corrected).clutter()
    return matrices / clutter, matches / clutter


def with_profile(scene: Scene, rings: Rings, point: Array, view: Array) -> Rings:
    """The scene still holds them. `point` is the nearest to their centre, and `view` the box of their fit."""
    box, (_, frequency, rates) = scene.box_for(rings, rings.support()), rings.at(point)
    sizes, directions = np.linalg.eigh(rates)
    ring_number = polynomials.quadratic(np.zeros(2), directions * np.abs(sizes) @ directions.T)
    profile = Profile(point - np.linalg.pinv(rates) @ frequency, ring_number, box)

    # The narrow outer rings need fine bins, in which the wide inner ones are lost among the scene's detail.
    outer = Patch.if_usable(scene, rings, box, R.profile_side, bin_size(replace(rings, fade=np.zeros((2, 3))), box))
    inner = Patch.if_usable(scene, rings, view, R.side, bin_size(rings, view))
    if not outer:
        return rings
    numbers = profile.ring_numbers(outer.y[::4], outer.x[::4])
    first, last = np.floor(max(0, numbers.min())), np.floor(numbers.max()) + 1
    steps = min(_MOST_STEPS, int(last - first))
    nothing = np.zeros((len(rings.amplitudes), steps + 3), complex)
    profile = profile._replace(first=first, step=(last - first) / steps, amplitudes=nothing)
    parts = [_equations(patch, rings, profile, passes) for patch, passes in ((outer, 1), (inner, 2)) if patch]
    matrices, matches = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    amplitudes = np.array(list(map(_amplitudes, matrices, matches, _LARGEST * np.abs(rings.amplitudes))))
    return replace(rings, profile=profile._replace(amplitudes=amplitudes)) if amplitudes.any() else rings
