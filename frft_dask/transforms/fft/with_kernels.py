"""Run formulas on the compiled kernels. Importing this loads Numba."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from frft_dask.common.boxes import Shape
from frft_dask.common.dtypes import Array, DType, frozen
from frft_dask.kernels import interpreter
from frft_dask.kernels.compiling import compiled
from frft_dask.kernels.interpreter import INSTRUCTION, STAGE, Batch
from frft_dask.kernels.lanes import OPTIONS
from frft_dask.kernels.processor import aligned_workspace, lane_count
from frft_dask.transforms.fft.assembly import Assembly
from frft_dask.transforms.fft.footprint import LENGTHWISE_COST, LONGEST_ABREAST, PIECE_SAMPLES, piece_rows
from frft_dask.transforms.fft.formula import Formula, Lengths
from frft_dask.transforms.fft.recipe import recipe
from frft_dask.transforms.ties import highest, tie

# Each call takes fresh memory for its tiles, which the system must clear. So a piece is several times as large.
_USES_OF_A_WORKSPACE = 4


def lengths_for(n: int, count: int, dtype: DType) -> Lengths:
    """Return the lengths of FFT for `count` signals of length `n`.

    They lie abreast, unless they are too long, or so few that most lanes would idle.
    """
    lanes = lane_count(dtype)
    abreast, lengthwise = Lengths(), Lengths(multiple=lanes**2)
    abreast_cost = max(count, lanes) * abreast.width(n)
    if n <= LONGEST_ABREAST and abreast_cost <= LENGTHWISE_COST * count * lengthwise.width(n):
        return abreast
    return lengthwise


@lru_cache(maxsize=96)  # A scan of an image takes about seventy shapes in turn.
def _places(shape: Shape, strides: Shape, dtype: DType, lengthwise: bool) -> tuple[Array, int]:
    """Return where each lane of each group starts, and the step from slot to slot."""
    lanes = lane_count(dtype)
    *batch_steps, step = (stride // dtype.itemsize for stride in strides)
    starts = np.zeros(1, np.intp)
    for size, batch_step in zip(shape[:-1], batch_steps, strict=True):
        starts = np.add.outer(starts, np.arange(size) * batch_step).ravel()
    if lengthwise:
        return frozen(np.add.outer(starts, np.arange(lanes) * step), np.intp), step * lanes
    # Lanes that are left over repeat the last signal, and write the same values to the same places.
    starts = np.append(starts, starts[-1:].repeat(-len(starts) % lanes))
    return frozen(starts.reshape(-1, lanes), np.intp), step


class KernelPlan:
    """A kernel plan computes one or more formulas of the same input on the compiled kernels."""

    def __init__(self, results: Sequence[Formula]) -> None:
        n, self._dtype = results[0].n, results[0].dtype
        self._lanes = lane_count(self._dtype)
        self._lengthwise = results[0].lengths.multiple > 1
        self._count = len(results)
        assembly = Assembly(recipe(results), n, self._dtype, self._lengthwise)
        factors = np.concatenate(assembly.factors)
        # A formula has at most two widths: its length, and that of a convolution.
        schedules = (assembly.schedules[0], assembly.schedules[-1])
        assert len(assembly.schedules) <= 2
        natural = frozen(np.arange(len(schedules[1].places)), np.intp)
        last_lanes = (n - 1) % self._lanes + 1 if self._lengthwise else self._lanes
        instructions = np.array(assembly.instructions, INSTRUCTION)
        stages = np.array(assembly.stages(), STAGE)
        self._program = (instructions, stages, factors, schedules, natural, self._lengthwise, last_lanes)
        self._workspace_slots = assembly.workspace
        schedule_bytes = sum(schedule.nbytes for schedule in assembly.schedules)
        self.nbytes = instructions.nbytes + factors.nbytes + natural.nbytes + schedule_bytes
        self.rows = piece_rows(n, max(PIECE_SAMPLES, _USES_OF_A_WORKSPACE * self._workspace_slots * self._lanes))

    def apply(self, src: Array, dst: Array) -> None:
        """Compute the only formula along the last axis of `src` into `dst`, which may be the same array."""
        self.apply_all(src, dst[None])

    def apply_all(self, src: Array, dst: Array) -> None:
        """Compute formula j along the last axis of `src` into ``dst[j]``."""
        if not self._readable(src):
            # NumPy converts a piece into its result's place, which spares compiling a reader for each type.
            dst[0] = src
            src = dst[0]
        self._execute(src, self._batch(dst[0], dst.strides[0]), 0.0)

    def peaks(self, src: Array) -> tuple[Array, Array, Array]:
        """Return for each result and signal the largest magnitude and its first place, and a mask of unsure signals.

        The results are never stored. Squares are compared, which is unsure for signals with NaN, or so loud or so faint
        that a square overflows or loses digits.
        """
        if not self._readable(src):
            src = src.astype(self._dtype)
        lanes = self._lanes
        signals = src.size // src.shape[-1]
        groups = signals if self._lengthwise else -(-signals // lanes)
        packed_peaks = np.empty((self._count, groups, lanes), self._dtype)
        starts = frozen(np.arange(groups * lanes).reshape(groups, lanes), np.intp)
        self._execute(src, Batch(packed_peaks.ctypes.data, starts, 0, packed_peaks.strides[0]), tie(self._dtype) ** 2)
        peak, place = np.sqrt(packed_peaks.real), packed_peaks.imag.astype(np.int64)
        if self._lengthwise:
            peak, place = highest(peak, place * lanes + np.arange(lanes))
        shape = (self._count, *src.shape[:-1])
        peak, place = (values.reshape(self._count, -1)[:, :signals].reshape(shape) for values in (peak, place))
        limits = np.finfo(self._dtype)
        places_are_exact = src.shape[-1] / lanes < 1 / limits.eps  # A slot's number is carried as a float too.
        sure = (peak > np.sqrt(limits.tiny / limits.eps)) & (peak < np.inf) & places_are_exact
        unsure = np.array(~sure.all(axis=0))
        unsure[unsure] = src[unsure].any(axis=-1)  # Silence has its peak of 0 at the first sample.
        return peak, place, unsure

    def _readable(self, src: Array) -> bool:
        """Tell whether the kernels can read `src` where it lies."""
        whole_steps = all(stride % self._dtype.itemsize == 0 for stride in src.strides)
        return src.dtype == self._dtype and src.flags.aligned and whole_steps

    def _batch(self, signals: Array, result_step: int = 0) -> Batch:
        places = _places(signals.shape, signals.strides, self._dtype, self._lengthwise)
        return Batch(signals.ctypes.data, *places, result_step)

    def _execute(self, src: Array, results: Batch, power_tie: float) -> None:
        workspace = aligned_workspace(self._workspace_slots, self._dtype)
        arguments: tuple[Any, ...] = (*self._program, workspace, self._batch(src), results, power_tie)
        compiled(interpreter.execute, self._dtype.name, lambda: arguments, OPTIONS)(*arguments)
