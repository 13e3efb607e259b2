"""Scores a result's rows against the marks that a user has made."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from frft_dask.common.charsets import printable
from frft_dask.common.errors import InputError, counted
from frft_dask.common.facts import Facts, lines
from frft_dask.outputs.label_files import TIMES, label_files, read_marks
from frft_dask.outputs.matching import matched
from frft_dask.outputs.sounds import Sound, sound_names, sounds_in, table_of_sounds
from frft_dask.results.stored import StoredResult
from frft_dask.storage.own_folder import some_of

_LISTED_FILES, _LISTED_MISSES = 10, 8


@dataclass(frozen=True, eq=False)
class Score(Facts):
    """How a result's rows agree with a user's marks. A share of nothing is 0."""

    recall: float
    """The share of the marks that have a row."""
    precision: float
    """The share of the rows that have a mark."""
    f1: float
    best_min_snr_db: float | None
    """The `min_snr_db` that gives the highest F1, which is `best_f1`. It is None where no row has a mark."""
    best_f1: float
    marks: int
    rows: int
    missed: pd.DataFrame
    """The marks without a row."""
    false: pd.DataFrame
    """The rows without a mark."""
    notes: tuple[str, ...]

    def _misses(self) -> list[str]:
        by_file = sorted(self.missed.groupby("file"), key=lambda pair: -len(pair[1]))
        told = []
        for file, marks in by_file[:_LISTED_FILES]:
            times = ", ".join(f"{time:.3f}" for time in np.sort(marks["start_time"])[:_LISTED_MISSES])
            more = f", and {len(marks) - _LISTED_MISSES:,} more" if len(marks) > _LISTED_MISSES else ""
            told.append(f"  {len(marks):,} {f'in {file} ' if file else ''}at {times} s{more}")
        if len(by_file) > _LISTED_FILES:
            told.append(f"  ... and others in {counted(len(by_file) - _LISTED_FILES, 'file')}")
        return ["Missed:", *told] if told else []

    def __str__(self) -> str:
        hits = self.marks - len(self.missed)
        best = f"F1 is best, {self.best_f1:.2f}, with --min-snr {self.best_min_snr_db:g}." if hits else ""
        return lines(
            f"Recall:    {self.recall:.2f} ({hits:,} of {counted(self.marks, 'mark')})",
            f"Precision: {self.precision:.2f} ({hits:,} of {counted(self.rows, 'row')})",
            f"F1:        {self.f1:.2f}",
            best,
            *self._misses(),
            *self.notes,
        )


class _Names:
    """Finds the sound that a label means: by its path, or as much of the end of that as tells, with any ending."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names, self._by_stem = list(names), defaultdict(list)
        for name in self.names:
            for key in {PurePosixPath(name).name, PurePosixPath(name).stem}:
                self._by_stem[key.lower()].append(name)

    def meant_by(self, label: str, source: Path) -> str | None:
        path = PurePosixPath(label.replace("\\", "/"))

        def likeness(name: str) -> tuple[int, bool]:
            pairs = zip(reversed(PurePosixPath(name).parent.parts), reversed(path.parent.parts), strict=False)
            folders = int(np.cumprod([own == theirs for own, theirs in pairs]).sum())
            return folders, name == str(path)

        alike = self._by_stem.get(path.name.lower()) or self._by_stem.get(path.stem.lower(), [])
        best = [name for name in alike if likeness(name) == max(map(likeness, alike))]
        if len(best) > 1:
            raise InputError(f"{source}: '{label}' may mean {some_of(best)}. Give its folder and its ending too.")
        return best[0] if best else None


def marks_by_sound(result: StoredResult, labels: Path) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return the marks of each of the result's sounds that the labels speak of, and notes on the others."""
    names, files = _Names(sound_names(result)), label_files(labels.expanduser())
    parts, unknown = defaultdict(list), dict[str, None]()
    for path, suggested in files.items():
        marks = read_marks(path)
        groups = list(marks.groupby("file")) if "file" in marks and len(marks) else [(suggested, marks)]
        for label, own in groups:
            name = names.meant_by(str(label), path)
            is_the_only_pair = len(files) == len(groups) == len(names.names) == 1
            if name is None and is_the_only_pair and ("file" not in marks or not names.names[0]):
                name = names.names[0]
            if name is None:
                unknown[printable(str(label))] = None
            else:
                parts[name].append(own.assign(file=name))
    if not parts:
        raise InputError(
            f"The labels are of {some_of(list(unknown))}, and {result.location} has values for "
            f"{some_of(names.names) or 'no file'}. Name each table after its sound, or give it a column `file`."
        )
    notes = [f"Skipped the labels of files that the result lacks: {some_of(list(unknown))}."] if unknown else []
    if len(parts) < len(names.names):
        notes.append(f"Only the {len(parts):,} of {counted(len(names.names), 'file')} that have labels were scored.")
    return {name: pd.concat(own, ignore_index=True) for name, own in parts.items()}, notes


def _compared(sound: Sound, marks: pd.DataFrame, min_overlap: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a sound's rows and its marks, each with the column `is_matched`. Unmarked channels are left out."""
    rows = sound.rows.assign(file=sound.name, start_time=sound.times[:, 0], end_time=sound.times[:, 1])
    is_by_channel = "channel" in marks and len(marks) and marks["channel"].notna().all() and sound.has_channels
    mark_channels = marks["channel"].to_numpy() if is_by_channel else np.ones(len(marks))
    row_channels = sound.channels if is_by_channel else np.ones(len(rows))
    row_is_matched, mark_is_matched = np.zeros(len(rows), bool), np.zeros(len(marks), bool)
    by_snr = np.argsort(-rows["snr_db"].to_numpy(float), kind="stable")
    for channel in np.unique(mark_channels):
        own_rows, own_marks = by_snr[row_channels[by_snr] == channel], np.flatnonzero(mark_channels == channel)
        mark_of = matched(sound.times[own_rows], marks[TIMES].to_numpy()[own_marks], min_overlap)
        row_is_matched[own_rows], mark_is_matched[own_marks[mark_of[mark_of >= 0]]] = mark_of >= 0, True
    is_scored = np.isin(row_channels, mark_channels) if is_by_channel else np.ones(len(rows), bool)
    return rows.assign(is_matched=row_is_matched)[is_scored], marks.assign(is_matched=mark_is_matched)


def _best_threshold(rows: pd.DataFrame, marks: int) -> tuple[float | None, float]:
    """Return the least SNR that gives the highest F1, and that F1."""
    if not rows["is_matched"].any():
        return None, 0.0
    ranked = rows.sort_values("snr_db", ascending=False, kind="stable")
    snrs = ranked["snr_db"].to_numpy()
    f1 = 2 * ranked["is_matched"].to_numpy().cumsum() / (np.arange(1, len(snrs) + 1) + marks)
    f1[:-1][snrs[:-1] == snrs[1:]] = 0  # No threshold parts equal rows.
    last = len(f1) - 1 - int(f1[::-1].argmax())
    below = snrs[last + 1] if last + 1 < len(snrs) else -np.inf
    # It has as few digits as will do, since the user types it.
    roundings = (round(np.floor(snrs[last] * 10**digits) / 10**digits, digits) for digits in range(1, 5))
    return float(next((snr for snr in roundings if below < snr <= snrs[last]), snrs[last])), float(f1[last])


@dataclass(frozen=True)
class Comparison:
    """The rows and the marks of the sounds that have labels. Both have `file` and `is_matched`."""

    rows: pd.DataFrame
    marks: pd.DataFrame
    notes: list[str]

    @classmethod
    def of_a_result(cls, result: StoredResult, labels: Path, min_overlap: float, name: str | None) -> "Comparison":
        """Match the rows of a table, one for each sound, with the marks in a file or a folder."""
        if not (isinstance(min_overlap, int | float) and 0 <= min_overlap <= 1):
            raise InputError(f"min_overlap is {min_overlap!r}. Give an intersection over union, from 0 to 1.")
        table = table_of_sounds(result, name, "Scoring")
        marks, notes = marks_by_sound(result, labels)
        sounds = sounds_in(result, table, distinct=True, wanted=marks)
        pairs = [_compared(sound, marks[sound.name], min_overlap) for sound in sounds]
        all_rows, all_marks = (
            pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
            for parts in zip(*pairs, strict=True)
        )
        return cls(all_rows, all_marks, notes)

    def score(self) -> Score:
        """Return the figures."""
        rows, marks, hits = len(self.rows), len(self.marks), int(self.rows["is_matched"].sum())
        missed, false = (
            table.loc[~table["is_matched"], ["file", *table.columns.drop(["file", "is_matched"])]].reset_index(
                drop=True
            )
            for table in (self.marks, self.rows)
        )
        shares = (hits / max(1, marks), hits / max(1, rows), 2 * hits / max(1, rows + marks))
        return Score(*shares, *_best_threshold(self.rows, marks), marks, rows, missed, false, tuple(self.notes))
