"""LabVIEW's measurement files: text (.lvm) and binary (TDMS)."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.dtypes import Array
from frft_dask.errors import InputError
from frft_dask.formats import rates
from frft_dask.formats.recording import Recording, Stated, library, pick
from frft_dask.formats.text.columns import recording_of
from frft_dask.formats.text.delimited import open_text
from frft_dask.formats.text.headings import Heading
from frft_dask.formats.text.timing import Column

TEXT_MARK = b"LabVIEW Measurement"
_TIME = "X_Value"


def _times(segment: dict[str, Any]) -> Array | None:
    """The first channel's, from its column or else from the segment's header."""
    if segment["Channel names"][0] == _TIME and np.isfinite(segment["data"][:, 0]).any():
        return segment["data"][:, 0]
    start, step = (next(iter(segment.get(key, ())), np.nan) for key in ("X0", "Delta_X"))
    return np.nan_to_num(start) + step * np.arange(len(segment["data"])) if step > 0 else None


def read_text(path: Path, options: Stated, stack: ExitStack) -> Recording:
    # Not lvm_read.read, which loads any pickle that lies beside the file.
    with open_text(path) as file:
        found = library("lvm_read").read_str(file.read())
    segments = [found[j] for j in range(found["Segments"]) if len(found[j].get("data", ()))]
    if not segments:
        raise InputError("It holds no samples.")
    names = segments[0]["Channel names"]
    if any(each["Channel names"] != names for each in segments):
        raise InputError("Its segments have different channels. Save each as a file of its own.")
    steps = {step for each in segments for step in each.get("Delta_X", ()) if step > 0}
    if len(steps) > 1 and options.sample_rate is None:
        raise InputError("Its channels have different sample rates. Save them apart, or state --sample-rate.")
    values = np.concatenate([each["data"] for each in segments])
    channels = [j for j, name in enumerate(names[: values.shape[1]]) if name not in (_TIME, "Comment", "")]
    units = [*filter(None, segments[0].get("Y_Unit_Label", ()))]
    units = units if len(units) == len(channels) else [""] * len(channels)
    columns = {
        j + 1: Column(Heading(names[j], names[j], unit), values[:, j]) for j, unit in zip(channels, units, strict=True)
    }
    times = [_times(each) for each in segments]
    if all(each is not None for each in times):
        unit = "Hz" if segments[0].get("X_Dimension", [""])[0] == "Frequency" else "s"
        columns = {0: Column(Heading(_TIME, _TIME, unit), np.concatenate(times))} | columns  # type: ignore[arg-type]
    return recording_of(columns, options)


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
    columns = {}
    for j, each in enumerate(channels):
        unit = str(each.properties.get("unit_string", ""))
        columns[j] = Column(Heading(each.name, each.name, unit), each)

    def stated() -> tuple[float, str] | None:
        sources = (channels[0].properties, file[channels[0].group_name].properties, file.properties)
        rate = next(filter(None, map(rates.among_values, sources)), None)
        return (rate, f"{rate:g} Hz") if rate else None

    return recording_of(columns, options, stated)
