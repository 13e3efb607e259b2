"""A text table in which only the cells of samples change. Its settings, names, times and remarks stay as they are."""

import cmath
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from frft_dask.formats.recording import Recording
from frft_dask.formats.text import cells
from frft_dask.formats.text.delimited import TableForm, text_encoding
from frft_dask.formats.text.parsing import data_rows

_ROWS_AT_ONCE = 1 << 16
# Adding up frames rounds a sample by less than this share, and its cell then stays.
_ROUNDING = 1e-13
_AROUND_A_NUMBER = re.compile(r'([\s"\ufeff]*)(.*?)([\s"]*)', re.S)


def _rows_of_values(found: Recording, form: TableForm) -> Iterator[list[complex]]:
    """A value for each of the form's columns."""
    if form.is_one_row:
        yield found.whole().tolist()
        return
    is_iq = found.dtype.kind == "c" and all(form.dialect.kinds[j] is not cells.Kind.COMPLEX for j in form.columns)
    has_segments = found.names.get(0) == "segment"
    rows, *channels = found.shape[has_segments:]
    for segment in range(found.shape[0] if has_segments else 1):
        for start in range(0, rows, _ROWS_AT_ONCE):
            times = slice(start, min(start + _ROWS_AT_ONCE, rows))
            box = (*[slice(segment, segment + 1)] * has_segments, times, *(slice(0, size) for size in channels))
            values = np.reshape(found.read(box), (times.stop - start, -1))
            yield from (np.hstack([values.real, values.imag]) if is_iq else values).tolist()


def _cell(old: str, value: complex, decimal: str) -> str:
    """In the old one's manner. It stays if it has no finite number, or the same."""
    before, text, after = _AROUND_A_NUMBER.fullmatch(old).groups()  # type: ignore[union-attr]
    was = cells.complex_number(text.replace("\u2212", "-"), decimal)
    if not cmath.isfinite(value) or (was is not None and cmath.isclose(value, was, rel_tol=_ROUNDING)):
        return old
    new = repr(value.real)
    if (unit := re.search(r"\*?[iIj]m?(?=\)?$)", text)) or value.imag:
        new = f"{new}{value.imag:+}{unit[0] if unit else 'j'}"
        new = f"({new})" if text.startswith("(") else new
    return before + new.replace(".", decimal) + after


def _line(old: str, cell: re.Pattern[str], values: dict[int, complex], decimal: str) -> str:
    """`values` are by column."""
    columns = itertools.count()

    def replaced(match: re.Match[str]) -> str:
        return match[0] if (value := values.get(next(columns))) is None else _cell(match[0], value, decimal)

    return cell.sub(replaced, old)


def rewrite(found: Recording, source: Path, path: Path) -> None:
    form: TableForm = found.encoding
    dialect, encoding = form.dialect, text_encoding(source)
    mark = re.escape(dialect.delimiter)
    cell = re.compile(
        r'(?:"[^"]*"|\S)+' if dialect.delimiter == " " else rf'(?:^|(?<={mark}))(?:"[^"]*"|[^{mark}\r\n])*'
    )
    rows = _rows_of_values(found, form)
    as_it_is = {"encoding": encoding, "errors": "surrogateescape", "newline": ""}
    with source.open(**as_it_is) as old, path.open("w", **as_it_is) as new:  # type: ignore[call-overload]
        for number, line in enumerate(old, 1):
            is_data = number >= dialect.first_line and any(data_rows([line], dialect, number))
            # Any lines after the last row are a footer.
            if is_data and (values := next(rows, None)) is not None:
                line = _line(line, cell, dict(zip(form.columns, values, strict=True)), dialect.decimal)
            new.write(line)
