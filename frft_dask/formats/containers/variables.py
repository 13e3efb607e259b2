"""Chooses one of a file's arrays, and finds its time axis, its sample rate and its packing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from frft_dask.boxes import Box
from frft_dask.dtypes import Array, DType
from frft_dask.errors import InputError
from frft_dask.formats import rates
from frft_dask.formats.recording import Recording, Stated, in_one_unit, pick
from frft_dask.formats.text import timing
from frft_dask.formats.text.headings import Heading
from frft_dask.quantities import metres_in, seconds_in
from frft_dask.storage.sources.packing import Packing

_TIME_NAMES = ("t", "time", "times", "timestamps")
# A matrix at least this many times as tall as wide looks like a table, whose columns are signals.
_TALL = 16
_SHORTEST_SIGNAL = 16


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    dtype: DType
    read: Callable[[Box], Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    scales: Mapping[int, str] = field(default_factory=dict)  # For an axis, the variable that labels it.
    dims: tuple[str, ...] = ()

    @classmethod
    def of(cls, array: Any, **more: Any) -> "Variable":
        return cls(tuple(array.shape), array.dtype, array.__getitem__, **more)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> Array:
        return np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))


@dataclass
class Contents:
    """Names are paths, with `/` between their parts. The root group's is empty."""

    variables: dict[str, Variable] = field(default_factory=dict)
    group_attrs: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    sparse: list[str] = field(default_factory=list)
    columns_are_signals: bool = False  # As is usual in MATLAB.
    seekable: bool = False


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _settings(contents: Contents, group: str) -> dict[str, Any]:
    scalars = {name: each for name, each in contents.variables.items() if each.size == 1 and _group(name) == group}
    return {name.rpartition("/")[2]: each.whole() for name, each in scalars.items()} | {
        **contents.group_attrs.get(group, {})
    }


def _stated_rate(contents: Contents, name: str) -> float | None:
    """Its own, or that of the groups around it, or of one that holds only settings. Never that of another array."""
    short, groups = name.rpartition("/")[2], [_group(name)]
    while groups[-1]:
        groups.append(_group(groups[-1]))
    sources = [contents.variables[name].attrs, *(_settings(contents, group) for group in groups)]
    if rate := next(filter(None, (rates.among_values(each, short) for each in sources)), None):
        return rate
    arrays = [other for other, each in contents.variables.items() if each.size > 1 and other != name]
    owned = {"/".join(parts[:depth]) for parts in (each.split("/") for each in arrays) for depth in range(len(parts))}
    free = {*map(_group, contents.variables), *contents.group_attrs} - owned
    # A group of settings within another array's group belongs to that array.
    free = {group for group in free if _group(group) in groups or _group(group) not in owned}
    found = {rates.among_values(_settings(contents, group), short) for group in free} - {None}
    return found.pop() if len(found) == 1 else None


def _scales(contents: Contents, name: str) -> dict[int, str]:
    """The file's own links, or else a vector of times beside it that fits one of its axes."""
    variable = contents.variables[name]
    if variable.scales:
        return {at: scale for at, scale in variable.scales.items() if scale in contents.variables}
    for other, each in contents.variables.items():
        is_beside = other != name and _group(other) == _group(name) and each.size in each.shape
        if is_beside and other.rpartition("/")[2].lower() in _TIME_NAMES and variable.shape.count(each.size) == 1:
            return {variable.shape.index(each.size): other} if each.size > 1 and each.dtype.kind != "c" else {}
    return {}


def _unit(variable: Variable) -> str:
    return rates.text_of(variable.attrs.get("units", "")).strip()


def _sampling(found: Recording, contents: Contents, scale: str, stated: float | None) -> dict[str, Any]:
    variable, name = contents.variables[scale], scale.rpartition("/")[2]
    values = np.ravel(_unpacked(variable).read(tuple(slice(0, size) for size in variable.shape)))
    # No float holds a time in nanoseconds, but it holds their differences.
    values = (values - values[0] if values.dtype.kind != "f" and _unit(variable) else values) * 1.0
    is_descending_place = metres_in(_unit(variable)) and values[-1] < values[0]
    vector = timing.Column(Heading(name, name, _unit(variable)), -values if is_descending_place else values)
    attrs, note = timing.sampling_by(vector, lambda: stated and (stated, f"{stated:g} Hz"))
    found.notes.append(note)
    return attrs


def _unpacked(variable: Variable) -> Recording:
    """With CF's scale, offset and missing values applied."""
    attrs = {key: _plain(value) for key, value in variable.attrs.items()}
    packing = Packing.of(SimpleNamespace(attrs=attrs, dtype=variable.dtype, fill_value=None))
    found = Recording(variable.shape, variable.dtype, variable.read, (len(variable.shape) - 1,), guessed_core=True)
    if packing != Packing():
        found.dtype = packing.dtype(variable.dtype)
        found.read = lambda region: packing.unpack(np.array(variable.read(region), variable.dtype.newbyteorder("=")))
    return found


def _plain(value: Any) -> Any:
    """HDF5 holds a number as an array of one, and text as bytes."""
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return rates.text_of(value) if isinstance(value, bytes) else value


def _with_time(found: Recording, options: Stated, columns: bool) -> Recording:
    """Time is the last axis, except in a vector, and in tall matrices whose `columns` are signals."""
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


def _apply_scales(found: Recording, contents: Contents, name: str, options: Stated) -> None:
    scales, rank, stated = _scales(contents, name), len(found.shape), _stated_rate(contents, name)
    scales = {at: scale for at, scale in scales.items() if contents.variables[scale].size > 1}
    units = {at: _unit(contents.variables[scale]) for at, scale in scales.items()}
    timed = [at for at in scales if seconds_in(units[at]) or scales[at].rpartition("/")[2].lower() in _TIME_NAMES]
    placed = [at for at in range(rank)[-2:] if metres_in(units.get(at))]
    if options.axes:
        found.core = tuple(axis % rank for axis in options.axes)
    elif len(placed) == 2 or tuple(found.names.get(at) for at in (rank - 2, rank - 1)) == ("y", "x"):
        found.core, found.guessed_core = (rank - 2, rank - 1), False
    elif timed and (rank < 3 or timed[0] == rank - 1):
        found.core, found.guessed_core = (timed[0],), False
    if options.sample_rate or options.spacing:
        return
    if len(found.core) == 2 and set(found.core) <= set(placed):
        down, across = (_sampling(found, contents, scales[at], None) for at in found.core)
        if down and across:
            sizes = (down["spacing"][0], down["spacing_unit"], across["spacing"][0], across["spacing_unit"])
            found.attrs |= in_one_unit(*sizes)
    elif len(found.core) == 1 and (at := found.core[0]) in (*timed, *placed) and (units[at] or not stated):
        found.attrs |= _sampling(found, contents, scales[at], stated)
    elif stated:
        found.attrs["sample_rate"] = stated


def recording_in(contents: Contents, options: Stated) -> Recording:
    arrays = [name for name, each in contents.variables.items() if each.size > 1]
    if options.variable is None:
        labels = {scale for name in arrays for scale in _scales(contents, name).values() if scale != name}
        arrays = [name for name in arrays if name not in labels]
    if sparse := [name for name in contents.sparse if options.variable == name or not arrays]:
        raise InputError(f"'{sparse[0]}' is a sparse matrix. Save it as a full one.")
    variable = contents.variables[name := pick(arrays, options.variable)]
    found = _unpacked(variable)
    found.seekable, found.names = contents.seekable, dict(enumerate(variable.dims))
    if unit := _unit(variable):
        found.attrs["units"] = unit
    _apply_scales(found, contents, name, options)
    return _with_time(found, options, contents.columns_are_signals)
