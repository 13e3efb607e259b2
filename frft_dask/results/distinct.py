"""Keep one row for each pulse, echo or pattern, however many frames or tiles see it."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.chirps.overlapping import distinct_detections
from frft_dask.chirps.recordings.pulses import FrameTimes, PulseMerger
from frft_dask.chirps.recordings.sound_rows import Row, one_for_each_sound
from frft_dask.chirps.sought import SoundLimits
from frft_dask.common.boxes import Box, Shape, whole_of
from frft_dask.results.member import MemberResult
from frft_dask.results.table_group import DETECTION_KINDS, TableGroup


class DistinctRows:
    """This filter removes the duplicates from one member's table.

    It takes the rows a box of the batch at a time, in their order.
    """

    def __init__(self, result: MemberResult, table: TableGroup) -> None:
        self._table = table
        self._input = result.workflow["input"]
        self._options = result.options_of(table)
        self._axis = min(result.axes)  # The axis of the frames, or the first of the two axes of the tiles.
        self._sought = SoundLimits.checked(self._options.get("duration"), self._options.get("gap"))
        is_screened = self._options.get("search") == "screened"
        self._are_grouped = is_screened or self._sought.gap is not None  # The search itself has grouped the rows.
        self._are_sounds = self._sought.gap is not None or (
            is_screened and self._sought.fills_stretches(bool(self._options.get("rates")))
        )
        self._has_echoes = "track" in table.fields and not self._are_grouped
        self._pulse_maker: PulseMerger | None = None

    @property
    def changes_rows(self) -> bool:
        """Tell whether the table can hold duplicates at all."""
        if self._input["frames"]:
            return self._table.kind in ("chirps", "matches")
        return self._table.kind in DETECTION_KINDS and bool(self._input.get("tiles") or self._has_echoes)

    @property
    def step(self) -> Shape:
        """Return the shape of the boxes whose rows it must be given. They hold all the tiles of their images."""
        step, axis = self._table.step, self._axis
        if self._input.get("tiles"):
            return (*step[:axis], *self._table.grid.shape[axis : axis + 2], *step[axis + 2 :])
        return step

    def keep_from_all(self, rows: list[Row]) -> list[Row]:
        """Return the rows that stay, given all the rows of a member at once."""
        whole = whole_of(self._table.grid.shape)
        return self.keep(rows, whole, whole) if self.changes_rows else rows

    def keep(self, rows: list[Row], box: Box, within: Box) -> list[Row]:
        """Return the rows that stay, given those of `box`. `within` is the box of all that will be given."""
        if self._input.get("tiles"):
            return self._seen_best(rows)
        if not self._input["frames"]:
            return one_for_each_sound(rows, self._table.index_columns)
        return self._before_the_next_frame(rows) if self._table.kind == "matches" else self._pulses(rows, box, within)

    def _seen_best(self, rows: list[Row]) -> list[Row]:
        """Keep each pattern from the tile of its image that sees it best."""
        table, axis = self._table, self._axis
        spacing = np.broadcast_to(self._options["spacing"] or self._input["spacing"], 2)
        size = np.broadcast_to(self._input["tiles"]["size"], 2)
        image_columns = table.index_columns[:axis] + table.index_columns[axis + 2 :]
        by_image = defaultdict(list)
        for row in rows:
            by_image[tuple(row[name] for name in image_columns)].append(row)
        kept = []
        for image_rows in by_image.values():
            centres = np.array([[row[f"center_{name}"] for name in table.axis_names] for row in image_rows])
            rates = np.array([[row[f"rate_{name}"] for name in table.axis_names] for row in image_rows])
            corners = np.array([[row[f"{dim}_start"] for dim in table.dims[axis : axis + 2]] for row in image_rows])
            removed = np.array([row.get("removed", False) for row in image_rows], bool)
            is_kept = distinct_detections(
                centres / spacing, rates * spacing**2, removed, corners / self._input["spacing"], size
            )
            kept += [row for row, stays in zip(image_rows, is_kept, strict=True) if stays]
        return kept

    def _before_the_next_frame(self, rows: list[Row]) -> list[Row]:
        """Keep each echo from the last frame that holds its start, since that holds the most of it."""
        frame_column = self._table.index_columns[self._axis]
        last_frame = self._table.grid.shape[self._axis] - 1
        hop = self._input["frames"]["hop"]
        sample_rate = self._input["sample_rate"]
        separation = self._options["separation"] or 0
        other_columns = [name for name in self._table.index_columns if name != frame_column]
        kept = set()
        latest: dict[Any, tuple[int, float]] = {}  # By recording, the frame and the time of its latest echo.
        for row in sorted(rows, key=lambda row: row["time"]):
            if round(row["time"] * sample_rate) >= (row[frame_column] + 1) * hop and row[frame_column] < last_frame:
                continue
            # A frame that begins within an echo sees only its sidelobes, and the frame before it sees the peak.
            recording = tuple(row[name] for name in other_columns)
            latest_frame, latest_time = latest.get(recording, (row[frame_column], 0))
            if latest_frame == row[frame_column] or row["time"] - latest_time >= separation:
                kept.add(id(row))
                latest[recording] = row[frame_column], row["time"]
        return [row for row in rows if id(row) in kept]

    def _pulses(self, rows: list[Row], box: Box, within: Box) -> list[Row]:
        """Return one row for each pulse, from the rows of the frames that saw it or a piece of it."""
        frames, options, axis = self._input["frames"], self._options, self._axis
        if options["sample_rate"]:
            interval = 1 / options["sample_rate"]
        else:
            interval = options["spacing"] or 1 / self._input["sample_rate"]
        times = FrameTimes(frames["length"] * interval, frames["hop"] * interval, interval)
        other_columns = list(self._table.index_columns)
        frame_column = other_columns.pop(axis)
        frame_count = self._table.grid.shape[axis]
        self._pulse_maker = self._pulse_maker or PulseMerger(
            times, frame_column, other_columns, self._has_echoes, self._are_sounds
        )
        if self._are_grouped:
            rows = [
                row
                for row in rows
                if not times.is_seen_better_elsewhere(row, row[frame_column], frame_count, self._are_sounds)
            ]
        recordings = tuple(part.start for box_axis, part in enumerate(box) if box_axis != axis)
        next_frame = box[axis].stop if box[axis].stop < within[axis].stop else math.inf
        rows = self._pulse_maker.merge_part(rows, recordings, next_frame)
        if self._table.clock and rows:  # A row that was joined from pieces has a new time.
            columns = pd.DataFrame(rows)
            dates = self._table.dates(columns["time"], columns).tolist()
            rows = [row | {"clock_time": date} for row, date in zip(rows, dates, strict=True)]
        # No frame could tell that a sound is too long, if it held only a piece.
        return [row for row in rows if row["end_time"] - row["start_time"] <= self._sought.longest + interval]
