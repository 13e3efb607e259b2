"""Draw the page's pictures."""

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
from frft_dask.outputs.spectrogram import Spectrogram, compute_spectrogram

_FOUND_COLOUR = "#ff4f3a"
_SCENERY_COLOUR = "#ffc400"
INK = "#24599e"
# The colours span this many decibels below a picture's highest level.
_RANGE_DB = 50
_SPECTROGRAM_DB = 70
_LINES_DB = 25
_COLUMNS_OF_A_PANEL = 500
_PIXELS_OF_A_PANEL = 360
_TRACKS_AT_FULL_WIDTH = 150
# Users' names and units are never read as TeX.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class ItemScale(NamedTuple):
    """A scale says how far apart an item's samples lie along each of its axes, and where the item starts."""

    steps: tuple[float, ...]
    unit: str | None
    start: float = 0.0  # A frame starts here within its recording.
    corner: tuple[float, ...] = (0.0, 0.0)  # A tile starts here within its image.


class ScaledItem(NamedTuple):
    """This is a signal or an image to plot, with the scale of its axes."""

    values: Array
    scale: ItemScale


class Section(NamedTuple):
    """A section of the page is a picture, as a PNG file in base64, with its title and its caption."""

    title: str
    caption: str
    picture: str

    @classmethod
    def from_figure(cls, title: str, caption: str, figure: Figure) -> "Section":
        """Render a figure, and return it as a section."""
        return cls(title, caption, encoded(figure))


def new_figure(columns: int = 1, height: float = 3.6) -> tuple[Figure, Any]:
    """Return a figure of the page's width, and its axes."""
    figure = Figure((9, height), dpi=110)
    return figure, figure.subplots(1, columns)


def encoded(figure: Figure) -> str:
    """Render a figure as a PNG file, and return that in base64."""
    stream = io.BytesIO()
    # Left to savefig, the layout would draw the figure twice more. Harder compression takes three times as long.
    TightLayoutEngine(pad=0.4).execute(figure)
    figure.savefig(stream, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 2})
    return base64.b64encode(stream.getvalue()).decode()


def _decibels(magnitudes: Array) -> Array:
    return 20 * np.log10(np.maximum(np.nan_to_num(magnitudes, posinf=0), 1e-30))


def _labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def plot_order_plane(plane: tuple[Array, Array] | None, n: int, sweep: Any, orders: Array, positions: Array) -> Figure:
    """Draw a signal of `n` samples over order and position, and circle what was found at `orders` and `positions`.

    `plane` holds the orders and the magnitudes at each. Without it, the largest samples of the stored `sweep` are
    drawn.
    """
    figure, axes = new_figure(height=4.6)
    if plane:
        plane_orders, magnitudes = plane
        levels = _decibels(magnitudes)
        columns = (np.arange(levels.shape[1]) + 0.5) * n / levels.shape[1] - 0.5
        low = max(levels.max() - _RANGE_DB, np.quantile(levels, 0.2))
        mesh = axes.pcolormesh(plane_orders, columns, levels.T, shading="nearest", cmap="viridis", vmin=low)
        figure.colorbar(mesh, label="magnitude (dB)", fraction=0.04, pad=0.01)
        axes.set(xlim=(0, 2), ylim=(0, n))
    elif sweep:
        largest_at = np.where(sweep.positions < 0, np.nan, sweep.positions)
        axes.plot(sweep.grid, largest_at, ".", color=INK, label="largest sample")
    if len(orders):
        axes.plot(orders, positions, "o", mfc="none", mec=_FOUND_COLOUR, mew=1.8, ms=15, label="found")
    if len(orders) or not plane:
        axes.legend(loc="upper right")
    axes.set(xlabel="order", ylabel="position (sample)")
    return figure


def plot_peak_heights(orders: Array, peaks: Array, marked: Array, along: str = "order") -> Figure:
    """Draw the largest magnitude against the order, or whatever `along` names, with a line at each of `marked`."""
    figure, axes = new_figure(height=3)
    ranking = np.argsort(orders, kind="stable")
    is_a_curve = len(set(orders)) == len(orders) > 1
    axes.plot(orders[ranking], peaks[ranking], "-" if is_a_curve else ".", color=INK)
    for j, order in enumerate(marked):
        axes.axvline(order, color=_FOUND_COLOUR, linestyle=":", label=None if j else "found")
    if len(marked):
        axes.legend()
    axes.set(xlabel=along, ylabel="largest magnitude", ylim=(0, None))
    return figure


def _bins(values: Array) -> Array:
    """Return the edges of 50 bins that span the values with a small margin."""
    low, high = values.min(), values.max()
    margin = max(0.02 * (high - low), 1e-6 * abs(high), 1e-30)
    return np.linspace(low - margin, high + margin, 51)


def plot_histograms(rates: Array, snr: Array, unit: str, names: Sequence[str]) -> Figure:
    """Draw histograms of the chirps' rates and of their SNR. Images have a rate along each of the axes `names`."""
    figure, (left, right) = new_figure(2, 3)
    rates_by_axis = rates.reshape(len(snr), -1).T
    for column, name, colour in zip(rates_by_axis, names or [""], (INK, _FOUND_COLOUR), strict=False):
        left.hist(column, _bins(rates), color=colour, alpha=0.8 if names else 1, label=name and f"along {name}")
    if names:
        left.legend()
    right.hist(snr, _bins(snr), color=INK)
    left.set(xlabel=_labelled("rate", unit), ylabel="rows")
    left.ticklabel_format(axis="x", scilimits=(-2, 4), useOffset=False)
    right.set(xlabel="SNR in the focusing domain (dB)")
    return figure


def draw_spectrogram(axes: Any, spectrogram: Spectrogram, scale: ItemScale, limits: Any = None) -> Any:
    """Draw a spectrogram, and return the limits of its colours."""
    levels = _decibels(spectrogram.magnitudes)
    (step,) = scale.steps
    limits = limits or (max(levels.max() - _SPECTROGRAM_DB, np.quantile(levels, 0.1)), levels.max())
    start, stop = (scale.start + sample * step for sample in spectrogram.span)
    extent = (start, stop, 0 if spectrogram.is_real else -0.5 / step, 0.5 / step)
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


def _draw_image(axes: Any, shown: ScaledItem, limits: Any = None) -> Any:
    """Draw an image in grey, or its magnitude if it is complex, and return the limits of its grey scale."""
    image = shown.values
    dy, dx = shown.scale.steps
    stride = -(-max(image.shape) // 2048)
    values = (np.abs(image) if image.dtype.kind == "c" else image)[::stride, ::stride].astype(float)
    values = np.where(np.isfinite(values), values, np.nan)
    if not limits:
        limits = tuple(np.nanquantile(values, [0.002, 0.998])) if np.isfinite(values).any() else (0, 1)
    # A pixel's coordinates are those of its middle.
    top, left = np.subtract(shown.scale.corner, (dy / 2, dx / 2))
    extent = (left, left + image.shape[1] * dx, top + image.shape[0] * dy, top)
    axes.imshow(values, cmap="gray", clim=limits, extent=extent)
    unit = shown.scale.unit or ("pixel" if dy == dx == 1 else "")
    axes.set(xlabel=_labelled("x", unit), ylabel=_labelled("y", unit))
    return limits


def _aliased_tracks(tracks: Array, step: float, is_real: bool) -> list[Array]:
    """Return the tracks as the spectrogram shows them: aliased into its band, and cut where they wrap around."""
    pieces = []
    for times, frequencies in tracks.transpose(0, 2, 1):
        fine = np.linspace(times[0], times[-1], 65)
        cycles = (np.interp(fine, times, frequencies) * step + 0.5) % 1 - 0.5
        points = np.column_stack([fine, (np.abs(cycles) if is_real else cycles) / step])
        if is_real:
            pieces.append(points)
        else:
            wraps = np.flatnonzero(np.abs(np.diff(cycles)) > 0.5) + 1
            pieces += np.split(points, wraps)
    return pieces


def _draw_tracks(axes: Any, tracks: Array, step: float, is_real: bool) -> None:
    if len(tracks):
        width = min(1, _TRACKS_AT_FULL_WIDTH / len(tracks))  # Many tracks are thinner, so as not to hide the picture.
        lines = LineCollection(_aliased_tracks(tracks, step, is_real), color=_FOUND_COLOUR, lw=width, label="found")
        axes.add_collection(lines, autolim=False)


def _draw_centres(axes: Any, centres: Array) -> None:
    """Mark the centres of patterns. Each row holds y, x, and whether the pattern was left as scenery."""
    if not len(centres):
        return
    for is_scenery, marker, label in ((False, "+", "centre found"), (True, "x", "part of the scene, not removed")):
        chosen = centres[centres[:, 2] == is_scenery]
        if len(chosen):
            style = {"color": _SCENERY_COLOUR if is_scenery else _FOUND_COLOUR, "ms": 14, "mew": 1.6, "label": label}
            axes.plot(chosen[:, 1], chosen[:, 0], marker, scalex=False, scaley=False, **style)


def plot_recording(spectrogram: Spectrogram, scale: ItemScale, tracks: Array) -> Figure:
    """Draw a recording's spectrogram with the tracks of its chirps. Each track is a list of times and frequencies."""
    figure, axes = new_figure(height=4.4)
    draw_spectrogram(axes, spectrogram, scale)
    _draw_tracks(axes, tracks, scale.steps[0], spectrogram.is_real)
    figure.colorbar(axes.images[0], label="magnitude (dB)", fraction=0.04, pad=0.01)
    if len(tracks):
        axes.legend(loc="upper left")
    return figure


def plot_picture(shown: ScaledItem, centres: Array) -> Figure:
    """Draw an image with the centres of its patterns. Each row of `centres` holds y, x, and whether it is scenery."""
    height, width = np.multiply(shown.values.shape, shown.scale.steps)
    figure, axes = new_figure(height=float(np.clip(8.3 * height / width + 0.5, 2.5, 7)))
    _draw_image(axes, shown)
    _draw_centres(axes, centres)
    if len(centres):
        axes.legend(loc="upper right")
    return figure


def plot_focus_curve(distances: Array, sharpness: Array, best: float, unit: str) -> Figure:
    """Draw the sharpness against the distance, with a line at the `best` distance if there is one."""
    figure, axes = new_figure(height=3)
    axes.plot(distances, sharpness, ".-", color=INK)
    axes.set(xlabel=_labelled("distance", unit), ylabel="sharpness")
    if np.isfinite(best):
        axes.axvline(best, color=_FOUND_COLOUR, linestyle=":", label=f"in focus at {best:.5g} {unit}")
        axes.legend()
    else:
        axes.set_title("No focus in this range")
    return figure


def plot_sharpness(lines: Sequence[tuple[Array, Array, float]], names: Sequence[str]) -> Figure:
    """Draw the sharpness against the order, with a line for each axis of an item.

    Each of `lines` holds some orders, the sharpness at each divided by its median, and the best order.
    """
    figure, axes = new_figure(height=3)
    for (orders, values, best), name, colour in zip(lines, names, (INK, _FOUND_COLOUR), strict=False):
        ranking = np.argsort(orders)
        along = f"along {name}" if len(lines) > 1 else ""
        label = f"{along}: best at {best:.4f}".strip(": ") if np.isfinite(best) else (along or "no best order")
        axes.plot(orders[ranking], _decibels(values[ranking]) / 2, ".-", color=colour, label=label)
    axes.set(xlabel="order", ylabel="sharpness over its median (dB)")
    axes.legend()
    return figure


def plot_focused_signal(before: ScaledItem, after: Array, title: str) -> Figure:
    """Draw a signal's spectrogram beside the magnitudes of its transform."""
    figure, (left, right) = new_figure(2, 3.4)
    values = before.values
    draw_spectrogram(left, compute_spectrogram(values.__getitem__, len(values), _COLUMNS_OF_A_PANEL), before.scale)
    starts = np.arange(0, len(after), -(-len(after) // (4 * _COLUMNS_OF_A_PANEL)))
    right.plot(starts, np.maximum.reduceat(after, starts), color=INK, lw=0.8)
    left.set_title("as recorded")
    right.set(title=title, xlabel="position (sample)", ylabel="magnitude", ylim=(0, None))
    return figure


def _draw_levels(axes: Any, magnitudes: Array, top: float, range_db: float, **options: Any) -> None:
    """Draw magnitudes in decibels. A pixel is the highest of those that it stands for, so no peak is lost."""
    pooled = magnitudes
    for axis, size in enumerate(magnitudes.shape):
        pooled = np.maximum.reduceat(pooled, np.arange(0, size, -(-size // _PIXELS_OF_A_PANEL)), axis)
    extent = (-0.5, magnitudes.shape[1] - 0.5, len(magnitudes) - 0.5, -0.5)
    axes.imshow(_decibels(pooled), cmap="viridis", clim=(top - range_db, top), extent=extent, **options)


def plot_focused_image(before: ScaledItem, after: ScaledItem, title: str) -> Figure:
    """Draw an image beside the magnitudes of its transform."""
    figure, (left, right) = new_figure(2, 4)
    _draw_image(left, before)
    _draw_levels(right, after.values, _decibels(after.values).max(), _RANGE_DB)
    y, x = np.unravel_index(after.values.argmax(), after.values.shape)
    right.plot(x, y, "o", mfc="none", mec=_FOUND_COLOUR, mew=1.2, ms=18)
    left.set_title("as recorded")
    right.set(title=title, xlabel="position along x (sample)", ylabel="position along y (sample)")
    return figure


def plot_focused_lines(pictures: Sequence[Array], titles: Sequence[str]) -> Figure:
    """Draw the magnitudes of the same signals at two orders, on one scale."""
    figure, panels = new_figure(2, 4)
    top = max(_decibels(picture).max() for picture in pictures)
    for axes, picture, title in zip(panels, pictures, titles, strict=True):
        _draw_levels(axes, picture, top, _LINES_DB, aspect="auto", interpolation="nearest")
        axes.set(title=title, xlabel="position (sample)", ylabel="signal")
    return figure


def plot_before_and_after(items: Sequence[ScaledItem], titles: Sequence[str], same_scale: bool, marks: Array) -> Figure:
    """Draw signals or images side by side, with the same colour scale if `same_scale` is set.

    `marks` are drawn on the first: the tracks of a signal's chirps, or the centres of an image's patterns.
    """
    figure, panels = new_figure(len(items), 4)
    limits: Any = None
    for axes, shown, title in zip(np.atleast_1d(panels), items, titles, strict=True):
        if not same_scale:
            limits = None
        panel_marks = marks if shown is items[0] else marks[:0]
        if shown.values.ndim == 1:
            spectrogram = compute_spectrogram(shown.values.__getitem__, len(shown.values), _COLUMNS_OF_A_PANEL)
            limits = draw_spectrogram(axes, spectrogram, shown.scale, limits)
            _draw_tracks(axes, panel_marks, shown.scale.steps[0], spectrogram.is_real)
        else:
            limits = _draw_image(axes, shown, limits)
            _draw_centres(axes, panel_marks)
        axes.set_title(title)
    return figure
