"""What is left of a job, in bytes and files, and what its plan should point out."""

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
    placement: Placement
    shares_left: Sequence[float]  # Of each pass but the staging copies.

    def _with_shares(self) -> list[tuple[PlacedPass, float]]:
        shares = iter(self.shares_left)
        return [(placed, next(shares) if placed.numbers else 1) for placed in self.placement.passes]

    def passes(self) -> list[dict[str, Any]]:
        return [
            {
                "name": placed.work.name,
                "units": len(placed.grid),
                "unit_shape": placed.layout.unit,
                "bytes_read": round(left * placed.bytes_read),
                "bytes_written": round(left * placed.bytes_written),
                "files_written": round(left * placed.files_written),
                "memory": placed.memory,
            }
            for placed, left in self._with_shares()
        ]

    def copies(self) -> list[dict[str, Any]]:
        return [
            {"files": each.files_written, "chunks": array.chunks}
            | {"file_bytes": math.prod(array.chunks) * array.dtype.itemsize}
            for each in self.placement.passes
            for array in each.arrays * (not each.numbers)
        ]

    def plan(self, output: str, units_total: int, units_done: int) -> Plan:
        """Return it as a plan, still without notes."""
        placement, passes, copies = self.placement, self.passes(), self.copies()
        source, arrays = placement.given[INPUT], placement.arrays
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
            memory_per_task=max((each["memory"] for each in passes), default=0),
            bytes_read=sum(each["bytes_read"] for each in passes),
            bytes_written=sum(each["bytes_written"] for each in passes),
            files_written=sum(each["files_written"] for each in passes),
            staged=bool(copies),
            staging=copies,
            missing_chunks=None,
            arrays={
                each.name: {"shape": each.shape, "dtype": str(each.dtype), "chunks": each.chunks} for each in arrays
            },
            notes=(),
            passes=passes,
        )

    def _staging_note(self) -> list[str]:
        if not (copies := self.copies()):
            return []
        at_once = max(map(sum, itertools.pairwise([0, *(each["files"] * each["file_bytes"] for each in copies)])))
        times = "" if len(copies) == 1 else f", in {len(copies)} passes"
        first = next(each for each in self.placement.passes if not each.numbers)
        whose = "The input's" if first.work.reads == INPUT else "An intermediate array's"
        files, least = sum(each["files"] for each in copies), min(each["file_bytes"] for each in copies)
        return [
            f"{whose} chunks run across the units, so it is first copied into a staging array in the output{times}: "
            f"{files:,} files of {size_text(least)} or more, and {size_text(at_once)} at a time."
        ]

    def notes(self) -> list[str]:
        found = self._staging_note()
        if self.placement.cut_from:
            found.append("An image does not fit in memory, so it is taken a part at a time, with the same result.")
        readings = max(left * placed.readings for placed, left in self._with_shares())
        if readings > _MANY_READINGS:
            often = f"Each chunk of the input is read {readings:,.0f} times, by as many units."
            found.append(f"{often} More --memory may spare that.")
        return found
