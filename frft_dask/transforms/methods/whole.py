"""Compute the orders 0 and 2, which move samples and round nothing."""

from dataclasses import dataclass

from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import mirror


@dataclass(frozen=True)
class Permutation:
    """This plan copies signals, which is order 0, or mirrors them, which is order 2."""

    n: int
    mirrored: bool
    nbytes: int = 0

    @property
    def rows(self) -> int:
        return max(1, (1 << 16) // self.n)

    def apply(self, src: Array, dst: Array) -> None:
        if self.mirrored:
            mirror(src, dst)
        else:
            dst[...] = src
