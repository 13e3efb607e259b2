"""Goes on with a result whose input has grown, along a batch dimension or along time under frames."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from frft_dask.common.boxes import Grid, Shape
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.results.result_store import STAGE, ResultStore
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.selection import SelectedSource
from frft_dask.storage.zarr_writing import StoredArray, metadata_from
from frft_dask.transforms.fft import backend
from frft_dask.workflow import identity, labels
from frft_dask.workflow.planning.regrowth import Regrowth, batches
from frft_dask.workflow.program import CheckedWorkflow

# A rate that is taken from the two ends of a coordinate moves by its rounding as that gets longer.
_SAME_RATE = 1e-6
# Units that were laid out for a small input are given up once there are this many, and so many times too many.
_MANY_UNITS, _TOO_FINE = 1024, 8


@dataclass(frozen=True)
class GrownInput:
    earlier: dict[str, Any]  # The manifest.
    units: Regrowth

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
        unit, now = tuple(old["unit"]), tuple(axis.size for axis in bound.flow.batch)
        works = (checked.program.fft_work * math.prod(found[0]) // math.prod(now), checked.program.fft_work)
        # A small input takes another FFT, which rounds otherwise than that of a fresh run.
        rounds_alike = len(set(map(backend.name_for, works))) == 1
        return cls(old, Regrowth(Grid(found[0], unit), Grid(now, unit), found[1] if rounds_alike else (0,) * len(now)))

    def workflow(self, checked: CheckedWorkflow) -> dict[str, Any]:
        """The earlier one, to compare with."""
        earlier, rate = self.earlier["workflow"], identity.of(checked)["input"]["sample_rate"]
        is_same = rate and math.isclose(earlier["input"]["sample_rate"] or 0, rate, rel_tol=_SAME_RATE)
        return earlier | {"input": earlier["input"] | {"sample_rate": rate}} if is_same else earlier

    def keeps_its_layout(self, store: ResultStore, arrays: tuple[StoredArray, ...], grain: Shape, fresh: Grid) -> bool:
        """Along an axis that one unit used to span, that unit need not be whole chunks."""
        now, cell = self.units.now, self.earlier["cell"]
        spans = zip(now.shape, now.step, cell, grain, strict=True)
        if any(size > unit and (unit % own or own % least) for size, unit, own, least in spans):
            return False
        for array in arrays:
            stored = metadata_from(store.files.read(f"{array.name}/zarr.json") or array.description())
            if (stored.chunks, stored.shards) != (array.chunks, array.shards):
                return False
        return len(now) <= max(_MANY_UNITS, _TOO_FINE * len(fresh))

    def manifest(self, checked: CheckedWorkflow, taken: dict[str, Any]) -> dict[str, Any]:
        earlier, mark = self.earlier, self.earlier["attrs"][RESULT_MARK] | {"workflow": checked.resolved()}
        return earlier | {
            "id": earlier["id"] if self.units.keeps_numbers else uuid.uuid4().hex,
            "workflow": identity.of(checked),
            "input": taken,
            "units_total": len(self.units.now),
            "attrs": earlier["attrs"] | {RESULT_MARK: mark},
        }

    def carry_over(
        self, store: ResultStore, checked: CheckedWorkflow, arrays: tuple[StoredArray, ...], manifest: dict[str, Any]
    ) -> dict[str, Any]:
        """The new manifest comes last. Until then the result is the earlier one, and the next run does this again."""
        ledger = store.ledger(self.earlier)
        if self.units.keeps_numbers:
            ledger.forget_all(lambda unit: self.units.renumbered(unit) is None)
        else:
            ledger.copy_to(store.ledger(manifest), self.units.renumbered)
        store.files.remove(STAGE)
        manifest = store.enlarge(*labels.label(checked.bound, checked.program, list(arrays)), manifest)
        store.remove_other_ledgers(manifest)
        return manifest
