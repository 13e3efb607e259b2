"""Estimate what is left of a job, in bytes and files, and what its plan should point out."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from frft_dask.common.errors import size_text
from frft_dask.engine.job.summary import Plan
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.planning.placement import PlacedPass, Placement

# Reading an array more often than this is worth a note.
_MANY_READINGS = 100


@dataclass(frozen=True)
class Estimate:
    """An estimate gives the size of the work that is left of a placement's passes."""

    placement: Placement
    shares_left: Sequence[float]  # The fraction that is left of each pass but the staging copies.

    def _with_shares(self) -> list[tuple[PlacedPass, float]]:
        """Return each pass with the share of it that is left. A staging copy counts in full."""
        shares = iter(self.shares_left)
        return [(placed, next(shares) if placed.numbers else 1) for placed in self.placement.passes]

    def _staging_passes(self) -> list[PlacedPass]:
        return [placed for placed in self.placement.passes if not placed.numbers]

    def passes(self) -> list[dict[str, Any]]:
        """Return the size of each pass, as `Plan.passes` lists it."""
        return [
            {
                "name": placed.work.name,
                "units": len(placed.grid),
                "unit_shape": placed.layout.unit,
                "bytes_read": round(share * placed.bytes_read),
                "bytes_written": round(share * placed.bytes_written),
                "files_written": round(share * placed.files_written),
                "memory": placed.memory,
            }
            for placed, share in self._with_shares()
        ]

    def copies(self) -> list[dict[str, Any]]:
        """Return the number of files, the chunk shape and the file size of each staging copy."""
        copies = []
        for placed in self._staging_passes():
            for array in placed.arrays:
                file_bytes = math.prod(array.chunks) * array.dtype.itemsize
                copies.append({"files": placed.files_written, "chunks": array.chunks, "file_bytes": file_bytes})
        return copies

    def plan(self, output: str, units_total: int, units_done: int) -> Plan:
        """Return the estimate as a plan, still without notes."""
        placement = self.placement
        passes = self.passes()
        copies = self.copies()
        source = placement.given_sources[INPUT]
        return Plan(
            input={
                "path": source.url,
                "shape": source.shape,
                "dtype": str(source.stored_dtype),
                "chunks": source.chunks,
            },
            output=output,
            units_total=units_total,
            units_done=units_done,
            unit_shape=placement.main.layout.unit if passes else (),
            memory_per_task=max((entry["memory"] for entry in passes), default=0),
            bytes_read=sum(entry["bytes_read"] for entry in passes),
            bytes_written=sum(entry["bytes_written"] for entry in passes),
            files_written=sum(entry["files_written"] for entry in passes),
            staged=bool(copies),
            staging=copies,
            missing_chunks=None,
            arrays={
                array.name: {"shape": array.shape, "dtype": str(array.dtype), "chunks": array.chunks}
                for array in placement.arrays
            },
            notes=(),
            passes=passes,
        )

    def _staging_note(self) -> list[str]:
        if not (copies := self.copies()):
            return []
        sizes = [copy["files"] * copy["file_bytes"] for copy in copies]
        at_once = max(map(sum, itertools.pairwise([0, *sizes])))  # A copy exists beside the one that it is made from.
        times = "" if len(copies) == 1 else f", in {len(copies)} passes"
        first = self._staging_passes()[0]
        whose = "The input's" if first.work.reads == INPUT else "An intermediate array's"
        files = sum(copy["files"] for copy in copies)
        least = min(copy["file_bytes"] for copy in copies)
        return [
            f"{whose} chunks do not line up with the units, so it is first copied into a staging array in the "
            f"output{times}: "
            f"{files:,} files of {size_text(least)} or more, and {size_text(at_once)} at a time."
        ]

    def notes(self) -> list[str]:
        """Return notes on any staging copies, images that are cut to fit the memory, and repeated reading."""
        notes = self._staging_note()
        if self.placement.cut_from:
            notes.append("An image does not fit in memory, so it is taken a part at a time, with the same result.")
        readings = max(share * placed.readings for placed, share in self._with_shares())
        if readings > _MANY_READINGS:
            often = f"Each chunk of the input is read {readings:,.0f} times, by as many units."
            notes.append(f"{often} More --memory may avoid that.")
        return notes
