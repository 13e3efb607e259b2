"""Keeps one row for each pulse, echo or pattern, however many frames or tiles see it."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.chirps.overlapping import seen_best
from frft_dask.chirps.recordings.pulses import FrameTimes, PulseMaker
from frft_dask.chirps.recordings.sound_rows import Row, one_for_each_sound
from frft_dask.chirps.sought import Sought
from frft_dask.common.boxes import Box, Shape, whole_of
from frft_dask.results.member import MemberResult
from frft_dask.results.table_group import FOUND, TableGroup


class Distinct:
    """Takes the rows of one member's table, a box of the batch at a time and in their sequence."""

    def __init__(self, result: MemberResult, table: TableGroup) -> None:
        self._table, self._given, self._options = table, result.workflow["input"], result.options_of(table)
        self._axis = min(result.axes)  # That of the frames, or the first of the tiles' two.
        self._sought = Sought.checked(self._options.get("duration"), self._options.get("gap"))
        is_screened = self._options.get("search") == "screened"
        self._are_grouped = is_screened or self._sought.gap is not None  # By the search itself.
        self._are_sounds = self._sought.gap is not None or (
            is_screened and self._sought.fills_stretches(bool(self._options.get("rates")))
        )
        self._has_echoes = "track" in table.fields and not self._are_grouped
        self._maker: PulseMaker | None = None

    @property
    def changes_rows(self) -> bool:
        if self._given["frames"]:
            return self._table.kind in ("chirps", "matches")
        return self._table.kind in FOUND and bool(self._given.get("tiles") or self._has_echoes)

    @property
    def step(self) -> Shape:
        """The shape of the boxes that it must be given. They hold all the tiles of their images."""
        step, axis = self._table.step, self._axis
        if self._given.get("tiles"):
            return (*step[:axis], *self._table.grid.shape[axis : axis + 2], *step[axis + 2 :])
        return step

    def of_all(self, rows: list[Row]) -> list[Row]:
        """Return the rows that stay, of all that a member has."""
        whole = whole_of(self._table.grid.shape)
        return self.rows(rows, whole, whole) if self.changes_rows else rows

    def rows(self, rows: list[Row], box: Box, within: Box) -> list[Row]:
        """Return the rows that stay. `within` is the box of all that will be given."""
        if self._given.get("tiles"):
            return self._seen_best(rows)
        if not self._given["frames"]:
            return one_for_each_sound(rows, self._table.index_columns)
        return self._before_the_next_frame(rows) if self._table.kind == "matches" else self._pulses(rows, box, within)

    def _seen_best(self, rows: list[Row]) -> list[Row]:
        table, axis, given = self._table, self._axis, self._given
        spacing = np.broadcast_to(self._options["spacing"] or given["spacing"], 2)
        size, by_image = np.broadcast_to(given["tiles"]["size"], 2), defaultdict(list)
        for row in rows:
            by_image[tuple(row[name] for name in table.index_columns[:axis] + table.index_columns[axis + 2 :])].append(
                row
            )
        kept = []
        for own in by_image.values():
            centres, rates = (
                np.array([[row[f"{field}_{name}"] for name in table.axis_names] for row in own])
                for field in ("center", "rate")
            )
            corners = np.array([[row[f"{dim}_start"] for dim in table.dims[axis : axis + 2]] for row in own])
            removed = np.array([row.get("removed", False) for row in own], bool)
            is_kept = seen_best(centres / spacing, rates * spacing**2, removed, corners / given["spacing"], size)
            kept += [row for row, stays in zip(own, is_kept, strict=True) if stays]
        return kept

    def _before_the_next_frame(self, rows: list[Row]) -> list[Row]:
        """Keep each echo from the last frame that holds its start, since that holds the most of it."""
        frame, last = self._table.index_columns[self._axis], self._table.grid.shape[self._axis] - 1
        hop, rate = self._given["frames"]["hop"], self._given["sample_rate"]
        apart, others = self._options["separation"] or 0, [name for name in self._table.index_columns if name != frame]
        kept, latest = set(), dict[Any, tuple[int, float]]()  # By recording, the frame and the time of its latest echo.
        for row in sorted(rows, key=lambda row: row["time"]):
            if round(row["time"] * rate) >= (row[frame] + 1) * hop and row[frame] < last:
                continue
            # A frame that begins within an echo sees only its sidelobes, and the frame before it sees the peak.
            its_frame, its_time = latest.get(recording := tuple(row[name] for name in others), (row[frame], 0))
            if its_frame == row[frame] or row["time"] - its_time >= apart:
                kept.add(id(row))
                latest[recording] = row[frame], row["time"]
        return [row for row in rows if id(row) in kept]

    def _pulses(self, rows: list[Row], box: Box, within: Box) -> list[Row]:
        frames, options, axis = self._given["frames"], self._options, self._axis
        sample = (
            1 / options["sample_rate"]
            if options["sample_rate"]
            else options["spacing"] or 1 / self._given["sample_rate"]
        )
        times = FrameTimes(frames["length"] * sample, frames["hop"] * sample, sample)
        others = list(self._table.index_columns)
        frame, count = others.pop(axis), self._table.grid.shape[axis]
        self._maker = self._maker or PulseMaker(times, frame, others, self._has_echoes, self._are_sounds)
        if self._are_grouped:
            rows = [row for row in rows if not times.is_seen_better_elsewhere(row, row[frame], count, self._are_sounds)]
        recordings = tuple(part.start for at, part in enumerate(box) if at != axis)
        rows = self._maker.pulses(rows, recordings, box[axis].stop if box[axis].stop < within[axis].stop else math.inf)
        if self._table.clock and rows:  # A row that was joined from pieces has a new time.
            columns = pd.DataFrame(rows)
            dates = self._table.dates(columns["time"], columns).tolist()
            rows = [row | {"clock_time": date} for row, date in zip(rows, dates, strict=True)]
        # No frame could tell that a sound is too long, if it held only a piece.
        return [row for row in rows if row["end_time"] - row["start_time"] <= self._sought.longest + sample]
