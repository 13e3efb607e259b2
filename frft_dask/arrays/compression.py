"""Compress pulses with a matched filter, and whiten noise."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from frft_dask.arrays.arguments import AxisLike, Operand, apply_by_blocks, unwrap
from frft_dask.chirps import compression
from frft_dask.chirps.options import checked_bool, checked_positive
from frft_dask.common.dtypes import Array, DType, float_dtype


def _apply_keeping_labels(operand: Operand, call: Callable[..., Array], dtype: DType, workers: int | None) -> Any:
    data = apply_by_blocks(operand, call, dtype, workers)
    return data if operand.labelled is None else operand.labelled.copy(deep=False, data=data)


def compress(
    x: Any, replica: ArrayLike, axis: AxisLike = -1, *, whiten: bool = False, workers: int | None = None
) -> Any:
    """Compress pulses by the matched filter: a copy of `replica` that starts at sample k becomes a peak there.

    The result is ``y[k] = sum(x[k + j] * conj(replica[j])) / norm(replica)``, as long as `x`, without wrapping.

    Parameters
    ----------
    x, axis
        Signals along `axis`, as a NumPy array, a Dask array or a DataArray. NaN at either end is padding: it stays,
        and the rest is taken by itself.
    replica
        One signal, at the same sample rate.
    whiten
        Weight each frequency by the signal's own noise, as `whiten` estimates it. Noise then comes out with
        unit power, so a peak's height is its signal-to-noise ratio.
    workers
        Threads for a NumPy array; -1 means every core.

    Returns
    -------
    array
        With the shape of `x`, and real if both are.

    References
    ----------
    Turin, "An introduction to matched filters", IRE Trans. Information Theory 6, 1960.

    Examples
    --------
    >>> pulse = np.exp(1j * np.pi * np.arange(64) ** 2 / 64)
    >>> int(np.abs(fd.compress(np.pad(pulse, (100, 92)), pulse)).argmax())
    100
    """
    operand = unwrap(x, (axis,))
    pulse = compression.checked_replica(replica)
    call = partial(compression.compress, axis=operand.axes[0], replica=pulse, whiten=checked_bool("whiten", whiten))
    return _apply_keeping_labels(operand, call, compression.compressed_dtype(operand.data.dtype, pulse), workers)


def whiten(
    x: Any,
    axis: AxisLike = -1,
    *,
    sample_rate: float = 1.0,
    band: tuple[float, float] | None = None,
    workers: int | None = None,
) -> Any:
    """Flatten each signal's noise floor to unit power.

    The floor is what is there most of the time, so steady tones are flattened with it, and chirps and pulses are
    not. No phase changes.

    Parameters
    ----------
    x, axis, workers
        As for `compress`.
    sample_rate
        In Hz.
    band
        Keep only ``(low, high)``, in Hz. For a complex signal they may be negative.

    Returns
    -------
    array
        With the shape of `x`, and real if that is.

    Examples
    --------
    >>> round(float(fd.whiten(50 * np.random.default_rng(0).normal(size=1 << 14)).std()), 1)
    1.0
    """
    operand = unwrap(x, (axis,))
    n = operand.data.shape[operand.axes[0]]
    dtype = float_dtype(operand.data.dtype)
    band = compression.checked_kept_band(n, dtype.kind != "c", checked_positive("sample_rate", sample_rate), band)
    call = partial(compression.whiten, axis=operand.axes[0], sample_rate=float(sample_rate), band=band)
    return _apply_keeping_labels(operand, call, dtype, workers)
