"""What the rows above a table's numbers say: each column's name and unit, and the instrument's settings."""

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
    text: str = ""  # As it is written.
    name: str = ""  # Without its unit.
    unit: str = ""


def heading_of(text: str, below: str = "") -> Heading:
    """`below` is the cell in a row of units."""
    if below := below.strip("()[]<> "):
        return Heading(text or below, heading_of(text).name or below, below)
    if match := _BRACKETED.fullmatch(text):
        return Heading(text, match["name"], match["unit"].strip())
    # One letter after a space is more likely to name a channel, as in "Channel A".
    if (match := _APPENDED.fullmatch(text)) and is_unit(match["unit"]) and not re.fullmatch(r"\w+[ _][Adghm]", text):
        return Heading(text, match["name"], match["unit"])
    return Heading(text, text, text if 0 < (seconds_in(text) or 0) <= 1 and len(text) > 1 else "")


def _is_units(row: Row, columns: list[int]) -> bool:
    cells = [cell for j in columns if (cell := row.cell(j)) and kind_of(cell, ".") is not Kind.NUMBER]
    if not cells:
        return False
    first = cells[0].strip("()[]<> ")
    is_axis = 0 < (seconds_in(first) or 0) <= 1 or (first.lower() in _COUNTING and all(map(is_unit, cells[1:])))
    return is_axis or all(is_unit(cell) or re.fullmatch(r"[(\[].*[)\]]", cell) for cell in cells)


def _is_measured(cell: str, decimal: str) -> bool:
    """Whether it is a number that would not name a channel."""
    return kind_of(cell, decimal) is Kind.NUMBER and not cell.isdecimal()


def _line(row: Row) -> str:
    """Above a single column, nothing has told that commas part the cells."""
    text = CELL_BREAK.join(row.cells)
    return text.replace(",", CELL_BREAK) if len(row.cells) == 1 and re.match(r"[^\d,]+,", text) else text


def _spans(row: Row, found: Dialect, columns: list[int]) -> bool:
    """Whether it has a cell for each column, and no setting's name among them. An index may have none."""
    named = [j for j in columns if row.cell(j)]
    is_setting = any(row.cell(j).endswith((":", "=")) or _is_measured(row.cell(j), found.decimal) for j in columns)
    is_too_wide = row.width > found.cells and (found.delimiter == " " or row.comment)
    return bool(named) and set(columns[1:]) <= set(named) and not is_setting and not is_too_wide


def _joined_units(row: Row) -> Row:
    """Between spaces, `time (s)` is two cells."""
    return row._replace(cells=re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(row.cells)))


def read(found: Dialect, used: list[int]) -> tuple[dict[int, Heading], list[str]]:
    """A heading for each column that has one, and the lines of settings. `used` are the columns that hold values."""
    above = list(found.above)
    if found.delimiter in " \t":
        above = [joined if (joined := _joined_units(row)).width == found.cells != row.width else row for row in above]
    units = names = Row(0, [])
    if above and _is_units(above[-1], used):
        units = above.pop()
    if above and _spans(above[-1], found, used):
        names = above.pop()
        if above and not units.cells and _spans(above[-1], found, used) and _is_plain_pair(above[-1], names, used):
            names, units = above.pop(), names
    lines = [_line(row) for row in (*above, names)]
    lines += [CELL_BREAK.join(cells) for cells in found.settings]
    headings = {}
    for j in range(max(found.cells, len(names.cells))):
        # A setting may also stand among the names, with its value below it or after an equals sign.
        if j not in used and kind_of(units.cell(j), found.decimal) is Kind.NUMBER:
            lines.append(CELL_BREAK.join([names.cell(j), units.cell(j)]))
        elif (names.cell(j) or units.cell(j)) and (j in used or "=" not in names.cell(j)):
            headings[j] = heading_of(names.cell(j), units.cell(j))
    for j, unit in found.units.items():
        headings[j] = replace(own := headings.get(j, Heading()), unit=own.unit or unit)
    return headings, lines


def _is_plain_pair(upper: Row, lower: Row, columns: list[int]) -> bool:
    """Whether they are names above units, of which we know only some."""
    known = sum(is_unit(lower.cell(j)) and len(lower.cell(j)) > 1 for j in columns)
    return known > 0 and all(kind_of(upper.cell(j), ".") is Kind.WORD for j in columns)
