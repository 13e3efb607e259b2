"""Group the rows of a table of curved chirps into sounds, so that a pulse also stands for its harmonics and echoes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from frft_dask.chirps.recordings.grouping import Grouping, Parts
from frft_dask.chirps.tracks import ALONG, TRACK_COLUMNS

Row = dict[str, Any]
# The search for curves tells crossing chirps apart, so an echo may have at most a quarter of its pulse's energy.
PULSE_GROUPING = Grouping(share=0.25)


def sounds_of(rows: Sequence[Row]) -> tuple[list[Row], list[int]]:
    """Return one recording's rows, each leader's with the extent of its sound; and the leader of each row."""
    if len(rows) < 2:
        return list(rows), list(range(len(rows)))

    def column(name: str) -> Any:
        return np.array([row[name] for row in rows], float)

    duration = column("duration")
    tracks = np.array([[row[name] for name in TRACK_COLUMNS] for row in rows])
    lines = column("frequency")[:, None] + (column("rate") * duration)[:, None] * ALONG
    is_straight = np.abs(tracks - lines).max(axis=1) * duration <= 1  # To within a resolution cell.
    start, stop, low, high = map(column, ("start_time", "end_time", "low_frequency", "high_frequency"))
    sounds = PULSE_GROUPING.sounds(Parts(start, stop, column("amplitude") ** 2 * duration, is_straight, (low, high)))
    sound_fields = {
        "start_time": sounds.least(start),
        "end_time": sounds.most(stop),
        "low_frequency": sounds.least(low),
        "high_frequency": sounds.most(high),
    }
    if "parts" in rows[0]:
        sound_fields["parts"] = sounds.total(column("parts")).astype(int)
    widened = [
        row | {name: values[index].item() for name, values in sound_fields.items()} for index, row in enumerate(rows)
    ]
    return widened, sounds.leaders.tolist()


def one_for_each_sound(rows: list[Row], recording_columns: list[str]) -> list[Row]:
    """Return a row for each sound, in the order of `rows`. `recording_columns` tell the recordings apart."""
    by_recording = defaultdict(list)
    kept: dict[int, Row] = {}
    for number, row in enumerate(rows):
        by_recording[tuple(row[name] for name in recording_columns)].append(number)
    for numbers in by_recording.values():
        widened, leaders = sounds_of([rows[number] for number in numbers])
        kept |= {numbers[leader]: widened[leader] for leader in leaders}
    return [kept[number] for number in sorted(kept)]
