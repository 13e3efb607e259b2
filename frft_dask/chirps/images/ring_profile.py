"""Real rings fade in their own way and stray from their phase. This corrects a fit, ring by ring, where that shows."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from frft_dask.chirps.images import polynomials
from frft_dask.chirps.images.patch import Patch, bin_size
from frft_dask.chirps.images.ring_model import Profile, Rings
from frft_dask.chirps.images.ring_verdict import Comparison
from frft_dask.chirps.images.scene import Scene
from frft_dask.dtypes import Array

_SIDE = 400
_MOST_KNOTS, _COARSE_KNOTS = 96, 10
# A stretch of rings is corrected by what its correction has beyond so many times the variance of chance.
_PLAIN = 3.0
_STRETCH = np.array([0.25, 0.5, 0.25])


def _knots(nearest: float, farthest: float) -> Array:
    """One for each ring, or fewer where they are very many; and two within the first, which is wide."""
    first, last = np.floor(nearest**2), np.floor(farthest**2) + 1
    knots = np.sqrt(np.linspace(first, last, min(_MOST_KNOTS, int(last - first) + 1)))
    return np.concatenate([np.linspace(knots[0], knots[1], 3, endpoint=False), knots[1:]])


def _reach(patch: Patch, rings: Rings, profile: Profile, radii: Array, rates: Array) -> float:
    """Far out, the higher terms of a phase take over and mean nothing. The profile ends before that."""
    y, x = patch.y - profile.centre[0], patch.x - profile.centre[1]
    straight = polynomials.on_grid(polynomials.gradient(polynomials.quadratic(np.zeros(2), rates)), y, x)
    astray = np.square(rings.frequencies(patch.y, patch.x) - straight).sum(axis=0) > np.square(straight).sum(axis=0) / 4
    outer = radii > np.average(radii, weights=np.outer(*rings.envelopes(patch.y, patch.x)).ravel())
    return float(radii.min(where=astray.ravel() & outer, initial=radii.max()))


def _triangles(at: Array, knots: Array, heights: Array) -> scipy.sparse.csr_array:
    """A column for each knot: `heights` under a triangle from the knot before to the knot after."""
    place = np.interp(at, knots, np.arange(len(knots)))
    before = np.minimum(place.astype(np.int32), len(knots) - 2)
    values = np.stack([before + 1 - place, place - before], axis=1) * heights[:, None]
    entries = (values.ravel(), np.stack([before, before + 1], axis=1).ravel(), np.arange(0, 2 * len(at) + 1, 2))
    return scipy.sparse.csr_array(entries, (len(at), len(knots)))


def _whitened_columns(patch: Patch, triangles: scipy.sparse.csr_array) -> list[scipy.sparse.csr_array]:
    """For each plane: the effects of the amplitudes' real parts, and then of their imaginary parts."""
    count = patch.valid.size
    offsets = [0, *(-offset for offset in patch.offsets)]
    prediction = scipy.sparse.diags_array([1, *-patch.taps], offsets=offsets, shape=(count, count), format="csr")
    columns = prediction @ triangles
    # As in the fit, the imaginary part of z is the real part of -i z.
    turned = [columns] if patch.real else [columns, -1j * columns]
    parts = [scipy.sparse.hstack([each.real, -each.imag], "csr") for each in turned]
    return [
        scipy.sparse.diags_array(weights.astype(float), format="csr") @ parts[plane % len(parts)]
        for plane, weights in enumerate(patch.weights)
    ]


def _inverse(matrix: Array) -> Array:
    """Slightly damped: at a real pattern's centre only one of an amplitude's two parts shows."""
    diagonal = np.diagonal(matrix)
    return np.linalg.inv(matrix + 1e-3 * np.diag(diagonal.clip(1e-9 * diagonal.max() + 1e-200)))


def _shrunk(matrix: Array, match: Array, clutter: float) -> Array:
    """Least squares under a prior that is learnt from its own solution, as in a Wiener filter."""
    covariance = _inverse(matrix)
    size, chance = (each.reshape(2, -1).mean(axis=0) for each in ((covariance @ match) ** 2, np.diagonal(covariance)))
    excess = np.convolve(np.pad(size / (clutter * chance), 1, "edge"), _STRETCH, "valid") - _PLAIN
    root = np.tile(np.sqrt(excess.clip(0) * chance), 2)
    return root * np.linalg.solve(matrix * np.outer(root, root) + np.eye(len(root)), root * match)


def _amplitudes(matrix: Array, match: Array, knots: Array, clutter: float) -> Array:
    """First over many rings at once, which shows what is too faint in each."""
    coarse = _triangles(knots, np.linspace(knots[0], knots[-1], min(_COARSE_KNOTS, len(knots))), np.ones(len(knots)))
    spread = np.kron(np.eye(2), coarse.toarray())
    found = spread @ _shrunk(spread.T @ matrix @ spread, spread.T @ match, clutter)
    found += _shrunk(matrix, match - matrix @ found, clutter)
    return np.array([1, 1j]) @ found.reshape(2, -1)


def with_profile(scene: Scene, rings: Rings, point: Array) -> Rings:
    """The scene still holds them. `point` is the nearest to their centre."""
    box, (_, frequency, rates) = scene.box_for(rings, rings.support()), rings.at(point)
    sizes, directions = np.linalg.eigh(rates)
    centre, metric = point - np.linalg.pinv(rates) @ frequency, directions * np.abs(sizes) @ directions.T / 2
    profile = Profile(centre, metric, np.empty(0), np.empty(0), box)

    patch = Patch(scene, rings, box, _SIDE, bin_size(replace(rings, fade=np.zeros((2, 3))), box))
    patch.weigh_without(rings)
    comparison, radii = Comparison(patch, rings), profile.radii(patch.y, patch.x).ravel()
    knots = _knots(radii.min(), _reach(patch, rings, profile, radii, rates))
    columns = _whitened_columns(patch, _triangles(radii, knots, patch.wave(rings, faded=False) * (radii < knots[-1])))
    by_channel = (len(patch.data), -1, 2 * len(knots))
    matrices = (
        np.array([(each.T @ each).toarray() for each in columns]).reshape(*by_channel, 2 * len(knots)).sum(axis=1)
    )
    matches = np.array([each.T @ left for each, left in zip(columns, comparison.left, strict=True)])
    matches = matches.reshape(by_channel).sum(axis=1)
    # The misfit itself would pass for clutter, so that is measured with every ring corrected in full.
    in_full = np.array([_inverse(matrix) @ match for matrix, match in zip(matrices, matches, strict=True)])
    corrections = [each @ in_full[plane * len(in_full) // len(columns)] for plane, each in enumerate(columns)]
    clutter = comparison.clutter(comparison.left - corrections)
    amplitudes = np.array([_amplitudes(*each, knots, clutter) for each in zip(matrices, matches, strict=True)])
    return replace(rings, profile=profile._replace(knots=knots, amplitudes=amplitudes)) if amplitudes.any() else rings
