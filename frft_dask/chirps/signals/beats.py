"""Tell a slow chirp from the beat of steady tones that lie close together."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.chirps.signals.measuring import Decomposition
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import frequency_distance
from frft_dask.chirps.waves import as_recorded
from frft_dask.common.dtypes import Array

# The signal is summed in so many blocks, which keeps a band of as many resolution cells. Tones stay tones.
_BLOCKS = 64
_MOST_TONES = 6
# This many real numbers describe a tone, and a flat chirp that fills the signal.
_TONE_TERMS, _CHIRP_TERMS = 3, 4


def may_be_a_beat(measured: Array, n: int) -> Array:
    """Tell which rows stay well within the band that is tested, but for the leaps that a beat makes at its nulls."""
    return np.ptp(np.sort(measured["track"])[..., 2:-2], axis=-1) * n < _BLOCKS / 2


def _left_by_tones(sums: Array) -> Array:
    """Return the energy that the best 1, 2, ... tones leave.

    Their frequencies come from ESPRIT (Roy and Kailath 1989).
    """
    vectors = np.linalg.svd(sliding_window_view(sums, len(sums) // 2).T, full_matrices=False)[0]
    energies_left = []
    for count in range(1, 1 + min(_MOST_TONES, len(sums) // 4)):
        shift = np.linalg.lstsq(vectors[:-1, :count], vectors[1:, :count], rcond=None)[0]
        tones = np.exp(1j * np.outer(np.arange(len(sums)), np.angle(np.linalg.eigvals(shift))))
        energies_left.append(np.linalg.norm(sums - tones @ np.linalg.lstsq(tones, sums, rcond=None)[0]) ** 2)
    return np.array(energies_left)


def is_a_beat(decomposition: Decomposition, index: int, like: Array) -> bool:
    """Tell whether tones describe the band around row `index` more briefly than the chirps that were fitted there.

    `like` tells whether the signal is real or complex.
    """
    rows = decomposition.rows
    n = len(decomposition.residual)
    centre = decomposition.rows["frequency"][index]
    apart = frequency_distance(rows["frequency"], centre, like.dtype.kind != "c")
    is_near = (apart * n < _BLOCKS / 4) & may_be_a_beat(rows, n)
    block_length = max(1, n // _BLOCKS)
    mixer = np.exp(-2j * np.pi * centre * np.arange(n - n % block_length))

    def block_sums(samples: Array) -> Array:
        return (samples[: len(mixer)] * mixer).reshape(-1, block_length).sum(axis=1)

    residual_sums = block_sums(decomposition.residual)
    chirp_sums = block_sums(as_recorded(decomposition.waves[is_near].sum(axis=0), like))
    left_by_chirps = np.linalg.norm(residual_sums) ** 2
    left_by_tones = _left_by_tones(residual_sums + chirp_sums)
    end_terms = np.where(rows["duration"][is_near] < n, 2, 0)
    terms = np.sum(_CHIRP_TERMS + rows["terms"][is_near] + end_terms)
    terms_saved = terms - _TONE_TERMS * np.arange(1, len(left_by_tones) + 1)
    # A spline also takes in some of whatever else is there, which tones need not match.
    worth_of_a_term = T.beat_term * max(
        left_by_chirps / len(residual_sums), T.beat_precision * np.linalg.norm(chirp_sums) ** 2
    )
    return bool((left_by_tones - left_by_chirps < terms_saved * worth_of_a_term).any())
