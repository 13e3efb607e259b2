"""Make one row for each sound, from the chirps that a search has fitted. Rows are in samples and cycles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.options import MAX_CHIRPS, Search
from frft_dask.chirps.recordings.grouping import Grouping, Parts
from frft_dask.chirps.signals.band import Searcher
from frft_dask.chirps.signals.measuring import Detections, Signals
from frft_dask.chirps.sought import SoundLimits
from frft_dask.common.dtypes import Array

# A sound may have many parts. A search first has room for this many, and then for so many times more.
_FIRST_ROOM, _GROWTH_OF_ROOM = 16, 4


class Wave(NamedTuple):
    """A wave holds a fitted chirp's samples, from `start` on."""

    start: int
    samples: Array


def with_extents(rows: Array) -> Array:
    """Return rows whose extents are at least those of their own chirps."""
    rows = rows.copy()
    rows["start"] = np.fmin(rows["start"], rows["time"] - rows["duration"] / 2)
    rows["stop"] = np.fmax(rows["stop"], rows["time"] + rows["duration"] / 2)
    return rows


def group_rows(rows: Array, grouping: Grouping, is_straight: Array) -> tuple[Array, Array]:
    """Return the rows, each leader's with the extent of its whole sound; and the leader of each row."""
    half = rows["duration"] / 2
    rows = with_extents(rows)
    sounds = grouping.sounds(Parts(rows["time"] - half, rows["time"] + half, rows["energy"], is_straight))
    rows["start"] = sounds.least(rows["start"])
    rows["stop"] = sounds.most(rows["stop"])
    rows["parts"] = sounds.total(np.ones(len(rows)))
    has_several = rows["parts"] > 1
    rows["low"][has_several] = sounds.least(np.fmin(rows["low"], rows["track"].min(axis=1)))[has_several]
    rows["high"][has_several] = sounds.most(np.fmax(rows["high"], rows["track"].max(axis=1)))[has_several]
    return rows, sounds.leaders


def sought_leaders(rows: Array, leaders: Array, sought: SoundLimits) -> Array:
    """Return the indices of the leaders whose sounds are sought, the strongest first."""
    is_sought = sought.admits(rows["stop"] - rows["start"], 10 * np.log10(rows["snr"].clip(1e-30)))
    indices = np.flatnonzero(is_sought & (leaders == np.arange(len(rows))))
    return indices[np.argsort(-rows["energy"][indices], kind="stable")]


def put_sounds(detections: Detections, index: int, rows: Array, kept: Array, waves: Sequence[tuple[int, Wave]]) -> None:
    """Write the rows that are `kept` to the signal `index` of `detections`, each with the sum of its sound's waves.

    `waves` pairs each wave with the index of its sound's leader.
    """
    detections.measured[index, : len(kept)] = rows[kept]
    slots = detections.waves.shape[1]
    if not slots:
        return
    slot_of = {leader: slot for slot, leader in enumerate(kept.tolist())}
    for leader, (start, samples) in waves:
        if leader in slot_of:
            detections.waves[index, min(slot_of[leader], slots - 1), start : start + len(samples)] += samples


def _all_parts(searcher: Searcher, signals: Signals, search: Search, has_waves: bool) -> Detections:
    """Search with ever more room while that is all used, since `max_chirps` counts sounds and not their parts."""
    room = max(search.max_chirps, _FIRST_ROOM) if search.sought.has_times else search.max_chirps
    while True:
        parts = searcher(signals, replace(search, max_chirps=room, sought=SoundLimits()), room if has_waves else 0)
        if not search.sought.has_times or room == MAX_CHIRPS or np.isnan(parts.measured["time"][:, -1]).all():
            return parts
        room = min(MAX_CHIRPS, _GROWTH_OF_ROOM * room)


def search_for_sounds(searcher: Searcher, signals: Signals, search: Search, slots: int, are_looks: bool) -> Detections:
    """Return the sounds that are sought, among the chirps that `searcher` finds. Looks all keep the same ones."""
    sought = search.in_samples().sought
    detections = Detections.empty(signals.samples.shape, search.max_chirps, slots)
    # Every echo is a sound of its own here, unless a gap is stated.
    grouping = Grouping(share=0) if sought.gap is None else Grouping.for_gap(sought.gap)
    count = len(signals.samples)
    batches = [slice(0, count)] if are_looks else [slice(index, index + 1) for index in range(count)]
    for batch in batches:
        batch_signals = Signals(signals.samples[batch], signals.missing[batch], signals.floor)
        measured, waves = _all_parts(searcher, batch_signals, search, slots > 0)
        measured = measured[:, : np.isfinite(measured["time"][0]).sum()]
        for index, parts in enumerate(measured):
            rows, leaders = group_rows(parts, grouping, np.zeros(len(parts), bool))
            with_best_snr = rows.copy()
            with_best_snr["snr"] = measured["snr"].max(axis=0)
            kept = sought_leaders(with_best_snr, leaders, sought)[: search.max_chirps]
            waves_by_leader = [(leader, Wave(0, wave)) for leader, wave in zip(leaders, waves[index], strict=False)]
            put_sounds(detections, batch.start + index, rows, kept, waves_by_leader)
    return detections
