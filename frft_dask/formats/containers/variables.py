"""Chooses one of a file's arrays, its time axis and its sample rate. What the file leaves open, it asks."""

from itertools import islice
from typing import Any

import numpy as np

from frft_dask.common.boxes import Shape
from frft_dask.common.errors import InputError
from frft_dask.common.quantities import metres_in, seconds_in
from frft_dask.formats import rates
from frft_dask.formats.containers import evidence
from frft_dask.formats.containers.contents import Contents, group_of, is_element, short
from frft_dask.formats.recording import Recording, Stated, in_one_unit, pick
from frft_dask.formats.text import timing
from frft_dask.formats.text.headings import Heading

# Two axes that are at least this long, after one for time, may be the frames of a movie.
_SHORTEST_SIDE = 32
# A vector of times without a unit may count in seconds, milliseconds, microseconds or nanoseconds.
_TICKS_IN_A_SECOND = (1, 1e3, 1e6, 1e9)
_LISTED_RATES = 30


def _scales(contents: Contents, name: str, names: dict[int, str]) -> dict[int, str]:
    """For each axis, the vector that labels it: by the file's own links, or else by its length."""
    variable, known = contents.variables[name], contents.variables
    if variable.scales:
        return {at: scale for at, scale in variable.scales.items() if scale in known and known[scale].size > 1}
    found: dict[int, str] = {}
    for vector in evidence.time_vectors(contents, name):
        fitting = [at for at, size in enumerate(variable.shape) if size == known[vector].size]
        fitting = [at for at in fitting if evidence.names_time(names.get(at, ""))] or fitting
        if len(fitting) == 1:
            found.setdefault(fitting[0], vector)
    return found


def _vector(contents: Contents, scale: str, unit: str | None = None) -> timing.Column:
    variable, name = contents.variables[scale], short(scale)
    unit = (variable.unit or evidence.unit_in(name)) if unit is None else unit
    values = np.ravel(variable.unpacked().whole())
    # No float holds a time in nanoseconds, but it holds their differences.
    values = (values - values[0] if values.dtype.kind != "f" and unit else values) * 1.0
    is_descending_place = metres_in(unit) and values[-1] < values[0]
    return timing.Column(Heading(name, name, unit), -values if is_descending_place else values)


def _sampling(found: Recording, contents: Contents, scale: str) -> dict[str, Any]:
    attrs, note = timing.sampling_by(_vector(contents, scale))
    found.notes.append(note)
    return attrs


def axes_question(shape: Shape, cause: str) -> str:
    return (
        f"Its shape is {shape}, and {cause}. State the axis of time with --axes, as in --axes 0, or those of an "
        "image, as in --axes=-2,-1. In a workflow, set input.axes."
    )


def _ask_for_the_rate(recording: Recording, cause: str, candidates: dict[str, float]) -> None:
    listed = rates.listed(dict(islice(candidates.items(), _LISTED_RATES)))
    question = f"{cause}: {listed}. State the right one with --sample-rate. In a workflow, set input.sample_rate."
    recording.question = f"{recording.question} {question}".lstrip()


def as_one_signal(recording: Recording, options: Stated) -> Recording:
    """Take the only long axis of an array for time, if it has just one. An axis of I and Q does not count."""
    shape = recording.shape
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    if options.iq and recording.dtype.kind != "c" and shape.count(2) == 1:
        long_axes.remove(shape.index(2))
    if len(long_axes) != 1 or options.axes or len(recording.core) == 2:
        return recording
    recording.core, recording.guessed_core, recording.question = (long_axes[0],), False, ""
    return recording.without_axis(shape.index(1)) if len(shape) == 2 and 1 in shape else recording


def _choose_time(recording: Recording, contents: Contents, timed: dict[int, str]) -> None:
    """Take the one axis that a name or an even vector of times points to. Otherwise ask."""
    shape = recording.shape
    even = {axis: scale for axis, scale in timed.items() if timing.is_even(_vector(contents, scale))}
    claims = {axis: f"the vector '{scale}'" for axis, scale in even.items()}
    claims |= {axis: f"the name '{name}'" for axis, name in recording.names.items() if evidence.names_time(name)}
    claims = {axis: claim for axis, claim in sorted(claims.items()) if shape[axis] > 1}
    listed = ", or ".join(f"axis {axis} by {claim}" for axis, claim in claims.items())
    if not claims:
        cause = f"the times in '{next(iter(timed.values()))}' are uneven" if timed else "it does not say where time is"
        recording.question = axes_question(shape, cause)
    elif len(claims) > 1:
        recording.question = axes_question(shape, f"time may be {listed}")
    elif max(claims) < len(shape) - 2 and min(shape[-2:]) >= _SHORTEST_SIDE:
        recording.question = axes_question(shape, f"it may be a movie, or signals along {listed}")
    else:
        recording.core, recording.guessed_core = tuple(claims), False


def _unexplained(contents: Contents, name: str, elsewhere: dict[str, float]) -> dict[str, float]:
    """Leave out the rates that lie right beside another array, unless their group also holds this one."""
    arrays = (other for other, variable in contents.variables.items() if variable.size > 1)
    theirs = {group for group in map(group_of, arrays) if group and not name.startswith(f"{group}/")}
    return {path: rate for path, rate in elsewhere.items() if group_of(path) not in theirs}


def _rate_by_vector(
    recording: Recording, contents: Contents, name: str, scale: str, stated: dict[str, float]
) -> dict[str, float]:
    """Return the candidates for the rate, given a vector of times and the `stated` rates. A length sets the spacing."""
    if contents.variables[scale].unit or evidence.unit_in(short(scale)) or not stated:
        recording.attrs |= _sampling(recording, contents, scale)
        if (rate := recording.attrs.pop("sample_rate", None)) is None:
            return {} if "spacing" in recording.attrs else stated
        if not stated or any(rates.agree(rate, other) for other in stated.values()):
            return {scale: rate}
        if contents.variables[name].scales:
            recording.notes.append(f"Its coordinate comes before what else it states: {rates.listed(stated)}.")
            return {scale: rate}
        return {scale: rate} | stated
    rate = timing.sampling_by(_vector(contents, scale, "s"))[0].get("sample_rate")
    if rate in (None, 1):  # It is uneven, or only numbers the samples.
        return stated
    return _in_any_unit(rate, stated) or {scale: rate} | stated


def _in_any_unit(rate: float, stated: dict[str, float]) -> dict[str, float]:
    """Return those of the `stated` rates that a vector without a unit bears out. `rate` takes it for seconds."""
    return {
        path: other
        for path, other in stated.items()
        if any(rates.agree(rate * ticks, other) for ticks in _TICKS_IN_A_SECOND)
    }


def _choose_rate(recording: Recording, contents: Contents, name: str, scale: str | None) -> None:
    """Take the rate from the array's attributes, its vector of times `scale`, or a lone value beside it."""
    own, elsewhere = rates.among_values(contents.variables[name].attrs), evidence.rates_elsewhere(contents, name)
    candidates = stated = own or evidence.rates_beside(contents, name)
    if scale:
        candidates = _rate_by_vector(recording, contents, name, scale, stated)
    if not candidates:
        if elsewhere and "spacing" not in recording.attrs:
            _ask_for_the_rate(recording, "The array states no sample rate, but other groups do", elsewhere)
        return
    rate = next(iter(candidates.values()))
    if not own and not scale:
        candidates = candidates | _unexplained(contents, name, elsewhere)
    elif scale and not stated and not _vector(contents, scale).heading.unit:
        # Its times were taken for seconds, and a rate elsewhere may show that they are not.
        candidates = candidates | (elsewhere if rate == 1 else _in_any_unit(rate, elsewhere))
    if all(rates.agree(rate, other) for other in candidates.values()):
        recording.attrs["sample_rate"] = rate
    else:
        _ask_for_the_rate(recording, "It gives several sample rates", candidates)
        if scale and len(recording.shape) > 1:
            recording.question += f" If '{scale}' holds the time of each signal, state their own axis with --axes."


def _apply_evidence(recording: Recording, contents: Contents, name: str, options: Stated) -> Recording:
    scales, rank, known = _scales(contents, name, recording.names), len(recording.shape), contents.variables
    timed = {
        axis: scale
        for axis, scale in scales.items()
        if seconds_in(known[scale].unit) or evidence.names_time(short(scale), short(name))
    }
    placed = [axis for axis in range(rank)[-2:] if axis in scales and metres_in(known[scales[axis]].unit)]
    if options.axes:
        recording.core = tuple(axis % rank for axis in options.axes)
    elif len(placed) == 2 or [recording.names.get(axis, "").lower() for axis in (rank - 2, rank - 1)] == ["y", "x"]:
        recording.core, recording.guessed_core = (rank - 2, rank - 1), False
    else:
        _choose_time(recording, contents, timed)
    reduced = as_one_signal(recording, options)
    if options.sample_rate or options.spacing or (reduced.question and timed):
        return reduced
    if len(core := recording.core) == 1:
        _choose_rate(reduced, contents, name, scales[core[0]] if core[0] in (*timed, *placed) else None)
    elif set(core) <= set(placed):
        down, across = (_sampling(reduced, contents, scales[axis]) for axis in core)
        if down and across:
            sizes = (down["spacing"][0], down["spacing_unit"], across["spacing"][0], across["spacing_unit"])
            reduced.attrs |= in_one_unit(*sizes)
    return reduced


def _candidates(contents: Contents) -> list[str]:
    """The arrays that may be the data: no coordinates, and elements of cell arrays only if there is nothing else."""
    arrays = [name for name, each in contents.variables.items() if each.size > 1]
    arrays = [name for name in arrays if not is_element(name)] or arrays
    labels = {scale for name in arrays for scale in contents.variables[name].scales.values() if scale != name}
    labels |= {vector for name in arrays for vector in evidence.time_vectors(contents, name)}
    return [name for name in arrays if name not in labels] or arrays


def recording_in(contents: Contents, options: Stated) -> Recording:
    every = [name for name, each in contents.variables.items() if each.size > 1]
    arrays = _candidates(contents) if options.variable is None else every
    if sparse := [name for name in contents.sparse if options.variable == name or not arrays]:
        raise InputError(f"'{sparse[0]}' is a sparse matrix. Save it as a full one.")
    variable = contents.variables[name := pick(arrays, options.variable)]
    found = variable.unpacked()
    found.seekable, found.names = contents.seekable, dict(enumerate(evidence.axes_names(contents, name)))
    found.decoding_bytes = options.room_for(variable.decoding_bytes)
    if variable.unit:
        found.attrs["units"] = variable.unit
    return _apply_evidence(found, contents, name, options)
