"""Find the columns of a table that are its axis, such as time or an index, and the sample rate that they give."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.common.quantities import hertz_in, metres_in, seconds_in
from frft_dask.formats.rates import rounded
from frft_dask.formats.text.cells import is_measure
from frft_dask.formats.text.headings import Heading
from frft_dask.formats.text.stamps import DAY_SECONDS

_TIME = re.compile(r"t|times?|time[ _]?stamps?|seconds|zeit|temps|tiempo|tempo|x[-_ ]?(?:axis|value)", re.I)
_INDEX = re.compile(r"|index|idx|samples?|n|no\.?|nr\.?|#|sequence|points?|row", re.I)
# A few numbers can rise evenly by chance.
_LEAST_ROWS = 8
_SAMPLED_ROWS = 1000
# A column with gaps is still recognised as an axis if this fraction of its steps is regular. It is then refused.
_USUAL_SHARE = 0.8
_CHECKED_AT_ONCE = 1 << 20
# A clock may jitter by this fraction of a step. A dropped row puts some time off by twice that.
_JITTER = 0.25
# These Unix times span 1998 to 2128. That is far less than a factor of 1000, so their size tells their unit.
_EPOCH = (9e8, 5e9)


class Column(NamedTuple):
    """A column is the heading and the values of one column of a table, or of one coordinate vector."""

    heading: Heading
    values: Any  # They are sliced like an array. Timestamps have two such arrays, one for each way to read the dates.
    is_stamp: bool = False


@dataclass
class Timing:
    """A table's timing says which columns are its axis, and gives the sample rate or spacing as attributes.

    `segments` counts the equally long runs of rows, where the times begin again.
    """

    axis_columns: set[int] = field(default_factory=set)
    segments: int = 1
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class _EvenGrid(NamedTuple):
    """An even grid describes times that rise in equal steps, in one segment or several."""

    step: float
    uncertainty: float  # The step may be off by this fraction of itself.
    segments: int


class _UnevenError(Exception):
    """This error says at which row the times are not evenly spaced. `problem` completes a sentence about the column."""

    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


def is_time(heading: Heading) -> bool:
    """Tell whether a column's name or unit is that of time."""
    return bool(_TIME.fullmatch(heading.name) or seconds_in(heading.unit))


def _rises_evenly(values: Array) -> bool:
    """Tell whether most rises are equal.

    Steps of 0 are ignored, since coarsely printed times stand still, then jump.
    """
    if len(values) < _LEAST_ROWS or not np.isfinite(values).mean() > 0.9:
        return False
    steps = np.diff(values[np.isfinite(values)])
    if (steps > 0).sum() < _LEAST_ROWS - 1:
        return False
    usual = np.median(steps[steps > 0])
    moves = steps[steps != 0]
    return bool(np.mean(np.abs(moves - usual) <= _JITTER * usual) >= _USUAL_SHARE)


def _is_index(values: Array, heading: Heading, has_names: bool, is_first: bool) -> bool:
    """Tell whether a column counts the rows: by its name, or as a first column that is long enough to tell."""
    steps = np.diff(values)
    counts_by_one = values[0] % 1 == 0 and steps[0] == 1 and np.mean(steps == 1) >= _USUAL_SHARE
    is_named = has_names and _INDEX.fullmatch(heading.unit or heading.name)
    has_no_other_unit = not heading.unit or _INDEX.fullmatch(heading.unit)
    return bool(counts_by_one and has_no_other_unit and (is_named or (is_first and len(values) >= _LEAST_ROWS)))


def _first_fall(times: Any, by: float) -> int | None:
    """Return the first row whose time is lower than the one before it by more than `by`, or None."""
    for start in range(0, len(times), _CHECKED_AT_ONCE):
        falls = np.flatnonzero(np.diff(times[start : start + _CHECKED_AT_ONCE + 1]) < -by)
        if len(falls):
            return start + int(falls[0]) + 1
    return None


def _fit_even_grid(times: Any) -> _EvenGrid:
    """Return the even grid on which the times lie, or raise `_UnevenError`.

    Times that begin again after equal numbers of rows form segments.
    """
    block_starts = range(0, len(times), _CHECKED_AT_ONCE)
    for start in block_starts:
        bad_rows = np.flatnonzero(~np.isfinite(times[start : start + _CHECKED_AT_ONCE]))
        if len(bad_rows):
            raise _UnevenError(start + int(bad_rows[0]), "has no finite value")
    segment_length = _first_fall(times, 0) or len(times)
    if segment_length < len(times) and (segment_length < _LEAST_ROWS or len(times) % segment_length):
        raise _UnevenError(segment_length, "is uneven or descending")
    step = float(times[segment_length - 1] - times[0]) / (segment_length - 1)
    if step <= 0:
        raise _UnevenError(1, "does not increase")
    worst_error = 0.0  # No time lies further than this from the even grid.
    largest_step = 0.0
    zero_steps = 0
    oddest = (0.0, 0)  # This has the error of the step that is furthest from the mean, and that step's row.
    for start in block_starts:
        rows = np.arange(start, min(start + _CHECKED_AT_ONCE + 1, len(times)))
        block = np.asarray(times[start : rows[-1] + 1])
        rows_in_segment = rows % segment_length
        if segment_length == len(times):
            segment_starts = times[0]
        else:
            segment_starts = np.asarray(times[::segment_length])[rows // segment_length]
        errors = np.abs(block - segment_starts - rows_in_segment * step)
        steps = np.where(rows_in_segment[1:] > 0, np.diff(block), step)
        worst_error = max(worst_error, float(errors.max()))
        zero_steps += int((steps == 0).sum())
        if len(steps):
            largest_step = max(largest_step, float(steps.max()))
            oddest_index = int(np.abs(steps - step).argmax())
            oddest = max(oddest, (abs(float(steps[oddest_index]) - step), start + oddest_index + 1))
    precision = 2 * float(np.spacing(max(abs(times[0]), abs(times[segment_length - 1]))))
    # Where times often stand still, they are printed more coarsely than they were taken, and jump by their last digit.
    is_coarse = zero_steps > max(2, len(times) // 50) and _is_rounding_step(times, largest_step)
    allowed_error = _JITTER * step + precision
    if is_coarse:
        allowed_error += largest_step
    if worst_error > allowed_error:
        _, oddest_row = oddest
        raise _UnevenError(oddest_row, "is uneven")
    uncertainty = max(2 * worst_error, precision) / (step * (segment_length - 1))
    return _EvenGrid(step, uncertainty, segments=len(times) // segment_length)


def _is_rounding_step(times: Any, largest_step: float) -> bool:
    """Tell whether the largest step comes from rounding and is not a gap: it is a power of ten, and it recurs."""
    digits = math.log10(largest_step)
    ends = [np.diff(times[:_CHECKED_AT_ONCE]), np.diff(times[-_CHECKED_AT_ONCE:])]
    is_power_of_ten = abs(digits - round(digits)) < 0.01
    return is_power_of_ten and any(np.isclose(steps, largest_step, rtol=0.02).sum() > 1 for steps in ends)


def _unwrap_midnight(times: Array) -> Array:
    """Return clock times with a day added each time that they pass midnight."""
    passes_midnight = _first_fall(times, DAY_SECONDS / 2)
    days = np.cumsum(np.diff(times, prepend=times[0]) < -DAY_SECONDS / 2) if passes_midnight else 0
    return times + DAY_SECONDS * days


def _fit_timestamps(stamps: list[Column]) -> _EvenGrid:
    """Return the even grid of timestamps, whose date and clock time may be two columns.

    Days are read before months or after them, whichever gives even steps.
    """
    faults = []
    for date_order in (0, 1):
        dates, with_time_of_day = [], []
        for column in stamps:
            seconds = np.asarray(column.values[date_order])
            if np.any(seconds[np.isfinite(seconds)] % DAY_SECONDS):
                with_time_of_day.append(seconds)
            else:
                dates.append(seconds)
        if with_time_of_day:
            is_clock = np.nanmax(with_time_of_day[0]) < DAY_SECONDS
            times = with_time_of_day[0] + (dates[0] if dates and is_clock else 0)
        else:
            times = dates[0]
        try:
            return _fit_even_grid(_unwrap_midnight(times))
        except _UnevenError as error:
            faults.append(error)
    raise max(faults, key=lambda fault: fault.row)


def _axis_columns(columns: dict[int, Column]) -> tuple[list[int], list[int]]:
    """Return the columns that count the rows, and the columns that hold times or positions, with the best first."""
    heads = {j: np.asarray(column.values[:_SAMPLED_ROWS]) for j, column in columns.items() if not column.is_stamp}
    heads = {j: head for j, head in heads.items() if head.dtype.kind != "c" and not is_measure(columns[j].heading.unit)}
    headings = {j: column.heading for j, column in columns.items()}
    stamp_columns = [j for j, column in columns.items() if column.is_stamp]
    time_columns = [
        j for j in heads if seconds_in(headings[j].unit) and (_rises_evenly(heads[j]) or _TIME.match(headings[j].name))
    ]
    time_columns += [j for j in heads if j not in time_columns and _TIME.fullmatch(headings[j].name)]
    # A temperature may be headed T.
    time_columns = [
        j for j in time_columns if headings[j].name != "T" or time_columns == [min(columns)] or _rises_evenly(heads[j])
    ]
    has_names = any(heading.text for heading in headings.values())
    index_columns = [
        j for j in heads if j not in time_columns and _is_index(heads[j], headings[j], has_names, j == min(columns))
    ]
    if not time_columns:  # No heading says which is the axis, so take the first column that rises evenly.
        time_columns = [j for j in heads if j not in index_columns and _rises_evenly(heads[j])][:1]
        time_columns = [j for j in time_columns if not stamp_columns or j == min(heads)]
    if time_columns:  # Some instruments repeat the time beside each channel.
        best_times = heads[time_columns[0]]
        time_columns += [j for j in heads if j not in time_columns and np.array_equal(heads[j], best_times)]
    return index_columns, time_columns + stamp_columns


def _guess_time_unit(column: Column, grid: _EvenGrid, label: str) -> tuple[float, str]:
    """Guess the unit of times that state none. Return its length in seconds, and a phrase that tells the user of it."""
    head = np.asarray(column.values[:_SAMPLED_ROWS])
    for factor, unit in ((1.0, "seconds"), (1e-3, "milliseconds"), (1e-6, "microseconds"), (1e-9, "nanoseconds")):
        if _EPOCH[0] <= head[0] * factor < _EPOCH[1]:
            return factor, f", read as Unix time in {unit}"
    if grid.step > 1.5 and not np.any(head % 1):
        raise InputError(
            f"{label} has no unit, and counts in steps of {grid.step:.6g}. State --sample-rate: "
            f"{1 / grid.step:.6g} if those are seconds, and {1e3 / grid.step:.6g} if they are milliseconds."
        )
    return 1.0, ", read as seconds"


def _sampling_attrs(
    column: Column, grid: _EvenGrid, label: str, stated_rate: Callable[[], Any]
) -> tuple[dict[str, Any], str]:
    """Return the sample rate or spacing that an even column gives, as attributes, and a note on where it comes from."""
    unit = column.heading.unit
    assumption = ""
    if metres_in(unit) or hertz_in(unit):
        step = float(f"{1 / rounded(1 / grid.step, grid.uncertainty):.12g}")
        return {"spacing": [step], "spacing_unit": unit}, f"{label} is the axis, in steps of {step:g} {unit}."
    factor = 1.0 if column.is_stamp else seconds_in(unit)
    if factor is None and (setting := stated_rate()):
        rate, words = setting
        # The setting tells the column's unit, and the column's span is the more precise.
        power = math.log(1 / (rate * grid.step), 1000)
        if abs(power - round(power)) > math.log(1.02, 1000):
            raise InputError(f"{label} and the setting '{words}' give different sample rates. State --sample-rate.")
        factor = 1000.0 ** round(power)
    elif factor is None and unit:
        raise InputError(f"{label} has the unknown unit '{unit}'. Correct it, or state --sample-rate to ignore it.")
    elif factor is None:
        factor, assumption = _guess_time_unit(column, grid, label)
    rate = rounded(1 / (grid.step * factor), grid.uncertainty)
    return {"sample_rate": rate}, f"The sample rate comes from {label[0].lower()}{label[1:]}{assumption}."


def is_even(vector: Column) -> bool:
    """Tell whether a vector of times rises in equal steps, as that of one signal's samples does."""
    try:
        return _fit_even_grid(vector.values).segments == 1
    except _UnevenError:
        return False


def sampling_by(vector: Column) -> tuple[dict[str, Any], str]:
    """Return the sample rate or spacing that a coordinate gives, as attributes that may be empty, and a note on it."""
    label = f"The variable '{vector.heading.text}'"
    try:
        grid = _fit_even_grid(vector.values)
        if grid.segments > 1:
            raise _UnevenError(0, "is uneven")
        return _sampling_attrs(vector, grid, label, lambda: None)
    except _UnevenError as error:
        return {}, f"{label} {error.problem}, so it gives no sample rate or spacing."
    except InputError as error:
        return {}, str(error)


def find_axis(
    columns: dict[int, Column], stated_rate: Callable[[], Any], line_of: Callable[[int], int] | None, wants_rate: bool
) -> Timing:
    """Find a table's axis columns, and its sample rate or spacing.

    `stated_rate` returns the rate among the table's settings and that setting's text, or None. `line_of` gives a row's
    line number for messages. Uneven times are an error only if `wants_rate` is true.
    """
    index_columns, time_columns = _axis_columns(columns)
    if not columns.keys() - {*index_columns, *time_columns}:  # Something must be the signal.
        signal = max(j for j, other in columns.items() if not other.is_stamp)
        index_columns, time_columns = (
            [j for j in index_columns if j != signal],
            [j for j in time_columns if j != signal],
        )
    timing = Timing({*index_columns, *time_columns})
    if time_columns:
        column = columns[time_columns[0]]
        label = f"The column '{column.heading.text}'" if column.heading.text else f"Column {time_columns[0] + 1}"
        try:
            stamps = [columns[j] for j in time_columns if columns[j].is_stamp]
            grid = _fit_timestamps(stamps) if column.is_stamp else _fit_even_grid(column.values)
            timing.segments = grid.segments
            if wants_rate:
                timing.attrs, note = _sampling_attrs(column, grid, label, stated_rate)
                timing.notes.append(note)
        except _UnevenError as error:
            if wants_rate:
                place = f" on line {line_of(error.row)}" if line_of else f" in row {error.row + 1}"
                raise InputError(
                    f"{label} {error.problem}{place}. Correct it, or state --sample-rate to ignore it."
                ) from None
        if not wants_rate:
            timing.notes.append(f"{label} is the axis, and was skipped.")
    elif wants_rate and (setting := stated_rate()):
        rate, words = setting
        timing.attrs = {"sample_rate": rate}
        timing.notes.append(f"The sample rate comes from the setting '{words}'.")
    timing.notes += [f"Column {j + 1} counts the rows, and was skipped." for j in index_columns]
    return timing
