"""Put a cleaned file in its place without losing another, and measure how much it differs from its original."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from frft_dask.common.boxes import Grid
from frft_dask.formats.writing import Losses
from frft_dask.storage.own_folder import CLEANED, JournaledFolder
from frft_dask.storage.sources.source import Reader

Write = Callable[[Path], object]


@dataclass(frozen=True)
class CleanedCopy:
    """A cleaned copy records which files were written for one input, and how they differ from it."""

    names: list[str]  # These are relative to the command's output folder.
    change: float  # See `relative_change`.
    losses: Losses = field(default_factory=Losses)
    moved_to: str | None = None  # Earlier files with those names were moved to this folder.


def relative_change(original: Reader, cleaned: Reader, boxes: Grid) -> float:
    """Return the root mean square of the difference, over the original's standard deviation. NaN is left out."""
    count = 0
    squared_difference = 0.0
    shifted_sum = 0j
    shifted_squares = 0.0
    offset = None
    for box in map(boxes.box, range(len(boxes))):
        before, after = (np.ravel(read(box)) + np.float64(0) for read in (original, cleaned))
        is_finite = np.isfinite(before) & np.isfinite(after)
        if not is_finite.any():
            continue
        before, after = before[is_finite], after[is_finite]
        if offset is None:
            offset = before[0]  # Subtracting it keeps the sums small beside a large mean.
        count += before.size
        squared_difference += np.vdot(after - before, after - before).real
        shifted_sum += (before - offset).sum()
        shifted_squares += np.vdot(before - offset, before - offset).real
    if not squared_difference:
        return 0.0
    variation = shifted_squares - abs(shifted_sum) ** 2 / count
    return float(f"{math.sqrt(squared_difference / variation):.3g}") if variation > 0 else math.inf


def write_copy(
    folder: JournaledFolder, writers: dict[str, Write], source: str, change: float, losses: Losses, origin: str | None
) -> CleanedCopy:
    """Write the cleaned files of one input, whose content has the digest `source`. `origin` names their result.

    Only a cleaned copy of the same content is replaced. Any other file may be the only copy that is left, so it is
    moved aside.
    """
    folder.check(writers)
    existing = [name for name in writers if (folder.path / name).is_file()]
    from_other_content = [name for name in existing if folder.facts.get(name, {}).get("source") != source]
    moved_to = folder.move_aside(from_other_content, CLEANED) if from_other_content else None
    for name, write in writers.items():
        with folder.writing(name) as draft:
            write(draft)
    for name in writers:
        folder.note(name, {"of": origin, "source": source, "change": change})
    return CleanedCopy(list(writers), change, losses, moved_to)
