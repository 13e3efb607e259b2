"""SigMF captures and raw I/Q. As in SigMF's own library, integers are scaled to the range -1 to 1."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from frft_dask.boxes import Box
from frft_dask.dtypes import Array, complex_dtype, real_dtype
from frft_dask.errors import InputError
from frft_dask.formats.recording import Recording, Stated, library

_TYPE = re.compile(r"([cr])(f32|f64|[ius](?:8|16|32))(?:_([lb])e)?")
_NUMPY_NAMES = {"complex64": "cf32", "complex128": "cf64", "float32": "rf32", "float64": "rf64"}


def _samples(
    path: Path, name: str, stack: ExitStack, channels: int = 1, offset: int = 0, size: int | None = None
) -> Recording:
    if not (match := _TYPE.fullmatch(_NUMPY_NAMES.get(name.lower(), name.lower()))):
        raise InputError(
            f"'{name}' is no sample type. Give c (complex) or r (real), then f32, f64, i8, i16, i32, u8, u16 or "
            "u32, then _le or _be: for example ci16_le, cf32_le or cu8."
        )
    bits, parts = int(match[2][1:]), 2 if match[1] == "c" else 1
    stored = np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0].replace('s', 'i')}{bits // 8}")
    stride = stored.itemsize * parts * channels
    count, extra = divmod(path.stat().st_size - offset if size is None else size, stride)
    if extra:
        raise InputError(
            f"Its size is not a whole number of {name} samples. Check the type, or whether it was cut off."
        )
    dtype, file = (complex_dtype if parts == 2 else real_dtype)(stored), stack.enter_context(path.open("rb"))

    def part(region: Box) -> Array:
        file.seek(offset + region[0].start * stride)
        values = np.frombuffer(file.read((region[0].stop - region[0].start) * stride), stored).astype(
            real_dtype(stored)
        )
        if stored.kind != "f":
            values = values / 2 ** (bits - 1) - (stored.kind == "u")
        return values.view(dtype).reshape(-1, *shape[1:])[(slice(None), *region[1:])]

    shape = (count, channels) if channels > 1 else (count,)
    return Recording(shape, dtype, part, (0,), {1: "channel"})


def read_raw(path: Path, options: Stated, stack: ExitStack) -> Recording:
    if options.dtype is None:
        raise InputError("A raw file does not say what its samples are. State it, such as --dtype ci16_le.")
    return _samples(path, options.dtype, stack)


def read_sigmf(path: Path, options: Stated, stack: ExitStack) -> Recording:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        capture = library("sigmf").sigmffile.fromfile(str(path))
    captures, field = capture.get_captures(), capture.get_global_field
    if capture.data_file is None and path.suffix != ".sigmf":
        raise InputError("Its .sigmf-data file is missing. Put it beside the .sigmf-meta file.")
    if any(each.get("core:header_bytes") for each in captures[1:]):
        raise InputError("It has headers between its captures. Convert it to a conforming SigMF dataset.")
    channels = field("core:num_channels") or 1
    size = capture.sample_count * capture.get_sample_size() * channels
    found = _samples(
        Path(capture.data_file or path), field("core:datatype"), stack, channels, capture.data_offset, size
    )
    stated = {
        "sample_rate": field("core:sample_rate"),
        "center_frequency": captures and captures[0].get("core:frequency"),
    }
    found.attrs = {key: value for key, value in stated.items() if value}
    return found
