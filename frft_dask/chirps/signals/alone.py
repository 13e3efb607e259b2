"""The search in signals that are taken one by one: the pursuit, and a second look at what that leaves in doubt."""

import numpy as np

from frft_dask.chirps.options import Search
from frft_dask.chirps.signals import joint
from frft_dask.chirps.signals.beats import is_a_beat, may_be_a_beat
from frft_dask.chirps.signals.entry import NOT_ASKED_FOR, REPORTED
from frft_dask.chirps.signals.measuring import Anatomy, Found, Signals, pursued


def without_beats(signal: Signals, search: Search) -> Anatomy:
    anatomy = Anatomy.of(signal, search)
    rows, doubted = anatomy.rows, may_be_a_beat(anatomy.rows, len(anatomy.rest)) & (search.min_rate is None)
    for at in np.flatnonzero(doubted & (rows["role"] == REPORTED)).tolist():
        rows["role"][at] = NOT_ASKED_FOR if is_a_beat(anatomy, at, signal.samples) else REPORTED
    return anatomy


def each_alone(signals: Signals, search: Search, slots: int) -> Found:
    n, (found, rest) = signals.samples.shape[1], pursued(signals, search, slots)
    is_refitted = joint.may_gain(found.measured, rest, search) if slots else np.zeros(len(rest), bool)
    may_beat = may_be_a_beat(found.measured, n).any(axis=1) if search.min_rate is None else False
    for at in np.flatnonzero(is_refitted | may_beat).tolist():
        anatomy = without_beats(signal := signals.row(at), search)
        waves = joint.refitted(anatomy, signal, search) if is_refitted[at] else anatomy.waves
        is_reported = anatomy.rows["role"] == REPORTED
        found.put(at, anatomy.rows[is_reported], waves[is_reported])
    return found
