"""Choose one of a file's arrays, its time axis and its sample rate, and ask the user for what the file leaves open."""

from itertools import islice
from typing import Any

import numpy as np

from frft_dask.common.boxes import Shape
from frft_dask.common.errors import InputError
from frft_dask.common.quantities import metres_in, seconds_in
from frft_dask.formats import rates
from frft_dask.formats.containers import evidence
from frft_dask.formats.containers.contents import Contents, Variable, base_name, group_of, is_element
from frft_dask.formats.recording import ReaderOptions, Recording, choose_array, pixel_size_attrs
from frft_dask.formats.text import timing
from frft_dask.formats.text.headings import Heading
from frft_dask.storage.sources.axis_labels import plain_labels
from frft_dask.storage.sources.dates import holds_dates

# Two axes that are at least this long, after one for time, may be the frames of a movie.
_SHORTEST_SIDE = 32
# A vector of times without a unit may count in seconds, milliseconds, microseconds or nanoseconds.
_TICKS_IN_A_SECOND = (1, 1e3, 1e6, 1e9)
_LISTED_RATES = 30


def _coordinates_by_axis(contents: Contents, name: str, names: dict[int, str]) -> dict[int, str]:
    """Return the name of each axis's coordinate vector: from the file's own links, or else by matching lengths."""
    variables = contents.variables
    variable = variables[name]
    if variable.scales:
        return {
            axis: scale for axis, scale in variable.scales.items() if scale in variables and variables[scale].size > 1
        }
    scales: dict[int, str] = {}
    for vector in evidence.time_vectors(contents, name):
        fitting = [axis for axis, size in enumerate(variable.shape) if size == variables[vector].size]
        fitting = [axis for axis in fitting if evidence.is_time_name(names.get(axis, ""))] or fitting
        if len(fitting) == 1:
            scales.setdefault(fitting[0], vector)
    return scales


def _read_coordinate(contents: Contents, scale: str, unit: str | None = None) -> timing.Column:
    """Read a coordinate vector as a column of floats. Descending positions are negated, so that they rise."""
    variable, name = contents.variables[scale], base_name(scale)
    if unit is None:
        unit = variable.unit or evidence.unit_in(name)
    values = np.ravel(variable.unpacked().whole())
    if values.dtype.kind != "f" and unit:
        values = values - values[0]  # A float cannot hold a date in nanoseconds, but it can hold the differences.
    values = values * 1.0  # Integers become floats.
    is_descending_place = metres_in(unit) and values[-1] < values[0]
    return timing.Column(Heading(name, name, unit), -values if is_descending_place else values)


def _sampling_attrs(recording: Recording, contents: Contents, scale: str) -> dict[str, Any]:
    """Return the sample rate or spacing that a coordinate gives, as attributes. Note its source in the recording."""
    attrs, note = timing.sampling_by(_read_coordinate(contents, scale))
    recording.notes.append(note)
    return attrs


def axes_question(shape: Shape, cause: str) -> str:
    """Return the message that asks the user to state the axes, with `cause` as the reason."""
    return (
        f"Its shape is {shape}, and {cause}. State the axis of time with --axes, as in --axes 0, or those of an "
        "image, as in --axes=-2,-1. In a workflow, set input.axes."
    )


def _ask_for_the_rate(recording: Recording, cause: str, candidates: dict[str, float]) -> None:
    """Add to the recording's question that the user must choose among these rates."""
    listed = rates.describe(dict(islice(candidates.items(), _LISTED_RATES)))
    question = f"{cause}: {listed}. State the right one with --sample-rate. In a workflow, set input.sample_rate."
    recording.question = f"{recording.question} {question}".lstrip()


def as_one_signal(recording: Recording, options: ReaderOptions) -> Recording:
    """Return the recording as one signal if just one axis is longer than 1, not counting an axis of I and Q."""
    shape = recording.shape
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    if options.iq and recording.dtype.kind != "c" and shape.count(2) == 1:
        long_axes.remove(shape.index(2))
    if len(long_axes) != 1 or options.axes or len(recording.core) == 2:
        return recording
    recording.core = (long_axes[0],)
    recording.guessed_core = False
    recording.question = ""
    return recording.without_axis(shape.index(1)) if len(shape) == 2 and 1 in shape else recording


def _choose_time(recording: Recording, contents: Contents, time_scales: dict[int, str]) -> None:
    """Set the time axis to the one that a name or an evenly spaced vector of times points to. Otherwise ask."""
    shape = recording.shape
    even = {axis: scale for axis, scale in time_scales.items() if timing.is_even(_read_coordinate(contents, scale))}
    clues = {axis: f"the vector '{scale}'" for axis, scale in even.items()}
    clues |= {axis: f"the name '{name}'" for axis, name in recording.names.items() if evidence.is_time_name(name)}
    clues = {axis: clue for axis, clue in sorted(clues.items()) if shape[axis] > 1}
    listed = ", or ".join(f"axis {axis} by {clue}" for axis, clue in clues.items())
    if not clues:
        cause = (
            f"the times in '{next(iter(time_scales.values()))}' are uneven"
            if time_scales
            else "it does not say where time is"
        )
        recording.question = axes_question(shape, cause)
    elif len(clues) > 1:
        recording.question = axes_question(shape, f"time may be {listed}")
    elif max(clues) < len(shape) - 2 and min(shape[-2:]) >= _SHORTEST_SIDE:
        recording.question = axes_question(shape, f"it may be a movie, or signals along {listed}")
    else:
        recording.core, recording.guessed_core = tuple(clues), False


def _unclaimed_rates(contents: Contents, name: str, elsewhere: dict[str, float]) -> dict[str, float]:
    """Return the rates of other groups, except those that lie beside another array in a group without this one."""
    arrays = (other for other, variable in contents.variables.items() if variable.size > 1)
    other_groups = {group for group in map(group_of, arrays) if group and not name.startswith(f"{group}/")}
    return {path: rate for path, rate in elsewhere.items() if group_of(path) not in other_groups}


def _rate_by_vector(
    recording: Recording, contents: Contents, name: str, scale: str, stated: dict[str, float]
) -> dict[str, float]:
    """Return the candidates for the rate, given a vector of times and the `stated` rates.

    A vector of positions sets the recording's spacing instead.
    """
    if contents.variables[scale].unit or evidence.unit_in(base_name(scale)) or not stated:
        recording.attrs |= _sampling_attrs(recording, contents, scale)
        rate = recording.attrs.pop("sample_rate", None)
        if rate is None:
            return {} if "spacing" in recording.attrs else stated
        if not stated or any(rates.agree(rate, other) for other in stated.values()):
            return {scale: rate}
        if contents.variables[name].scales:
            recording.notes.append(
                f"The sample rate comes from its time coordinate. Ignored were: {rates.describe(stated)}."
            )
            return {scale: rate}
        return {scale: rate} | stated
    attrs, _ = timing.sampling_by(_read_coordinate(contents, scale, "s"))
    rate = attrs.get("sample_rate")
    if rate in (None, 1):  # It is uneven, or only numbers the samples.
        return stated
    return _confirmed_in_any_unit(rate, stated) or {scale: rate} | stated


def _confirmed_in_any_unit(rate: float, stated: dict[str, float]) -> dict[str, float]:
    """Return the `stated` rates that a vector without a unit confirms. `rate` is what it gives if read as seconds."""
    return {
        path: other
        for path, other in stated.items()
        if any(rates.agree(rate * ticks, other) for ticks in _TICKS_IN_A_SECOND)
    }


def _choose_rate(recording: Recording, contents: Contents, name: str, scale: str | None) -> None:
    """Set the rate from the array's attributes, its vector of times `scale`, or a scalar beside it; or else ask."""
    own_rates = rates.among_values(contents.variables[name].attrs)
    elsewhere = evidence.rates_elsewhere(contents, name)
    candidates = stated = own_rates or evidence.rates_beside(contents, name)
    if scale:
        candidates = _rate_by_vector(recording, contents, name, scale, stated)
    if not candidates:
        if elsewhere and "spacing" not in recording.attrs:
            _ask_for_the_rate(recording, "The array states no sample rate, but other groups do", elsewhere)
        return
    rate = next(iter(candidates.values()))
    if not own_rates and not scale:
        candidates = candidates | _unclaimed_rates(contents, name, elsewhere)
    elif scale and not stated and not _read_coordinate(contents, scale).heading.unit:
        # Its times were taken for seconds, and a rate elsewhere may show that they are not.
        candidates = candidates | (elsewhere if rate == 1 else _confirmed_in_any_unit(rate, elsewhere))
    if all(rates.agree(rate, other) for other in candidates.values()):
        recording.attrs["sample_rate"] = rate
    else:
        _ask_for_the_rate(recording, "It gives several sample rates", candidates)
        if scale and len(recording.shape) > 1:
            recording.question += f" If '{scale}' holds the time of each signal, state their own axis with --axes."


def _apply_evidence(recording: Recording, contents: Contents, name: str, options: ReaderOptions) -> Recording:
    """Return the recording with the core axes and the rate or spacing that the options and the file point to."""
    scales = _coordinates_by_axis(contents, name, recording.names)
    rank = len(recording.shape)
    variables = contents.variables
    time_scales = {
        axis: scale
        for axis, scale in scales.items()
        if seconds_in(variables[scale].unit) or evidence.is_time_name(base_name(scale), base_name(name))
    }
    spatial_axes = [axis for axis in range(rank)[-2:] if axis in scales and metres_in(variables[scales[axis]].unit)]
    last_two_names = [recording.names.get(axis, "").lower() for axis in (rank - 2, rank - 1)]
    if options.axes:
        recording.core = tuple(axis % rank for axis in options.axes)
    elif len(spatial_axes) == 2 or last_two_names == ["y", "x"]:
        recording.core, recording.guessed_core = (rank - 2, rank - 1), False
    else:
        _choose_time(recording, contents, time_scales)
    reduced = as_one_signal(recording, options)
    if options.sample_rate or options.spacing or (reduced.question and time_scales):
        return reduced
    core = recording.core  # `scales` counts the axes as they were before any was dropped.
    if len(core) == 1:
        (time_axis,) = core
        time_scale = scales[time_axis] if time_axis in (*time_scales, *spatial_axes) else None
        _choose_rate(reduced, contents, name, time_scale)
    elif set(core) <= set(spatial_axes):
        down, across = (_sampling_attrs(reduced, contents, scales[axis]) for axis in core)
        if down and across:
            sizes = (down["spacing"][0], down["spacing_unit"], across["spacing"][0], across["spacing_unit"])
            reduced.attrs |= pixel_size_attrs(*sizes)
    return reduced


def _batch_labels(recording: Recording, contents: Contents, variable: Variable) -> dict[int, list[Any]]:
    """Return the coordinates that the file links to the batch axes. Times do not count: each file has its own."""
    labels = {}
    for axis, scale in variable.scales.items():
        if axis in recording.core or evidence.is_time_name(base_name(scale)):
            continue
        coordinate = contents.variables.get(scale)
        if scale in contents.text_readers:
            labels[axis] = plain_labels(contents.text_readers[scale]())
        elif coordinate and not holds_dates(coordinate.dtype, coordinate.attrs):
            labels[axis] = plain_labels(coordinate.unpacked().whole())
    return {axis: values for axis, values in labels.items() if len(values) == recording.shape[axis]}


def _data_arrays(contents: Contents) -> list[str]:
    """Return the arrays that may be the data.

    Coordinates and the elements of cell arrays count only if there is nothing else.
    """
    arrays = [name for name, variable in contents.variables.items() if variable.size > 1]
    arrays = [name for name in arrays if not is_element(name)] or arrays
    coordinates = {scale for name in arrays for scale in contents.variables[name].scales.values() if scale != name}
    coordinates |= {vector for name in arrays for vector in evidence.time_vectors(contents, name)}
    return [name for name in arrays if name not in coordinates] or arrays


def recording_in(contents: Contents, options: ReaderOptions) -> Recording:
    """Return the array that the user named, or the file's only data array, as a recording."""
    all_arrays = [name for name, variable in contents.variables.items() if variable.size > 1]
    arrays = _data_arrays(contents) if options.variable is None else all_arrays
    if sparse := [name for name in contents.sparse if options.variable == name or not arrays]:
        raise InputError(f"'{sparse[0]}' is a sparse matrix. Save it as a full one.")
    name = choose_array(arrays, options.variable)
    variable = contents.variables[name]
    recording = variable.unpacked()
    recording.seekable = contents.seekable
    recording.names = dict(enumerate(evidence.axes_names(contents, name)))
    recording.decoding_bytes = options.require_memory(variable.decoding_bytes)
    if variable.unit:
        recording.attrs["units"] = variable.unit
    recording = _apply_evidence(recording, contents, name, options)
    if recording.shape == variable.shape and not recording.question:
        recording.labels = _batch_labels(recording, contents, variable)
    return recording
