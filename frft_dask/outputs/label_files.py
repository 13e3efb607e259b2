"""Read the marks that a user has made: Raven's selection tables, Audacity's labels, or a CSV file."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

from frft_dask.common.charsets import BYTE_ORDER_MARK, encoding_of
from frft_dask.common.errors import InputError
from frft_dask.outputs.selection_tables import ENDINGS

TIMES = ["start_time", "end_time"]
BAND = ["low_frequency", "high_frequency"]
_RAVEN_COLUMNS = {
    "Begin Time (s)": "start_time",
    "End Time (s)": "end_time",
    "Low Freq (Hz)": "low_frequency",
    "High Freq (Hz)": "high_frequency",
    "Channel": "channel",
}
_LARGEST_BYTES = 1 << 30  # That is some ten million marks.
_FORMATS_ADVICE = (
    "Give a Raven table, Audacity's labels, a folder of those, or a CSV file with file, start_time and end_time."
)


def _parse_numbers(cells: pd.Series) -> pd.Series:
    """Parse cells as numbers, with a decimal point or comma. Raven and Audacity follow their user's locale."""
    return pd.to_numeric(cells.str.strip().str.replace(",", "."))


def _parse_table(text: str, separator: str, **options: object) -> pd.DataFrame:
    """Parse delimited text into a table of strings, without its empty rows."""
    quoting = csv.QUOTE_NONE if separator == "\t" else csv.QUOTE_MINIMAL
    reading = {"sep": separator, "dtype": str, "keep_default_na": False, "index_col": False, "quoting": quoting}
    table: pd.DataFrame = pd.read_csv(io.StringIO(text), **reading, **options)
    return table[(table != "").any(axis=1)].rename(columns=lambda name: str(name).strip())


def _read_raven(text: str) -> pd.DataFrame:
    table = _parse_table(text, "\t")
    if "Selection" in table:  # A selection has a row for each view.
        table = table.drop_duplicates([name for name in ("Selection", "Channel", "Begin Time (s)") if name in table])
    marks = pd.DataFrame(
        {ours: _parse_numbers(table[theirs]) for theirs, ours in _RAVEN_COLUMNS.items() if theirs in table}
    )
    file_columns = [name for name in ("Begin Path", "Begin File") if name in table]
    if file_columns:
        marks["file"] = table[file_columns[0]].str.removeprefix("'")
    if "File Offset (s)" in table:  # The other times count from the first file of a sequence.
        marks[TIMES] = marks[TIMES].add(_parse_numbers(table["File Offset (s)"]) - marks["start_time"], axis=0)
    elif file_columns and marks["file"].nunique() > 1:
        raise ValueError("its times run on through several files. In Raven, add the measurement File Offset")
    return marks


def _read_audacity(text: str) -> pd.DataFrame:
    """Return the marks in Audacity's labels. A label's band follows it, on a line that starts with a backslash."""
    if text.strip():
        lines = _parse_table(text, "\t", header=None, names=range(3))
    else:
        lines = pd.DataFrame(columns=list("012"), dtype=str)
    is_a_band = lines["0"] == "\\"
    labels = lines[~is_a_band]
    bands = lines[is_a_band].set_axis(lines.index[is_a_band] - 1)  # Each band gets the index of its label.
    marks = pd.DataFrame({"start_time": _parse_numbers(labels["0"]), "end_time": _parse_numbers(labels["1"])})
    return marks.assign(low_frequency=_parse_numbers(bands["1"]), high_frequency=_parse_numbers(bands["2"])).reindex(
        labels.index
    )


def _read_csv(text: str, head: str) -> pd.DataFrame:
    separator = max(",;\t", key=head.count)
    table = _parse_table(text, separator).rename(columns=str.lower)
    marks = pd.DataFrame({name: _parse_numbers(table[name]) for name in (*TIMES, *BAND) if name in table})
    return marks.assign(file=table["file"].str.strip()) if "file" in table else marks


def read_marks(path: Path) -> pd.DataFrame:
    """Return a file's marks: `start_time` and `end_time`, and any of `file`, `channel` and the band that it gives."""
    if not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
        raise InputError(f"{path} is not a file, or is over 1 GiB. {_FORMATS_ADVICE}")
    content = path.read_bytes()
    try:
        text = content.decode(encoding_of(content)).removeprefix(BYTE_ORDER_MARK)
        head = text.lstrip().partition("\n")[0]
        if "Begin Time (s)" in head:
            marks = _read_raven(text)
        elif "start_time" in head.lower():
            marks = _read_csv(text, head)
        else:
            marks = _read_audacity(text)
        times = marks[TIMES].to_numpy(float)
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} cannot be read as labels ({str(error).strip()}). {_FORMATS_ADVICE}") from None
    wrong = np.flatnonzero(~np.isfinite(times).all(axis=1) | (times[:, 1] < times[:, 0]))
    if len(wrong):
        raise InputError(f"{path}: mark {wrong[0] + 1:,} lacks a time, or ends before it starts. Correct or remove it.")
    return marks.astype(dict.fromkeys(TIMES, float)).reset_index(drop=True)


def _sound_name(label_name: str) -> str:
    """Return the name of the sound that the name of a label file suggests."""
    raven = ENDINGS["raven"].partition(".1.")[0]  # Raven numbers a sound's tables.
    if f"{raven}." in label_name:
        return label_name.partition(f"{raven}.")[0]
    return label_name.rpartition(".")[0].removesuffix(".selections")


def label_files(path: Path) -> dict[Path, str]:
    """Return the file `path`, or the tables within that folder, each with the name of the sound that it suggests."""
    if not path.is_dir():
        return {path: _sound_name(path.name)}
    tables = sorted(file for file in path.rglob("*") if file.suffix.lower() in (".txt", ".csv"))
    visible = [file for file in tables if not file.name.startswith(".")]
    if not visible:
        raise InputError(f"{path} holds no labels. {_FORMATS_ADVICE}")
    return {file: _sound_name(file.relative_to(path).as_posix()) for file in visible}
