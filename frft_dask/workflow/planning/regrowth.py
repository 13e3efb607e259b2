"""Which units of a result still hold, once its input has grown. Arithmetic on shapes."""

from dataclasses import dataclass, replace
from itertools import accumulate

from frft_dask.common.boxes import Grid, Shape, ceil_div
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.passes.views import Changes
from frft_dask.workflow.planning.placement import Layouts, Placement


@dataclass(frozen=True)
class Regrowth:
    """The units before and now have one shape. `settled` counts, along each axis, the items that are as they were."""

    before: Grid
    now: Grid
    settled: Shape

    def renumbered(self, unit: int) -> int | None:
        """An earlier unit's number now, unless it must be computed again."""
        if unit >= len(self.before):
            return None
        number = 0
        for part, size, step, settled in zip(
            self.before.box(unit), self.now.shape, self.now.step, self.settled, strict=True
        ):
            if part.stop > settled or part.stop != min(size, part.start + step):
                return None
            number = number * ceil_div(size, step) + part.start // step
        return number

    @property
    def keeps_numbers(self) -> bool:
        """As it does where only the slowest axis that has several units has grown."""
        before, now = self.before.counts, self.now.counts
        slowest = next((at for at, count in enumerate(before) if count > 1), len(before))
        return before[slowest + 1 :] == now[slowest + 1 :]


@dataclass(frozen=True)
class Renumbering:
    """For each pass that the result had: the number that its first unit had and has, and what has become of them."""

    passes: tuple[tuple[int, int, Regrowth], ...]

    @classmethod
    def of(cls, placement: Placement, earlier: Layouts, grown: Changes) -> "Renumbering":
        grids = {name: Grid(tuple(each["shape"]), tuple(each["unit"])) for name, each in earlier.items()}
        firsts = dict(zip(grids, accumulate(map(len, grids.values()), initial=0), strict=False))
        changes, found = {INPUT: grown}, []
        for placed in placement.passes:
            work = placed.work
            pairs = sorted((pair for name in work.arrays_read for pair in changes.get(name, {}).items()), reverse=True)
            settled = work.settled(dict(pairs))  # Of several for one dimension, the earliest counts.
            own = {axis.name: at for axis, at in zip(work.program.flow.batch, settled, strict=True) if at < axis.size}
            changes |= dict.fromkeys((array.name for array in placed.arrays), own)
            if work.name in grids:
                found.append(
                    (firsts[work.name], placed.numbers.start, Regrowth(grids[work.name], placed.grid, settled))
                )
        return cls(tuple(found))

    def renumbered(self, unit: int) -> int | None:
        for before, now, own in self.passes:
            if unit >= before and (number := own.renumbered(unit - before)) is not None:
                return now + number
        return None

    @property
    def keeps_numbers(self) -> bool:
        return all(before == now and own.keeps_numbers for before, now, own in self.passes)


def batches(flow: Flow, axes: Shape, before: Shape, unchanged: Shape) -> tuple[Shape, Shape] | None:
    """The batch of an input of the shape `before`, and the part of it that lies within the shape `unchanged`.

    None where the items themselves have another shape now.
    """
    if (framing := flow.framing) is None:
        if tuple(before[at] for at in axes) != flow.item_shape:
            return None
        earlier, settled = (tuple(n for at, n in enumerate(shape) if at not in axes) for shape in (before, unchanged))
        return earlier, settled
    (at,) = axes
    count = whole = replace(framing, samples=before[at]).count
    if before[at] != framing.samples:
        # The last frame was padded; or for merging, its window was flat toward the end.
        whole = min(count - framing.merged, max(0, (unchanged[at] - framing.length) // framing.hop + 1))
    return (*before[:at], count, *before[at + 1 :]), (*unchanged[:at], whole, *unchanged[at + 1 :])
