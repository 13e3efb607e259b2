"""Turns a recipe into instructions for the kernels: which tile holds what, and in which order its slots lie."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array, DType
from frft_dask.kernels.interpreter import Instruction, Operation
from frft_dask.kernels.processor import lane_count
from frft_dask.kernels.schedule import Schedule, schedule
from frft_dask.transforms.fft.formula import Fft, Term
from frft_dask.transforms.fft.recipe import RecipeLine


class _Held(NamedTuple):
    tile: int
    slots: int
    schedule: int = 0
    scrambled: bool = False


class Assembly:
    def __init__(self, lines: list[RecipeLine], n: int, dtype: DType, lengthwise: bool) -> None:
        self.instructions: list[Instruction] = []
        self.factors: list[Array] = []
        self.workspace = lane_count(dtype)  # In slots. The first tile is the FFT's spare.
        self._widths = sorted({line.makes.width for line in lines if isinstance(line.makes, Fft)})
        self.schedules: list[Schedule] = [schedule(width, dtype, lengthwise) for width in self._widths]
        self._per_slot = lane_count(dtype) if lengthwise else 1
        self._entries = 0
        self._held: dict[Fft | None, _Held] = {}
        self._free: dict[int, list[int]] = defaultdict(list)

        # An input that is used once is multiplied as it is read, and needs no tile of its own.
        if len(lines[0].terms) > 1 or None not in lines[0].spent:
            self._held[None] = _Held(self._take(self._slots(n)), self._slots(n))
            self._multiply(Operation.READ, self._held[None].tile, np.ones(n, dtype))
        for line in lines:
            if isinstance(line.makes, Fft):
                self._transform(line.makes, line.spent)
            else:
                self._emit(line.makes, line.terms)
            for source in line.spent & self._held.keys():
                held = self._held.pop(source)
                self._free[held.slots].append(held.tile)

    def _slots(self, samples: int) -> int:
        return -(-samples // self._per_slot)

    def _take(self, slots: int) -> int:
        if self._free[slots]:
            return self._free[slots].pop()
        self.workspace += slots
        return self.workspace - slots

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
        source, factor = term
        return source is not None and self._held[source].scrambled and source.width == len(factor) == width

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
        total = _Held(self._take(slots := self._slots(len(factor))), slots)
        self._add_up(terms, total.tile)
        self._multiply(Operation.EMIT, number, np.ones_like(factor), total)
        self._free[slots].append(total.tile)

    def _transform(self, fft: Fft, spent: frozenset[Fft | None]) -> None:
        which, slots = self._widths.index(fft.width), self._slots(fft.width)
        # Scrambled slots stay where they are if the next FFT can take them so. Otherwise they are gathered.
        scrambled = all(self._fills_scrambled(term, fft.width) for term in fft.terms)
        first, *others = (source for source, _ in fft.terms)
        old = self._held.get(first)
        in_place = old and first in spent and first not in others and (old.slots, old.scrambled) == (slots, scrambled)
        tile = old.tile if old and in_place else self._take(slots)
        self._add_up(fft.terms, tile, which if scrambled else None)
        if in_place:
            del self._held[first]
        if (filled := self.instructions[-1].slots) < slots:
            self.instructions.append(Instruction(Operation.CLEAR, tile, slots=filled, schedule=which))
        operation = Operation.INVERSE_FFT if fft.inverse else Operation.FFT
        instruction = Instruction(operation, tile, schedule=which, scrambled=scrambled)
        last = self.instructions[-1]
        if in_place and last.operation == Operation.COPY and self._per_slot == 1:
            # The FFT multiplies on its way.
            instruction = instruction._replace(slots=slots, factor=self.instructions.pop().factor)
            self.factors[-1] = self.factors[-1].conj() if fft.inverse else self.factors[-1]
        self.instructions.append(instruction)
        self._held[fft] = _Held(tile, slots, which, not scrambled)
