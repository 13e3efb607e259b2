"""Read LabVIEW's measurement files, both text (.lvm) and binary (TDMS)."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from frft_dask.common.charsets import BYTE_ORDER_MARK
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats import rates
from frft_dask.formats.recording import ReaderOptions, Recording, choose_array, import_optional
from frft_dask.formats.text.columns import recording_of
from frft_dask.formats.text.delimited import open_text
from frft_dask.formats.text.headings import Heading
from frft_dask.formats.text.timing import Column

TEXT_MARK = "LabVIEW Measurement"
_TIME = "X_Value"
_ALIGNMENT = 16  # This is the size of the widest sample, in bytes.


def _header_entry(segment: dict[str, Any], key: str, channel: int, absent: Any = np.nan) -> Any:
    """Return one channel's entry under `key` in a segment's header, or `absent` if it has none."""
    return next(iter(segment.get(key, [])[channel:]), absent)


def _times(segment: dict[str, Any], column: int, channel: int) -> Array | None:
    """Return a channel's times: from the nearest time column before its own column, or else from the header."""
    time_columns = [j for j, name in enumerate(segment["Channel names"][:column]) if name == _TIME]
    if time_columns:
        times = segment["data"][:, time_columns[-1]]
        if np.isfinite(times).any():
            return times
    start, step = (_header_entry(segment, key, channel) for key in ("X0", "Delta_X"))
    return np.nan_to_num(start) + step * np.arange(len(segment["data"])) if step > 0 else None


def read_text(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a .lvm file as a recording, with its segments joined."""
    # lvm_read.read is avoided, since it loads any pickle that lies beside the file.
    with open_text(path) as file:
        parsed = import_optional("lvm_read").read_str(file.read().removeprefix(BYTE_ORDER_MARK))
    segments = [parsed[j] for j in range(parsed["Segments"]) if len(parsed[j].get("data", ()))]
    if not segments:
        raise InputError("It holds no samples.")
    names = segments[0]["Channel names"]
    if any(segment["Channel names"] != names for segment in segments):
        raise InputError("Its segments have different channels. Save each as a file of its own.")
    values = np.concatenate([segment["data"] for segment in segments])
    channel_columns = [j for j, name in enumerate(names) if name not in (_TIME, "Comment", "")]
    # This maps each column with samples to its channel's number. An empty channel still has a header, with defaults.
    channels = {j: number for number, j in enumerate(channel_columns) if not np.isnan(values[:, j : j + 1]).all()}
    if not channels:
        raise InputError("It holds no samples.")
    steps = {_header_entry(segment, "Delta_X", number) for segment in segments for number in channels.values()}
    if len({step for step in steps if step > 0}) > 1 and options.sample_rate is None:
        raise InputError("Its channels have different sample rates. Save them separately, or state --sample-rate.")
    units = [*filter(None, segments[0].get("Y_Unit_Label", ()))]
    if len(units) != len(channel_columns):
        units = [_header_entry(segments[0], "Y_Unit_Label", number, "") for number in range(len(channel_columns))]
    columns = {
        j + 1: Column(Heading(names[j], names[j], units[number]), values[:, j]) for j, number in channels.items()
    }
    first_column, first_channel = min(channels.items())
    times = [_times(segment, first_column, first_channel) for segment in segments]
    if all(segment_times is not None for segment_times in times):
        unit = "Hz" if _header_entry(segments[0], "X_Dimension", first_channel) == "Frequency" else "s"
        columns = {0: Column(Heading(_TIME, _TIME, unit), np.concatenate(times))} | columns  # type: ignore[arg-type]
    recording = recording_of(columns, options)
    recording.notes += [
        f"The channel '{names[j]}' is empty, and was skipped." for j in channel_columns if j not in channels
    ]
    return recording


def _spool_channels(file: Any, channels: list[Any], spool: IO[bytes]) -> list[Array]:
    """Copy the channels into the file `spool` in one pass, and return each one's samples as a memory map.

    Read one at a time, each channel would take a pass over the file, and there may be thousands.
    """
    sizes = [-(-len(channel) * channel.dtype.itemsize // _ALIGNMENT) * _ALIGNMENT for channel in channels]
    mapped = np.memmap(spool, np.uint8, "w+", shape=sum(sizes)).view(np.ndarray)
    starts = np.cumsum([0, *sizes])
    arrays = [
        mapped[start:].view(channel.dtype)[: len(channel)] for start, channel in zip(starts, channels, strict=False)
    ]
    names = [channel.name for channel in channels]
    for chunk in file.data_chunks():
        group = chunk[channels[0].group_name]
        for name, values in zip(names, arrays, strict=True):
            part = group[name]
            if count := len(part):
                values[part.offset : part.offset + count] = part[:]
    return arrays


def read_tdms(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a TDMS file as a recording.

    `--variable` names a group, whose channels must have one length and rate, or a single channel as `group/channel`.
    """
    file = stack.enter_context(import_optional("nptdms").TdmsFile.open(path))
    groups = {
        group.name: [channel for channel in group.channels() if len(channel) > 1 and channel.dtype.kind in "biufc"]
        for group in file.groups()
    }
    single_channels = {f"{name}/{channel.name}": [channel] for name, channels in groups.items() for channel in channels}
    if options.variable in single_channels:
        channels = single_channels[options.variable]
    else:
        filled_groups = [name for name, channels in groups.items() if channels]
        channels = groups[choose_array(filled_groups, options.variable)]
    if len({(len(channel), channel.properties.get("wf_increment")) for channel in channels}) > 1:
        names = ", ".join(f"{channel.group_name}/{channel.name}" for channel in channels[:30])
        raise InputError(f"Its channels differ in length or sample rate. Name one with --variable: {names}.")
    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    columns = {}
    for j, (channel, values) in enumerate(zip(channels, _spool_channels(file, channels, spool), strict=True)):
        columns[j] = Column(Heading(channel.name, channel.name, str(channel.properties.get("unit_string", ""))), values)

    def stated_rate() -> tuple[float, str] | None:
        """Return the rate and the name of its property: from the first channel, or else its group, or else the file."""
        sources = (channels[0].properties, file[channels[0].group_name].properties, file.properties)
        for properties in sources:
            if candidates := rates.among_values(properties):
                rate = rates.agreed(candidates)
                return (rate, next(iter(candidates))) if rate else None
        return None

    return recording_of(columns, options, stated_rate)
