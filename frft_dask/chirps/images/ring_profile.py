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
_LARGEST = 4.0  # A correction's standard deviation beforehand, in the pattern's amplitudes.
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


def _excess(estimates: Array, variances: Array) -> Array:
    """For each knot, the variance that it shows beyond chance: plainly by itself, or with its neighbours.

    Those count by how well they are known, so a knot that few pixels touch takes on their size, and not its own.
    """
    size, chance = (each.reshape(2, -1).mean(axis=0) for each in (estimates**2, variances))
    ratio, weight = (np.convolve(np.pad(each / chance, 1, "edge"), _STRETCH, "valid") for each in (size, 1))
    return np.maximum((ratio - _PLAIN) / weight, size - 2 * _PLAIN * chance).clip(0)


def _shrunk(matrix: Array, match: Array, largest: float) -> Array:
    """Least squares under a prior that is learnt from the data, as in a Wiener filter.

    Near the centre, knots can stand in for each other, and none seems needed. So each is also judged alone.
    """
    covariance, weight = _inverse(matrix), np.tile(np.diagonal(matrix).reshape(2, -1).mean(axis=0), 2) + 1e-200
    prior = np.maximum(_excess(covariance @ match, np.diagonal(covariance)), _excess(match / weight, 1 / weight))
    root = np.tile(np.sqrt(prior).clip(0, largest), 2)
    return root * np.linalg.solve(matrix * np.outer(root, root) + np.eye(len(root)), root * match)


def _amplitudes(matrix: Array, match: Array, largest: float, knots: Array) -> Array:
    """First over many rings at once, which shows what is too faint in each."""
    coarse = _triangles(knots, np.linspace(knots[0], knots[-1], min(_COARSE_KNOTS, len(knots))), np.ones(len(knots)))
    spread = np.kron(np.eye(2), coarse.toarray())
    found = spread @ _shrunk(spread.T @ matrix @ spread, spread.T @ match, largest)
    found += _shrunk(matrix, match - matrix @ found, largest)
    return np.array([1, 1j]) @ found.reshape(2, -1)


def _equations(patch: Patch, rings: Rings, profile: Profile, passes: int) -> tuple[Array, Array]:
    """The normal equations for each channel, in units of the clutter.

    The misfit itself would pass for clutter. So that is measured with every ring corrected in full, and so are the
    weights for any further pass.
    """
    radii, knots = profile.radii(patch.y, patch.x).ravel(), profile.knots
    triangles = _triangles(radii, knots, patch.wave(rings, faded=False) * (radii < knots[-1]))
    left, channels = patch.left(rings.amplitudes, patch.wave(rings)), len(patch.data)
    in_full = np.zeros((channels, 2 * len(knots)))
    for _ in range(passes):
        corrections = triangles @ (np.array([1, 1j]) @ in_full.reshape(channels, 2, -1)).T
        patch.weigh_by(left - patch.planes(corrections.T.astype(patch.dtype)))
        comparison, columns = Comparison(patch, rings), _whitened_columns(patch, triangles)
        matrices = np.array([(each.T @ each).toarray() for each in columns])
        matches = np.array([each.T @ plane for each, plane in zip(columns, comparison.left, strict=True)])
        matrices, matches = (each.reshape(channels, -1, *each.shape[1:]).sum(axis=1) for each in (matrices, matches))
        in_full = np.array([_inverse(matrix) @ match for matrix, match in zip(matrices, matches, strict=True)])
    whitened = [each @ in_full[plane * channels // len(columns)] for plane, each in enumerate(columns)]
    clutter = comparison.clutter(comparison.left - whitened)
    return matrices / clutter, matches / clutter


def with_profile(scene: Scene, rings: Rings, point: Array, view: Array) -> Rings:
    """The scene still holds them. `point` is the nearest to their centre, and `view` the box of their fit."""
    box, (_, frequency, rates) = scene.box_for(rings, rings.support()), rings.at(point)
    sizes, directions = np.linalg.eigh(rates)
    centre, metric = point - np.linalg.pinv(rates) @ frequency, directions * np.abs(sizes) @ directions.T / 2
    profile = Profile(centre, metric, np.empty(0), np.empty(0), box)

    # The narrow outer rings need fine bins, in which the wide inner ones are lost among the scene's detail.
    outer = Patch(scene, rings, box, _SIDE, bin_size(replace(rings, fade=np.zeros((2, 3))), box))
    inner = Patch(scene, rings, view, _SIDE // 3, bin_size(rings, view))
    radii = profile.radii(outer.y, outer.x).ravel()
    profile = profile._replace(knots=_knots(radii.min(), _reach(outer, rings, profile, radii, rates)))
    parts = [
        _equations(patch, rings, profile, passes) for patch, passes in ((outer, 1), (inner, 3)) if patch.valid.any()
    ]
    if not parts:
        return rings
    matrices, matches = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    channels = zip(matrices, matches, _LARGEST * np.abs(rings.amplitudes), strict=True)
    amplitudes = np.array([_amplitudes(matrix, match, largest, profile.knots) for matrix, match, largest in channels])
    return replace(rings, profile=profile._replace(amplitudes=amplitudes)) if amplitudes.any() else rings
