"""Read the rows above a table's numbers: each column's name and unit, and the instrument's settings."""

import re
from dataclasses import dataclass, replace

from frft_dask.common.quantities import seconds_in
from frft_dask.formats.rates import CELL_BREAK
from frft_dask.formats.text.cells import Kind, Row, is_unit, kind_of
from frft_dask.formats.text.dialect import Dialect

_BRACKETED = re.compile(r"(?P<name>.*?)\s*[(\[{<](?P<unit>[^()\[\]{}<>]*)[)\]}>]")
_APPENDED = re.compile(r"(?P<name>.*?)(?:(?:^|\s)in\s+|\s*/\s*|[\s_]+)(?P<unit>[^\s_/]+)")
_COUNTING = ("sequence", "index", "sample", "samples", "points")


@dataclass(frozen=True)
class Heading:
    """A heading gives a column's name and unit."""

    text: str = ""  # This is the heading as it is written.
    name: str = ""  # This is the text without its unit.
    unit: str = ""


def _is_second_or_less(unit: str) -> bool:
    return 0 < (seconds_in(unit) or 0) <= 1


def heading_of(text: str, below: str = "") -> Heading:
    """Split a column's heading into name and unit. `below` is the column's cell in a row of units, if there is one."""
    below = below.strip("()[]<> ")
    if below:
        return Heading(text or below, heading_of(text).name or below, below)
    if match := _BRACKETED.fullmatch(text):
        return Heading(text, match["name"], match["unit"].strip())
    # One letter after a space is more likely to name a channel, as in "Channel A".
    match = _APPENDED.fullmatch(text)
    if match and is_unit(match["unit"]) and not re.fullmatch(r"\w+[ _][Adghm]", text):
        return Heading(text, match["name"], match["unit"])
    is_only_a_unit = _is_second_or_less(text) and len(text) > 1
    return Heading(text, text, text if is_only_a_unit else "")


def _is_row_of_units(row: Row, columns: list[int]) -> bool:
    """Tell whether a row gives the units of these columns."""
    cells = [cell for j in columns if (cell := row.cell(j)) and kind_of(cell, ".") is not Kind.NUMBER]
    if not cells:
        return False
    first = cells[0].strip("()[]<> ")
    is_axis = _is_second_or_less(first) or (first.lower() in _COUNTING and all(map(is_unit, cells[1:])))
    return is_axis or all(is_unit(cell) or re.fullmatch(r"[(\[].*[)\]]", cell) for cell in cells)


def _is_measured(cell: str, decimal: str) -> bool:
    """Tell whether a cell is a number other than a plain count, and so would not name a channel."""
    return kind_of(cell, decimal) is Kind.NUMBER and not cell.isdecimal()


def _settings_line(row: Row) -> str:
    """Return a row as a line of settings, with `CELL_BREAK` between its cells.

    Above a single column, no delimiter has been detected, so commas may still separate the cells.
    """
    text = CELL_BREAK.join(row.cells)
    return text.replace(",", CELL_BREAK) if len(row.cells) == 1 and re.match(r"[^\d,]+,", text) else text


def _is_row_of_names(row: Row, dialect: Dialect, columns: list[int]) -> bool:
    """Tell whether a row has a name for each column and is not a setting. A first column, as an index, needs none."""
    named = [j for j in columns if row.cell(j)]
    is_setting = any(row.cell(j).endswith((":", "=")) or _is_measured(row.cell(j), dialect.decimal) for j in columns)
    is_too_wide = row.width > dialect.cells and (dialect.delimiter == " " or row.comment)
    return bool(named) and set(columns[1:]) <= set(named) and not is_setting and not is_too_wide


def _joined_units(row: Row) -> Row:
    """Return the row with each bracketed unit joined to its name, since spaces split `time (s)` into two cells."""
    return row._replace(cells=re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(row.cells)))


def read(dialect: Dialect, used: list[int]) -> tuple[dict[int, Heading], list[str]]:
    """Return the heading of each column that has one, and the lines of settings. `used` are the columns with values."""
    above = list(dialect.above)
    if dialect.delimiter in " \t":
        for index, row in enumerate(above):
            joined = _joined_units(row)
            if joined.width == dialect.cells and row.width != dialect.cells:
                above[index] = joined
    units = names = Row(0, [])
    if above and _is_row_of_units(above[-1], used):
        units = above.pop()
    if above and _is_row_of_names(above[-1], dialect, used):
        names = above.pop()
        if (
            above
            and not units.cells
            and _is_row_of_names(above[-1], dialect, used)
            and _are_names_above_units(above[-1], names, used)
        ):
            names, units = above.pop(), names
    lines = [_settings_line(row) for row in (*above, names)]
    lines += [CELL_BREAK.join(cells) for cells in dialect.settings]
    headings = {}
    for j in range(max(dialect.cells, len(names.cells))):
        # A setting may also stand among the names, with its value below it or after an equals sign.
        if j not in used and kind_of(units.cell(j), dialect.decimal) is Kind.NUMBER:
            lines.append(CELL_BREAK.join([names.cell(j), units.cell(j)]))
        elif (names.cell(j) or units.cell(j)) and (j in used or "=" not in names.cell(j)):
            headings[j] = heading_of(names.cell(j), units.cell(j))
    for j, unit in dialect.units.items():
        heading = headings.get(j, Heading())
        headings[j] = replace(heading, unit=heading.unit or unit)
    return headings, lines


def _are_names_above_units(upper: Row, lower: Row, columns: list[int]) -> bool:
    """Tell whether two rows are names above units, where only some of the units need be known."""
    known = sum(is_unit(lower.cell(j)) and len(lower.cell(j)) > 1 for j in columns)
    return known > 0 and all(kind_of(upper.cell(j), ".") is Kind.WORD for j in columns)
