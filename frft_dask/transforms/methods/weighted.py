"""The sum of four DFT powers that turns the eigenvalue ``(-i)^k``, k = 0..3, into ``exp(-i k alpha)``."""

from dataclasses import dataclass

import numpy as np

from frft_dask.dtypes import Array, frozen
from frft_dask.transforms.convention import mirror, turns
from frft_dask.transforms.fft.layout import Tuning
from frft_dask.transforms.fft.tiling import TransformPlan
from frft_dask.transforms.fft.workspace import Scratch
from frft_dask.transforms.methods import whole


@dataclass(frozen=True)
class Weighted:
    dft: TransformPlan
    weights: Array

    @property
    def nbytes(self) -> int:
        return self.dft.nbytes + self.weights.nbytes

    def rows(self) -> int:
        return self.dft.rows()

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        signal = src.astype(self.weights.dtype)
        spectrum = np.empty_like(signal)
        self.dft.apply(signal, spectrum, scratch)
        mirror(self.weights[2] * signal + self.weights[3] * spectrum, dst)
        dst += self.weights[0] * signal + self.weights[1] * spectrum


def plan(n: int, order: float, tuning: Tuning) -> Weighted:
    powers = np.arange(4)
    weights = turns(np.outer(powers - order, powers) / 4).mean(axis=1)
    return Weighted(whole.plan(n, 1, tuning), frozen(weights, tuning.dtype))
