"""The page's pictures."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.signal
from matplotlib.figure import Figure

from frft_dask.dtypes import Array

_MARK = "#ff4f3a"
_INK = "#24599e"
_RANGE_DB = 50
# Users' names and units are never read as TeX.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def _figure(columns: int = 1, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure((9, height), dpi=110, layout="constrained")
    return figure, figure.subplots(1, columns)


def encoded(figure: Figure) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", metadata={"Software": None})
    return base64.b64encode(stream.getvalue()).decode()


def _decibels(size: Array) -> Array:
    return 20 * np.log10(np.maximum(np.nan_to_num(size, posinf=0), 1e-30))


def _labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def order_plane(plane: tuple[Array, Array] | None, n: int, sweep: Any, orders: Array, positions: Array) -> Figure:
    figure, axes = _figure(height=4.6)
    if plane:
        levels = _decibels(plane[1])
        columns = (np.arange(levels.shape[1]) + 0.5) * n / levels.shape[1] - 0.5
        low = max(levels.max() - _RANGE_DB, np.quantile(levels, 0.2))
        mesh = axes.pcolormesh(plane[0], columns, levels.T, shading="nearest", cmap="viridis", vmin=low)
        figure.colorbar(mesh, label="magnitude (dB)")
        axes.set(xlim=(0, 2), ylim=(0, n))
    elif sweep:
        axes.plot(sweep[0], np.where(sweep[2] < 0, np.nan, sweep[2]), ".", color=_INK, label="largest sample")
    if len(orders):
        axes.plot(orders, positions, "o", mfc="none", mec=_MARK, mew=1.8, ms=15, label="chirp found")
    if len(orders) or not plane:
        axes.legend(loc="upper right")
    axes.set(xlabel="order", ylabel="position (sample)")
    return figure


def peak_heights(orders: Array, peaks: Array, marked: Array) -> Figure:
    figure, axes = _figure(height=3)
    ranking = np.argsort(orders, kind="stable")
    axes.plot(orders[ranking], peaks[ranking], "-" if len(set(orders)) == len(orders) > 1 else ".", color=_INK)
    for j, order in enumerate(marked):
        axes.axvline(order, color=_MARK, linestyle=":", label=None if j else "chirp found")
    if len(marked):
        axes.legend()
    axes.set(xlabel="order", ylabel="largest magnitude", ylim=(0, None))
    return figure


def _bins(values: Array) -> Array:
    low, high = values.min(), values.max()
    margin = max(0.02 * (high - low), 1e-6 * abs(high), 1e-30)
    return np.linspace(low - margin, high + margin, 51)


def spread(rates: Array, snr: Array, unit: str, names: Sequence[str]) -> Figure:
    figure, (left, right) = _figure(2, 3)
    for column, name, colour in zip(rates.reshape(len(snr), -1).T, names or [""], (_INK, _MARK), strict=False):
        left.hist(column, _bins(rates), color=colour, alpha=0.8 if names else 1, label=name and f"along {name}")
    if names:
        left.legend()
    right.hist(snr, _bins(snr), color=_INK)
    left.set(xlabel=_labelled("rate", unit), ylabel="chirps")
    left.ticklabel_format(axis="x", scilimits=(-2, 4), useOffset=False)
    right.set(xlabel="SNR in the focusing domain (dB)")
    return figure


def _spectrogram(signal: Array) -> tuple[Array, tuple[float, float, float, float]]:
    length = int(np.clip(2 * np.sqrt(len(signal)), 1, 1024))
    length = min(length, len(signal))
    hop = max(1, length // 8, len(signal) // 600)
    frames = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(signal), length)[::hop]
    frames = frames * scipy.signal.get_window("hann", length)
    real = signal.dtype.kind != "c"
    spectra = np.fft.rfft(frames, 2 * length) if real else np.fft.fftshift(np.fft.fft(frames, 2 * length), axes=1)
    return _decibels(np.abs(spectra.T)), (length / 2, len(signal) - length / 2 + 1, 0 if real else -0.5, 0.5)


def before_and_after(items: Sequence[Array], titles: Sequence[str], same_scale: bool, centres: Array) -> Figure:
    """`centres` are marked in the first image."""
    figure, panels = _figure(len(items), 4)
    limits: Any = None
    for axes, item, title in zip(np.atleast_1d(panels), items, titles, strict=True):
        limits = limits if same_scale else None
        if item.ndim == 1:
            levels, extent = _spectrogram(item)
            limits = limits or (levels.max() - _RANGE_DB, levels.max())
            axes.imshow(levels, origin="lower", aspect="auto", extent=extent, cmap="viridis", clim=limits)
            axes.set(xlabel="sample", ylabel="frequency (cycles per sample)")
        else:
            step = -(-max(item.shape) // 2048)
            shown = np.nan_to_num((np.abs(item) if item.dtype.kind == "c" else item)[::step, ::step].astype(float))
            limits = limits or tuple(np.quantile(shown, [0.002, 0.998]))
            axes.imshow(shown, cmap="gray", clim=limits, extent=(0, item.shape[1], item.shape[0], 0))
            if item is items[0] and len(centres):
                axes.plot(*(centres[:, ::-1] + 0.5).T, "+", color=_MARK, ms=10, label="centre found")
                axes.legend(loc="upper right")
        axes.set_title(title)
    return figure
