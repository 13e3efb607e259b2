"""SEG-Y, the format of seismics and sub-bottom profilers. Each trace is a signal."""

import math
import struct
import warnings
from contextlib import ExitStack
from pathlib import Path

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.rates import rounded
from frft_dask.formats.recording import Recording, Stated, library, name_as_text

# Places in the file, from 0. The code of the samples' type is a small number, and so also tells the byte order.
_FORMAT_CODE_AT, _EXACT_INTERVAL_AT, _REVISION_AT, _HEADER_BYTES = 3224, 3272, 3500, 3600
_UNSUPPORTED_CODES = {4: "fixed-point numbers with a gain", 7: "integers of 24 bits", 15: "integers of 24 bits"}


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    segyio = library("segyio")
    with path.open("rb") as raw:
        header = raw.read(_HEADER_BYTES)
    endian, order = ("big", ">") if header[_FORMAT_CODE_AT : _FORMAT_CODE_AT + 1] == b"\0" else ("little", "<")
    if kind := _UNSUPPORTED_CODES.get(code := struct.unpack_from(f"{order}H", header, _FORMAT_CODE_AT)[0]):
        raise InputError(f"Its samples are {kind} (format {code}), which is not supported. Save them as floats.")
    with warnings.catch_warnings(action="error"):  # Of an unknown type, it would warn and go on.
        file = stack.enter_context(segyio.open(name_as_text(path, stack), ignore_geometry=True, endian=endian))

    def part(region: Box) -> Array:
        return file.trace.raw[region[0]][:, region[1]]

    found = Recording((file.tracecount, len(file.samples)), file.dtype, part, (1,), {0: "trace"}, seekable=True)
    stated = (file.bin[segyio.BinField.Interval], file.header[0][segyio.TraceField.TRACE_SAMPLE_INTERVAL])
    microseconds = sorted({each % (1 << 16) for each in stated} - {0})  # segyio reads them as signed.
    # From revision 2 on, a double takes the place of those whole numbers where it is set. segyio does not read it.
    (exact,) = struct.unpack_from(f"{order}d", header, _EXACT_INTERVAL_AT)
    if 2 in header[_REVISION_AT : _REVISION_AT + 1 + (endian == "little")] and 0 < exact < math.inf:
        microseconds = [exact]
    if len(microseconds) > 1 and options.sample_rate is None:
        raise InputError("Its header and its first trace give different sample intervals. State --sample-rate.")
    if microseconds:
        found.attrs["sample_rate"] = rounded(1e6 / microseconds[0])
    return found
