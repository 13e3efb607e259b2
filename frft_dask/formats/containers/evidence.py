"""Collect what a file says about an array's axes and sample rate. `variables.py` chooses among those statements."""

import re
from typing import Any

import numpy as np

from frft_dask.common.quantities import seconds_in
from frft_dask.formats import rates
from frft_dask.formats.containers.contents import Contents, base_name, group_of

_TIME = r"t|(?:(?:gps|posix|unix|utc)[ _]?)?time(?:s|[ _]?(?:stamps?|steps?|vec(?:tor)?|axis))?"
# HDF5 itself, PRODML (`Dimensions`, `DasDimensions`), NeXus and xarray give these names to the list of an array's axes.
_AXES_NAMES = re.compile(r"(?:_?array_|das)?dim(?:ension)?_?(?:s|names|labels)|axes|axis_?(?:names|labels)", re.I)


def is_time_name(name: str, array: str = "") -> bool:
    """Tell whether a name means the time axis, as `t` and `time_ms` do, or `RawDataTime` for the array `RawData`.

    A name such as `trigger_time` does not, since it may give one time for each signal.
    """
    if array:
        name = re.sub(rf"^{re.escape(array)}_?(?=t)|_{re.escape(array)}$", "", name, flags=re.I)
    return bool(re.fullmatch(_TIME, name, re.I) or unit_in(name))


def unit_in(name: str) -> str:
    """Return the unit that follows a name for time, as in `time_ms`, or an empty string."""
    match = re.fullmatch(rf"(?:{_TIME})(?:_| ?[(\[])(\w+)[)\]]?", name, re.I)
    return match[1] if match and seconds_in(match[1]) else ""


def _rates_in(contents: Contents, group: str, array: str = "") -> dict[str, float]:
    """Return the rates among a group's settings, by their paths. With `array`, only those named for it, as `fs_x`."""
    stated = rates.among_values(contents.settings.get(group, {}), array)
    return {f"{group}/{key}".lstrip("/"): rate for key, rate in stated.items()}


def rates_beside(contents: Contents, name: str) -> dict[str, float]:
    """Return the rates in the array's own group, struct or workspace."""
    return _rates_in(contents, group_of(name), base_name(name)) or _rates_in(contents, group_of(name))


def rates_elsewhere(contents: Contents, name: str) -> dict[str, float]:
    """Return the rates in all other groups. They are never taken, only shown to the user."""
    groups = (group for group in contents.settings if group != group_of(name))
    return {path: rate for group in groups for path, rate in _rates_in(contents, group).items()}


def _as_names(value: Any) -> tuple[str, ...]:
    """Return the names in an array of text or in one delimited string. Any other value has none."""
    if np.asarray(value).dtype.kind not in "OSUT":
        return ()
    words = [rates.text_of(word).strip() for word in np.ravel(value)]
    if len(words) != 1:
        return tuple(words)
    separator = r"\s*[,;:]\s*" if re.search("[,;:]", words[0]) else r"\s+"
    return tuple(re.split(separator, words[0]))


def axes_names(contents: Contents, name: str) -> tuple[str, ...]:
    """Return the names of the array's axes, or an empty tuple.

    They are its dimensions, or else a list of as many names among its own attributes or its group's settings.
    """
    variable = contents.variables[name]
    if variable.dims:
        return variable.dims
    for settings in (variable.attrs, contents.settings.get(group_of(name), {})):
        lists = {_as_names(value) for key, value in settings.items() if _AXES_NAMES.fullmatch(key)}
        if fitting := [names for names in lists if len(names) == len(variable.shape)]:
            return fitting[0] if len(fitting) == 1 else ()
    return ()


def time_vectors(contents: Contents, name: str) -> list[str]:
    """Return the vectors of times beside the array that are as long as one of its axes."""
    shape = contents.variables[name].shape
    beside = contents.time_candidates.get(group_of(name), {})
    return [
        other
        for other, vector in beside.items()
        if other != name and vector.size in shape and is_time_name(base_name(other), base_name(name))
    ]
