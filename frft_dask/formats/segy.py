"""SEG-Y, the format of seismics and sub-bottom profilers. Each trace is a signal."""

import warnings
from contextlib import ExitStack
from pathlib import Path

from frft_dask.boxes import Box
from frft_dask.dtypes import Array
from frft_dask.errors import InputError
from frft_dask.formats.rates import rounded
from frft_dask.formats.recording import Recording, Stated, library

# The code of the samples' type is a small number in these two bytes, which so tell the byte order.
_FORMAT_CODE_AT = 3224


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    segyio = library("segyio")
    with path.open("rb") as raw:
        raw.seek(_FORMAT_CODE_AT)
        endian = "big" if raw.read(1) == b"\0" else "little"
    with warnings.catch_warnings(action="error"):  # Of an unknown type, it would warn and go on.
        file = stack.enter_context(segyio.open(str(path), ignore_geometry=True, endian=endian))

    def part(region: Box) -> Array:
        return file.trace.raw[region[0]][:, region[1]]

    found = Recording((file.tracecount, len(file.samples)), file.dtype, part, (1,), {0: "trace"}, seekable=True)
    stated = (file.bin[segyio.BinField.Interval], file.header[0][segyio.TraceField.TRACE_SAMPLE_INTERVAL])
    microseconds = sorted({each % (1 << 16) for each in stated} - {0})  # segyio reads them as signed.
    if len(microseconds) > 1 and options.sample_rate is None:
        raise InputError("Its header and its first trace give different sample intervals. State --sample-rate.")
    if microseconds:
        found.attrs["sample_rate"] = rounded(1e6 / microseconds[0])
    return found
