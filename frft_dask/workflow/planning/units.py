"""Cut a batch into units that fit in memory. This is arithmetic on shapes, with no Dask or Zarr in it.

Three boxes nest, each a shape over the batch axes:

- a cell is what one chunk or shard of a bulky output holds;
- a slab is what a task holds in memory at once: whole cells;
- a unit is what one task does and one record vouches for: whole slabs.

Cells and units are fixed when a result is created. Slabs follow the memory of each run.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

from frft_dask.common.boxes import Shape, ceil_div, divide, grow
from frft_dask.common.errors import TooLargeError, size_text

# A unit is large beside a task's overhead, and small beside what a killed run should lose.
# Work is counted in samples through one FFT, a few nanoseconds each.
_UNIT_SAMPLES = 1 << 21
_UNIT_WORK = 1 << 30
_LEAST_UNIT_SAMPLES = 1 << 16
FEWEST_UNITS = 32
_MOST_SMALL_UNITS = 1024
# Staging gives each unit a piece of every block, so there larger units mean far fewer files.
_STAGED_UNIT_SAMPLES = 1 << 24
# A bulky output has about `_CELLS` cells, if their size then lies within these bounds.
_CELLS = 512
_LEAST_CELL_BYTES = 1 << 19
_MOST_CELL_BYTES = 1 << 24
_MOST_READINGS = 16  # So small a part of a chunk takes far less memory than Zarr needs to decode the whole.


@dataclass(frozen=True)
class LayoutProblem:
    """A problem holds all that the choice of units and cells needs to know of a pass."""

    batch: Shape
    chunk: Shape  # The items that one chunk of the input touches.
    grain: Shape  # Cells are multiples of this, because the user chose the output's chunks.
    samples: int  # The samples that are read for one item.
    cost: float  # The rough time, in FFTs of the data.
    stored: int  # The bytes of the bulkiest output for one item.
    memory: Callable[[Shape, Shape], int]  # The bytes that a task takes, from the shapes of its slab and its unit.
    is_read_across: bool = False  # Whether each unit of a later pass reads a piece of what each of these wrote.
    is_of_samples: bool = False  # Whether an item is a single sample.
    chunk_samples: int = 1  # The samples in one chunk of the input.


@dataclass(frozen=True)
class UnitLayout:
    """A layout gives the shapes of a pass's units and cells, in items along each batch axis."""

    unit: Shape
    cell: Shape


class NoRoomError(TooLargeError):
    """This error says that the smallest piece of work needs more memory than a thread may use."""

    def __init__(self, needed: int, budget: int, what: str = "The smallest unit of this workflow") -> None:
        super().__init__(needed, budget, what)
        self.needed = needed
        self.enough = ceil_div(needed, 1 << 20) << 20  # It is rounded up to whole MiB, as the message suggests it.

    def __str__(self) -> str:
        needed, budget, what = self.args
        return (
            f"{what} needs {size_text(needed)}, and a thread may use {size_text(budget)}. "
            f"--memory {self.enough >> 20}MiB would fit. Shorter signals (input.frames), smaller images (input.tiles), "
            "smaller chunks in the input or the output, or a method without an eigenbasis would need less."
        )


def _largest_box(make: Callable[[int], Shape], fits: Callable[[Shape], bool], most: int) -> Shape:
    """Bisect for the most items, up to `most`, whose box fits, and return that box. The box for one item must fit."""
    if fits(make(most)):
        return make(most)
    low, high = 1, most
    while high - low > 1:
        middle = (low + high) // 2
        if fits(make(middle)):
            low = middle
        else:
            high = middle
    return make(low)


def _fewest_items(problem: LayoutProblem) -> int:
    """Return the fewest items of a unit.

    Where Zarr's buffers leave room for only a few samples, a refusal is better than a great many units, each of which
    would decode the same chunk.
    """
    samples = problem.chunk_samples // _MOST_READINGS
    if problem.is_of_samples:
        share = prod(problem.batch) * problem.samples // _MOST_SMALL_UNITS
        samples = max(samples, min(max(share, _MOST_SMALL_UNITS), _LEAST_UNIT_SAMPLES))
    return samples // problem.samples


def lay_out(problem: LayoutProblem, budget: int) -> UnitLayout:
    """Cut the batch into about `FEWEST_UNITS` units, where those would be neither too small nor too large."""
    batch, samples = problem.batch, problem.samples
    grain = tuple(map(min, problem.grain, batch))
    items_in_time = max(1, int(_UNIT_WORK / (problem.cost * samples)))
    smallest = grow(grain, batch, min(items_in_time, _fewest_items(problem)))
    if not problem.is_of_samples and problem.memory(grain, grain) <= budget / 2:
        smallest = grain  # It is then the steps that keep units small, and not the buffers.
    least_memory = problem.memory(smallest, smallest)
    if least_memory > budget:
        raise NoRoomError(least_memory, budget)

    def fits(box: Shape) -> bool:
        return problem.memory(box, box) <= budget

    share = max(_LEAST_UNIT_SAMPLES, prod(batch) * samples // FEWEST_UNITS)
    usual = _STAGED_UNIT_SAMPLES if problem.is_read_across else _UNIT_SAMPLES
    target = max(1, min(items_in_time, min(usual, share) // samples))
    # This is the input's chunk, rounded up to whole grains. A unit is made of several, or else is a part of one.
    aligned = tuple(
        min(size, ceil_div(chunk, step) * step) for size, chunk, step in zip(batch, problem.chunk, grain, strict=True)
    )
    if fits(aligned) and prod(aligned) <= max(items_in_time, _STAGED_UNIT_SAMPLES // samples // 64):
        unit = _largest_box(lambda items: grow(aligned, batch, items), fits, target)
    else:
        most = max(1, min(items_in_time, _STAGED_UNIT_SAMPLES // samples))
        unit = _largest_box(lambda items: divide(aligned, aligned, grain, items), fits, most)
    if problem.is_read_across:
        return UnitLayout(unit, unit)
    cell_bytes = min(max(_LEAST_CELL_BYTES, prod(batch) * problem.stored // _CELLS), _MOST_CELL_BYTES)
    cell_items = max(1, cell_bytes // problem.stored) if problem.stored else 1
    return UnitLayout(unit, divide(unit, batch, grain, cell_items))


def fit_slab(problem: LayoutProblem, layout: UnitLayout, budget: int) -> Shape:
    """Return the largest slab of whole cells that fits in the budget. Raise a NoRoomError if one cell does not."""
    least_memory = problem.memory(layout.cell, layout.unit)
    if least_memory > budget:
        raise NoRoomError(least_memory, budget, "Resuming this result, whose chunks are fixed,")
    return _largest_box(
        lambda items: grow(layout.cell, layout.unit, items),
        lambda slab: problem.memory(slab, layout.unit) <= budget,
        prod(layout.unit),
    )
