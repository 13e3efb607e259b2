"""An event is a sound with its harmonics, its echoes and its reverberant tail. Its strongest chirp stands for it.

What starts with that chirp, or lies near it, belongs to it while it stays under a level that falls with the delay, as
in the masking of one sound by another. Rows are in samples and cycles.
"""

from typing import Any

import numpy as np

from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import bend_of
from frft_dask.common.dtypes import Array


def has_companions(row: np.void, leaves_only_noise: bool) -> bool:
    """All but a pulse that is seen to be straight, as a radar's is. A delayed copy of that is another target."""
    is_bent = bend_of(row) > T.bent * np.ptp(row["track"])
    return bool(is_bent or not (leaves_only_noise or row["snr"] > T.plainly_straight))


def masked_share(row: Any, times: Any) -> Array:
    """Of a chirp's strength, the most that a part of its event has at `times`."""
    gap = np.maximum(np.abs(times - row["time"]) - row["duration"] / 2, 0)
    return np.exp(-np.maximum(gap - T.fused, 0) / np.where(times > row["time"], T.echo_decay, T.lead_in))


def reach(row: np.void, least_share: float) -> float:
    """From its middle: where `masked_share` has fallen under that."""
    return row["duration"] / 2 + T.fused - T.echo_decay * np.log(least_share)


def leaders(rows: Array, may_join: list[bool]) -> Array:
    """For each row, the one that stands for its event: itself, or a stronger one. Two straight pulses stay two."""
    found, own = np.arange(len(rows)), np.arange(len(rows))
    for at in np.argsort(-rows["energy"], kind="stable"):
        if found[at] == at:
            is_masked = rows["energy"] < rows["energy"][at] * masked_share(rows[at], rows["time"])
            found[is_masked & (found == own) & np.logical_or(may_join[at], may_join)] = at
    return found
