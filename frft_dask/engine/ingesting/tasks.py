"""What a worker does for an ingest: it looks at files, copies their samples, or moves finished chunks."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from frft_dask.common.boxes import Box, Grid
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import RunError
from frft_dask.engine.ingesting.stacking import Stacked, check_alike, chunk_of, look_at
from frft_dask.engine.work.tasks import Unit, Writer
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Recording, Stated, blamed, core_last
from frft_dask.formats.stacking_rule import in_sequence, labels_of
from frft_dask.storage.results.ledger import Ledger, digests


class FileBatch(NamedTuple):
    """A task's argument, so that no task carries the names of all the files."""

    number: int  # Of the first file when they are looked at, and of the unit when they are copied.
    paths: tuple[Path, ...]

    def __str__(self) -> str:
        return f"{self.number} ({self.paths[0]})"


@dataclass(frozen=True)
class LookAtFiles:
    options: Stated

    def __call__(self, batch: FileBatch) -> list[tuple[int, Recording]]:
        return [(number, look_at(path, self.options)) for number, path in enumerate(batch.paths, batch.number)]


def _padded(found: Recording, box: Box, dtype: DType) -> Array:
    """Return that box of a file, with zeros where it reaches beyond the file's end."""
    held = tuple(slice(part.start, min(part.stop, size)) for part, size in zip(box, found.shape, strict=True))
    shape, own = ([max(0, part.stop - part.start) for part in each] for each in (box, held))
    if not all(own):
        return np.zeros(shape, dtype)
    values = np.reshape(found.read(held), own).astype(dtype, copy=False)
    return values if own == shape else np.pad(values, [(0, a - b) for a, b in zip(shape, own, strict=True)])


@dataclass(frozen=True)
class CopyFiles:
    stacked: Stacked
    options: Stated
    writer: Writer
    only: Recording | None = None  # A single file that is open already, and would be costly to open again.

    def _open(self, path: Path) -> AbstractContextManager[Recording]:
        return nullcontext(self.only) if self.only else opened(path, self.options)

    def __call__(self, batch: FileBatch) -> Unit:
        common, order, units = self.stacked.common, self.stacked.order, self.stacked.units
        (name,), (files, pieces) = self.writer.metadata, units.box(batch.number)
        boxes = Grid(common.shape, chunk_of(common))
        with Unit(self.writer, batch.number) as unit:
            for number, path in enumerate(batch.paths, files.start):
                with self._open(path) as found:
                    with blamed(path):
                        check_alike(found, common, replace(self.options, pad=True), "the others")
                    as_stored = core_last(in_sequence(found, labels_of(common)))
                    for box in map(boxes.box, range(pieces.start, pieces.stop)):
                        region = tuple(box[at] for at in order)
                        with blamed(path):
                            values = _padded(as_stored, region, common.dtype)
                        if units.shape[0] > 1:
                            region, values = (slice(number, number + 1), *region), values[None]
                        unit.write((name, region, values))
        return unit


@dataclass(frozen=True)
class MoveChunks:
    """Copies a unit's chunks out of `home`, in a store that cannot rename them."""

    ledger: Ledger
    home: str

    def __call__(self, unit: int) -> None:
        files = self.ledger.files
        for key, digest in self.ledger.written(unit, 0).items():
            if digests({key: (content := files.read(key) or b"")})[key] != digest:
                self.ledger.forget_all(lambda each: each == unit)
                raise RunError(f"{files.location}/{key} was damaged. Run again.")
            files.write_all({key.removeprefix(self.home): content})
