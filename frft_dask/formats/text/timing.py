"""Finds the columns of a table that are its axis, such as time or an index, and the sample rate that they give."""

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
# An axis with gaps is still known for one by this share of its steps, and is then refused.
_USUAL_SHARE = 0.8
_CHECKED_AT_ONCE = 1 << 20
# A clock may jitter by this share of a step. A dropped row puts some time off by twice that.
_JITTER = 0.25
# Unix times from 1998 to 2128. That is far less than a factor of 1000, so their size tells their unit.
_EPOCH = (9e8, 5e9)


class Column(NamedTuple):
    heading: Heading
    values: Any  # Sliced like an array. For stamps, a list of such: one for each way to read the dates.
    is_stamp: bool = False


@dataclass
class Timing:
    axis_columns: set[int] = field(default_factory=set)
    segments: int = 1
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class _Even(NamedTuple):
    step: float
    doubt: float  # The share of the step by which it may be off.
    segments: int


class _UnevenError(Exception):
    def __init__(self, row: int, words: str) -> None:
        self.row, self.words = row, words


def is_time(heading: Heading) -> bool:
    """Whether a column's name or unit is that of time."""
    return bool(_TIME.fullmatch(heading.name) or seconds_in(heading.unit))


def _rises_evenly(values: Array) -> bool:
    """In most of its steps. Times that are printed coarsely stand still, and then jump."""
    if len(values) < _LEAST_ROWS or not np.isfinite(values).mean() > 0.9:
        return False
    steps = np.diff(values[np.isfinite(values)])
    if (steps > 0).sum() < _LEAST_ROWS - 1:
        return False
    usual, moves = np.median(steps[steps > 0]), steps[steps != 0]
    return bool(np.mean(np.abs(moves - usual) <= _JITTER * usual) >= _USUAL_SHARE)


def _is_index(values: Array, heading: Heading, has_names: bool, is_first: bool) -> bool:
    """Whether it counts the rows: by its name, or as a first column that is long enough to tell."""
    steps = np.diff(values)
    counts = values[0] % 1 == 0 and steps[0] == 1 and np.mean(steps == 1) >= _USUAL_SHARE
    is_named = has_names and _INDEX.fullmatch(heading.unit or heading.name)
    is_plain = not heading.unit or _INDEX.fullmatch(heading.unit)
    return bool(counts and is_plain and (is_named or (is_first and len(values) >= _LEAST_ROWS)))


def _first_fall(times: Any, by: float) -> int | None:
    for start in range(0, len(times), _CHECKED_AT_ONCE):
        if len(falls := np.flatnonzero(np.diff(times[start : start + _CHECKED_AT_ONCE + 1]) < -by)):
            return start + int(falls[0]) + 1
    return None


def _even(times: Any) -> _Even:
    """Raises _UnevenError. Times that begin again at equal distances are segments."""
    pieces = range(0, len(times), _CHECKED_AT_ONCE)
    for start in pieces:
        if len(bad := np.flatnonzero(~np.isfinite(times[start : start + _CHECKED_AT_ONCE]))):
            raise _UnevenError(start + int(bad[0]), "has no finite value")
    length = _first_fall(times, 0) or len(times)
    if length < len(times) and (length < _LEAST_ROWS or len(times) % length):
        raise _UnevenError(length, "is uneven or descending")
    step = float(times[length - 1] - times[0]) / (length - 1)
    if step <= 0:
        raise _UnevenError(1, "stands still")
    worst, at, coarsest, standing, oddest = 0.0, 0, 0.0, 0, (0.0, 0)
    for start in pieces:
        rows = np.arange(start, min(start + _CHECKED_AT_ONCE + 1, len(times)))
        part = np.asarray(times[start : rows[-1] + 1])
        within = rows % length
        firsts = times[0] if length == len(times) else np.asarray(times[::length])[rows // length]
        off, steps = np.abs(part - firsts - within * step), np.where(within[1:] > 0, np.diff(part), step)
        worst, standing = max(worst, float(off.max())), standing + int((steps == 0).sum())
        if len(steps):
            coarsest, at = max(coarsest, float(steps.max())), int(np.abs(steps - step).argmax())
            oddest = max(oddest, (abs(float(steps[at]) - step), start + at + 1))
    precision = 2 * float(np.spacing(max(abs(times[0]), abs(times[length - 1]))))
    # Where times often stand still, they are printed more coarsely than they were taken, and jump by their last digit.
    is_coarse = standing > max(2, len(times) // 50) and _jumps_alike(times, coarsest)
    if worst > _JITTER * step + precision + coarsest * is_coarse:
        raise _UnevenError(oddest[1], "is uneven")
    return _Even(step, max(2 * worst, precision) / (step * (length - 1)), len(times) // length)


def _jumps_alike(times: Any, coarsest: float) -> bool:
    """Whether the largest jump is a last digit, and no gap: a power of ten, and met more than once."""
    digits = math.log10(coarsest)
    ends = [np.diff(times[:_CHECKED_AT_ONCE]), np.diff(times[-_CHECKED_AT_ONCE:])]
    return abs(digits - round(digits)) < 0.01 and any(np.isclose(each, coarsest, rtol=0.02).sum() > 1 for each in ends)


def _past_midnight(times: Array) -> Array:
    days = np.cumsum(np.diff(times, prepend=times[0]) < -DAY_SECONDS / 2) if _first_fall(times, DAY_SECONDS / 2) else 0
    return times + DAY_SECONDS * days


def _even_stamps(stamps: list[Column]) -> _Even:
    """A date and a clock time may be two columns. Days come before months or after, whichever gives even steps."""
    faults = []
    for way in (0, 1):
        readings = [np.asarray(each.values[way]) for each in stamps]
        dates = [each for each in readings if not np.any(each[np.isfinite(each)] % DAY_SECONDS)]
        others = [each for each in readings if not any(each is date for date in dates)]
        is_clock = bool(others) and np.nanmax(others[0]) < DAY_SECONDS
        times = others[0] + (dates[0] if dates and is_clock else 0) if others else dates[0]
        try:
            return _even(_past_midnight(times))
        except _UnevenError as error:
            faults.append(error)
    raise max(faults, key=lambda each: each.row)


def _axis_columns(columns: dict[int, Column]) -> tuple[list[int], list[int]]:
    """Those that count the rows, and those that hold their times or places, the best first."""
    heads = {j: np.asarray(each.values[:_SAMPLED_ROWS]) for j, each in columns.items() if not each.is_stamp}
    heads = {j: head for j, head in heads.items() if head.dtype.kind != "c" and not is_measure(columns[j].heading.unit)}
    names = {j: each.heading for j, each in columns.items()}
    stamps = [j for j, each in columns.items() if each.is_stamp]
    timed = [j for j in heads if seconds_in(names[j].unit) and (_rises_evenly(heads[j]) or _TIME.match(names[j].name))]
    timed += [j for j in heads if j not in timed and _TIME.fullmatch(names[j].name)]
    # A temperature may be headed T.
    timed = [j for j in timed if names[j].name != "T" or timed == [min(columns)] or _rises_evenly(heads[j])]
    has_names = any(each.text for each in names.values())
    indices = [j for j in heads if j not in timed and _is_index(heads[j], names[j], has_names, j == min(columns))]
    if not timed:
        timed = [j for j in heads if j not in indices and _rises_evenly(heads[j])][:1]
        timed = [j for j in timed if not stamps or j == min(heads)]
    # Some instruments repeat the time beside each channel.
    timed += [j for j in heads if timed and j not in timed and np.array_equal(heads[j], heads[timed[0]])]
    return indices, timed + stamps


def _guessed_seconds(column: Column, even: _Even, label: str) -> tuple[float, str]:
    """For a column without a unit: the seconds in one of its units, and words that say so."""
    head = np.asarray(column.values[:_SAMPLED_ROWS])
    for factor, unit in ((1.0, "seconds"), (1e-3, "milliseconds"), (1e-6, "microseconds"), (1e-9, "nanoseconds")):
        if _EPOCH[0] <= head[0] * factor < _EPOCH[1]:
            return factor, f", read as Unix time in {unit}"
    if even.step > 1.5 and not np.any(head % 1):
        raise InputError(
            f"{label} has no unit, and counts in steps of {even.step:.6g}. State --sample-rate: "
            f"{1 / even.step:.6g} if those are seconds, and {1e3 / even.step:.6g} if they are milliseconds."
        )
    return 1.0, ", read as seconds"


def _sampling(column: Column, even: _Even, label: str, stated: Callable[[], Any]) -> tuple[dict[str, Any], str]:
    unit, how = column.heading.unit, ""
    if metres_in(unit) or hertz_in(unit):
        step = float(f"{1 / rounded(1 / even.step, even.doubt):.12g}")
        return {"spacing": [step], "spacing_unit": unit}, f"{label} is the axis, in steps of {step:g} {unit}."
    factor = 1.0 if column.is_stamp else seconds_in(unit)
    if factor is None and (setting := stated()):
        rate, words = setting
        # The setting tells the column's unit, and the column's span is the more precise.
        power = math.log(1 / (rate * even.step), 1000)
        if abs(power - round(power)) > math.log(1.02, 1000):
            raise InputError(f"{label} and the setting '{words}' give different sample rates. State --sample-rate.")
        factor = 1000.0 ** round(power)
    elif factor is None and unit:
        raise InputError(f"{label} has the unknown unit '{unit}'. Mend it, or state --sample-rate to ignore it.")
    elif factor is None:
        factor, how = _guessed_seconds(column, even, label)
    rate = rounded(1 / (even.step * factor), even.doubt)
    return {"sample_rate": rate}, f"The sample rate comes from {label[0].lower()}{label[1:]}{how}."


def is_even(vector: Column) -> bool:
    """Whether a vector of times rises in equal steps, as that of one signal's samples does."""
    try:
        return _even(vector.values).segments == 1
    except _UnevenError:
        return False


def sampling_by(vector: Column) -> tuple[dict[str, Any], str]:
    """What a vector of times or places gives, which may be nothing; and a note on that."""
    label = f"The variable '{vector.heading.text}'"
    try:
        if (even := _even(vector.values)).segments > 1:
            raise _UnevenError(0, "is uneven")
        return _sampling(vector, even, label, lambda: None)
    except _UnevenError as error:
        return {}, f"{label} {error.words}, so it gives no sample rate or spacing."
    except InputError as error:
        return {}, str(error)


def find(
    columns: dict[int, Column], stated: Callable[[], Any], line_of: Callable[[int], int] | None, wants_rate: bool
) -> Timing:
    """`stated` gives the rate among the settings, with its words. Unless `wants_rate`, uneven times are no fault."""
    indices, timed = _axis_columns(columns)
    if not columns.keys() - {*indices, *timed}:  # Something must be the signal.
        signal = max(j for j, each in columns.items() if not each.is_stamp)
        indices, timed = [j for j in indices if j != signal], [j for j in timed if j != signal]
    timing = Timing({*indices, *timed})
    if timed:
        column = columns[timed[0]]
        label = f"The column '{column.heading.text}'" if column.heading.text else f"Column {timed[0] + 1}"
        try:
            stamps = [columns[j] for j in timed if columns[j].is_stamp]
            even = _even_stamps(stamps) if column.is_stamp else _even(column.values)
            timing.segments = even.segments
            if wants_rate:
                timing.attrs, note = _sampling(column, even, label, stated)
                timing.notes.append(note)
        except _UnevenError as error:
            if wants_rate:
                place = f" on line {line_of(error.row)}" if line_of else f" in row {error.row + 1}"
                raise InputError(
                    f"{label} {error.words}{place}. Mend it, or state --sample-rate to ignore it."
                ) from None
        if not wants_rate:
            timing.notes.append(f"{label} is the axis, and was left out.")
    elif wants_rate and (setting := stated()):
        timing.attrs = {"sample_rate": setting[0]}
        timing.notes.append(f"The sample rate comes from the setting '{setting[1]}'.")
    timing.notes += [f"Column {j + 1} counts the rows, and was left out." for j in indices]
    return timing
