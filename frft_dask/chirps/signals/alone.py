"""Search each signal on its own: run the pursuit, and look again at what that leaves in doubt."""

import numpy as np

from frft_dask.chirps.options import Search
from frft_dask.chirps.signals import joint
from frft_dask.chirps.signals.beats import is_a_beat, may_be_a_beat
from frft_dask.chirps.signals.entry import NOT_ASKED_FOR, REPORTED
from frft_dask.chirps.signals.measuring import Decomposition, Detections, Signals, run_pursuit


def decompose_without_beats(signal: Signals, search: Search) -> Decomposition:
    """Decompose one signal, and mark as not asked for the chirps that are only the beat of close tones."""
    decomposition = Decomposition.from_signal(signal, search)
    if search.min_rate is not None:
        return decomposition
    rows = decomposition.rows
    is_in_doubt = may_be_a_beat(rows, len(decomposition.residual))
    for index in np.flatnonzero(is_in_doubt & (rows["role"] == REPORTED)).tolist():
        if is_a_beat(decomposition, index, signal.samples):
            rows["role"][index] = NOT_ASKED_FOR
    return decomposition


def search_each_signal(signals: Signals, search: Search, slots: int) -> Detections:
    """Return the chirps of each signal. Those that may be beats, or may gain by a joint fit, are searched again."""
    n = signals.samples.shape[1]
    detections, residuals = run_pursuit(signals, search, slots)
    needs_refit = joint.may_gain(detections.measured, residuals, search) if slots else np.zeros(len(residuals), bool)
    may_beat = may_be_a_beat(detections.measured, n).any(axis=1) if search.min_rate is None else False
    for index in np.flatnonzero(needs_refit | may_beat).tolist():
        signal = signals.row(index)
        decomposition = decompose_without_beats(signal, search)
        waves = joint.refit_jointly(decomposition, signal, search) if needs_refit[index] else decomposition.waves
        is_reported = decomposition.rows["role"] == REPORTED
        detections.set_chirps(index, decomposition.rows[is_reported], waves[is_reported])
    return detections
