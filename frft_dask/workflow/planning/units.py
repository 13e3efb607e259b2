"""Cuts a batch into units that fit in memory. Arithmetic on shapes, with no Dask or Zarr in it.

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

# A unit's size: large beside a task's overhead, and small beside what a killed run should lose.
# Work is counted in samples through one FFT, a few nanoseconds each.
_UNIT_SAMPLES = 1 << 21
_UNIT_WORK = 1 << 30
_LEAST_UNIT_SAMPLES = 1 << 16
FEWEST_UNITS, _MOST_SMALL_UNITS = 32, 1024
# Staging gives each unit a piece of every block, so there larger units mean far fewer files.
_STAGED_UNIT_SAMPLES = 1 << 24
_CELL_BYTES = (1 << 19, 1 << 24)
_CELLS = 512
_MOST_READINGS = 16  # So small a part of a chunk takes far less memory than Zarr needs to decode the whole.


@dataclass(frozen=True)
class Problem:
    batch: Shape
    chunk: Shape  # The items that one chunk of the input touches.
    grain: Shape  # Cells are multiples of this, because the user chose the output's chunks.
    samples: int  # In one item.
    cost: float  # In FFTs of the data.
    stored: int  # Bytes of the bulkiest output for one item.
    memory: Callable[[Shape, Shape], int]  # For a slab, within a unit.
    is_read_across: bool = False  # Whether each unit of a later pass reads a piece of what each of these wrote.
    is_of_samples: bool = False  # Whether an item is a single sample.
    chunk_samples: int = 1  # In one chunk of the input.


@dataclass(frozen=True)
class UnitLayout:
    unit: Shape
    cell: Shape


class NoRoomError(TooLargeError):
    def __init__(self, needed: int, budget: int, what: str = "The smallest unit of this workflow") -> None:
        super().__init__(needed, budget, what)
        self.needed, self.enough = needed, ceil_div(needed, 1 << 20) << 20

    def __str__(self) -> str:
        needed, budget, what = self.args
        return (
            f"{what} needs {size_text(needed)}, and a thread may use {size_text(budget)}. "
            f"--memory {self.enough >> 20}MiB would fit. Shorter signals (input.frames), smaller images (input.tiles), "
            "smaller chunks in the input or the output, or a method without an eigenbasis would need less."
        )


def _largest(make: Callable[[int], Shape], fits: Callable[[Shape], bool], most: int) -> Shape:
    """The box for the most items, up to `most`, that fits. The one for a single item must."""
    low, high = 1, most
    if fits(make(most)):
        return make(most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(make(middle)) else (low, middle)
    return make(low)


def _fewest_items(problem: Problem) -> int:
    """Return the fewest items of a unit.

    Where Zarr's buffers leave room for only a few samples, a refusal is better than a great many units, each of which
    would decode the same chunk.
    """
    samples = problem.chunk_samples // _MOST_READINGS
    if problem.is_of_samples:
        share = prod(problem.batch) * problem.samples // _MOST_SMALL_UNITS
        samples = max(samples, min(max(share, _MOST_SMALL_UNITS), _LEAST_UNIT_SAMPLES))
    return samples // problem.samples


def lay_out(problem: Problem, budget: int) -> UnitLayout:
    """Cut the batch into about `FEWEST_UNITS` units, where those would be neither too small nor too large."""
    batch, samples = problem.batch, problem.samples
    grain = tuple(map(min, problem.grain, batch))
    timely = max(1, int(_UNIT_WORK / (problem.cost * samples)))
    smallest = grow(grain, batch, min(timely, _fewest_items(problem)))
    if not problem.is_of_samples and problem.memory(grain, grain) <= budget / 2:
        smallest = grain  # It is then the steps that keep units small, and not the buffers.
    if (least := problem.memory(smallest, smallest)) > budget:
        raise NoRoomError(least, budget)

    def fits(box: Shape) -> bool:
        return problem.memory(box, box) <= budget

    share = max(_LEAST_UNIT_SAMPLES, prod(batch) * samples // FEWEST_UNITS)
    usual = _STAGED_UNIT_SAMPLES if problem.is_read_across else _UNIT_SAMPLES
    target = max(1, min(timely, min(usual, share) // samples))
    aligned = tuple(min(size, ceil_div(a, b) * b) for size, a, b in zip(batch, problem.chunk, grain, strict=True))
    if fits(aligned) and prod(aligned) <= max(timely, _STAGED_UNIT_SAMPLES // samples // 64):
        unit = _largest(lambda items: grow(aligned, batch, items), fits, target)
    else:
        most = max(1, min(timely, _STAGED_UNIT_SAMPLES // samples))
        unit = _largest(lambda items: divide(aligned, aligned, grain, items), fits, most)
    if problem.is_read_across:
        return UnitLayout(unit, unit)
    cell_bytes = min(max(_CELL_BYTES[0], prod(batch) * problem.stored // _CELLS), _CELL_BYTES[1])
    cell_items = max(1, cell_bytes // problem.stored) if problem.stored else 1
    return UnitLayout(unit, divide(unit, batch, grain, cell_items))


def fit_slab(problem: Problem, layout: UnitLayout, budget: int) -> Shape:
    if (least := problem.memory(layout.cell, layout.unit)) > budget:
        raise NoRoomError(least, budget, "The smallest part of this result's units")
    return _largest(
        lambda items: grow(layout.cell, layout.unit, items),
        lambda slab: problem.memory(slab, layout.unit) <= budget,
        prod(layout.unit),
    )
