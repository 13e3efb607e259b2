"""Puts a cleaned file in its place without losing another, and measures how much it differs from its original."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from frft_dask.common.boxes import Grid
from frft_dask.formats.writing import Losses
from frft_dask.storage.own_folder import CLEANED, OwnFolder
from frft_dask.storage.sources.source import Reader

Write = Callable[[Path], object]


@dataclass(frozen=True)
class CleanedCopy:
    """What was written for one input."""

    names: list[str]  # From the folder of the command.
    change: float  # See `relative_change`.
    losses: Losses = field(default_factory=Losses)
    moved_to: str | None = None  # The folder to which the files that had those names were moved.


def relative_change(original: Reader, cleaned: Reader, boxes: Grid) -> float:
    """Return the root mean square of the difference, over the original's standard deviation. NaN is left out."""
    count, difference, total, squares, offset = 0, 0.0, 0j, 0.0, None
    for box in map(boxes.box, range(len(boxes))):
        before, after = (np.ravel(read(box)) + np.float64(0) for read in (original, cleaned))
        is_known = np.isfinite(before) & np.isfinite(after)
        if not is_known.any():
            continue
        before, after = before[is_known], after[is_known]
        offset = before[0] if offset is None else offset  # It keeps the sums small beside a large mean.
        count += before.size
        difference += np.vdot(after - before, after - before).real
        total += (before - offset).sum()
        squares += np.vdot(before - offset, before - offset).real
    if not difference:
        return 0.0
    variation = squares - abs(total) ** 2 / count
    return float(f"{math.sqrt(difference / variation):.3g}") if variation > 0 else math.inf


def write_copy(
    folder: OwnFolder, writers: dict[str, Write], source: str, change: float, losses: Losses, origin: str | None
) -> CleanedCopy:
    """Write the files of one input, whose content has the digest `source`. `origin` names their result.

    Only a cleaning of the same content is replaced. Any other may be the only copy that is left, so it is moved aside.
    """
    folder.check(writers)
    taken = [name for name in writers if (folder.path / name).is_file()]
    others = [name for name in taken if folder.facts.get(name, {}).get("source") != source]
    moved_to = folder.move_aside(others, CLEANED) if others else None
    for name, write in writers.items():
        with folder.writing(name) as draft:
            write(draft)
    for name in writers:
        folder.note(name, {"of": origin, "source": source, "change": change})
    return CleanedCopy(list(writers), change, losses, moved_to)
