"""Write a table as CSV or as Parquet, one data frame at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet


def _escape_formula(text: str) -> str:
    """Return the text with an apostrophe before it, if a spreadsheet would otherwise run it as a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else text


def _write_csv(frames: Iterator[pd.DataFrame], path: Path) -> Iterator[int]:
    """Write the frames to a CSV file, and yield the number of rows in each as it is written."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for j, frame in enumerate(frames):
            text = {
                name: frame[name].map(_escape_formula, na_action="ignore") for name in frame.select_dtypes("string")
            }
            frame.assign(**text).rename(columns=_escape_formula).to_csv(
                file, header=j == 0, index=False, lineterminator="\r\n"
            )
            yield len(frame)


def _write_parquet(frames: Iterator[pd.DataFrame], path: Path) -> Iterator[int]:
    """Write the frames to a Parquet file, and yield the number of rows in each as it is written."""
    with contextlib.ExitStack() as stack:
        writer = None
        for frame in frames:
            table = pa.Table.from_pandas(frame, preserve_index=False)
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)
            yield len(frame)


WRITERS = {".csv": _write_csv, ".parquet": _write_parquet}
