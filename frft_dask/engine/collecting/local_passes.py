"""Takes a member through all its passes in one task. What later ones read stays on the worker."""

import math
import os
import tempfile
from collections.abc import Mapping
from functools import partial

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.engine.work.evaluation import Evaluator, ItemCounts, Receiver, Supply
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.collection.plan import MemberPlan
from frft_dask.workflow.passes.one_pass import is_scratch

# A larger array goes into a temporary file. So small a one fits in what the planner leaves to the allocator.
_LARGEST_IN_MEMORY = 1 << 20


def _room_for(array: StoredArray) -> Array:
    if math.prod(array.shape) * array.dtype.itemsize <= _LARGEST_IN_MEMORY:
        return np.empty(array.shape, array.dtype)
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # A full disk is then an error here, and no signal at some later write.
            os.posix_fallocate(file.fileno(), 0, math.prod(array.shape) * array.dtype.itemsize)
        return np.memmap(file, array.dtype, "w+", shape=array.shape)


def _copy_of(values: Array, region: Box) -> Array:
    return np.array(values[region])


def evaluate_all(
    plan: MemberPlan, sources: Mapping[str, Source], cache: str | None, receive: Receiver, supply: Supply
) -> ItemCounts:
    """As `Evaluator.evaluate`."""
    passes, kept, counts = plan.placement.passes, dict[str, Array](), ItemCounts()

    def keep(*parts: tuple[str, Box, Array]) -> None:
        for name, region, values in (part for part in parts if part[0] in kept):
            kept[name][region] = values
        receive(*(part for part in parts if not is_scratch(part[0])))

    for at, placed in enumerate(passes):
        later = {name for each in passes[at + 1 :] for name in each.work.arrays_read}
        readers = {name: partial(_copy_of, values) for name, values in kept.items()}
        kept = {name: values for name, values in kept.items() if name in later}
        kept |= {array.name: _room_for(array) for array in placed.arrays if array.name in later}
        evaluator = Evaluator.of(placed, sources, plan.program.fft_work, cache)
        for unit in range(len(placed.grid)):
            stopping.check()
            counts = counts.plus(evaluator.evaluate(unit, keep, supply, readers))
    return counts
