"""The page's pictures."""

import base64
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.ticker import EngFormatter

from frft_dask.common.dtypes import Array
from frft_dask.outputs.spectrogram import Spectrogram, spectrogram_of

_MARK = "#ff4f3a"
_LEFT = "#ffc400"
_INK = "#24599e"
_RANGE_DB, _SPECTROGRAM_DB = 50, 70
_COLUMNS_OF_A_PANEL = 500
_TRACKS_AT_FULL_WIDTH = 150
# Users' names and units are never read as TeX.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class ShownScale(NamedTuple):
    """How an item's samples lie, along each of its axes."""

    steps: tuple[float, ...]
    unit: str | None
    start: float = 0.0  # Of a frame within its recording.
    corner: tuple[float, ...] = (0.0, 0.0)  # Of a tile within its image.


class Shown(NamedTuple):
    values: Array
    scale: ShownScale


def _figure(columns: int = 1, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure((9, height), dpi=110)
    return figure, figure.subplots(1, columns)


def encoded(figure: Figure) -> str:
    stream = io.BytesIO()
    # Left to savefig, the layout would draw the figure twice more. Harder compression takes three times as long.
    TightLayoutEngine(pad=0.4).execute(figure)
    figure.savefig(stream, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 2})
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
        figure.colorbar(mesh, label="magnitude (dB)", fraction=0.04, pad=0.01)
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


def _draw_spectrogram(axes: Any, found: Spectrogram, scale: ShownScale, limits: Any = None) -> Any:
    """Returns the limits of its colours."""
    levels, (step,) = _decibels(found.magnitudes), scale.steps
    limits = limits or (max(levels.max() - _SPECTROGRAM_DB, np.quantile(levels, 0.1)), levels.max())
    start, stop = (scale.start + each * step for each in found.span)
    extent = (start, stop, 0 if found.is_real else -0.5 / step, 0.5 / step)
    axes.imshow(levels, origin="lower", aspect="auto", extent=extent, cmap="viridis", clim=limits)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    if scale.unit == "s":
        axes.set(xlabel="time (s)", ylabel="frequency")
        axes.ticklabel_format(axis="x", scilimits=(-4, 5), useOffset=False)
        axes.locator_params(axis="x", nbins=6)
        axes.yaxis.set_major_formatter(EngFormatter("Hz"))
    else:
        unit = scale.unit or ("sample" if step == 1 else "unit")
        axes.set(xlabel=f"place ({unit})" if scale.unit else unit, ylabel=f"frequency (cycles per {unit})")
    return limits


def _draw_image(axes: Any, shown: Shown, limits: Any = None) -> Any:
    item, (down, across) = shown.values, shown.scale.steps
    step = -(-max(item.shape) // 2048)
    values = (np.abs(item) if item.dtype.kind == "c" else item)[::step, ::step].astype(float)
    values = np.where(np.isfinite(values), values, np.nan)
    limits = limits or tuple(np.nanquantile(values, [0.002, 0.998]) if np.isfinite(values).any() else (0, 1))
    # A pixel's place is that of its middle.
    top, left = np.subtract(shown.scale.corner, (down / 2, across / 2))
    extent = (left, left + item.shape[1] * across, top + item.shape[0] * down, top)
    axes.imshow(values, cmap="gray", clim=limits, extent=extent)
    unit = shown.scale.unit or ("pixel" if down == across == 1 else "")
    axes.set(xlabel=_labelled("x", unit), ylabel=_labelled("y", unit))
    return limits


def _folded(tracks: Array, step: float, is_real: bool) -> list[Array]:
    """As the spectrogram shows them: within the band, and in pieces where they wrap."""
    pieces = []
    for times, frequencies in tracks.transpose(0, 2, 1):
        fine = np.linspace(times[0], times[-1], 65)
        cycles = (np.interp(fine, times, frequencies) * step + 0.5) % 1 - 0.5
        points = np.column_stack([fine, (np.abs(cycles) if is_real else cycles) / step])
        pieces += [points] if is_real else np.split(points, np.flatnonzero(np.abs(np.diff(cycles)) > 0.5) + 1)
    return pieces


def _draw_tracks(axes: Any, tracks: Array, step: float, is_real: bool) -> None:
    if len(tracks):
        width = min(1, _TRACKS_AT_FULL_WIDTH / len(tracks))  # So that a crowd of them does not hide the picture.
        lines = LineCollection(_folded(tracks, step, is_real), color=_MARK, lw=width, label="chirp found")
        axes.add_collection(lines, autolim=False)


def _draw_centres(axes: Any, centres: Array) -> None:
    """Each row holds y, x, and whether the pattern was left as scenery."""
    for is_left, marker, label in ((False, "+", "centre found"), (True, "x", "scenery, left as it is")):
        if len(some := centres[centres[:, 2] == is_left] if len(centres) else centres):
            style = {"color": _LEFT if is_left else _MARK, "ms": 14, "mew": 1.6, "label": label}
            axes.plot(some[:, 1], some[:, 0], marker, scalex=False, scaley=False, **style)


def recording(found: Spectrogram, scale: ShownScale, tracks: Array) -> Figure:
    """Each of `tracks` is a list of times with frequencies."""
    figure, axes = _figure(height=4.4)
    _draw_spectrogram(axes, found, scale)
    _draw_tracks(axes, tracks, scale.steps[0], found.is_real)
    figure.colorbar(axes.images[0], label="magnitude (dB)", fraction=0.04, pad=0.01)
    if len(tracks):
        axes.legend(loc="upper left")
    return figure


def picture(shown: Shown, centres: Array) -> Figure:
    height, width = np.multiply(shown.values.shape, shown.scale.steps)
    figure, axes = _figure(height=float(np.clip(8.3 * height / width + 0.5, 2.5, 7)))
    _draw_image(axes, shown)
    _draw_centres(axes, centres)
    if len(centres):
        axes.legend(loc="upper right")
    return figure


def focus_curve(distances: Array, sharpness: Array, best: float, unit: str) -> Figure:
    figure, axes = _figure(height=3)
    axes.plot(distances, sharpness, ".-", color=_INK)
    axes.set(xlabel=_labelled("distance", unit), ylabel="sharpness")
    if np.isfinite(best):
        axes.axvline(best, color=_MARK, linestyle=":", label=f"in focus at {best:.5g} {unit}")
        axes.legend()
    else:
        axes.set_title("No focus in this range")
    return figure


def before_and_after(items: Sequence[Shown], titles: Sequence[str], same_scale: bool, marks: Array) -> Figure:
    """`marks` are drawn in the first: the tracks of a signal's chirps, or the centres of an image's."""
    figure, panels = _figure(len(items), 4)
    limits: Any = None
    for axes, shown, title in zip(np.atleast_1d(panels), items, titles, strict=True):
        limits, own = limits if same_scale else None, marks if shown is items[0] else marks[:0]
        if shown.values.ndim == 1:
            found = spectrogram_of(shown.values.__getitem__, len(shown.values), _COLUMNS_OF_A_PANEL)
            limits = _draw_spectrogram(axes, found, shown.scale, limits)
            _draw_tracks(axes, own, shown.scale.steps[0], found.is_real)
        else:
            limits = _draw_image(axes, shown, limits)
            _draw_centres(axes, own)
        axes.set_title(title)
    return figure
