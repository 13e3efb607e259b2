"""Read MRC, the format of electron microscopy."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.formats.recording import ReaderOptions, Recording, import_optional

_UNSUPPORTED_MODES = {3: "complex integers", 16: "colour", 101: "values of 4 bits"}
# IMOD marks its files with this number at byte 152. Flags follow it, of which the lowest means signed bytes.
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152


def _has_unsigned_bytes(header: Any) -> bool:
    """Tell whether IMOD wrote the file with unsigned bytes. By the standard of 2014, bytes are signed."""
    stamp, flags = np.frombuffer(header.tobytes(), header.dtype["mode"], 2, _IMOD_STAMP_AT)
    return header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open an MRC file as a recording of images, with the pixel size in angstroms."""
    # Many programs leave out the format's marks, so it is opened permissively. A file that is damaged then has no data.
    with warnings.catch_warnings(action="ignore"):
        file = stack.enter_context(import_optional("mrcfile").mmap(path, "r", permissive=True))
        voxel_size = file.voxel_size
    mode = int(file.header.mode)
    if kind := _UNSUPPORTED_MODES.get(mode):
        raise InputError(
            f"It holds {kind} (mode {mode}), which is not supported. Convert it, as IMOD's `newstack -mode 2` does."
        )
    if file.data is None:
        raise ValueError("its header does not fit its data")
    rank = file.data.ndim
    data = file.data.view(np.uint8) if _has_unsigned_bytes(file.header) else file.data
    recording = Recording.from_array(
        data, (rank - 2, rank - 1), names={rank - 3: "z"} if rank > 2 else {}, seekable=True
    )
    # The header says which axis of the specimen runs along the rows, and which along the columns.
    specimen_axes = ["xyz"[int(axis) - 1] for axis in (file.header.mapr or 2, file.header.mapc or 1)]
    sizes = [float(str(voxel_size[name])) for name in specimen_axes]
    if all(0 < size < float("inf") for size in sizes):
        recording.attrs = {"spacing": sizes, "spacing_unit": "angstrom"}
    return recording.without_axis(0) if rank > 2 and recording.shape[0] == 1 else recording
