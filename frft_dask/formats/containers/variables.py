"""Chooses one of a file's arrays, its time axis and its sample rate. Where the file says several things, it asks."""

from typing import Any

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.common.quantities import metres_in, seconds_in
from frft_dask.formats import rates
from frft_dask.formats.containers import evidence
from frft_dask.formats.containers.contents import Contents, is_element, short
from frft_dask.formats.recording import Recording, Stated, in_one_unit, pick
from frft_dask.formats.text import timing
from frft_dask.formats.text.headings import Heading

# A matrix at least this many times as tall as wide looks like a table, whose columns are signals.
_TALL = 16
_SHORTEST_SIGNAL = 16
# Two axes that are at least this long, after one for time, may be the frames of a movie.
_SHORTEST_SIDE = 32
# A vector of times without a unit may count in seconds, milliseconds, microseconds or nanoseconds.
_TICKS_IN_A_SECOND = (1, 1e3, 1e6, 1e9)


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


def _choose_time(found: Recording, timed: dict[int, str]) -> None:
    """By the axes' names, and by the vectors of times."""
    claims = {at: f"the name '{name}'" for at, name in found.names.items() if evidence.names_time(name)}
    claims |= {at: f"the vector '{scale}'" for at, scale in timed.items()}
    claims, last = {at: claim for at, claim in claims.items() if found.shape[at] > 1}, len(found.shape) - 1
    if not claims:
        return
    listed = ", ".join(f"axis {at} by {claim}" for at, claim in sorted(claims.items()))
    if last > 1 and (last in claims or min(found.shape[-2:]) >= _SHORTEST_SIDE) and list(claims) != [last]:
        found.notes.append(f"Time may be {listed}. If the last axis is not meant, name the right ones with --axes.")
    elif len(claims) > 1:
        raise InputError(f"Its shape is {found.shape}, and time may be {listed}. State which with --axes.")
    else:
        found.core, found.guessed_core = tuple(claims), False


def _rate_by(found: Recording, contents: Contents, scale: str, stated: dict[str, float], is_linked: bool) -> None:
    """A vector of times settles which of the `stated` rates holds. If it bears out none, that is a question."""
    has_unit = bool(contents.variables[scale].unit or evidence.unit_in(short(scale)))
    if has_unit or not stated:
        found.attrs |= _sampling(found, contents, scale)
        own = found.attrs.get("sample_rate")
        if not (own and stated) or any(rates.agree(own, rate) for rate in stated.values()):
            return
        if is_linked:
            found.notes.append(f"Its coordinate comes before what else it states: {rates.listed(stated)}.")
            return
    else:
        own = timing.sampling_by(_vector(contents, scale, "s"))[0].get("sample_rate")
        if own in (None, 1):  # It is uneven, or only numbers the samples.
            found.attrs["sample_rate"] = rates.agreed(stated)
            return
        if borne_out := {
            name: rate
            for name, rate in stated.items()
            if any(rates.agree(own * ticks, rate) for ticks in _TICKS_IN_A_SECOND)
        }:
            found.attrs["sample_rate"] = rates.agreed(borne_out)
            return
    raise InputError(
        f"It gives several sample rates: {rates.listed({scale: own} | stated)}. State the right one with "
        f"--sample-rate; or, if '{scale}' holds the time of each signal, the axis of their samples with --axes."
    )


def _apply_evidence(found: Recording, contents: Contents, name: str, options: Stated) -> None:
    scales, rank, known = _scales(contents, name, found.names), len(found.shape), contents.variables
    timed = {
        at: scale
        for at, scale in scales.items()
        if seconds_in(known[scale].unit) or evidence.names_time(short(scale), short(name))
    }
    placed = [at for at in range(rank)[-2:] if at in scales and metres_in(known[scales[at]].unit)]
    if options.axes:
        found.core = tuple(axis % rank for axis in options.axes)
    elif len(placed) == 2 or [found.names.get(at, "").lower() for at in (rank - 2, rank - 1)] == ["y", "x"]:
        found.core, found.guessed_core = (rank - 2, rank - 1), False
    else:
        _choose_time(found, timed)
    if options.sample_rate or options.spacing:
        return
    stated, at = evidence.stated_rates(contents, name), found.core[0]
    if len(found.core) == 2 and set(found.core) <= set(placed):
        down, across = (_sampling(found, contents, scales[at]) for at in found.core)
        if down and across:
            sizes = (down["spacing"][0], down["spacing_unit"], across["spacing"][0], across["spacing_unit"])
            found.attrs |= in_one_unit(*sizes)
    elif len(found.core) == 1 and at in (*timed, *placed):
        _rate_by(found, contents, scales[at], stated, is_linked=bool(known[name].scales))
    elif stated and (len(found.core) == 1 or len(stated) == 1):  # Images need no rate, so are not asked for one.
        found.attrs["sample_rate"] = rates.agreed(stated)


def _with_time(found: Recording, options: Stated, columns: bool) -> Recording:
    """Without evidence time is the last axis, except in a vector, and in tall matrices whose `columns` are signals."""
    shape, is_open = found.shape, found.guessed_core and options.axes is None
    if len(shape) == 2 and 1 in shape and options.axes is None:
        found.core, found.guessed_core = (int(shape[0] == 1),), False
        return found.without_axis(1 - found.core[0])
    is_tall = len(shape) == 2 and shape[0] >= _TALL * shape[1]
    if is_open and is_tall and columns:
        found.core, found.guessed_core = (0,), False
    elif is_open and len(shape) > 1 and not options.spacing and (shape[-1] < _SHORTEST_SIGNAL or is_tall):
        found.notes.append(
            f"The last axis has only {shape[-1]} samples. If it is not time, name the right axes with --axes."
        )
    return found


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
    if variable.unit:
        found.attrs["units"] = variable.unit
    _apply_evidence(found, contents, name, options)
    return _with_time(found, options, contents.columns_are_signals)
