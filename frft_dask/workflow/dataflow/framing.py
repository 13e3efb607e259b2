"""Cut a recording into overlapping frames, and add them up into a recording again."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.common.boxes import ceil_div
from frft_dask.common.dtypes import Array, real_dtype

# Each window is periodic, and is a sum of cosines with these weights.
WINDOWS = {"boxcar": (1.0,), "hann": (0.5, -0.5), "hamming": (0.54, -0.46), "blackman": (0.42, -0.5, 0.08)}
# Where frames only touch, a window's zeros would otherwise lose a sample.
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class FrameCutter:
    """A frame cutter divides a recording of `samples` into frames of `length`, which start `hop` apart."""

    samples: int
    length: int
    hop: int
    window: str
    merged: bool  # Whether any step adds the frames up again.

    @property
    def count(self) -> int:
        """Return the number of frames: enough to reach the recording's end, but none that starts beyond it."""
        hops_to_reach_the_end = max(0, ceil_div(self.samples - self.length, self.hop))
        hops_within = (self.samples - 1) // self.hop
        return min(hops_to_reach_the_end, hops_within) + 1

    @property
    def halo(self) -> int:
        """Return how many earlier frames overlap a frame's first samples, or 0 if the frames are never merged."""
        return ceil_div(self.length, self.hop) - 1 if self.merged else 0

    def span(self, frames: slice) -> slice:
        """Return the range of samples that `frames` hold."""
        return slice(frames.start * self.hop, min((frames.stop - 1) * self.hop + self.length, self.samples))

    def owned(self, frames: slice) -> slice:
        """Return the samples of the merged recording that the task with `frames` writes."""
        return slice(frames.start * self.hop, self.samples if frames.stop == self.count else frames.stop * self.hop)

    def cut(self, samples: Array, frames: slice) -> Array:
        """Return the samples of `span(frames)` as a view of shape (..., frames, length), padded with zeros."""
        padding = (frames.stop - frames.start - 1) * self.hop + self.length - samples.shape[-1]
        if padding:
            samples = np.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(0, padding)])
        return sliding_window_view(samples, self.length, axis=-1)[..., :: self.hop, :]

    def _window_values(self) -> Array:
        angle = 2 * np.pi * np.arange(self.length) / self.length
        return np.sum([weight * np.cos(j * angle) for j, weight in enumerate(WINDOWS[self.window])], axis=0)

    def weights(self, frames: slice) -> Array:
        """Return the window of each frame. Frames that will be merged are flat toward the recording's two ends."""
        weights = np.tile(self._window_values(), (frames.stop - frames.start, 1))
        if self.merged and frames.start == 0:
            weights[0, : self.length // 2] = 1
        if self.merged and frames.stop == self.count:
            weights[-1, self.length // 2 :] = 1
        return weights

    def least_cover(self) -> float:
        """Return the smallest sum, at any sample, of the squared windows that overlap there."""
        return float(np.bincount(np.arange(self.length) % self.hop, self._window_values() ** 2).min())

    def _overlap_add(self, frames: Array) -> Array:
        count = frames.shape[-2]
        parts = ceil_div(self.length, self.hop)
        total = np.zeros((*frames.shape[:-2], count + parts - 1, self.hop), frames.dtype)
        for j in range(parts):
            part = frames[..., j * self.hop : (j + 1) * self.hop]
            total[..., j : j + count, : part.shape[-1]] += part
        return total.reshape(*frames.shape[:-2], -1)

    def merge(self, data: Array, frames: slice, own: slice, tapered: bool) -> Array:
        """Overlap and add the frames in `data`, and return the samples `owned(own)` of the recording.

        `data` holds `frames`, which are the frames `own` and the halo before them. `tapered` tells whether it has been
        multiplied by the window already.
        """
        weights = self.weights(frames).astype(real_dtype(data.dtype))
        if not tapered:
            weights = np.maximum(weights, _LEAST_WEIGHT)
        times_windowed = 2 if tapered else 1
        owned = self.owned(own)
        first_sample = frames.start * self.hop
        part = slice(owned.start - first_sample, owned.stop - first_sample)
        return self._overlap_add(data * weights)[..., part] / self._overlap_add(weights**times_windowed)[part]
