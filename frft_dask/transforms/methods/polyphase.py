"""Method II on the given and the interpolated samples apart.

Only the output samples that survive decimation are computed. Their two convolutions need FFTs of twice the
length, but half of each input is zero and half of the output unused. So the even and the odd bins are
transformed apart, and no FFT is longer than the signal.
"""

import math
from dataclasses import dataclass

import numpy as np

from frft_dask.dtypes import Array, frozen
from frft_dask.transforms.convention import chirp, offsets, turns
from frft_dask.transforms.fft.chain import Chain, ChainBuilder, kernel_spectrum, smooth_length
from frft_dask.transforms.fft.layout import TileLayout, Tuning
from frft_dask.transforms.fft.tiling import rows_for
from frft_dask.transforms.fft.workspace import Scratch
from frft_dask.transforms.methods.doubling import chirp_kernel, midpoints, steep_part


@dataclass(frozen=True)
class Polyphase:
    """`edges` and `spectra` are indexed by the parity of the bins, then by that of the samples."""

    layout: TileLayout
    samples: tuple[Chain | None, Chain]
    edges: Array
    spectra: Array
    ends: Array  # What joins the odd bins to the even ones, and the last chirp.

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (*self.samples, self.edges, self.spectra, self.ends) if part is not None)

    def rows(self) -> int:
        return rows_for(self.layout, self.edges.dtype)

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        *sums, helper = (scratch(self.layout, dst.dtype, slot) for slot in (1, 2, 0))
        tiles: list[Array] = []
        for parity, chain in enumerate(self.samples):
            samples = src
            if chain and chain.layout.lines == 1:
                # The samples stay in the chain's tile, and its last factor is part of `edges`.
                samples = chain.run(src, scratch(chain.layout, dst.dtype, 3))[..., : src.shape[-1]]
            elif chain:
                chain.apply(src, samples := scratch.plain(src.shape[:-1], src.shape[-1], dst.dtype, 0), scratch)
            for bins in (0, 1):
                space = helper if parity else sums[bins]
                tile = space.load(samples, self.edges[bins, parity])
                space.fft()
                tile *= self.spectra[bins, parity]
                if parity:
                    tiles[bins] += tile
                    sums[bins].fft(inverse=True)
                else:
                    tiles.append(tile)
        tiles[1] *= self.ends[0]
        tiles[0] += tiles[1]
        sums[0].store(tiles[0], self.ends[1], dst)


def plan(n: int, order: float, tuning: Tuning) -> Polyphase:
    quarters, alpha = steep_part(order)
    width, dtype = smooth_length(n), tuning.dtype
    layout, twiddle = tuning.layout(width), turns(np.arange(n) / (2 * width))
    edge, odd_edge = (chirp(-math.tan(alpha / 2), offsets(n) + half, n) for half in (0, 0.5))
    chains = ChainBuilder(n).dft(quarters).build(tuning) if quarters else None, midpoints(n, quarters).build(tuning)
    chirps = [
        each * chain.factors[-1][:n] if chain and chain.layout.lines == 1 else each
        for each, chain in zip((edge, odd_edge), chains, strict=True)
    ]
    kernels = [kernel_spectrum(chirp_kernel(alpha, np.arange(1 - n, n) - half, n), 2 * width) for half in (0, 0.5)]
    edges = [[layout.arrange(each * shift, dtype) for each in chirps] for shift in (1, twiddle.conj())]
    spectra = [[layout.arrange(each[bins::2], dtype, transposed=True) for each in kernels] for bins in (0, 1)]
    ends = [layout.arrange(each, dtype) for each in (twiddle, edge)]
    return Polyphase(layout, chains, *(frozen(np.array(each), dtype) for each in (edges, spectra, ends)))
