"""Read NumPy's .npy and .npz files, and write .npy."""

import zipfile
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np

from frft_dask.common.boxes import Box, Grid, Shape
from frft_dask.common.dtypes import Array, DType
from frft_dask.formats.containers.contents import MOST_NAMES, Contents, Variable
from frft_dask.formats.containers.variables import as_one_signal, axes_question, recording_in
from frft_dask.formats.recording import ReaderOptions, Recording
from frft_dask.formats.writing import Losses

# These limits are our own choice. Beyond them, an array looks like a table of columns, and not like rows of signals.
_TALL_RATIO = 16
_SHORTEST_SIGNAL = 16


def read_npy(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a .npy file as a recording.

    Time is the last axis, as is usual in NumPy. Where that axis is much shorter than another, the user is asked.
    """
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    recording = Recording.from_array(array, (array.ndim - 1,), seekable=True, guessed_core=True)
    has_iq_last = options.iq and array.dtype.kind != "c" and array.shape[-1:] == (2,)
    signals_shape = array.shape[:-1] if has_iq_last else array.shape
    *others, last = signals_shape or (1,)
    is_short = last < min(_SHORTEST_SIGNAL, max(others, default=0))
    is_tall = len(others) == 1 and others[0] >= _TALL_RATIO * last
    if not options.axes and (is_short or is_tall):
        recording.question = axes_question(array.shape, "its last axis may be too short to be time")
    return as_one_signal(recording, options)


def read_npz(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open one array of a .npz file as a recording."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    contents = Contents()

    @cache
    def load(member: str) -> np.ndarray:
        options.require_memory(archive.getinfo(member).file_size)
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def read_box(member: str, region: Box) -> Array:
        return load(member)[region]

    for member in archive.namelist():
        if not member.endswith(".npy"):
            continue
        name = member.removesuffix(".npy")
        with archive.open(member) as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.kind in "biufc":
            size = archive.getinfo(member).file_size
            contents.variables[name] = Variable(shape, dtype, partial(read_box, member), decoding_bytes=size)
        elif dtype.kind in "SU" and len(shape) == 1 and shape[0] <= MOST_NAMES:
            contents.texts[name] = load(member)
    return recording_in(contents, options)


def write_npy(recording: Recording, path: Path, dtype: DType, step: Shape, losses: Losses) -> None:
    """Write a recording as a .npy file with its axes in their present order, in boxes of the shape `step`."""
    np.lib.format.open_memmap(path, "w+", dtype, recording.shape)
    boxes = Grid(recording.shape, step)
    for box in map(boxes.box, range(len(boxes))):
        # The file is mapped again for each box, so that the pages that are written need not stay in memory.
        np.load(path, mmap_mode="r+")[box] = losses.cast(np.asarray(recording.read(box)), dtype)
