"""Whole orders: the powers of the centred DFT."""

from dataclasses import dataclass

from frft_dask.dtypes import Array
from frft_dask.transforms.convention import mirror
from frft_dask.transforms.fft.chain import ChainBuilder
from frft_dask.transforms.fft.layout import Tuning
from frft_dask.transforms.fft.tiling import TransformPlan
from frft_dask.transforms.fft.workspace import Scratch


@dataclass(frozen=True)
class Permutation:
    """Orders 0 and 2, which move samples and round nothing."""

    n: int
    mirrored: bool
    nbytes: int = 0

    def rows(self) -> int:
        return max(1, (1 << 16) // self.n)

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        if self.mirrored:
            mirror(src, dst)
        else:
            dst[...] = src


def plan(n: int, order: int, tuning: Tuning) -> TransformPlan:
    if order % 2 == 0 or n == 1:
        return Permutation(n, order % 4 == 2)
    return ChainBuilder(n).dft(1 if order % 4 == 1 else -1).build(tuning)
