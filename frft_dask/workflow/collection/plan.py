"""How one member is cut into units, and the arrays that it gets."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from frft_dask.common.boxes import whole_of
from frft_dask.storage.collected.packs import Form
from frft_dask.storage.results.result_store import Constant
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow import labels
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.planning.placement import PlacedPass, Placement, Planner
from frft_dask.workflow.planning.units import UnitLayout
from frft_dask.workflow.program import Program
from frft_dask.workflow.schema import Destination

_LEAST_CUT_BYTES = 1 << 17
_PLAIN = Destination(path="packs")  # Packs have neither chunks nor shards to choose.


def parts_wanted(size: int) -> int:
    """For a member of so many bytes. The others have no say, since the kernels round by how many items come at once.

    By the root, a file of 1 MB keeps three cores busy, and one of 100 MB is not cut into crumbs.
    """
    return max(1, math.ceil(math.sqrt(size / _LEAST_CUT_BYTES)))


def _described(array: StoredArray) -> dict[str, Any]:
    return {key: getattr(array, key) for key in ("shape", "dims", "chunks", "attrs")} | {"dtype": str(array.dtype)}


@dataclass(frozen=True)
class MemberPlan:
    form: Form
    program: Program
    placement: Placement
    stored_coordinates: list[Constant]  # Those that the form does not hold itself.

    @classmethod
    def of(cls, bound: BoundInput, program: Program, budget: int, cut: UnitLayout | int) -> "MemberPlan":
        """`cut` is its layout, or what `parts_wanted` gives."""
        planner = Planner(bound, program, _PLAIN, fewest=cut if isinstance(cut, int) else 1)
        if isinstance(cut, UnitLayout):
            kept = {each.name: {"unit": cut.unit, "cell": cut.cell} for each in planner.passes()}
            placement = planner.as_before(budget, None, kept)
        else:
            placement = planner.afresh(budget)
        # Only one task makes a copy, and the arrays that it keeps are as good to read one way as another.
        may_stage = [len(placement.passes) > 1 and each.work.reads == INPUT for each in placement.passes]
        placement = placement.fitted(budget, may_stage)
        arrays, constants = labels.label(bound, program, list(placement.arrays))
        described, stored = {array.name: _described(array) for array in arrays}, []
        for each in constants:
            own = described[each.stored.name] = _described(each.stored)
            if isinstance(each.values, labels.EvenSteps):
                own["steps"] = (each.values.origin, each.values.step)
            elif each.stored.dtype.kind == "T":
                own["labels"] = np.asarray(each.values[whole_of(each.stored.shape) or ...], each.stored.dtype).tolist()
            else:
                stored.append(each)
        around, given = bound.surroundings, bound.resolved()
        read = {"dtype": str(bound.source.stored_dtype), "center_frequency": around.array.attrs.get("center_frequency")}
        sampling = {key: given[key] for key in ("sample_rate", "spacing", "frames")} | {"axes": bound.axes}
        form = {"input": sampling, "source": read, "arrays": described}
        return cls(form, program, placement, stored)

    @cached_property
    def only_pass(self) -> PlacedPass | None:
        """Its units are the member's parts. A member with several passes is one part."""
        passes = self.placement.passes
        return passes[0] if len(passes) == 1 and self.placement.cut_from is None else None

    @cached_property
    def parts(self) -> int:
        return len(self.only_pass.grid) if self.only_pass else 1

    @property
    def memory(self) -> int:
        return max((each.memory for each in self.placement.passes), default=0)

    @cached_property
    def dtypes(self) -> dict[str, str]:
        return {name: each["dtype"] for name, each in self.form["arrays"].items()}

    @cached_property
    def bulky(self) -> set[str]:
        return {output.name for output in self.program.outputs if output.bulky}
