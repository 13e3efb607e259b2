"""Work out from shapes alone which units of a result still hold, once its input has grown."""

from dataclasses import dataclass, replace
from itertools import accumulate

from frft_dask.common.boxes import Grid, Shape, ceil_div
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.passes.views import Changes
from frft_dask.workflow.planning.placement import Layouts, Placement


@dataclass(frozen=True)
class Regrowth:
    """This maps the units of one pass from the grid `before` to the grid `now`, whose units have the same shape.

    `settled` counts, along each axis, the items that are as they were.
    """

    before: Grid
    now: Grid
    settled: Shape

    def renumbered(self, unit: int) -> int | None:
        """Return the new number of an earlier unit, or None if it must be computed again."""
        if unit >= len(self.before):
            return None
        number = 0
        box = self.before.box(unit)
        for part, size, step, settled in zip(box, self.now.shape, self.now.step, self.settled, strict=True):
            if part.stop > settled or part.stop != min(size, part.start + step):
                return None
            number = number * ceil_div(size, step) + part.start // step
        return number

    @property
    def keeps_numbers(self) -> bool:
        """Tell whether the earlier units keep their numbers.

        They do if no axis has gained units but the slowest one that had several, or a slower one.
        """
        before, now = self.before.counts, self.now.counts
        slowest = next((axis for axis, count in enumerate(before) if count > 1), len(before))
        return before[slowest + 1 :] == now[slowest + 1 :]


@dataclass(frozen=True)
class Renumbering:
    """A renumbering maps the units of a result, in all its passes, to those of the grown result.

    For each pass that the result had, `passes` holds the old and the new number of its first unit, and its regrowth.
    """

    passes: tuple[tuple[int, int, Regrowth], ...]

    @classmethod
    def for_growth(cls, placement: Placement, earlier: Layouts, grown: Changes) -> "Renumbering":
        """Follow the changes of the `grown` input through the passes, whose layouts were `earlier`."""
        grids = {name: Grid(tuple(layout["shape"]), tuple(layout["unit"])) for name, layout in earlier.items()}
        first_units = dict(zip(grids, accumulate(map(len, grids.values()), initial=0), strict=False))
        changes_by_array = {INPUT: grown}
        passes = []
        for placed in placement.passes:
            work = placed.work
            earliest: Changes = {}
            for name in work.arrays_read:
                for dim, first in changes_by_array.get(name, {}).items():
                    earliest[dim] = min(first, earliest.get(dim, first))
            settled = work.settled(earliest)
            by_axis = zip(work.program.flow.batch, settled, strict=True)
            changes = {axis.name: count for axis, count in by_axis if count < axis.size}
            for array in placed.arrays:
                changes_by_array[array.name] = changes
            if work.name in grids:
                regrowth = Regrowth(grids[work.name], placed.grid, settled)
                passes.append((first_units[work.name], placed.numbers.start, regrowth))
        return cls(tuple(passes))

    def renumbered(self, unit: int) -> int | None:
        """Return the new number of an earlier unit, or None if it must be computed again."""
        for old_first, new_first, regrowth in self.passes:
            if unit >= old_first:
                number = regrowth.renumbered(unit - old_first)
                if number is not None:
                    return new_first + number
        return None

    @property
    def keeps_numbers(self) -> bool:
        """Tell whether every earlier unit keeps its number."""
        return all(old_first == new_first and regrowth.keeps_numbers for old_first, new_first, regrowth in self.passes)


def earlier_and_settled_batch(flow: Flow, axes: Shape, before: Shape, unchanged: Shape) -> tuple[Shape, Shape] | None:
    """Return the batch that an input of the shape `before` had, and the part of it within the shape `unchanged`.

    `axes` are those of a signal or an image. Return None if the items themselves have another shape now.
    """
    if (framing := flow.framing) is None:
        if tuple(before[axis] for axis in axes) != flow.item_shape:
            return None
        earlier = tuple(size for axis, size in enumerate(before) if axis not in axes)
        settled = tuple(size for axis, size in enumerate(unchanged) if axis not in axes)
        return earlier, settled
    (axis,) = axes
    earlier_frames = replace(framing, samples=before[axis]).count
    settled_frames = earlier_frames
    if before[axis] != framing.samples:
        # A frame that was padded must be computed again. So must the last, if it was merged with a flat window.
        unpadded = max(0, (unchanged[axis] - framing.length) // framing.hop + 1)
        settled_frames = min(earlier_frames - 1 if framing.merged else earlier_frames, unpadded)
    earlier = (*before[:axis], earlier_frames, *before[axis + 1 :])
    settled = (*unchanged[:axis], settled_frames, *unchanged[axis + 1 :])
    return earlier, settled
