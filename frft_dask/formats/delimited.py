"""Columns of numbers in a text or CSV file. Each column is a signal."""

import re
import tempfile
from array import array
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from frft_dask.boxes import Box
from frft_dask.charsets import encoding_of
from frft_dask.dtypes import Array
from frft_dask.errors import InputError
from frft_dask.formats import dialect
from frft_dask.formats.recording import Recording, Stated
from frft_dask.storage.sources.sampling import even_step, in_seconds

_SAMPLED_LINES = 1000
_TIME = re.compile(r"(?:t|time|timestamp|times|seconds)(?:[\s_/(\[]+([a-z\u00b5\u03bc]+)[)\]]?)?", re.I)
_INDEX = ("", "index", "sample", "n")
_COMPLEX = (["i", "q"], ["re", "im"], ["real", "imag"], ["real", "imaginary"])


def _parse(file: IO[str], found: dialect.Dialect, spool: IO[bytes]) -> Array:
    """The whole table, mapped from `spool`, so that it need not fit in memory."""
    values, count = array("d"), 0
    for row in dialect.rows(file, found.delimiter):
        if row.line < found.first_line or row.comment:
            continue
        row = row.without(found.words) if found.words else row
        if len(row.cells) < found.width or row.width > found.width:
            raise InputError(
                f"Line {row.line} has {row.width} values, where others have {found.width}. Mend or remove it."
            )
        for cell in row.cells[: found.width]:
            if (value := dialect.number(cell, found.decimal)) is None:
                raise InputError(
                    f"Line {row.line}: '{cell[:40]}' is not a number with the decimal mark '{found.decimal}'. "
                    "Mend or remove it."
                )
            values.append(value)
        count += 1
        if len(values) > 1 << 16:
            spool.write(values)
            del values[:]
    spool.write(values)
    spool.flush()
    return np.memmap(spool, np.float64, "r", shape=(count, found.width))


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(4))
    # Numbers are the same in every code page; only a heading could be misspelt.
    with path.open(encoding=encoding, errors="replace") as file:
        head = list(islice(iter(lambda: file.readline(1 << 24), ""), _SAMPLED_LINES))
        found = dialect.detect(head, options.delimiter, options.decimal)
        file.seek(0)
        table = _parse(file, found, stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    if len(table) == 1 and not found.header:
        return Recording.of(table[0], (0,))
    names = found.header or ["?"] * found.width
    columns = [j for j in range(found.width) if names[j] not in ("", "?") or not np.isnan(table[:, j]).all()]
    columns = [j for j in columns if j not in found.words]
    attrs, notes = {}, [f"Column {j + 1} holds text, and was left out." for j in sorted(found.words)]
    for j in list(columns) if len(table) > 1 else []:
        if len(columns) > 1 and names[j].lower() in _INDEX and (np.diff(table[:_SAMPLED_LINES, j]) == 1).all():
            columns.remove(j)
        elif len(columns) > 1 and (time := _TIME.fullmatch(names[j])):
            columns.remove(j)
            if options.sample_rate is None:
                attrs["sample_rate"] = _sample_rate(table[:, j], names[j], time[1])
                notes.append(
                    f"The sample rate comes from the column '{names[j]}'{'' if time[1] else ', read as seconds'}."
                )
    if not found.header and len(columns) > 1 and (np.diff(table[:_SAMPLED_LINES, columns[0]]) > 0).all():
        notes.append("The first column only rises. If it is time, head it 'time' and ingest again.")
    labels = [names[j] for j in columns]
    paired = [label.lower() for label in labels] in _COMPLEX

    def part(region: Box) -> Array:
        values = np.ascontiguousarray(table[region[0]][:, columns])
        values = values.view(np.complex128) if paired else values
        return values[:, region[1]] if len(region) > 1 else values[:, 0]

    if paired or len(columns) == 1:
        return Recording((len(table),), np.dtype(complex if paired else float), part, (0,), attrs=attrs, notes=notes)
    shape, headings = (len(table), len(columns)), {1: labels} if found.header else {}
    return Recording(shape, table.dtype, part, (0,), {1: "channel"}, headings, attrs, notes)


def _sample_rate(times: Array, name: str, unit: str | None) -> float:
    # Times in a table are rounded to a few digits, but a dropped row is still a whole step.
    step, seconds = in_seconds(even_step(times - times[0], np.arange(len(times)), 0.25) or 0, unit or "s")
    if step <= 0 or seconds != "s":
        cause = f"has the unknown unit '{unit}'" if step > 0 else "is uneven or descending"
        raise InputError(f"The column '{name}' {cause}. Mend it, or state --sample-rate to ignore it.")
    return float(f"{1 / step:.12g}")
