"""Correct a fit ring by ring, where it plainly needs that. Real rings fade in their own way and stray in phase."""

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

_MOST_STEPS = 95  # A profile has at most this many steps between knots. Each is one ring, unless the rings are more.
# A stretch of rings is corrected by what its correction has beyond this many times the variance of chance.
_BEYOND_CHANCE = 3.0
_LARGEST_PRIOR = 4.0  # A correction's prior standard deviation is at most this many times the pattern's amplitude.
_STRETCH = np.array([0.25, 0.5, 0.25])  # A stretch is a knot and its two neighbours, with these weights.


def _damped(matrix: Array) -> Array:
    """Return a normal matrix with its diagonal raised a little, so that it can be inverted.

    At a real pattern's centre only one of an amplitude's two parts shows.
    """
    diagonal = np.diagonal(matrix)
    return matrix + 1e-3 * np.diag(diagonal.clip(1e-9 * diagonal.max() + 1e-200))


def _over_stretches(values: Array) -> Array:
    """Return the weighted mean of `values` over the stretch around each knot."""
    return np.convolve(np.pad(values, 1, "edge"), _STRETCH, "valid")


def _excess_variance(estimates: Array, variances: Array) -> Array:
    """Return for each knot the variance that it shows beyond chance: plainly by itself, or with its neighbours.

    Those count by how well they are known, so a knot that few pixels touch takes on their size, and not its own.
    """
    squared_size = (estimates**2).reshape(-1, 2).mean(axis=1)
    by_chance = variances.reshape(-1, 2).mean(axis=1)
    with_neighbours = (_over_stretches(squared_size / by_chance) - _BEYOND_CHANCE) / _over_stretches(1 / by_chance)
    by_itself = squared_size - 2 * _BEYOND_CHANCE * by_chance
    return np.maximum(with_neighbours, by_itself).clip(0)


def _knot_amplitudes(matrix: Array, right_side: Array, largest_prior: float) -> Array:
    """Solve one channel's normal equations under a prior that is learnt from the data, as in a Wiener filter."""
    covariance = np.linalg.inv(_damped(matrix))
    prior_variance = _excess_variance(covariance @ right_side, np.diagonal(covariance))
    deviation = np.sqrt(prior_variance).clip(0, largest_prior).repeat(2)
    scaled_matrix = matrix * np.outer(deviation, deviation) + np.eye(len(deviation))
    return (deviation * np.linalg.solve(scaled_matrix, deviation * right_side)).view(complex)


def _normal_equations(patch: Patch, rings: Rings, profile: Profile, passes: int) -> tuple[Array, Array]:
    """Return the matrix and the right side of each channel's normal equations for the knots, in units of the clutter.

    The misfit itself would pass for clutter. So that is measured with every ring corrected in full, and so are the
    weights for any further pass.
    """
    carrier = patch.wave(rings, faded=False)
    places = profile.places(patch.y, patch.x)
    # A channel's planes show the real part of the carrier, and that of -i times it.
    carriers = [carrier] if patch.real else [carrier, np.stack([carrier[1], -carrier[0]])]
    residual = patch.residual(rings)
    corrected = residual
    channels, unknowns = profile.amplitudes.view(float).shape
    width = patch.shape[1]
    for _ in range(passes):
        patch.weigh_by(corrected)
        matrices = np.zeros((channels, unknowns, unknowns))
        right_sides = np.zeros((channels, unknowns))
        for plane, weights in enumerate(patch.weights):
            channel, part = divmod(plane, len(carriers))
            whitened = patch.whitened(residual[plane : plane + 1], plane)[0]
            loops.profile_products(
                carriers[part], places, width, patch.taps, weights, whitened, matrices[channel], right_sides[channel]
            )
        matrices = symmetric(matrices)
        corrections = np.zeros((channels, *carrier.shape))
        for matrix, right_side, correction in zip(matrices, right_sides, corrections, strict=True):
            amplitudes = np.linalg.solve(_damped(matrix), right_side).view(complex)
            loops.add_profile(carrier, places, amplitudes, correction)
        corrected = residual - corrections[:, : len(carriers)].reshape(residual.shape)
    clutter = Comparison(patch, rings, corrected).clutter()
    return matrices / clutter, right_sides / clutter


def with_profile(scene: Scene, rings: Rings, point: Array, view: Array) -> Rings:
    """Return the rings with a profile that corrects them, or unchanged if they need none.

    The scene must still hold them. `point` is the nearest to their centre, and `view` is the box of their fit.
    """
    box = scene.box_for(rings, rings.support())
    _, frequency, rates = rings.at(point)
    # With both principal rates made positive, the ring's number grows outward in every direction.
    principal_rates, directions = np.linalg.eigh(rates)
    ring_number = polynomials.quadratic(np.zeros(2), directions * np.abs(principal_rates) @ directions.T)
    profile = Profile(point - np.linalg.pinv(rates) @ frequency, ring_number, box)

    # The narrow outer rings need fine bins, in which the wide inner ones are lost among the scene's detail.
    outer = Patch.if_usable(scene, rings, box, R.profile_side, bin_size(replace(rings, fade=np.zeros((2, 3))), box))
    inner = Patch.if_usable(scene, rings, view, R.side, bin_size(rings, view))
    if outer is None:
        return rings
    ring_numbers = profile.ring_numbers(outer.y[::4], outer.x[::4])
    first = np.floor(max(0, ring_numbers.min()))
    last = np.floor(ring_numbers.max()) + 1
    steps = min(_MOST_STEPS, int(last - first))
    zeros = np.zeros((len(rings.amplitudes), steps + 3), complex)
    profile = profile._replace(first=first, step=(last - first) / steps, amplitudes=zeros)

    matrices, right_sides = _normal_equations(outer, rings, profile, passes=1)
    if inner is not None:
        inner_matrices, inner_right_sides = _normal_equations(inner, rings, profile, passes=2)
        matrices += inner_matrices
        right_sides += inner_right_sides
    largest_priors = _LARGEST_PRIOR * np.abs(rings.amplitudes)
    amplitudes = np.array(list(map(_knot_amplitudes, matrices, right_sides, largest_priors)))
    if not amplitudes.any():
        return rings
    return replace(rings, profile=profile._replace(amplitudes=amplitudes))
