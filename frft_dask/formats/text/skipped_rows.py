"""Tell a damaged row of data from the settings above a table and the footer below it, which are skipped."""

import re

from frft_dask.common.errors import InputError
from frft_dask.formats import rates
from frft_dask.formats.text.cells import VALUES, Kind, Row, kind_of
from frft_dask.formats.text.dialect import Dialect
from frft_dask.formats.text.headings import heading_of
from frft_dask.formats.text.timing import is_time

# This matches a number with a remark before it, as in `about 0.5` or `<0.001`. Neither `CH1` nor `Gain: 2` is one.
_REMARKED = re.compile(r"(?:[^\d:=]*[\s(]|[^\w:=]+)[-+]?\d+(?P<decimals>[.,]\d+)?(?:e[-+]?\d+)?\W*", re.I)
# A number with a remark in it, or a spreadsheet's error, cannot be the heading of a single column.
_BROKEN_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\S|\b.*,\d+$)|#[A-Z/0]+[!?]")


def _dense_kinds(row: Row, dialect: Dialect) -> list[Kind]:
    return [kind_of(row.cell(column), dialect.decimal) for column in dialect.dense]


def _words(row: Row, dialect: Dialect) -> list[str]:
    """Return the cells that hold something other than a value, in the columns that are read."""
    cells = map(row.cell, dialect.kinds)
    return [cell for cell in cells if kind_of(cell, dialect.decimal) in (Kind.WORD, Kind.GARBLED)]


def _is_measured(row: Row, dialect: Dialect) -> bool:
    """Tell whether a row has a value that is not a plain count, and so would not name a channel."""
    cells = zip(dialect.dense, _dense_kinds(row, dialect), strict=True)
    return any(kind in VALUES and not row.cell(column).isdecimal() for column, kind in cells)


def is_remarked_data(row: Row, dialect: Dialect) -> bool:
    """Tell whether a row would be data but for remarks before its numbers. `Channel 1,Channel 2` would not."""
    matches = [_REMARKED.fullmatch(word) for word in _words(row, dialect)]
    if not matches or not all(matches) or len(row.cells) < dialect.least_cells:
        return False
    if dialect.cells == 1:  # A title may end in a version, such as 1.0.
        return all(match and len(match["decimals"] or "") > len(".0") for match in matches)
    return any(kind in VALUES for kind in _dense_kinds(row, dialect))


def _is_time_heading(row: Row, dialect: Dialect) -> bool:
    """Tell whether it is a row of names or units that begins with time. No settings follow such a row."""
    is_words = all(kind is Kind.WORD for kind in _dense_kinds(row, dialect))
    return is_words and is_time(heading_of(row.cell(dialect.dense[0])))


def _is_damaged(row: Row, dialect: Dialect, is_below_names: bool) -> bool:
    kinds = _dense_kinds(row, dialect)
    has_values = any(kind in VALUES for kind in kinds)
    if is_remarked_data(row, dialect) or (is_below_names and has_values):
        return True
    if row.width != dialect.cells:
        return False
    if dialect.cells == 1:
        return bool(_BROKEN_NUMBER.match(row.cell(0)))
    # A setting begins with its name, and a row of data with a number. A first line may name channels by numbers.
    is_led_by_a_number = dialect.dense[0] == 0 and kinds[0] in (*VALUES, Kind.GARBLED) and has_values
    is_first_line = row.line == dialect.above[0].line
    return is_led_by_a_number and bool(_words(row, dialect)) and (_is_measured(row, dialect) or not is_first_line)


def _might_be_data(row: Row) -> bool:
    """Tell whether a row has a decimal fraction, a cell that is a whole number, or no letter at all."""
    text = " ".join(row.cells)
    return any(map(str.isdecimal, row.cells)) or bool(re.search(r"\d[.,]\d", text)) or not any(map(str.isalpha, text))


def _excerpt(row: Row, dialect: Dialect) -> str:
    return dialect.delimiter.join(row.cells)[:60]


def check_rows_above(dialect: Dialect) -> list[str]:
    """Refuse a damaged row of data above the first intact one. Return a note if a skipped row might have been data."""
    rows = [row for row in dialect.above if not row.comment and not rates.is_stated_in(row.cells)]
    # Go upwards from the data, as far as a row of names or one with neither a digit nor a spreadsheet's error.
    suspects = []
    is_below_names = False
    for row in reversed(rows):
        is_below_names = _is_time_heading(row, dialect)
        if is_below_names or not re.search(r"[\d#]", "".join(row.cells)):
            break
        suspects.append(row)
    for row in reversed(suspects):
        if _is_damaged(row, dialect, is_below_names):
            raise InputError(
                f"Line {row.line}: '{_excerpt(row, dialect)}' looks like a damaged row of data. "
                "Correct it, or put # before it if it holds no data."
            )
    full_rows = [
        row for row in rows if row.width == dialect.cells and not _words(row, dialect) and _is_measured(row, dialect)
    ]
    if len(full_rows) > 1:
        first = full_rows[0]
        raise InputError(
            f"Line {first.line}: '{_excerpt(first, dialect)}' looks like data, but words follow it before line "
            f"{dialect.first_line}. Remove those words, or put # before the rows that hold no data."
        )
    if full_rows:
        doubtful = full_rows[0]
    elif rows and _might_be_data(rows[-1]):
        doubtful = rows[-1]
    else:
        return []
    return [f"Line {doubtful.line} was not read as data: '{_excerpt(doubtful, dialect)}'."]
