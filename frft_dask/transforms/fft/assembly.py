"""Turn a recipe into instructions for the kernels.

This decides which tile holds what, and in which order its slots lie.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array, DType
from frft_dask.kernels.interpreter import Instruction, Operation, Stage
from frft_dask.kernels.processor import lane_count
from frft_dask.kernels.schedule import Schedule, schedule
from frft_dask.transforms.fft.formula import Fft, Term
from frft_dask.transforms.fft.recipe import RecipeLine

_FFTS = (Operation.FFT, Operation.INVERSE_FFT)


class _Placement(NamedTuple):
    """A placement says in which tile a value lies, and whether it is scrambled as that schedule's `places` tell."""

    tile: int
    room: int  # In slots.
    schedule: int = 0
    scrambled: bool = False


def _may_reuse_tile(line: RecipeLine) -> bool:
    """Tell whether an FFT may take over the tile of its first source."""
    first, *others = (source for source, _ in line.terms)
    return isinstance(line.output, Fft) and first in line.last_used and first not in others


def _room_needed(lines: list[RecipeLine], n: int) -> dict[Fft | None, int]:
    """Return the samples for which each value needs room, if it is to be padded with zeros where it lies.

    In a sweep none is: most values are shared, and would hold that room until the last order.
    """
    widths: dict[Fft | None, int] = {None: n} | {fft: fft.width for fft, _, _ in lines if isinstance(fft, Fft)}
    is_a_sweep = sum(isinstance(line.output, int) for line in lines) > 1
    if is_a_sweep:
        return widths
    for line in reversed(lines):
        if isinstance(line.output, Fft) and _may_reuse_tile(line):
            source = line.terms[0].source
            widths[source] = max(widths[source], widths[line.output])
    return widths


def _is_best_read_scrambled(lines: list[RecipeLine], n: int) -> bool:
    """Tell whether the input should be read into a scrambled tile.

    A spectrum that is padded for a wider FFT must be in its natural order, so its own FFT should start scrambled.
    """
    readers = [line for line in lines if any(source is None for source, _ in line.terms)]
    if not all(isinstance(line.output, Fft) and line.output.width == n and len(line.terms) == 1 for line in readers):
        return False
    spectra = {line.output for line in readers}
    wider = (line for line in lines if isinstance(line.output, Fft) and line.output.width > n)
    return any(source in spectra for line in wider for source, _ in line.terms)


class Assembly:
    """An assembly holds the instructions, factors, schedules and workspace size with which the kernels run a recipe."""

    def __init__(self, lines: list[RecipeLine], n: int, dtype: DType, lengthwise: bool) -> None:
        self.instructions: list[Instruction] = []
        self.factors: list[Array] = []
        self.workspace = 0  # In slots.
        self._widths = sorted({line.output.width for line in lines if isinstance(line.output, Fft)})
        self.schedules: list[Schedule] = [schedule(width, dtype, lengthwise) for width in self._widths]
        self._lengthwise = lengthwise
        self._per_slot = lane_count(dtype) if lengthwise else 1
        self._entries = 0  # The length of all factors so far.
        self._room_for = _room_needed(lines, n)
        self._placements: dict[Fft | None, _Placement] = {}
        self._free: dict[int, list[int]] = defaultdict(list)

        # An input that is used once is multiplied as it is read, unless its FFT has to pad it, and does so on the way.
        scrambled = not lengthwise and _is_best_read_scrambled(lines, n)
        is_padded = not lengthwise and self._room_for[None] > n
        if scrambled or is_padded or len(lines[0].terms) > 1 or None not in lines[0].last_used:
            self._placements[None] = placement = self._take(self._room_for[None])._replace(scrambled=scrambled)
            self._multiply(Operation.READ, placement.tile, np.ones(n, dtype), placement)
        for line in lines:
            if isinstance(line.output, Fft):
                self._transform(line.output, _may_reuse_tile(line))
            else:
                self._emit(line.output, line.terms)
            for source in line.last_used & self._placements.keys():
                self._release(self._placements.pop(source))

    def _slots(self, samples: int) -> int:
        return -(-samples // self._per_slot)

    def _take(self, samples: int) -> _Placement:
        """Return a tile with room for so many samples: a free one, or else a new one at the end of the workspace."""
        slots = self._slots(samples)
        if self._free[slots]:
            return _Placement(self._free[slots].pop(), slots)
        self.workspace += slots
        return _Placement(self.workspace - slots, slots)

    def _release(self, placement: _Placement) -> None:
        self._free[placement.room].append(placement.tile)

    def _multiply(self, operation: Operation, target: int, factor: Array, source: _Placement | None = None) -> None:
        """Append an instruction that multiplies by `factor`, and append that factor, padded to whole slots."""
        slots = self._slots(len(factor))
        source = source or _Placement(0, 0)
        self.instructions.append(
            Instruction(operation, target, source.tile, slots, self._entries, source.schedule, source.scrambled)
        )
        padding = slots * self._per_slot - len(factor)
        self.factors.append(np.pad(factor, (0, padding)) if padding else factor)
        self._entries += len(self.factors[-1])

    def _scrambled(self, factor: Array, schedule_index: int) -> Array:
        """Return `factor` with its slots in the scrambled order of that schedule."""
        moved = np.empty_like(factor).reshape(-1, self._per_slot)
        moved[self.schedules[schedule_index].places] = factor.reshape(moved.shape)
        return moved.ravel()

    def _fills_scrambled(self, term: Term, width: int) -> bool:
        """Tell whether a term is a whole scrambled spectrum of that `width`."""
        placement = self._placements.get(term.source)
        return (
            placement is not None
            and placement.scrambled
            and self._widths[placement.schedule] == len(term.factor) == width
        )

    def _add_up(self, terms: Sequence[Term], tile: int, scrambled_as: int | None = None) -> None:
        """Append the instructions that sum `terms` into `tile`.

        With the schedule `scrambled_as`, slots stay scrambled.
        """
        for j, (source, factor) in enumerate(terms):
            placement = self._placements.get(source)
            if placement and scrambled_as is not None:
                placement, factor = placement._replace(scrambled=False), self._scrambled(factor, scrambled_as)
            if j > 0:
                operation = Operation.ADD
            elif placement:
                operation = Operation.COPY
            else:
                operation = Operation.READ
            self._multiply(operation, tile, factor, placement)

    def _emit(self, number: int, terms: Sequence[Term]) -> None:
        """Append the instructions that write the sum of `terms` as the result of that `number`."""
        source, factor = terms[0]
        if len(terms) == 1:
            self._multiply(Operation.EMIT, number, factor, self._placements[source])
            return
        total = self._take(len(factor))
        self._add_up(terms, total.tile)
        self._multiply(Operation.EMIT, number, np.ones_like(factor), total)
        self._release(total)

    def _transform(self, fft: Fft, may_reuse_tile: bool) -> None:
        """Append the instructions that compute `fft`, in place where that is possible."""
        schedule_index = self._widths.index(fft.width)
        slots = self._slots(fft.width)
        # Scrambled slots stay where they are if the next FFT can take them so. Otherwise they are gathered.
        scrambled = all(self._fills_scrambled(term, fft.width) for term in fft.terms)
        first = fft.terms[0].source
        source = self._placements.get(first)
        in_place = may_reuse_tile and source is not None and source.scrambled == scrambled and source.room >= slots
        target = source if source and in_place else self._take(self._room_for[fft])
        self._add_up(fft.terms, target.tile, schedule_index if scrambled else None)
        if in_place:
            del self._placements[first]
        self._placements[fft] = target._replace(schedule=schedule_index, scrambled=not scrambled)
        operation = Operation.INVERSE_FFT if fft.inverse else Operation.FFT
        instruction = Instruction(operation, target.tile, schedule=schedule_index, scrambled=scrambled)
        filled = self.instructions[-1].slots
        plan = self.schedules[schedule_index]
        can_multiply = scrambled or (not self._lengthwise and len(plan.passes) > 1)
        if in_place and len(fft.terms) == 1 and can_multiply:
            # The FFT multiplies, and pads with zeros, on its way.
            instruction = instruction._replace(slots=filled, factor=self.instructions.pop().factor)
            factor = self.factors[-1].conj() if fft.inverse else self.factors[-1]
            self.factors[-1] = factor.reshape(slots, -1)[plan.squares].ravel() if self._lengthwise else factor
        elif filled < slots:
            self.instructions.append(Instruction(Operation.CLEAR, target.tile, slots=filled, schedule=schedule_index))
        self.instructions.append(instruction)

    def stages(self) -> list[Stage]:
        """Group the instructions into stages, each of which works on one block of slots at a time.

        An FFT leaves its scrambled slots a block at a time, and the next takes them so. Those two share a stage, with
        the products between them. Lengthwise, the FFT across the lanes stands in the way.
        """
        stages: list[Stage] = []
        is_open = has_only_ffts = False  # Both describe the last stage, which is open if more may join it.
        for j, instruction in enumerate(self.instructions):
            plan = self.schedules[instruction.schedule]
            is_fft = instruction.operation in _FFTS
            slots = len(plan.places) if is_fft else instruction.slots
            is_slot_by_slot = instruction.operation in (Operation.COPY, Operation.ADD) and not instruction.scrambled
            by_blocks = is_fft or (is_slot_by_slot and slots == len(plan.places))
            # From the natural order, an FFT needs all its slots at once. Other such FFTs cannot be their source.
            can_join = by_blocks and (not is_fft or instruction.scrambled or has_only_ffts)
            if is_open and can_join and stages[-1].slots == slots:
                stages[-1] = stages[-1]._replace(stop=j + 1)
                has_only_ffts = has_only_ffts and is_fft
            else:
                stages.append(Stage(j, j + 1, slots, plan.block if by_blocks else slots))
                has_only_ffts = is_fft
            is_open = by_blocks and not instruction.scrambled and not self._lengthwise
        return stages
