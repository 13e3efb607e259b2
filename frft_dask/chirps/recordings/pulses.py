"""From the chirps of a recording's frames to one row for each pulse.

A sighting is one frame's row. Sightings that agree are one pulse, of which the strongest gives the row; where that
is cut by its frame, the others give the rest.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from frft_dask.chirps.recordings.sound_rows import OF_PULSES, Row, sounds_of
from frft_dask.chirps.tracks import TRACK_COLUMNS, TRACK_POINTS

# Two sightings agree within this many resolution cells, and this fraction of their sweep, which allows for a bend.
_CELLS, _BEND = 3, 0.03
# A sighting is cut by its frame if it ends within so many samples of the edge, or this fraction of its duration.
_EDGE_SAMPLES, _EDGE_SHARE = 4, 0.03
# A tapered pulse goes on beyond its duration, by up to this fraction on each side. A Hann pulse has 0.21.
_TAIL = 0.4
# A sliver of a pulse has at most this fraction of its energy.
_SLIVER = 0.15
# Two frames' fits of one curved pulse may differ in their tracks, but by no more than this fraction in their extents.
_SAME = 0.1
# Two frames see the same sound if this fraction of the shorter sighting lies within the other.
_SHARED = 0.25


class FrameTimes(NamedTuple):
    """In seconds."""

    length: float
    hop: float
    sample: float

    def is_seen_better_elsewhere(self, row: Row, frame: int, count: int, is_a_sound: bool) -> bool:
        """Tell whether a row lies wholly in the outer half of an overlap, where its frame lacks what lies beyond."""
        half, start = (self.length - self.hop) / 2, frame * self.hop
        first, last = row["time"] - row["duration"] / 2, row["time"] + row["duration"] / 2
        if is_a_sound:
            first, last = row["start_time"], row["end_time"]
        is_early, is_late = last < start + half, first > start + self.length - half
        return (is_early and frame > 0) or (is_late and frame < count - 1)


@dataclass
class _Sighting:
    row: int
    frame: int
    fields: dict[str, Any]
    frames: FrameTimes
    is_a_sound: bool  # Whether it stands for a stretch of time, whose strongest chirp another frame may see elsewhere.
    counts: bool = True

    def __post_init__(self) -> None:
        self.time, self.duration = self.fields["time"], self.fields["duration"]
        self.start, self.stop = self.time - self.duration / 2, self.time + self.duration / 2
        if self.is_a_sound:
            self.start, self.stop = self.fields["start_time"], self.fields["end_time"]
        self.energy = self.fields["amplitude"] ** 2 * self.duration * self.counts
        self.near = max(_EDGE_SAMPLES * self.frames.sample, _EDGE_SHARE * self.duration)
        self.cut_before = self.start < self.frame * self.frames.hop + self.near
        self.cut_after = self.stop > self.frame * self.frames.hop + self.frames.length - self.near

    def frequency(self, time: Any) -> Any:
        if TRACK_COLUMNS[0] not in self.fields:
            return self.fields["frequency"] + self.fields["rate"] * (time - self.time)
        track = [self.fields[name] for name in TRACK_COLUMNS]
        inside = np.clip(time, self.start, self.stop)
        return np.interp(inside, np.linspace(self.start, self.stop, len(track)), track) + self.fields["rate"] * (
            time - inside
        )

    def is_cut_toward(self, other: "_Sighting") -> bool:
        return self.cut_after if other.frame > self.frame else self.cut_before


def _aliased(frequency: Any, frames: FrameTimes) -> Any:
    return frequency - np.rint(frequency * frames.sample) / frames.sample


def _mismatch(a: _Sighting, b: _Sighting) -> float:
    """Under 1 if they are one pulse."""
    short, long = sorted((a, b), key=lambda each: each.duration)
    start, stop = max(a.start, b.start), min(a.stop, b.stop)
    if a.is_a_sound:
        shared = (stop - start) / min(a.stop - a.start, b.stop - b.start)
        return _SHARED / shared if shared > 0 else np.inf
    continued = (a.is_cut_toward(b) or b.is_cut_toward(a)) and stop - start > -2 * short.near
    if stop - start < short.duration / 2 and not continued:
        return np.inf
    # Where they barely meet, they are compared a little way into each other, so that their rates count too.
    middle, half = (start + stop) / 2, max(stop - start, short.duration / 4) / 2
    apart = max(abs(_aliased(a.frequency(t) - b.frequency(t), a.frames)) for t in (middle - half, middle + half))
    mismatch = apart / (_CELLS / short.duration + _BEND * abs(long.fields["rate"]) * long.duration)
    if TRACK_COLUMNS[0] not in a.fields or not (band := long.fields["high_frequency"] - long.fields["low_frequency"]):
        return mismatch
    times = max(abs(a.time - b.time), long.duration - short.duration) / long.duration
    sweeps = abs(a.fields["rate"] - b.fields["rate"]) * long.duration / 2
    return min(mismatch, max(times, abs(a.fields["frequency"] - b.fields["frequency"]) / band, sweeps / band) / _SAME)


def _is_sliver(a: _Sighting, b: _Sighting) -> bool:
    """Whether `a` is the end of `b` that reaches into another frame. It may be too short to tell its frequency."""
    tail = _TAIL * b.duration
    return (
        not a.is_a_sound
        and a.is_cut_toward(b)
        and a.energy < _SLIVER * b.energy
        and b.start - tail < a.start
        and a.stop < b.stop + tail
    )


def _pulses(sightings: Sequence[_Sighting], reach: int) -> list[list[_Sighting]]:
    """Of one recording's sightings, which come in the sequence of their frames."""
    pairs = []
    for j, a in enumerate(sightings):
        reaches_the_next = a.stop + _TAIL * a.duration + 2 * a.near > (a.frame + 1) * a.frames.hop
        for k in range(j + 1, len(sightings) * reaches_the_next):
            if (b := sightings[k]).frame > a.frame + reach:
                break
            if b.frame > a.frame and max(a.start, b.start) - min(a.stop, b.stop) < _TAIL * max(a.duration, b.duration):
                pairs.append((_mismatch(a, b), a, b))
    pulse_of = {each.row: [each] for each in sightings}
    # The closest first, and never two rows of one frame, so that a pulse and its echo stay apart.
    for _, a, b in sorted((pair for pair in pairs if pair[0] < 1), key=lambda pair: pair[0]):
        smaller, larger = sorted((pulse_of[a.row], pulse_of[b.row]), key=len)
        if {each.frame for each in smaller}.isdisjoint(each.frame for each in larger):
            larger += smaller
            pulse_of |= {each.row: larger for each in smaller}
    # What matched nothing may be a sliver. It goes with its pulse, and counts for nothing there.
    either_way = [(a, b) for _, *pair in pairs for a, b in (pair, pair[::-1])]
    slivers = {a.row: b for a, b in either_way if _is_sliver(a, b)}
    pulses = list({id(pulse): pulse for pulse in pulse_of.values()}.values())
    for pulse in sorted(pulses, key=lambda pulse: max(each.energy for each in pulse)):
        if all(each.row in slivers for each in pulse if each.counts):
            owner = pulse_of[slivers[max(pulse, key=lambda each: each.energy).row].row]
            owner += [replace(each, counts=False) for each in pulse]
            pulse.clear()
    return [pulse for pulse in pulses if pulse]


def _row(pulse: list[_Sighting]) -> dict[str, Any]:
    strongest = max(pulse, key=lambda each: each.energy)
    if strongest.is_a_sound:
        ends = {"start_time": min, "end_time": max, "low_frequency": min, "high_frequency": max, "parts": max}
        return strongest.fields | {name: pick(each.fields[name] for each in pulse) for name, pick in ends.items()}
    beyond = any(
        (strongest.cut_before and each.start < strongest.start - strongest.near)
        or (strongest.cut_after and each.stop > strongest.stop + strongest.near)
        for each in pulse
        if each.counts
    )
    return (
        strongest.fields | _joined(strongest, [each for each in pulse if each.counts]) if beyond else strongest.fields
    )


def _joined(strongest: _Sighting, pieces: list[_Sighting]) -> dict[str, Any]:
    """The fields of a chirp that no frame holds whole."""
    pieces, frames = sorted(pieces, key=lambda each: each.time), strongest.frames
    start, stop = min(each.start for each in pieces), max(each.stop for each in pieces)
    middle, energies = (start + stop) / 2, np.array([each.energy for each in pieces])
    # Each piece's frequency is aliased by itself, so they are put on one line first.
    shifts = [0.0]
    for a, b in itertools.pairwise(pieces):
        step = a.frequency((a.stop + b.start) / 2) - b.frequency((a.stop + b.start) / 2)
        shifts.append(shifts[-1] + step - _aliased(step, frames))
    # Two points at each piece's standard deviation in time stand for all of it.
    times = np.array([each.time + np.array([-1, 1]) * each.duration / 12**0.5 for each in pieces])
    frequencies = np.array([each.frequency(t) + shift for each, t, shift in zip(pieces, times, shifts, strict=True)])
    rate, frequency = np.polyfit(times.ravel() - middle, frequencies.ravel(), 1, w=np.repeat(energies, 2) ** 0.5)

    def nearest(time: float) -> int:
        return int(np.argmin([abs(each.time - time) / each.duration for each in pieces]))

    central = pieces[nearest(middle)]
    since, alias = middle - central.time, frequency - _aliased(frequency, frames)
    cycles = central.frequency(central.time + since / 2) * since + (shifts[nearest(middle)] - alias) * middle
    amplitude = np.sqrt(energies.sum() / sum(each.duration for each in pieces))
    fields = {
        "time": middle,
        "duration": stop - start,
        "start_time": start,
        "end_time": stop,
        "low_frequency": min(each.fields["low_frequency"] for each in pieces),
        "high_frequency": max(each.fields["high_frequency"] for each in pieces),
        "rate": rate,
        "frequency": frequency - alias,
        "amplitude": amplitude,
        "phase": np.angle(np.exp(1j * (central.fields["phase"] + 2 * np.pi * cycles))),
        "snr_db": strongest.fields["snr_db"] + 10 * np.log10(amplitude**2 * (stop - start) / strongest.energy),
    }
    if TRACK_COLUMNS[0] in strongest.fields:
        track = [
            pieces[nearest(t)].frequency(t) + shifts[nearest(t)] - alias for t in np.linspace(start, stop, TRACK_POINTS)
        ]
        fields |= {
            "start_frequency": track[0],
            "end_frequency": track[-1],
            **dict(zip(TRACK_COLUMNS, track, strict=True)),
        }
    return fields


class PulseMaker:
    """Takes a table of sightings a part at a time. Pulses that may go on in a later part are held back for it."""

    def __init__(
        self, frames: FrameTimes, frame_column: str, recording_columns: list[str], groups: bool, are_sounds: bool
    ) -> None:
        """With `groups`, a pulse also stands for its echoes. Sightings that `are_sounds` have been grouped already."""
        self._groups, self._are_sounds = groups, are_sounds
        self._frames, self._frame_column, self._recording_columns = frames, frame_column, recording_columns
        # The frames that can overlap a frame, or touch it.
        self._reach = int(frames.length / frames.hop + 1e-9)
        self._held: dict[Any, list[dict[str, Any]]] = {}

    def _last_frame(self, pulse: list[_Sighting], row: dict[str, Any]) -> float:
        """That sees it, or may see an echo of it."""
        echoes = OF_PULSES.farthest(row["duration"]) / self._frames.hop if self._groups else 0
        return max(each.frame for each in pulse) + echoes

    def pulses(self, part: list[Row], recordings: Any, next_frame: float) -> list[Row]:
        """`recordings` names those that the part covers. They go on at `next_frame`, which is infinite at their end."""
        by_recording = defaultdict(list)
        for fields in self._held.pop(recordings, []) + part:
            by_recording[tuple(fields[name] for name in self._recording_columns)].append(fields)
        rows = []
        for listed in by_recording.values():
            listed.sort(key=lambda fields: fields[self._frame_column])
            sightings = [
                _Sighting(j, fields[self._frame_column], fields, self._frames, self._are_sounds)
                for j, fields in enumerate(listed)
            ]
            pulses = _pulses(sightings, self._reach)
            own = [_row(pulse) for pulse in pulses]
            own, leaders = sounds_of(own) if self._groups else (own, list(range(len(own))))
            ends = [self._last_frame(pulse, row) for pulse, row in zip(pulses, own, strict=True)]
            for j, leader in enumerate(leaders):
                ends[leader] = max(ends[leader], ends[j])
            for j, pulse in enumerate(pulses):
                if ends[leaders[j]] + self._reach >= next_frame:
                    self._held.setdefault(recordings, []).extend(each.fields for each in pulse)
                elif leaders[j] == j:
                    rows.append(own[j])
        return sorted(rows, key=lambda row: [row[name] for name in (*self._recording_columns, "time")])
