"""MRC, the format of electron microscopy."""

import warnings
from contextlib import ExitStack
from pathlib import Path

from frft_dask.formats.recording import Recording, Stated, library


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    # Many programs leave out the format's marks. What is really damaged comes without data.
    with warnings.catch_warnings(action="ignore"):
        file = stack.enter_context(library("mrcfile").mmap(path, "r", permissive=True))
        size = file.voxel_size
    if file.data is None:
        raise ValueError("its header does not fit its data")
    rank = file.data.ndim
    found = Recording.of(file.data, (rank - 2, rank - 1), names={rank - 3: "z"} if rank > 2 else {}, seekable=True)
    # The header says which axis of the specimen runs along the rows, and which along the columns.
    sizes = [float(str(size["xyz"[int(axis) - 1]])) for axis in (file.header.mapr or 2, file.header.mapc or 1)]
    if all(0 < each < float("inf") for each in sizes):
        found.attrs = {"spacing": sizes, "spacing_unit": "angstrom"}
    return found.without_axis(0) if rank > 2 and found.shape[0] == 1 else found
