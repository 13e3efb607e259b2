"""Tells a slow chirp from the beat of steady tones that lie close together."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.chirps.signals.measuring import Anatomy
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import distance
from frft_dask.chirps.waves import seen
from frft_dask.common.dtypes import Array

# The signal is summed in so many blocks, which keeps a band of as many resolution cells. Tones stay tones.
_BLOCKS = 64
_MOST_TONES = 6
# The real numbers that describe a tone, and a flat chirp that fills the signal.
_TONE_TERMS, _CHIRP_TERMS = 3, 4


def may_be_a_beat(measured: Array, n: int) -> Array:
    """The rows that stay well within the band that is tested, but for the leaps that a beat makes at its nulls."""
    return np.ptp(np.sort(measured["track"])[..., 2:-2], axis=-1) * n < _BLOCKS / 2


def _left_by_tones(sums: Array) -> Array:
    """The energy that the best 1, 2, ... tones leave. Their frequencies are by ESPRIT (Roy and Kailath 1989)."""
    vectors, left = np.linalg.svd(sliding_window_view(sums, len(sums) // 2).T, full_matrices=False)[0], []
    for count in range(1, 1 + min(_MOST_TONES, len(sums) // 4)):
        shift = np.linalg.lstsq(vectors[:-1, :count], vectors[1:, :count], rcond=None)[0]
        tones = np.exp(1j * np.outer(np.arange(len(sums)), np.angle(np.linalg.eigvals(shift))))
        left.append(np.linalg.norm(sums - tones @ np.linalg.lstsq(tones, sums, rcond=None)[0]) ** 2)
    return np.array(left)


def is_a_beat(anatomy: Anatomy, at: int, like: Array) -> bool:
    """Whether tones describe the band around row `at` more briefly than the chirps that were fitted there."""
    rows, n, centre = anatomy.rows, len(anatomy.rest), anatomy.rows["frequency"][at]
    apart = distance(rows["frequency"], centre, like.dtype.kind != "c")
    near = (apart * n < _BLOCKS / 4) & may_be_a_beat(rows, n)
    size = max(1, n // _BLOCKS)
    mixer = np.exp(-2j * np.pi * centre * np.arange(n - n % size))
    rest, chirps = (
        (each[: len(mixer)] * mixer).reshape(-1, size).sum(axis=1)
        for each in (anatomy.rest, seen(anatomy.waves[near].sum(axis=0), like))
    )
    left, by_tones = np.linalg.norm(rest) ** 2, _left_by_tones(rest + chirps)
    terms = np.sum(_CHIRP_TERMS + rows["terms"][near] + 2 * (rows["duration"][near] < n))
    saved = terms - _TONE_TERMS * np.arange(1, len(by_tones) + 1)
    # A spline also takes in some of whatever else is there, which tones need not match.
    worth_of_a_term = T.beat_term * max(left / len(rest), T.beat_precision * np.linalg.norm(chirps) ** 2)
    return bool((by_tones - left < saved * worth_of_a_term).any())
