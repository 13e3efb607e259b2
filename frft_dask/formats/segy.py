"""Read SEG-Y, the format of seismics and sub-bottom profilers. Each trace is a signal."""

import math
import struct
import warnings
from contextlib import ExitStack
from pathlib import Path

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.rates import rounded
from frft_dask.formats.recording import ReaderOptions, Recording, import_optional, utf8_path

# These byte offsets count from 0. The code of the samples' type is a small number, so it also shows the byte order.
_FORMAT_CODE_AT = 3224
_EXACT_INTERVAL_AT = 3272
_REVISION_AT = 3500
_HEADER_BYTES = 3600
_UNSUPPORTED_CODES = {4: "fixed-point numbers with a gain", 7: "integers of 24 bits", 15: "integers of 24 bits"}


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a SEG-Y file as a recording of traces by samples."""
    segyio = import_optional("segyio")
    with path.open("rb") as raw:
        header = raw.read(_HEADER_BYTES)
    endian, byte_order = ("big", ">") if header[_FORMAT_CODE_AT : _FORMAT_CODE_AT + 1] == b"\0" else ("little", "<")
    (code,) = struct.unpack_from(f"{byte_order}H", header, _FORMAT_CODE_AT)
    if kind := _UNSUPPORTED_CODES.get(code):
        raise InputError(f"Its samples are {kind} (format {code}), which is not supported. Save them as floats.")
    with warnings.catch_warnings(action="error"):  # For an unknown type, segyio would only warn and continue.
        file = stack.enter_context(segyio.open(utf8_path(path, stack), ignore_geometry=True, endian=endian))

    def read_box(region: Box) -> Array:
        return file.trace.raw[region[0]][:, region[1]]

    recording = Recording((file.tracecount, len(file.samples)), file.dtype, read_box, (1,), {0: "trace"}, seekable=True)
    intervals = (file.bin[segyio.BinField.Interval], file.header[0][segyio.TraceField.TRACE_SAMPLE_INTERVAL])
    microseconds = sorted({interval % (1 << 16) for interval in intervals} - {0})  # segyio reads them as signed.
    # From revision 2 on, a double takes the place of those whole numbers where it is set. segyio does not read it.
    (exact,) = struct.unpack_from(f"{byte_order}d", header, _EXACT_INTERVAL_AT)
    revision_bytes = 2 if endian == "little" else 1  # In a little-endian file, the 2 may be in either byte.
    if 2 in header[_REVISION_AT : _REVISION_AT + revision_bytes] and 0 < exact < math.inf:
        microseconds = [exact]
    if len(microseconds) > 1 and options.sample_rate is None:
        raise InputError("Its header and its first trace give different sample intervals. State --sample-rate.")
    if microseconds:
        recording.attrs["sample_rate"] = rounded(1e6 / microseconds[0])
    return recording
