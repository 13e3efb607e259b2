"""Cuts a recording into overlapping frames, and adds them up into a recording again."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.common.dtypes import Array, real_dtype

# Periodic windows, as sums of cosines.
WINDOWS = {"boxcar": (1.0,), "hann": (0.5, -0.5), "hamming": (0.54, -0.46), "blackman": (0.42, -0.5, 0.08)}
# Where frames only touch, a window's zeros would otherwise lose a sample.
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class FrameCutter:
    samples: int
    length: int
    hop: int
    window: str
    merged: bool  # Whether any step adds the frames up again.

    @property
    def count(self) -> int:
        return min(max(0, -(-(self.samples - self.length) // self.hop)), (self.samples - 1) // self.hop) + 1

    @property
    def halo(self) -> int:
        """How many earlier frames reach into the samples at which a frame starts."""
        return -(-self.length // self.hop) - 1 if self.merged else 0

    def span(self, frames: slice) -> slice:
        """The samples that `frames` hold."""
        return slice(frames.start * self.hop, min((frames.stop - 1) * self.hop + self.length, self.samples))

    def owned(self, frames: slice) -> slice:
        """The samples of the merged recording that the task with `frames` writes."""
        return slice(frames.start * self.hop, self.samples if frames.stop == self.count else frames.stop * self.hop)

    def cut(self, samples: Array, frames: slice) -> Array:
        """A view, of shape (..., frames, length), of the samples in ``span(frames)``."""
        short = (frames.stop - frames.start - 1) * self.hop + self.length - samples.shape[-1]
        if short:
            samples = np.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(0, short)])
        return sliding_window_view(samples, self.length, axis=-1)[..., :: self.hop, :]

    def _shape(self) -> Array:
        angle = 2 * np.pi * np.arange(self.length) / self.length
        return np.sum([weight * np.cos(j * angle) for j, weight in enumerate(WINDOWS[self.window])], axis=0)

    def weights(self, frames: slice) -> Array:
        """The window of each frame. Frames that will be merged are flat toward the recording's two ends."""
        weights = np.tile(self._shape(), (frames.stop - frames.start, 1))
        if self.merged and frames.start == 0:
            weights[0, : self.length // 2] = 1
        if self.merged and frames.stop == self.count:
            weights[-1, self.length // 2 :] = 1
        return weights

    def least_cover(self) -> float:
        """The least, over the samples, of the squared windows that overlap there."""
        return float(np.bincount(np.arange(self.length) % self.hop, self._shape() ** 2).min())

    def _overlap_add(self, frames: Array) -> Array:
        count, parts = frames.shape[-2], -(-self.length // self.hop)
        total = np.zeros((*frames.shape[:-2], count + parts - 1, self.hop), frames.dtype)
        for j in range(parts):
            part = frames[..., j * self.hop : (j + 1) * self.hop]
            total[..., j : j + count, : part.shape[-1]] += part
        return total.reshape(*frames.shape[:-2], -1)

    def merge(self, data: Array, frames: slice, own: slice, tapered: bool) -> Array:
        """The samples ``owned(own)`` from `data`, which holds `frames`: `own` and the halo before it."""
        weights = self.weights(frames).astype(real_dtype(data.dtype))
        weights = weights if tapered else np.maximum(weights, _LEAST_WEIGHT)
        owned, first = self.owned(own), frames.start * self.hop
        part = slice(owned.start - first, owned.stop - first)
        return self._overlap_add(data * weights)[..., part] / self._overlap_add(weights ** (1 + tapered))[part]
