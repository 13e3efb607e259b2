"""Turns a recipe into instructions for the kernels: which tile holds what, and in which order its slots lie."""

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


class _Held(NamedTuple):
    tile: int
    room: int  # In slots.
    schedule: int = 0
    scrambled: bool = False


def _is_heir(line: RecipeLine) -> bool:
    """Whether an FFT may take over the tile of its first source."""
    first, *others = (source for source, _ in line.terms)
    return isinstance(line.makes, Fft) and first in line.spent and first not in others


def _widest_heirs(lines: list[RecipeLine], n: int) -> dict[Fft | None, int]:
    """The samples for which each value needs room, if it is to be padded with zeros where it lies.

    In a sweep none is: most values are shared, and would hold that room until the last order.
    """
    widths: dict[Fft | None, int] = {None: n} | {each: each.width for each, _, _ in lines if isinstance(each, Fft)}
    is_a_sweep = sum(isinstance(line.makes, int) for line in lines) > 1
    for line in () if is_a_sweep else reversed(lines):
        if isinstance(line.makes, Fft) and _is_heir(line):
            widths[line.terms[0].source] = max(widths[line.terms[0].source], widths[line.makes])
    return widths


def _is_best_read_scrambled(lines: list[RecipeLine], n: int) -> bool:
    """A spectrum that is padded for a wider FFT must be in its natural order, so its own FFT should start scrambled."""
    readers = [line for line in lines if any(source is None for source, _ in line.terms)]
    if not all(isinstance(line.makes, Fft) and line.makes.width == n and len(line.terms) == 1 for line in readers):
        return False
    spectra = {line.makes for line in readers}
    wider = (line for line in lines if isinstance(line.makes, Fft) and line.makes.width > n)
    return any(source in spectra for line in wider for source, _ in line.terms)


class Assembly:
    def __init__(self, lines: list[RecipeLine], n: int, dtype: DType, lengthwise: bool) -> None:
        self.instructions: list[Instruction] = []
        self.factors: list[Array] = []
        self.workspace = 0  # In slots.
        self._widths = sorted({line.makes.width for line in lines if isinstance(line.makes, Fft)})
        self.schedules: list[Schedule] = [schedule(width, dtype, lengthwise) for width in self._widths]
        self._lengthwise, self._per_slot = lengthwise, lane_count(dtype) if lengthwise else 1
        self._entries, self._room_for = 0, _widest_heirs(lines, n)
        self._held: dict[Fft | None, _Held] = {}
        self._free: dict[int, list[int]] = defaultdict(list)

        # An input that is used once is multiplied as it is read, unless its FFT has to pad it, and does so on the way.
        scrambled = not lengthwise and _is_best_read_scrambled(lines, n)
        is_padded = not lengthwise and self._room_for[None] > n
        if scrambled or is_padded or len(lines[0].terms) > 1 or None not in lines[0].spent:
            self._held[None] = held = self._take(self._room_for[None])._replace(scrambled=scrambled)
            self._multiply(Operation.READ, held.tile, np.ones(n, dtype), held)
        for line in lines:
            if isinstance(line.makes, Fft):
                self._transform(line.makes, _is_heir(line))
            else:
                self._emit(line.makes, line.terms)
            for source in line.spent & self._held.keys():
                self._release(self._held.pop(source))

    def _slots(self, samples: int) -> int:
        return -(-samples // self._per_slot)

    def _take(self, samples: int) -> _Held:
        if self._free[slots := self._slots(samples)]:
            return _Held(self._free[slots].pop(), slots)
        self.workspace += slots
        return _Held(self.workspace - slots, slots)

    def _release(self, held: _Held) -> None:
        self._free[held.room].append(held.tile)

    def _multiply(self, operation: Operation, target: int, factor: Array, source: _Held | None = None) -> None:
        slots, (tile, _, which, scrambled) = self._slots(len(factor)), source or _Held(0, 0)
        self.instructions.append(Instruction(operation, target, tile, slots, self._entries, which, scrambled))
        short = slots * self._per_slot - len(factor)
        self.factors.append(np.pad(factor, (0, short)) if short else factor)
        self._entries += len(self.factors[-1])

    def _scrambled(self, factor: Array, which: int) -> Array:
        moved = np.empty_like(factor).reshape(-1, self._per_slot)
        moved[self.schedules[which].places] = factor.reshape(moved.shape)
        return moved.ravel()

    def _fills_scrambled(self, term: Term, width: int) -> bool:
        held = self._held.get(term.source)
        return held is not None and held.scrambled and self._widths[held.schedule] == len(term.factor) == width

    def _add_up(self, terms: Sequence[Term], tile: int, scrambled_as: int | None = None) -> None:
        for j, (source, factor) in enumerate(terms):
            held = self._held.get(source)
            if held and scrambled_as is not None:
                held, factor = held._replace(scrambled=False), self._scrambled(factor, scrambled_as)
            self._multiply(Operation.ADD if j else Operation.COPY if held else Operation.READ, tile, factor, held)

    def _emit(self, number: int, terms: Sequence[Term]) -> None:
        source, factor = terms[0]
        if len(terms) == 1:
            self._multiply(Operation.EMIT, number, factor, self._held[source])
            return
        total = self._take(len(factor))
        self._add_up(terms, total.tile)
        self._multiply(Operation.EMIT, number, np.ones_like(factor), total)
        self._release(total)

    def _transform(self, fft: Fft, is_heir: bool) -> None:
        which, slots = self._widths.index(fft.width), self._slots(fft.width)
        # Scrambled slots stay where they are if the next FFT can take them so. Otherwise they are gathered.
        scrambled = all(self._fills_scrambled(term, fft.width) for term in fft.terms)
        old = self._held.get(first := fft.terms[0].source)
        in_place = is_heir and old is not None and old.scrambled == scrambled and old.room >= slots
        own = old if old and in_place else self._take(self._room_for[fft])
        self._add_up(fft.terms, own.tile, which if scrambled else None)
        if in_place:
            del self._held[first]
        self._held[fft] = own._replace(schedule=which, scrambled=not scrambled)
        operation = Operation.INVERSE_FFT if fft.inverse else Operation.FFT
        instruction = Instruction(operation, own.tile, schedule=which, scrambled=scrambled)
        filled, plan = self.instructions[-1].slots, self.schedules[which]
        can_multiply = scrambled or (not self._lengthwise and len(plan.passes) > 1)
        if in_place and len(fft.terms) == 1 and can_multiply:
            # The FFT multiplies, and pads with zeros, on its way.
            instruction = instruction._replace(slots=filled, factor=self.instructions.pop().factor)
            factor = self.factors[-1].conj() if fft.inverse else self.factors[-1]
            self.factors[-1] = factor.reshape(slots, -1)[plan.squares].ravel() if self._lengthwise else factor
        elif filled < slots:
            self.instructions.append(Instruction(Operation.CLEAR, own.tile, slots=filled, schedule=which))
        self.instructions.append(instruction)

    def stages(self) -> list[Stage]:
        """An FFT leaves its scrambled slots a block at a time, and the next takes them so. Those two share a stage,
        with the products between them. Lengthwise, the FFT across the lanes stands in the way.
        """
        found, is_open, has_only_ffts = list[Stage](), False, False
        for j, each in enumerate(self.instructions):
            plan, is_fft = self.schedules[each.schedule], each.operation in _FFTS
            slots = len(plan.places) if is_fft else each.slots
            is_slot_by_slot = each.operation in (Operation.COPY, Operation.ADD) and not each.scrambled
            by_blocks = is_fft or (is_slot_by_slot and slots == len(plan.places))
            # From the natural order, an FFT needs all its slots at once. Other such FFTs cannot be their source.
            can_join = by_blocks and (not is_fft or each.scrambled or has_only_ffts)
            if is_open and can_join and found[-1].slots == slots:
                found[-1], has_only_ffts = found[-1]._replace(stop=j + 1), has_only_ffts and is_fft
            else:
                found.append(Stage(j, j + 1, slots, plan.block if by_blocks else slots))
                has_only_ffts = is_fft
            is_open = by_blocks and not each.scrambled and not self._lengthwise
        return found
