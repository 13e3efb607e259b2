"""What a file says of an array's axes and of its sample rate. Nothing here chooses between what it says."""

import re
from itertools import chain
from typing import Any

import numpy as np

from frft_dask.common.quantities import seconds_in
from frft_dask.formats import rates
from frft_dask.formats.containers.contents import Contents, group_of, is_element, short

_TIME = r"t|times?|time[ _]?(?:stamps?|vec(?:tor)?|axis)"
# As HDF5 itself, PRODML, OptoDAS, NeXus and xarray call the list of an array's axes.
_AXES_NAMES = re.compile(r"_?(?:array_)?dim(?:ension)?_?(?:s|names|labels)|axes|axis_?(?:names|labels)", re.I)


def names_time(name: str, array: str = "") -> bool:
    """As `t`, `time_ms`, or `RawDataTime` for the array `RawData`. A `trigger_time` may be that of each signal."""
    if array:
        name = re.sub(rf"^{re.escape(array)}_?(?=t)|_{re.escape(array)}$", "", name, flags=re.I)
    return bool(re.fullmatch(_TIME, name, re.I) or unit_in(name))


def unit_in(name: str) -> str:
    """That which follows a name for time."""
    match = re.fullmatch(rf"(?:{_TIME})(?:_| ?[(\[])(\w+)[)\]]?", name, re.I)
    return match[1] if match and seconds_in(match[1]) else ""


def _settings(contents: Contents, group: str) -> dict[str, Any]:
    """By their short names."""
    scalars = {name: each for name, each in contents.variables.items() if each.size == 1 and group_of(name) == group}
    found = {short(name): each.whole() for name, each in scalars.items()}
    found |= {short(name): text for name, text in contents.texts.items() if group_of(name) == group}
    return found | {**contents.group_attrs.get(group, {})}


def _scopes(contents: Contents, name: str) -> list[list[str]]:
    """The groups that may speak of an array, the nearest first. Never those of another array.

    Each group around it is a scope. The last is the root, with the groups that hold only settings.
    """
    around = [group_of(name)]
    while around[-1]:
        around.append(group_of(around[-1]))
    # A header may list a number for each axis, and is no array of data for that.
    few = len(contents.variables[name].shape)
    arrays = [other for other, each in contents.variables.items() if each.size > few and other != name]
    owned = {"/".join(parts[:depth]) for parts in (each.split("/") for each in arrays) for depth in range(len(parts))}
    free = {*map(group_of, (*contents.variables, *contents.texts)), *contents.group_attrs} - owned - {*around}
    # A group of settings within another array's group belongs to that array.
    free = {each for each in free if (group_of(each) in around or group_of(each) not in owned) and not is_element(each)}
    return [*([each] for each in around[:-1]), ["", *sorted(free)]]


def stated_rates(contents: Contents, name: str) -> dict[str, float]:
    """By the names that give them: its own attributes, or else all in the nearest scope that has any."""
    if own := rates.among_values(contents.variables[name].attrs):
        return own
    for scope in _scopes(contents, name):
        settings = {group: _settings(contents, group) for group in scope}
        for variable in (short(name), ""):
            found = {
                f"{group}/{key}".lstrip("/"): rate
                for group, values in settings.items()
                for key, rate in rates.among_values(values, variable).items()
            }
            if found:
                return found
    return {}


def _as_names(value: Any) -> tuple[str, ...]:
    if np.asarray(value).dtype.kind not in "OSUT":
        return ()
    words = [rates.text_of(each).strip() for each in np.ravel(value)]
    return tuple(re.split(r"\s*[,;:]\s*|\s+", words[0]) if len(words) == 1 else words)


def axes_names(contents: Contents, name: str) -> tuple[str, ...]:
    """Its dimensions; or a list of as many names, in an attribute or in the nearest scope that has one."""
    variable = contents.variables[name]
    if variable.dims:
        return variable.dims
    scopes = ([_settings(contents, group) for group in scope] for scope in _scopes(contents, name))
    for sources in chain([[dict(variable.attrs)]], scopes):
        lists = {_as_names(value) for each in sources for key, value in each.items() if _AXES_NAMES.fullmatch(key)}
        if fitting := [each for each in lists if len(each) == len(variable.shape)]:
            return fitting[0] if len(fitting) == 1 else ()
    return ()


def time_vectors(contents: Contents, name: str) -> list[str]:
    """The vectors of times beside it that are as long as one of its axes."""
    shape, beside = contents.variables[name].shape, contents.timelike.get(group_of(name), {})
    return [
        other
        for other, each in beside.items()
        if other != name and each.size in shape and names_time(short(other), short(name))
    ]
