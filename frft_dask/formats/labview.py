"""LabVIEW's measurement files: text (.lvm) and binary (TDMS)."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from frft_dask.common.charsets import BYTE_ORDER_MARK
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats import rates
from frft_dask.formats.recording import Recording, Stated, library, pick
from frft_dask.formats.text.columns import recording_of
from frft_dask.formats.text.delimited import open_text
from frft_dask.formats.text.headings import Heading
from frft_dask.formats.text.timing import Column

TEXT_MARK = "LabVIEW Measurement"
_TIME = "X_Value"
_ALIGNMENT = 16  # The size of the widest sample.


def _of_channel(segment: dict[str, Any], key: str, channel: int, absent: Any = np.nan) -> Any:
    """An entry of the segment's header, which has one for each channel."""
    return next(iter(segment.get(key, [])[channel:]), absent)


def _times(segment: dict[str, Any], column: int, channel: int) -> Array | None:
    """Those of the channel in that column: from the nearest column of times before it, or else from the header."""
    timed = [j for j, name in enumerate(segment["Channel names"][:column]) if name == _TIME]
    if timed and np.isfinite(times := segment["data"][:, timed[-1]]).any():
        return times
    start, step = (_of_channel(segment, key, channel) for key in ("X0", "Delta_X"))
    return np.nan_to_num(start) + step * np.arange(len(segment["data"])) if step > 0 else None


def read_text(path: Path, options: Stated, stack: ExitStack) -> Recording:
    # Not lvm_read.read, which loads any pickle that lies beside the file.
    with open_text(path) as file:
        found = library("lvm_read").read_str(file.read().removeprefix(BYTE_ORDER_MARK))
    segments = [found[j] for j in range(found["Segments"]) if len(found[j].get("data", ()))]
    if not segments:
        raise InputError("It holds no samples.")
    names = segments[0]["Channel names"]
    if any(each["Channel names"] != names for each in segments):
        raise InputError("Its segments have different channels. Save each as a file of its own.")
    values = np.concatenate([each["data"] for each in segments])
    every = [j for j, name in enumerate(names) if name not in (_TIME, "Comment", "")]
    # For each column that holds samples, the number of its channel. An empty one still has a header, of defaults.
    channels = {j: number for number, j in enumerate(every) if not np.isnan(values[:, j : j + 1]).all()}
    if not channels:
        raise InputError("It holds no samples.")
    steps = {_of_channel(each, "Delta_X", number) for each in segments for number in channels.values()}
    if len({step for step in steps if step > 0}) > 1 and options.sample_rate is None:
        raise InputError("Its channels have different sample rates. Save them apart, or state --sample-rate.")
    units = [*filter(None, segments[0].get("Y_Unit_Label", ()))]
    units = (
        units
        if len(units) == len(every)
        else [_of_channel(segments[0], "Y_Unit_Label", at, "") for at in range(len(every))]
    )
    columns = {
        j + 1: Column(Heading(names[j], names[j], units[number]), values[:, j]) for j, number in channels.items()
    }
    times = [_times(each, *min(channels.items())) for each in segments]
    if all(each is not None for each in times):
        unit = "Hz" if _of_channel(segments[0], "X_Dimension", min(channels.values())) == "Frequency" else "s"
        columns = {0: Column(Heading(_TIME, _TIME, unit), np.concatenate(times))} | columns  # type: ignore[arg-type]
    recording = recording_of(columns, options)
    recording.notes += [f"The channel '{names[j]}' is empty, and was left out." for j in every if j not in channels]
    return recording


def _in_one_pass(file: Any, channels: list[Any], spool: IO[bytes]) -> list[Array]:
    """Their samples, mapped from `spool`. Each channel would take a pass over the file, and there may be thousands."""
    sizes = [-(-len(each) * each.dtype.itemsize // _ALIGNMENT) * _ALIGNMENT for each in channels]
    whole, starts = np.memmap(spool, np.uint8, "w+", shape=sum(sizes)).view(np.ndarray), np.cumsum([0, *sizes])
    found = [whole[start:].view(each.dtype)[: len(each)] for start, each in zip(starts, channels, strict=False)]
    names = [each.name for each in channels]
    for chunk in file.data_chunks():
        group = chunk[channels[0].group_name]
        for name, values in zip(names, found, strict=True):
            if count := len(part := group[name]):
                values[part.offset : part.offset + count] = part[:]
    return found


def read_tdms(path: Path, options: Stated, stack: ExitStack) -> Recording:
    """`--variable` names a group, whose channels must be alike, or one channel as `group/channel`."""
    file = stack.enter_context(library("nptdms").TdmsFile.open(path))
    groups = {
        group.name: [each for each in group.channels() if len(each) > 1 and each.dtype.kind in "biufc"]
        for group in file.groups()
    }
    single = {f"{name}/{each.name}": [each] for name, channels in groups.items() for each in channels}
    if options.variable in single:
        channels = single[options.variable]
    else:
        channels = groups[pick([name for name, channels in groups.items() if channels], options.variable)]
    if len({(len(each), each.properties.get("wf_increment")) for each in channels}) > 1:
        listed = ", ".join(f"{each.group_name}/{each.name}" for each in channels[:30])
        raise InputError(f"Its channels differ in length or sample rate. Name one with --variable: {listed}.")
    columns, spool = {}, stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    for j, (each, values) in enumerate(zip(channels, _in_one_pass(file, channels, spool), strict=True)):
        columns[j] = Column(Heading(each.name, each.name, str(each.properties.get("unit_string", ""))), values)

    def stated() -> tuple[float, str] | None:
        sources = (channels[0].properties, file[channels[0].group_name].properties, file.properties)
        candidates = next(filter(None, map(rates.among_values, sources)), dict[str, float]())
        return (rate, next(iter(candidates))) if (rate := rates.agreed(candidates)) else None

    return recording_of(columns, options, stated)
