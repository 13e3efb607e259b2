"""Method II of Ozaktas, Arikan, Kutay and Bozdagi (1996), in its plain form."""

from frft_dask.transforms.fft.layout import Tuning
from frft_dask.transforms.methods.doubling import Doubled, chirp_kernel, half_lags, steep_part


def plan(n: int, order: float, tuning: Tuning) -> Doubled:
    quarters, alpha = steep_part(order)
    return Doubled.build(n, quarters, alpha, chirp_kernel(alpha, half_lags(n), n), tuning)
