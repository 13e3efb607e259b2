"""Goes on with a result whose input has grown, along a batch dimension or along time under frames."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from frft_dask.storage.marks import PASSES, RESULT_MARK
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.selection import SelectedSource
from frft_dask.storage.zarr_writing import Constant, StoredArray
from frft_dask.transforms.fft import backend
from frft_dask.workflow import identity
from frft_dask.workflow.planning.placement import Placement, Planner
from frft_dask.workflow.planning.regrowth import Renumbering, batches
from frft_dask.workflow.planning.units import NoRoomError
from frft_dask.workflow.program import CheckedWorkflow

# A rate that is taken from the two ends of a coordinate moves by its rounding as that gets longer.
_SAME_RATE = 1e-6
# Units that were laid out for a small input are given up once there are this many, and so many times too many.
_MANY_UNITS, _TOO_FINE = 1024, 8


@dataclass(frozen=True)
class GrownInput:
    earlier: dict[str, Any]  # The manifest.
    changes: dict[str, int]  # By batch dimension, the first item that is new or has changed.

    @classmethod
    def of(cls, old: dict[str, Any], checked: CheckedWorkflow, taken: dict[str, Any]) -> "GrownInput | None":
        """None unless it has grown, and nothing else has happened to it."""
        bound, before = checked.bound, old["input"]["shape"]
        if before == taken["shape"] or not (
            unchanged := fingerprint.unchanged_shape(old["input"], taken, bound.source)
        ):
            return None
        source = bound.source
        # A selection may count its end from the array's, so its start alone says where the unchanged part ends.
        corner = np.array(taken.get("corner", [0] * len(before)))
        settled = np.subtract(unchanged, corner).clip(0).tolist()
        if isinstance(source, SelectedSource):
            dropped_is_settled = all(
                n or isinstance(at, slice) for n, at in zip(settled, source.selection.picks, strict=True)
            )
            settled = [n * dropped_is_settled for n in source.selection.kept(settled)]
        if (found := batches(bound.flow, bound.axes, source.part_of(before), tuple(settled))) is None:
            return None
        work, now = checked.program.fft_work, bound.flow.batch
        # A small input takes another FFT, which rounds otherwise than that of a fresh run.
        earlier_work = work * math.prod(found[0]) // math.prod(axis.size for axis in now)
        rounds_alike = backend.name_for(earlier_work) == backend.name_for(work)
        firsts = {axis: count * rounds_alike for axis, count in zip(now, found[1], strict=True)}
        return cls(old, {axis.name: first for axis, first in firsts.items() if first < axis.size})

    def enlarged(self, planner: Planner, budget: int, store: ResultStore) -> "tuple[Placement, Enlargement] | None":
        """Return the earlier placement at the new size, or None where the input has outgrown its units."""
        earlier = self.earlier[PASSES]
        kept = {name: {"unit": layout["unit"], "cell": layout["cell"]} for name, layout in earlier.items()}
        placement = planner.as_before(budget, self.earlier["cut_from"], kept)
        if not _keeps_its_layout(store, placement, planner.afresh(budget)):
            return None
        try:  # A median's units take more memory as its axis gets longer.
            placement.fitted(budget, [1.0] * len(placement.passes))
        except NoRoomError:
            if len(placement.passes) == 1 and not placement.main.work.views:
                raise
            return None
        return placement, Enlargement(self.earlier, Renumbering.of(placement, earlier, self.changes))


def with_its_rate(earlier: dict[str, Any], checked: CheckedWorkflow) -> dict[str, Any]:
    """Return the earlier workflow with the grown input's sample rate, if those differ only by rounding."""
    rate = identity.of(checked)["input"]["sample_rate"]
    is_same = rate and math.isclose(earlier["input"]["sample_rate"] or 0, rate, rel_tol=_SAME_RATE)
    return earlier | {"input": earlier["input"] | {"sample_rate": rate}} if is_same else earlier


def _keeps_its_layout(store: ResultStore, placement: Placement, fresh: Placement) -> bool:
    """Along an axis that one unit used to span, that unit need not be whole chunks."""
    for placed in placement.passes:
        spans = zip(
            placed.work.batch, placed.layout.unit, placed.layout.cell, placement.grain(placed.work), strict=True
        )
        if any(size > unit and (unit % cell or cell % least) for size, unit, cell, least in spans):
            return False
    for array in placement.arrays:
        stored = store.files.read_json(f"{array.name}/zarr.json") or array.metadata
        if any(stored[key] != array.metadata[key] for key in ("chunk_grid", "codecs")):
            return False
    return placement.units_total <= max(_MANY_UNITS, _TOO_FINE * fresh.units_total)


@dataclass(frozen=True)
class Enlargement:
    earlier: dict[str, Any]  # The manifest.
    units: Renumbering

    def manifest(self, checked: CheckedWorkflow, taken: dict[str, Any]) -> dict[str, Any]:
        """Its units are left to the caller."""
        earlier, mark = self.earlier, self.earlier["attrs"][RESULT_MARK] | {"workflow": checked.resolved()}
        return earlier | {
            "id": earlier["id"] if self.units.keeps_numbers else uuid.uuid4().hex,
            "workflow": identity.of(checked),
            "input": taken,
            "attrs": earlier["attrs"] | {RESULT_MARK: mark},
        }

    def units_kept(self, store: ResultStore) -> set[int]:
        """Return the new numbers of the finished units that still hold."""
        numbers = (self.units.renumbered(unit) for unit, _ in store.ledger(self.earlier).done())
        return {number for number in numbers if number is not None}

    def carry_over(
        self, store: ResultStore, arrays: list[StoredArray], constants: list[Constant], manifest: dict[str, Any]
    ) -> dict[str, Any]:
        """The new manifest comes last. Until then the result is the earlier one, and the next run does this again."""
        ledger = store.ledger(self.earlier)
        if self.units.keeps_numbers:
            ledger.forget_all(lambda unit: self.units.renumbered(unit) is None)
        else:
            ledger.copy_to(store.ledger(manifest), self.units.renumbered)
        store.remove_scratch()
        manifest = store.enlarge(arrays, constants, manifest)
        store.remove_other_ledgers(manifest)
        return manifest
