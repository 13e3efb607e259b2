"""Merge the chirps of a recording's frames into one row for each pulse.

A detection is one frame's row. Detections that agree are one pulse, of which the strongest gives the row; where that is
cut by its frame, the others give the rest.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from frft_dask.chirps.recordings.sound_rows import PULSE_GROUPING, Row, sounds_of
from frft_dask.chirps.tracks import TRACK_COLUMNS, TRACK_POINTS

_CELLS = 3  # Two detections agree within this many resolution cells...
_BEND = 0.03  # ...plus this fraction of their sweep, which allows for a bend.
_EDGE_SAMPLES = 4  # A detection is cut by its frame if it ends within this many samples of the edge...
_EDGE_SHARE = 0.03  # ...or within this fraction of its duration.
# A tapered pulse continues beyond its duration, by up to this fraction on each side. A Hann pulse has 0.21.
_TAIL = 0.4
# A sliver of a pulse has at most this fraction of its energy.
_SLIVER = 0.15
# Two frames' fits of one curved pulse may differ in their tracks, but by no more than this fraction in their extents.
_SAME = 0.1
# Two frames see the same sound if this fraction of the shorter detection lies within the other.
_SHARED = 0.25


class FrameTimes(NamedTuple):
    """Frame times give the length of a frame, the hop between two, and the step between samples, in seconds."""

    length: float
    hop: float
    sample: float

    def is_seen_better_elsewhere(self, row: Row, frame: int, count: int, is_a_sound: bool) -> bool:
        """Tell whether a row lies wholly in the outer half of an overlap, where its frame lacks what lies beyond."""
        half = (self.length - self.hop) / 2
        start = frame * self.hop
        first, last = row["time"] - row["duration"] / 2, row["time"] + row["duration"] / 2
        if is_a_sound:
            first, last = row["start_time"], row["end_time"]
        is_early = last < start + half
        is_late = first > start + self.length - half
        return (is_early and frame > 0) or (is_late and frame < count - 1)


@dataclass
class _Detection:
    """A detection is one frame's row, with its extent in time and whether the frame cuts it."""

    row: int
    frame: int
    fields: dict[str, Any]
    frames: FrameTimes
    is_a_sound: bool  # Whether it stands for a stretch of time, whose strongest chirp another frame may see elsewhere.
    contributes: bool = True  # False for a sliver, which adds nothing to its pulse.

    def __post_init__(self) -> None:
        self.time = self.fields["time"]
        self.duration = self.fields["duration"]
        self.start = self.time - self.duration / 2
        self.stop = self.time + self.duration / 2
        if self.is_a_sound:
            self.start = self.fields["start_time"]
            self.stop = self.fields["end_time"]
        self.energy = self.fields["amplitude"] ** 2 * self.duration if self.contributes else 0.0
        self.edge_tolerance = max(_EDGE_SAMPLES * self.frames.sample, _EDGE_SHARE * self.duration)
        self.cut_before = self.start < self.frame * self.frames.hop + self.edge_tolerance
        self.cut_after = self.stop > self.frame * self.frames.hop + self.frames.length - self.edge_tolerance

    def frequency(self, time: Any) -> Any:
        if TRACK_COLUMNS[0] not in self.fields:
            return self.fields["frequency"] + self.fields["rate"] * (time - self.time)
        track = [self.fields[name] for name in TRACK_COLUMNS]
        inside = np.clip(time, self.start, self.stop)
        on_track = np.interp(inside, np.linspace(self.start, self.stop, len(track)), track)
        return on_track + self.fields["rate"] * (time - inside)

    def is_cut_toward(self, other: "_Detection") -> bool:
        return self.cut_after if other.frame > self.frame else self.cut_before


def _alias(frequency: Any, frames: FrameTimes) -> Any:
    """Return the alias of a frequency that lies within half the sample rate of 0."""
    return frequency - np.rint(frequency * frames.sample) / frames.sample


def _mismatch(a: _Detection, b: _Detection) -> float:
    """Return how much two detections differ, on a scale on which they are one pulse under 1."""
    short, long = sorted((a, b), key=lambda detection: detection.duration)
    start, stop = max(a.start, b.start), min(a.stop, b.stop)
    if a.is_a_sound:
        shared = (stop - start) / min(a.stop - a.start, b.stop - b.start)
        return _SHARED / shared if shared > 0 else np.inf
    continued = (a.is_cut_toward(b) or b.is_cut_toward(a)) and stop - start > -2 * short.edge_tolerance
    if stop - start < short.duration / 2 and not continued:
        return np.inf
    # Where they barely meet, they are compared a little way into each other, so that their rates count too.
    middle = (start + stop) / 2
    half = max(stop - start, short.duration / 4) / 2
    apart = max(abs(_alias(a.frequency(t) - b.frequency(t), a.frames)) for t in (middle - half, middle + half))
    mismatch = apart / (_CELLS / short.duration + _BEND * abs(long.fields["rate"]) * long.duration)
    if TRACK_COLUMNS[0] not in a.fields:
        return mismatch
    band = long.fields["high_frequency"] - long.fields["low_frequency"]
    if not band:
        return mismatch
    time_gap = max(abs(a.time - b.time), long.duration - short.duration) / long.duration
    frequency_gap = abs(a.fields["frequency"] - b.fields["frequency"])
    sweep_gap = abs(a.fields["rate"] - b.fields["rate"]) * long.duration / 2
    return min(mismatch, max(time_gap, frequency_gap / band, sweep_gap / band) / _SAME)


def _is_sliver(a: _Detection, b: _Detection) -> bool:
    """Tell whether `a` is the end of `b` that reaches into another frame. It may be too short to show its frequency."""
    tail = _TAIL * b.duration
    return (
        not a.is_a_sound
        and a.is_cut_toward(b)
        and a.energy < _SLIVER * b.energy
        and b.start - tail < a.start
        and a.stop < b.stop + tail
    )


def _group_into_pulses(detections: Sequence[_Detection], reach: int) -> list[list[_Detection]]:
    """Group one recording's detections into pulses.

    They come in the order of their frames. `reach` is the number of later frames that can overlap a frame, or touch it.
    """
    pairs = []
    for j, a in enumerate(detections):
        reaches_the_next = a.stop + _TAIL * a.duration + 2 * a.edge_tolerance > (a.frame + 1) * a.frames.hop
        if not reaches_the_next:
            continue
        for k in range(j + 1, len(detections)):
            b = detections[k]
            if b.frame > a.frame + reach:
                break
            if b.frame > a.frame and max(a.start, b.start) - min(a.stop, b.stop) < _TAIL * max(a.duration, b.duration):
                pairs.append((_mismatch(a, b), a, b))
    pulse_of = {detection.row: [detection] for detection in detections}
    # The closest pairs are merged first, and never two rows of one frame, so that a pulse and its echo stay apart.
    for _, a, b in sorted((pair for pair in pairs if pair[0] < 1), key=lambda pair: pair[0]):
        smaller, larger = sorted((pulse_of[a.row], pulse_of[b.row]), key=len)
        if {detection.frame for detection in smaller}.isdisjoint(detection.frame for detection in larger):
            larger += smaller
            pulse_of |= {detection.row: larger for detection in smaller}
    # What matched nothing may be a sliver. It goes with its pulse, and counts for nothing there.
    whole_of_sliver = {}
    for _, a, b in pairs:
        if _is_sliver(a, b):
            whole_of_sliver[a.row] = b
        if _is_sliver(b, a):
            whole_of_sliver[b.row] = a
    pulses = list({id(pulse): pulse for pulse in pulse_of.values()}.values())
    for pulse in sorted(pulses, key=lambda pulse: max(detection.energy for detection in pulse)):
        if all(detection.row in whole_of_sliver for detection in pulse if detection.contributes):
            strongest = max(pulse, key=lambda detection: detection.energy)
            owner = pulse_of[whole_of_sliver[strongest.row].row]
            owner += [replace(detection, contributes=False) for detection in pulse]
            pulse.clear()
    return [pulse for pulse in pulses if pulse]


def _row_of_pulse(pulse: list[_Detection]) -> dict[str, Any]:
    """Return a pulse's row: that of its strongest detection, extended by the others where they reach beyond it."""
    strongest = max(pulse, key=lambda detection: detection.energy)
    if strongest.is_a_sound:
        ends = {"start_time": min, "end_time": max, "low_frequency": min, "high_frequency": max, "parts": max}
        return strongest.fields | {
            name: pick(detection.fields[name] for detection in pulse) for name, pick in ends.items()
        }
    pieces = [detection for detection in pulse if detection.contributes]
    goes_beyond = any(
        (strongest.cut_before and piece.start < strongest.start - strongest.edge_tolerance)
        or (strongest.cut_after and piece.stop > strongest.stop + strongest.edge_tolerance)
        for piece in pieces
    )
    return strongest.fields | _join_pieces(strongest, pieces) if goes_beyond else strongest.fields


def _join_pieces(strongest: _Detection, pieces: list[_Detection]) -> dict[str, Any]:
    """Return the fields of a chirp that no frame holds whole."""
    pieces = sorted(pieces, key=lambda piece: piece.time)
    frames = strongest.frames
    start, stop = min(piece.start for piece in pieces), max(piece.stop for piece in pieces)
    middle = (start + stop) / 2
    energies = np.array([piece.energy for piece in pieces])
    # Each piece's frequency is aliased by itself, so they are put on one line first.
    shifts = [0.0]
    for a, b in itertools.pairwise(pieces):
        step = a.frequency((a.stop + b.start) / 2) - b.frequency((a.stop + b.start) / 2)
        shifts.append(shifts[-1] + step - _alias(step, frames))
    # Two points at each piece's standard deviation in time stand for all of it.
    times = np.array([piece.time + np.array([-1, 1]) * piece.duration / 12**0.5 for piece in pieces])
    frequencies = np.array([piece.frequency(t) + shift for piece, t, shift in zip(pieces, times, shifts, strict=True)])
    rate, frequency = np.polyfit(times.ravel() - middle, frequencies.ravel(), 1, w=np.repeat(energies, 2) ** 0.5)

    def nearest(time: float) -> int:
        return int(np.argmin([abs(piece.time - time) / piece.duration for piece in pieces]))

    central = pieces[nearest(middle)]
    time_to_middle = middle - central.time
    alias = frequency - _alias(frequency, frames)
    cycles = (
        central.frequency(central.time + time_to_middle / 2) * time_to_middle
        + (shifts[nearest(middle)] - alias) * middle
    )
    amplitude = np.sqrt(energies.sum() / sum(piece.duration for piece in pieces))
    fields = {
        "time": middle,
        "duration": stop - start,
        "start_time": start,
        "end_time": stop,
        "low_frequency": min(piece.fields["low_frequency"] for piece in pieces),
        "high_frequency": max(piece.fields["high_frequency"] for piece in pieces),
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


class PulseMerger:
    """A pulse merger turns a table of frames' detections into pulses, a part of the table at a time.

    Pulses that may continue in a later part are held back for it.
    """

    def __init__(
        self, frames: FrameTimes, frame_column: str, recording_columns: list[str], groups: bool, are_sounds: bool
    ) -> None:
        """Set up the merging.

        With `groups`, a pulse also stands for its echoes. Detections that `are_sounds` have been grouped already.
        """
        self._groups_echoes = groups
        self._are_sounds = are_sounds
        self._frames = frames
        self._frame_column = frame_column
        self._recording_columns = recording_columns
        # This many later frames can overlap a frame, or touch it.
        self._reach = int(frames.length / frames.hop + 1e-9)
        self._held_back: dict[Any, list[dict[str, Any]]] = {}

    def _last_frame(self, pulse: list[_Detection], row: dict[str, Any]) -> float:
        """Return the last frame that sees a pulse, or may see an echo of it."""
        echoes = PULSE_GROUPING.farthest(row["duration"]) / self._frames.hop if self._groups_echoes else 0
        return max(detection.frame for detection in pulse) + echoes

    def merge_part(self, part: list[Row], recordings: Any, next_frame: float) -> list[Row]:
        """Take one part of the table, and return the rows of the pulses that are now complete.

        `recordings` names those that the part covers. They continue at `next_frame`, which is infinite at their end.
        """
        by_recording = defaultdict(list)
        for fields in self._held_back.pop(recordings, []) + part:
            by_recording[tuple(fields[name] for name in self._recording_columns)].append(fields)
        rows = []
        for frame_rows in by_recording.values():
            frame_rows.sort(key=lambda fields: fields[self._frame_column])
            detections = [
                _Detection(j, fields[self._frame_column], fields, self._frames, self._are_sounds)
                for j, fields in enumerate(frame_rows)
            ]
            pulses = _group_into_pulses(detections, self._reach)
            pulse_rows = [_row_of_pulse(pulse) for pulse in pulses]
            if self._groups_echoes:
                pulse_rows, leaders = sounds_of(pulse_rows)
            else:
                leaders = list(range(len(pulse_rows)))
            last_frames = [self._last_frame(pulse, row) for pulse, row in zip(pulses, pulse_rows, strict=True)]
            for j, leader in enumerate(leaders):
                last_frames[leader] = max(last_frames[leader], last_frames[j])
            for j, pulse in enumerate(pulses):
                if last_frames[leaders[j]] + self._reach >= next_frame:
                    self._held_back.setdefault(recordings, []).extend(detection.fields for detection in pulse)
                elif leaders[j] == j:
                    rows.append(pulse_rows[j])
        return sorted(rows, key=lambda row: [row[name] for name in (*self._recording_columns, "time")])
