"""Resume a result whose input has grown, along a batch dimension or along time under frames."""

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
from frft_dask.workflow.planning.regrowth import Renumbering, earlier_and_settled_batch
from frft_dask.workflow.planning.units import NoRoomError
from frft_dask.workflow.program import CheckedWorkflow

# A rate that is taken from the two ends of a coordinate moves by its rounding as that gets longer.
_SAME_RATE = 1e-6
# Units that were laid out for a small input are given up once there are this many, and so many times too many.
_MANY_UNITS, _TOO_FINE = 1024, 8


@dataclass(frozen=True)
class GrownInput:
    """A grown input is larger than when the result was last run, and has not changed in any other way."""

    earlier: dict[str, Any]  # The manifest.
    changes: dict[str, int]  # By batch dimension, the first item that is new or has changed.

    @classmethod
    def detect(cls, old: dict[str, Any], checked: CheckedWorkflow, new_input: dict[str, Any]) -> "GrownInput | None":
        """Return how the input has grown since the manifest `old`, or None if it has not, or has changed otherwise.

        `new_input` is the input's present fingerprint.
        """
        bound, source = checked.bound, checked.bound.source
        old_shape = old["input"]["shape"]
        if old_shape == new_input["shape"]:
            return None
        unchanged = fingerprint.unchanged_shape(old["input"], new_input, source)
        if not unchanged:
            return None
        # A selection may count its end from the array's, so its start alone says where the unchanged part ends.
        corner = np.array(new_input.get("corner", [0] * len(old_shape)))
        settled = np.subtract(unchanged, corner).clip(0).tolist()
        if isinstance(source, SelectedSource):
            dropped_axes_are_settled = all(
                size or isinstance(pick, slice) for size, pick in zip(settled, source.selection.picks, strict=True)
            )
            settled = [size if dropped_axes_are_settled else 0 for size in source.selection.kept(settled)]
        batch_shapes = earlier_and_settled_batch(bound.flow, bound.axes, source.part_of(old_shape), tuple(settled))
        if batch_shapes is None:
            return None
        old_batch, settled_batch = batch_shapes
        work, batch_axes = checked.program.fft_work, bound.flow.batch
        # A small input takes another FFT backend, which rounds differently from that of a fresh run.
        earlier_work = work * math.prod(old_batch) // math.prod(axis.size for axis in batch_axes)
        rounds_alike = backend.name_for(earlier_work) == backend.name_for(work)
        firsts = {axis: count if rounds_alike else 0 for axis, count in zip(batch_axes, settled_batch, strict=True)}
        return cls(old, {axis.name: first for axis, first in firsts.items() if first < axis.size})

    def enlarged(self, planner: Planner, budget: int, store: ResultStore) -> "tuple[Placement, Enlargement] | None":
        """Return the earlier placement at the new size, and the enlargement that takes the result there.

        Return None where the input has outgrown its units.
        """
        earlier = self.earlier[PASSES]
        kept = {name: {"unit": layout["unit"], "cell": layout["cell"]} for name, layout in earlier.items()}
        placement = planner.place_as_before(budget, self.earlier["cut_from"], kept)
        if not _keeps_its_layout(store, placement, planner.place_from_scratch(budget)):
            return None
        try:  # A median's units take more memory as its axis gets longer.
            placement.fitted(budget, [1.0] * len(placement.passes))
        except NoRoomError:
            if len(placement.passes) == 1 and not placement.main.work.views:
                raise
            return None
        return placement, Enlargement(self.earlier, Renumbering.for_growth(placement, earlier, self.changes))


def with_current_rate(earlier: dict[str, Any], checked: CheckedWorkflow) -> dict[str, Any]:
    """Return the earlier workflow with the grown input's sample rate, if those differ only by rounding."""
    rate = identity.identity_of(checked)["input"]["sample_rate"]
    if rate and math.isclose(earlier["input"]["sample_rate"] or 0, rate, rel_tol=_SAME_RATE):
        return earlier | {"input": earlier["input"] | {"sample_rate": rate}}
    return earlier


def _keeps_its_layout(store: ResultStore, placement: Placement, fresh: Placement) -> bool:
    """Tell whether the result's units and chunks still serve at the new size.

    They may not: along an axis that one unit used to span, that unit need not be whole chunks.
    """
    for placed in placement.passes:
        spans = zip(
            placed.work.batch, placed.layout.unit, placed.layout.cell, placement.grain(placed.work), strict=True
        )
        if any(size > unit and (unit % cell or cell % grain) for size, unit, cell, grain in spans):
            return False
    for array in placement.arrays:
        stored = store.files.read_json(f"{array.name}/zarr.json") or array.metadata
        if any(stored[key] != array.metadata[key] for key in ("chunk_grid", "codecs")):
            return False
    return placement.units_total <= max(_MANY_UNITS, _TOO_FINE * fresh.units_total)


@dataclass(frozen=True)
class Enlargement:
    """An enlargement takes a stored result to the size of its grown input, and keeps the units that still hold."""

    earlier: dict[str, Any]  # The manifest.
    units: Renumbering

    def manifest(self, checked: CheckedWorkflow, new_input: dict[str, Any]) -> dict[str, Any]:
        """Return the manifest for the input with the fingerprint `new_input`.

        The caller adds the layout of its units.
        """
        earlier = self.earlier
        mark = earlier["attrs"][RESULT_MARK] | {"workflow": checked.resolved()}
        return earlier | {
            "id": earlier["id"] if self.units.keeps_numbers else uuid.uuid4().hex,
            "workflow": identity.identity_of(checked),
            "input": new_input,
            "attrs": earlier["attrs"] | {RESULT_MARK: mark},
        }

    def units_kept(self, store: ResultStore) -> set[int]:
        """Return the new numbers of the finished units that still hold."""
        numbers = (self.units.renumbered(unit) for unit, _ in store.ledger(self.earlier).done())
        return {number for number in numbers if number is not None}

    def carry_over(
        self, store: ResultStore, arrays: list[StoredArray], constants: list[Constant], manifest: dict[str, Any]
    ) -> dict[str, Any]:
        """Keep the records that still hold, enlarge the arrays, and return the stored manifest.

        The new manifest is written last. Until then the result is the earlier one, and the next run does this again.
        """
        ledger = store.ledger(self.earlier)
        if self.units.keeps_numbers:
            ledger.forget_all(lambda unit: self.units.renumbered(unit) is None)
        else:
            ledger.copy_to(store.ledger(manifest), self.units.renumbered)
        store.remove_scratch()
        manifest = store.enlarge(arrays, constants, manifest)
        store.remove_other_ledgers(manifest)
        return manifest
