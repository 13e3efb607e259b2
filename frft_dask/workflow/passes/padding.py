"""Keep padding out of a reduction: that of a last frame, and that of the smaller files in a stack."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frft_dask.common.boxes import Box, Shape
from frft_dask.common.dtypes import Array, DType, float_dtype
from frft_dask.storage.sources.source import Reader
from frft_dask.workflow.dataflow.block import Fetch
from frft_dask.workflow.dataflow.flow import Flow, is_untransformed
from frft_dask.workflow.dataflow.tiling import arrange_dims
from frft_dask.workflow.passes.views import View
from frft_dask.workflow.steps.reduce import FILE


@dataclass(frozen=True, eq=False)
class WithoutPadding(View):
    """This view is the array below with NaN in place of its padding, since every statistic skips NaN."""

    counted: dict[str, Array]  # By dimension, how many of the first entries count: one number, or one for each file.

    @property
    def dtype(self) -> DType:
        """Return the type of the view's values, which can hold NaN."""
        return float_dtype(self.flow.dtype)

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        values = read(region).astype(self.dtype, copy=False)
        spans = dict(zip(self.flow.dims, region, strict=True))
        for dim, counts in self.counted.items():
            limits = arrange_dims(counts[spans[FILE]], [FILE], self.flow.dims) if counts.ndim else counts
            if spans[dim].stop > limits.min():
                indices = arrange_dims(np.r_[spans[dim]], [dim], self.flow.dims)
                values = np.where(indices < limits, values, np.nan)
        return values

    def memory(self, length: Shape) -> int:
        return math.prod(length) * (2 * self.dtype.itemsize + 1)


def _counted_frames(subject: Flow, along: Sequence[str]) -> dict[str, Array]:
    """Count the frames that hold no padding. A recording that is shorter than a frame keeps its only one."""
    assert subject.framing
    framing = subject.framing
    frame = subject.dims[subject.frame_axis]
    lengths = subject.input_axes.file_sizes.get(subject.recording, np.array(framing.samples))
    counts = np.asarray(np.maximum((lengths - framing.length) // framing.hop + 1, 1))
    if frame in along:
        return {frame: counts}
    if FILE in along and lengths.ndim:  # Only the longest files reach the last frame, so they keep it, padded as it is.
        return {frame: np.where(lengths == lengths.max(), framing.count, counts)}
    return {}


def _counted_samples(subject: Flow, along: Sequence[str]) -> dict[str, Array]:
    """Count each file's own samples. A transform mixes the padding into all of them, so then all count."""
    origins = dict(zip(subject.item_dims, subject.origin, strict=False))
    is_in_place = is_untransformed(subject.turned) and all(map(math.isfinite, origins.values()))
    if {FILE, *subject.item_dims}.isdisjoint(along) or not is_in_place or subject.resampled or subject.tiles:
        return {}
    return {dim: sizes + int(origins[dim]) for dim, sizes in subject.input_axes.file_sizes.items() if dim in origins}


def without_padding(data: Flow, subject: Flow, along: Sequence[str]) -> WithoutPadding | None:
    """Return the view for a reduction of `subject`, whose samples `data` describes; or None if nothing is padded."""
    counted = _counted_frames(subject, along) if subject.framing else _counted_samples(subject, along)
    sizes = subject.input_axes.file_sizes
    batch = [axis.name for axis in subject.batch]
    counted |= {dim: sizes[dim] for dim in along if dim in sizes and dim in batch}
    counted = {dim: counts for dim, counts in counted.items() if counts.min() < data.shape[data.dims.index(dim)]}
    return WithoutPadding(data, counted) if counted else None
