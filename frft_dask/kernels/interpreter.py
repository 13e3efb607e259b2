"""Take each group of signals through a list of instructions, in the one compiled entry point of the transforms.

A transform is such a list, so a new length, order or method needs nothing compiled.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels.fft import fft
from frft_dask.kernels.lanes import Lanes, inlined, update_peak, zeros
from frft_dask.kernels.memory import Tile, count_lanes, load, pointer_to, store, tile_at, write_run
from frft_dask.kernels.schedule import Schedule
from frft_dask.kernels.transfer import Factor, Strided, read, times, write


class Operation(IntEnum):
    """An operation is what one instruction does."""

    READ = 0  # target = the signals * factor
    COPY = 1  # target = source * factor
    ADD = 2  # target += source * factor
    CLEAR = 3  # target = 0, from `slots` up to the schedule's length
    FFT = 4  # target = FFT(target * factor); with no `slots`, there is no factor
    INVERSE_FFT = 5
    EMIT = 6  # result number `target` = source * factor


class Instruction(NamedTuple):
    """An instruction is one operation on tiles, which are named by the slot of the workspace at which they start."""

    operation: int
    target: int
    source: int = 0
    slots: int = 0
    factor: int = 0  # Where it starts in the table of factors.
    schedule: int = 0
    scrambled: int = 0  # Whether the source, or what READ fills, lies as that schedule's `places` tell.


class Stage(NamedTuple):
    """A stage is a run of instructions that take one block of slots in turn, so each finds it in the nearest cache."""

    first: int
    stop: int
    slots: int
    block: int


INSTRUCTION, STAGE = (np.dtype([(name, np.intp) for name in kind._fields]) for kind in (Instruction, Stage))


class Batch(NamedTuple):
    """A batch locates signals in an array at `address`. `starts` has a row for each group: see `Strided`."""

    address: int
    starts: Array
    step: int
    result_step: int  # From one result to the next, in bytes.


@inlined
def _combine(source: Tile, places: Array, factor: Factor, slots: range, add: bool, target: Tile) -> None:
    """Copy or add those `slots` of `source`, times `factor`, to `target`."""
    for k in slots:
        value = times(load(source, places[k]), factor, k, count_lanes(source))
        store(target, k, load(target, k) + value if add else value)


@inlined
def _peak(source: Tile, places: Array, factor: Factor, slots: int, tie: float) -> Lanes:
    """Return each lane's highest power of `source` times `factor`, and its slot, as `update_peak` packs them."""
    best = zeros(source)
    for k in range(slots):
        best = update_peak(best, times(load(source, places[k]), factor, k, count_lanes(source)), k, tie)
    return best


def execute(
    instructions: Any,
    stages: Any,
    factors: Array,
    schedules: tuple[Schedule, Schedule],
    natural: Array,
    lengthwise: bool,
    last_lanes: int,
    workspace: Array,
    inputs: Batch,
    results: Batch,
    tie: float,
) -> None:
    """Run the instructions on each group of `inputs`, and write to `results`.

    `natural` counts from 0, and `workspace` holds the tiles. With a `tie` other than 0, each result is only its peaks:
    the one slot that `update_peak` gives.
    """
    numbers = pointer_to(inputs.address, tile_at(workspace, 0))
    for group in range(len(inputs.starts)):
        for stage in stages:
            for block in range(0, stage.slots, stage.block):
                for instruction in instructions[stage.first : stage.stop]:
                    operation, slots = instruction.operation, instruction.slots
                    schedule = schedules[instruction.schedule]
                    source, target = tile_at(workspace, instruction.source), tile_at(workspace, instruction.target)
                    factor = Factor(factors, instruction.factor, lengthwise)
                    places = schedule.places if instruction.scrambled else natural
                    if operation == Operation.READ:
                        signals = Strided(numbers, inputs.starts[group], inputs.step, slots, last_lanes)
                        read(signals, factor, places, target)
                    elif operation == Operation.COPY or operation == Operation.ADD:
                        block_slots = range(block, block + stage.block)
                        _combine(source, places, factor, block_slots, operation == Operation.ADD, target)
                    elif operation == Operation.CLEAR:
                        for k in range(slots, len(schedule.places)):
                            store(target, k, zeros(target))
                    elif operation == Operation.FFT or operation == Operation.INVERSE_FFT:
                        entries = slots * count_lanes(target) if lengthwise else slots
                        fft_factor = factors[instruction.factor : instruction.factor + entries]
                        is_inverse = operation == Operation.INVERSE_FFT
                        fft(target, schedule, block, is_inverse, instruction.scrambled != 0, fft_factor)
                    else:
                        result = pointer_to(results.address + instruction.target * results.result_step, source)
                        if tie:
                            write_run(result, results.starts[group, 0], _peak(source, places, factor, slots, tie))
                        else:
                            signals = Strided(result, results.starts[group], results.step, slots, last_lanes)
                            write(source, places, factor, signals)
