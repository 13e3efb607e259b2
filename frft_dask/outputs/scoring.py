"""Score a result's rows against the marks that a user has made."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from frft_dask.common.charsets import printable
from frft_dask.common.errors import InputError, counted
from frft_dask.common.facts import Facts, join_lines
from frft_dask.outputs.label_files import TIMES, label_files, read_marks
from frft_dask.outputs.matching import match_rows
from frft_dask.outputs.sounds import Sound, checked_table_name, read_sounds, sound_names
from frft_dask.results.stored import StoredResult
from frft_dask.storage.own_folder import abridged_list

_LISTED_FILES = 10
_LISTED_MISSES = 8


@dataclass(frozen=True, eq=False)
class Score(Facts):
    """A score says how well a result's rows agree with a user's marks. A share of no rows, or of no marks, is 0."""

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

    def _missed_lines(self) -> list[str]:
        """Return lines that list the times of the missed marks, for the files with the most."""
        by_file = sorted(self.missed.groupby("file"), key=lambda pair: -len(pair[1]))
        file_lines = []
        for file, marks in by_file[:_LISTED_FILES]:
            times = ", ".join(f"{time:.3f}" for time in np.sort(marks["start_time"])[:_LISTED_MISSES])
            more = f", and {len(marks) - _LISTED_MISSES:,} more" if len(marks) > _LISTED_MISSES else ""
            where = f"in {file} " if file else ""
            file_lines.append(f"  {len(marks):,} {where}at {times} s{more}")
        if len(by_file) > _LISTED_FILES:
            file_lines.append(f"  ... and others in {counted(len(by_file) - _LISTED_FILES, 'file')}")
        return ["Missed:", *file_lines] if file_lines else []

    def __str__(self) -> str:
        hits = self.marks - len(self.missed)
        best = f"F1 is best, {self.best_f1:.2f}, with --min-snr {self.best_min_snr_db:g}." if hits else ""
        return join_lines(
            f"Recall:    {self.recall:.2f} ({hits:,} of {counted(self.marks, 'mark')})",
            f"Precision: {self.precision:.2f} ({hits:,} of {counted(self.rows, 'row')})",
            f"F1:        {self.f1:.2f}",
            best,
            *self._missed_lines(),
            *self.notes,
        )


class _SoundLookup:
    """This looks up which of a result's sounds a label refers to."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._by_stem = defaultdict(list)
        for name in self.names:
            for key in {PurePosixPath(name).name, PurePosixPath(name).stem}:
                self._by_stem[key.lower()].append(name)

    def find(self, label: str, source: Path) -> str | None:
        """Return the sound that a label names, or None. Raise InputError, citing `source`, if it fits several.

        The label may be the sound's path, or just enough of the path's end to identify it, with any file ending.
        """
        path = PurePosixPath(label.replace("\\", "/"))

        def similarity(name: str) -> tuple[int, bool]:
            """Return how many folders agree, counted from the innermost, and whether the whole path does."""
            pairs = zip(reversed(PurePosixPath(name).parent.parts), reversed(path.parent.parts), strict=False)
            folders = int(np.cumprod([ours == theirs for ours, theirs in pairs]).sum())
            return folders, name == str(path)

        candidates = self._by_stem.get(path.name.lower()) or self._by_stem.get(path.stem.lower(), [])
        best = [name for name in candidates if similarity(name) == max(map(similarity, candidates))]
        if len(best) > 1:
            raise InputError(f"{source}: '{label}' may mean {abridged_list(best)}. Give its folder and its ending too.")
        return best[0] if best else None


def marks_by_sound(result: StoredResult, labels: Path) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return by name the marks of each of the result's sounds that has labels, and notes on what was skipped."""
    sounds = _SoundLookup(sound_names(result))
    files = label_files(labels.expanduser())
    parts = defaultdict(list)
    unknown: dict[str, None] = {}  # Its keys are the labels that match no sound, each once and in order.
    for path, suggested in files.items():
        marks = read_marks(path)
        groups = list(marks.groupby("file")) if "file" in marks and len(marks) else [(suggested, marks)]
        for label, label_marks in groups:
            name = sounds.find(str(label), path)
            is_the_only_pair = len(files) == len(groups) == len(sounds.names) == 1
            if name is None and is_the_only_pair and ("file" not in marks or not sounds.names[0]):
                name = sounds.names[0]
            if name is None:
                unknown[printable(str(label))] = None
            else:
                parts[name].append(label_marks.assign(file=name))
    if not parts:
        raise InputError(
            f"The labels are of {abridged_list(list(unknown))}, and {result.location} has values for "
            f"{abridged_list(sounds.names) or 'no file'}. Name each table after its sound, or give it a column `file`."
        )
    notes = [f"Skipped the labels of files that the result lacks: {abridged_list(list(unknown))}."] if unknown else []
    if len(parts) < len(sounds.names):
        notes.append(f"Only the {len(parts):,} of {counted(len(sounds.names), 'file')} that have labels were scored.")
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}, notes


def _match_sound(sound: Sound, marks: pd.DataFrame, min_overlap: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a sound's rows and its marks, each with the column `is_matched`. Unmarked channels are left out."""
    rows = sound.rows.assign(file=sound.name, start_time=sound.times[:, 0], end_time=sound.times[:, 1])
    is_by_channel = "channel" in marks and len(marks) and marks["channel"].notna().all() and sound.has_channels
    mark_channels = marks["channel"].to_numpy() if is_by_channel else np.ones(len(marks))
    row_channels = sound.channels if is_by_channel else np.ones(len(rows))
    row_is_matched = np.zeros(len(rows), bool)
    mark_is_matched = np.zeros(len(marks), bool)
    by_snr = np.argsort(-rows["snr_db"].to_numpy(float), kind="stable")
    for channel in np.unique(mark_channels):
        channel_rows = by_snr[row_channels[by_snr] == channel]
        channel_marks = np.flatnonzero(mark_channels == channel)
        mark_of = match_rows(sound.times[channel_rows], marks[TIMES].to_numpy()[channel_marks], min_overlap)
        has_a_mark = mark_of >= 0
        row_is_matched[channel_rows] = has_a_mark
        mark_is_matched[channel_marks[mark_of[has_a_mark]]] = True
    is_scored = np.isin(row_channels, mark_channels) if is_by_channel else np.ones(len(rows), bool)
    return rows.assign(is_matched=row_is_matched)[is_scored], marks.assign(is_matched=mark_is_matched)


def _best_threshold(rows: pd.DataFrame, mark_count: int) -> tuple[float | None, float]:
    """Return the threshold of SNR that gives the highest F1, and that F1. It is None if no row has a mark."""
    if not rows["is_matched"].any():
        return None, 0.0
    ranked = rows.sort_values("snr_db", ascending=False, kind="stable")
    snrs = ranked["snr_db"].to_numpy()
    f1 = 2 * ranked["is_matched"].to_numpy().cumsum() / (np.arange(1, len(snrs) + 1) + mark_count)
    f1[:-1][snrs[:-1] == snrs[1:]] = 0  # No threshold can separate two rows of equal SNR.
    last_kept = len(f1) - 1 - int(f1[::-1].argmax())
    first_dropped_snr = snrs[last_kept + 1] if last_kept + 1 < len(snrs) else -np.inf
    # The threshold gets as few digits as will do, since the user types it.
    for digits in range(1, 5):
        rounded = round(np.floor(snrs[last_kept] * 10**digits) / 10**digits, digits)
        if first_dropped_snr < rounded <= snrs[last_kept]:
            return float(rounded), float(f1[last_kept])
    return float(snrs[last_kept]), float(f1[last_kept])


def _concatenate(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the tables that have rows. If all are empty, the first gives the columns."""
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _unmatched(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows or marks that have no match, with `file` as their first column and without `is_matched`."""
    columns = ["file", *table.columns.drop(["file", "is_matched"])]
    return table.loc[~table["is_matched"], columns].reset_index(drop=True)


@dataclass(frozen=True)
class Comparison:
    """A comparison holds the rows and the marks of the sounds that have labels, each with `file` and `is_matched`."""

    rows: pd.DataFrame
    marks: pd.DataFrame
    notes: list[str]

    @classmethod
    def from_result(cls, result: StoredResult, labels: Path, min_overlap: float, name: str | None) -> "Comparison":
        """Match the rows of a table, one for each sound, with the marks in a file or a folder."""
        if not (isinstance(min_overlap, int | float) and 0 <= min_overlap <= 1):
            raise InputError(f"min_overlap is {min_overlap!r}. Give an intersection over union, from 0 to 1.")
        table = checked_table_name(result, name, "Scoring")
        marks, notes = marks_by_sound(result, labels)
        sounds = read_sounds(result, table, distinct=True, wanted=marks)
        pairs = [_match_sound(sound, marks[sound.name], min_overlap) for sound in sounds]
        row_tables, mark_tables = zip(*pairs, strict=True)
        return cls(_concatenate(row_tables), _concatenate(mark_tables), notes)

    def score(self) -> Score:
        """Return the recall, the precision and F1, with the best threshold and the marks and rows without a match."""
        row_count = len(self.rows)
        mark_count = len(self.marks)
        hits = int(self.rows["is_matched"].sum())
        best_min_snr_db, best_f1 = _best_threshold(self.rows, mark_count)
        return Score(
            recall=hits / max(1, mark_count),
            precision=hits / max(1, row_count),
            f1=2 * hits / max(1, row_count + mark_count),
            best_min_snr_db=best_min_snr_db,
            best_f1=best_f1,
            marks=mark_count,
            rows=row_count,
            missed=_unmatched(self.marks),
            false=_unmatched(self.rows),
            notes=tuple(self.notes),
        )
