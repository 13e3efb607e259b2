"""Makes one row of each sound, from the chirps that a search has fitted. Rows are in samples and cycles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.options import MAX_CHIRPS, Search
from frft_dask.chirps.recordings.grouping import Grouping, Parts
from frft_dask.chirps.signals.band import Searcher
from frft_dask.chirps.signals.measuring import Found, Signals
from frft_dask.chirps.sought import Sought
from frft_dask.common.dtypes import Array

_FIRST_ROOM, _GROWTH_OF_ROOM = 16, 4  # For parts, of which a sound may have many.


class Wave(NamedTuple):
    """A fitted chirp's samples, from `start` on."""

    start: int
    samples: Array


def with_extents(rows: Array) -> Array:
    """Return rows whose extents are at least those of their own chirps."""
    rows = rows.copy()
    rows["start"] = np.fmin(rows["start"], rows["time"] - rows["duration"] / 2)
    rows["stop"] = np.fmax(rows["stop"], rows["time"] + rows["duration"] / 2)
    return rows


def grouped(rows: Array, grouping: Grouping, is_straight: Array) -> tuple[Array, Array]:
    """Return the rows, each leader's with the extent of its whole sound; and the leader of each row."""
    half, rows = rows["duration"] / 2, with_extents(rows)
    sounds = grouping.sounds(Parts(rows["time"] - half, rows["time"] + half, rows["energy"], is_straight))
    rows["start"], rows["stop"], rows["parts"] = (
        sounds.least(rows["start"]),
        sounds.most(rows["stop"]),
        sounds.total(np.ones(len(rows))),
    )
    has_several = rows["parts"] > 1
    rows["low"][has_several] = sounds.least(np.fmin(rows["low"], rows["track"].min(axis=1)))[has_several]
    rows["high"][has_several] = sounds.most(np.fmax(rows["high"], rows["track"].max(axis=1)))[has_several]
    return rows, sounds.leaders


def admitted(rows: Array, leaders: Array, sought: Sought) -> Array:
    """Return the places of the leaders whose sounds are sought, the strongest first."""
    is_sought = sought.admits(rows["stop"] - rows["start"], 10 * np.log10(rows["snr"].clip(1e-30)))
    places = np.flatnonzero(is_sought & (leaders == np.arange(len(rows))))
    return places[np.argsort(-rows["energy"][places], kind="stable")]


def put_sounds(found: Found, at: int, rows: Array, kept: Array, waves: Sequence[tuple[int, Wave]]) -> None:
    """Give the signal `at` the rows that are `kept`. Each of their parts is the sum of the waves that name that row."""
    found.measured[at, : len(kept)] = rows[kept]
    slots, slot_of = found.parts.shape[1], {leader: slot for slot, leader in enumerate(kept.tolist())}
    for leader, (start, samples) in waves if slots else ():
        if leader in slot_of:
            found.parts[at, min(slot_of[leader], slots - 1), start : start + len(samples)] += samples


def _all_parts(searcher: Searcher, signals: Signals, search: Search, has_waves: bool) -> Found:
    """Search with ever more room while that is all used, since `max_chirps` counts sounds and not their parts."""
    room = max(search.max_chirps, _FIRST_ROOM) if search.sought.has_times else search.max_chirps
    while True:
        parts = searcher(signals, replace(search, max_chirps=room, sought=Sought()), room if has_waves else 0)
        if not search.sought.has_times or room == MAX_CHIRPS or np.isnan(parts.measured["time"][:, -1]).all():
            return parts
        room = min(MAX_CHIRPS, _GROWTH_OF_ROOM * room)


def of_whole_signals(searcher: Searcher, signals: Signals, search: Search, slots: int, are_looks: bool) -> Found:
    """Return the sounds that are sought, among the chirps that `searcher` finds. Looks all keep the same ones."""
    sought, found = search.in_samples().sought, Found.nothing(signals.samples.shape, search.max_chirps, slots)
    # Such a search lists every echo, unless it is told what a gap is.
    grouping = Grouping(share=0) if sought.gap is None else Grouping.over(sought.gap)
    count = len(signals.samples)
    for together in [slice(0, count)] if are_looks else [slice(at, at + 1) for at in range(count)]:
        own = Signals(signals.samples[together], signals.missing[together], signals.floor)
        measured, waves = _all_parts(searcher, own, search, slots > 0)
        measured = measured[:, : np.isfinite(measured["time"][0]).sum()]
        for at, parts in enumerate(measured):
            rows, leaders = grouped(parts, grouping, np.zeros(len(parts), bool))
            judged = rows.copy()
            judged["snr"] = measured["snr"].max(axis=0)
            kept = admitted(judged, leaders, sought)[: search.max_chirps]
            named = [(leader, Wave(0, wave)) for leader, wave in zip(leaders, waves[at], strict=False)]
            put_sounds(found, together.start + at, rows, kept, named)
    return found
