"""NumPy's .npy and .npz."""

import zipfile
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np

from frft_dask.common.boxes import Grid, Shape
from frft_dask.common.dtypes import DType
from frft_dask.formats.containers.contents import MOST_NAMES, Contents, Variable
from frft_dask.formats.containers.variables import as_one_signal, axes_question, recording_in
from frft_dask.formats.recording import Recording, Stated
from frft_dask.formats.writing import Losses

# Our own choice of where an array stops looking like rows of signals, and starts to look like a table of columns.
_TALL, _SHORTEST_SIGNAL = 16, 16


def read_npy(path: Path, options: Stated, stack: ExitStack) -> Recording:
    """Time is the last axis, as is usual in NumPy. Where that is much shorter than another, the user is asked."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    recording = Recording.of(array, (array.ndim - 1,), seekable=True, guessed_core=True)
    has_parts_last = options.iq and array.dtype.kind != "c" and array.shape[-1:] == (2,)
    *others, last = (array.shape[:-1] if has_parts_last else array.shape) or (1,)
    is_short = last < min(_SHORTEST_SIGNAL, max(others, default=0))
    if not options.axes and (is_short or (len(others) == 1 and others[0] >= _TALL * last)):
        recording.question = axes_question(array.shape, "its last axis may be too short to be time")
    return as_one_signal(recording, options)


def read_npz(path: Path, options: Stated, stack: ExitStack) -> Recording:
    archive, contents = stack.enter_context(zipfile.ZipFile(path)), Contents()

    @cache
    def load(member: str) -> np.ndarray:
        options.room_for(archive.getinfo(member).file_size)
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(member) as file:
            is_first_version = np.lib.format.read_magic(file) == (1, 0)
            read_header = (
                np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read_header(file)
        if dtype.kind in "biufc":
            part = partial(lambda member, region: load(member)[region], member)
            size = archive.getinfo(member).file_size
            contents.variables[member.removesuffix(".npy")] = Variable(shape, dtype, part, decoding_bytes=size)
        elif dtype.kind in "SU" and len(shape) == 1 and shape[0] <= MOST_NAMES:
            contents.texts[member.removesuffix(".npy")] = load(member)
    return recording_in(contents, options)


def write_npy(found: Recording, path: Path, dtype: DType, step: Shape, losses: Losses) -> None:
    """With its axes as they are, in boxes of the shape `step`."""
    np.lib.format.open_memmap(path, "w+", dtype, found.shape)
    boxes = Grid(found.shape, step)
    for box in map(boxes.box, range(len(boxes))):
        # Mapped anew each time, so that the pages that are done need not stay in memory.
        np.load(path, mmap_mode="r+")[box] = losses.cast(np.asarray(found.read(box)), dtype)
