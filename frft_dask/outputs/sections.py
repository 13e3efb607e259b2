"""Make the page's sections about one member: an opening picture, the strongest chirps, and a few examples."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.chirps.results import order_and_position
from frft_dask.chirps.tracks import ALONG, TRACK_COLUMNS
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import counted
from frft_dask.outputs import plots, sample
from frft_dask.outputs.plots import Section
from frft_dask.outputs.replay import Example, Replayer
from frft_dask.results.frames import frames_of
from frft_dask.results.member import MemberResult
from frft_dask.results.table_group import DETECTION_KINDS, TableGroup, read

_EXAMPLES = 3
_FEWEST_IN_A_HISTOGRAM = 3
# The excerpt of a screened recording has at least this many samples, and this many durations of its chirp.
_SHORTEST_STRETCH = 1024
_DURATIONS_SHOWN = 2
_DRAWN_FRAMES = 1 << 16
_LISTED = (
    *("time", "duration", "center", "distance", "frequency", "start_frequency", "end_frequency"),
    *("rate", "amplitude", "height", "snr_db", "removed"),
)


def _chirp_tracks(rows: pd.DataFrame) -> Array:
    """Return each chirp's track, in the shape (row, point, 2): a time and the frequency there."""
    if not len(rows):
        return np.empty((0, 0, 2))
    offsets = np.outer(rows["duration"], ALONG)
    lines = rows[["frequency"]].to_numpy() + rows[["rate"]].to_numpy() * offsets
    frequencies = rows[TRACK_COLUMNS].to_numpy() if TRACK_COLUMNS[0] in rows else lines
    return np.stack([rows[["time"]].to_numpy() + offsets, frequencies], axis=-1)


def _format_number(value: float, field: str) -> str:
    if field == "removed":
        return "yes" if value else "no: part of the scene"
    if 1e4 <= abs(value) < 1e10 and field != "time":
        return f"{value:,.0f}"
    digits = {"time": 7, "center": 7, "snr_db": 3}.get(field, 5)
    return f"{value:.{digits}g}"


def _crop_to_strongest(example: Example, rows: pd.DataFrame) -> tuple[Example, pd.DataFrame]:
    """Return the example cut to a stretch around its strongest chirp, and the rows that lie in that stretch.

    A screened recording is far longer than its chirps. The rows get their order and position within the stretch.
    """
    whole = example.searched
    if whole is None:
        return example, rows
    (step,) = whole.scale.steps
    n = len(whole.values)
    start_time = whole.scale.start
    strongest = rows.loc[rows["snr_db"].idxmax()] if len(rows) else {"time": start_time, "duration": 0}
    least_length = max(_SHORTEST_STRETCH, _DURATIONS_SHOWN * strongest["duration"] / step)
    length = min(n, 1 << int(least_length - 1).bit_length())  # It is rounded up to a power of two.
    start = int(np.clip((strongest["time"] - start_time) / step - length / 2, 0, n - length))
    scale = whole.scale._replace(start=start_time + start * step)
    stretches = {}
    for name in ("searched", "before", "after"):
        shown = getattr(example, name)
        if shown and len(shown.values) == n:
            stretches[name] = plots.ScaledItem(shown.values[start : start + length], scale)
    rows = rows[(rows["time"] - scale.start).between(0, length * step)]
    if len(rows):
        middle_frequency = rows["frequency"] + rows["rate"] * (scale.start + length // 2 * step - rows["time"])
        order, position = order_and_position(
            rows["rate"].to_numpy() * step**2, middle_frequency.to_numpy() * step, length
        )
        rows = rows.assign(order=order, position=position)
    return replace(example, **stretches), rows  # type: ignore[arg-type]


def histogram_section(chirps: dict[str, Array], unit: str, axis_names: list[str], caption: str) -> Section | None:
    """Return histograms of the chirps' rates and SNR, or None if there are too few chirps or they have no rates."""
    if len(chirps["snr_db"]) < _FEWEST_IN_A_HISTOGRAM or "rate" not in chirps:
        return None
    figure = plots.plot_histograms(chirps["rate"], chirps["snr_db"], unit, axis_names)
    return Section.from_figure("Rates and SNR over the archive", caption, figure)


def format_table(chirps: TableGroup, rows: pd.DataFrame, labels: list[str]) -> dict[str, Any]:
    """Format rows for the page: `heads` has each column's title and unit, and `rows` has the cells as text.

    `labels` say where each row was found, and make a first column unless all are empty.
    """
    heads = []
    columns = []
    if any(labels):
        heads.append(("where", ""))
        columns.append(labels)
    listed = _LISTED if chirps.kind == "chirps" else ("order", *_LISTED)
    for field in listed:
        if field not in chirps.fields:
            continue
        names = [field] if field in rows else [f"{field}_{name}" for name in chirps.axis_names]
        title = field.replace("snr_db", "SNR").replace("_", " ")
        if len(names) > 1:
            title += f" ({', '.join(chirps.axis_names)})"
        units = " or ".join(rows[f"{field}_unit"].dropna().unique()) if f"{field}_unit" in rows else chirps.unit(field)
        heads.append((title, "" if units == "1" else units))
        columns.append([", ".join(_format_number(value, field) for value in cell) for cell in rows[names].to_numpy()])
    return {"heads": heads, "rows": list(zip(*columns, strict=True))}


class MemberReport:
    """A member report holds what the page shows of one member's result.

    The template reads `opening`, `row_sample`, `spread`, `table` and `examples`, which pairs each example's label with
    its sections. `problem` says why the input is not shown, if it is not.
    """

    def __init__(self, result: MemberResult, replayer: Replayer, is_brief: bool = False) -> None:
        """Replay the examples and draw all pictures. A brief report, for one of many members, has one example."""
        self._result = result
        self._replayer = replayer
        self._chirps = result.table(None, *DETECTION_KINDS) if result.table_names(*DETECTION_KINDS) else None
        self._is_images = len(result.axes) == 2
        self._frame_axis = result.axes[0] if result.workflow["input"]["frames"] else None
        self._is_screened = bool(self._chirps and result.options_of(self._chirps).get("search") == "screened")
        self._batch = self._batch_sizes()
        self.row_sample = sample.sample_rows(result, self._chirps) if self._chirps else None

        indices = self._example_indices()
        if is_brief:
            indices = indices[:1]
        examples = [self._replayer.example(index) for index in indices]
        self.opening = self._opening_section(examples[0])
        self.spread = None if is_brief else self._histogram_section()
        self.examples: list[tuple[str, list[Section]]] = []
        for example in examples:
            if is_brief and not (example.after or example.focused or example.focusing):
                continue
            label = self._label(example.index)
            sections = self._example_sections(example, is_first=example is examples[0] and not is_brief)
            if sections:
                self.examples.append((label, sections))
        self.problem = self._replayer.problem

    def _batch_sizes(self) -> dict[str, int]:
        if self._chirps:
            return dict(zip(self._chirps.dims, self._chirps.grid.shape, strict=True))
        if self._replayer.problem:
            return {}
        return {axis.name: axis.size for axis in self._replayer.program.flow.batch}

    def _listed_indices(self) -> list[tuple[int, ...]]:
        """Return the batch index of each of the strongest rows."""
        rows = self.row_sample.strongest if self.row_sample else pd.DataFrame()
        return [tuple(index) for index in rows.iloc[:, : len(self._batch)].to_numpy(int).tolist()]

    def _example_indices(self) -> list[tuple[int, ...]]:
        """Return the indices of the examples: the items with the strongest chirps, or else evenly spread ones."""
        shares = np.linspace(0, 1, _EXAMPLES)
        evenly_spread = [tuple(round(share * (size - 1)) for size in self._batch.values()) for share in shares]
        # Items that differ only along these dimensions give one example.
        merged_dims = ("colour", "frame") if self._is_screened else ("colour",)
        by_item: dict[Any, tuple[int, ...]] = {}
        for index in self._listed_indices() or evenly_spread:
            key = tuple(j for dim, j in zip(self._batch, index, strict=True) if dim not in merged_dims)
            by_item.setdefault(key, index)
        return list(by_item.values())[:_EXAMPLES]

    def _label(self, index: tuple[int, ...], without: int | None = None) -> str:
        """Name an item by the input's labels, or else by its indices. The batch axis `without` is left out."""
        names = self._result.table_names()
        group = self._result.root[names[0]] if names else self._result.root
        parts = []
        for axis, (dim, j) in enumerate(zip(self._batch, index, strict=True)):
            labels = group.get(dim)
            is_named = labels is not None and labels.dtype.kind in "TU"
            if axis != without:
                parts.append(str(labels[j]) if is_named else f"{dim} {j}")
        return ", ".join(parts)

    def _rows(self, box: tuple[slice, ...], distinct: bool) -> pd.DataFrame:
        return pd.concat(frames_of(self._result, self._chirps, distinct, box)) if self._chirps else pd.DataFrame()

    def _centres(self, rows: pd.DataFrame, shown: plots.ScaledItem) -> Array:
        """Return y, x, and whether it was left as scenery, for each pattern whose centre lies within the image."""
        if not (self._chirps and len(rows)):
            return np.empty((0, 3))
        centres = rows[[f"center_{name}" for name in self._chirps.axis_names]].to_numpy()
        within = centres - shown.scale.corner
        is_inside = ((within >= 0) & (within <= np.multiply(shown.values.shape, shown.scale.steps))).all(axis=1)
        return np.column_stack([centres, self._is_scenery(rows)])[is_inside]

    def _tracks(self, rows: pd.DataFrame) -> Array:
        """Return the track to draw for each row, whatever the kind of table.

        A peak is drawn as a line across its whole signal, and an echo as one across the band at its start.
        """
        if not (self._chirps and len(rows)) or self._chirps.kind == "chirps":
            return _chirp_tracks(rows)
        input_options = self._result.workflow["input"]
        step_options = self._result.options_of(self._chirps)
        step = 1 / (step_options.get("sample_rate") or input_options["sample_rate"] or 1)
        if self._chirps.kind == "matches":
            return _chirp_tracks(rows.assign(duration=step, frequency=0.0, rate=0.999 / step**2))
        n = self._replayer.program.flow.samples
        starts = rows.get("frame_start", 0.0)
        return _chirp_tracks(rows.assign(time=starts + (n - 1) / 2 * step, duration=n * step))

    def _is_scenery(self, rows: pd.DataFrame) -> Array:
        """Tell for each row whether its pattern was taken for scenery, and so not removed."""
        has_field = self._chirps and "removed" in self._chirps.fields
        return ~rows["removed"].to_numpy(bool) if has_field else np.zeros(len(rows), bool)

    def _opening_section(self, example: Example) -> Section | None:
        """Return the first picture: the example's image, or the spectrogram of its whole recording."""
        frame_axis = self._frame_axis
        caption = self._label(example.index, without=frame_axis)
        if self._is_images:
            shown = example.searched
            if shown is None:
                return None
            rows = self._rows(example.box, distinct=False)
            centres = self._centres(rows, shown)
            if len(rows) > len(centres):
                caption += f" Centres outside it: {len(rows) - len(centres)}."
            return Section.from_figure("The picture", caption, plots.plot_picture(shown, centres))

        box = list(example.box)
        if frame_axis is not None and box:
            frame_count = list(self._batch.values())[frame_axis]
            box[frame_axis] = slice(0, min(frame_count, _DRAWN_FRAMES))
            if frame_count >= _DRAWN_FRAMES:
                caption += f" Chirps are drawn in the first {_DRAWN_FRAMES:,} frames."
        rows = self._rows(tuple(box), distinct=True)
        median_duration = rows["duration"].median() if "duration" in rows and len(rows) else None
        recording = self._replayer.recording(example.index, median_duration)
        if not recording:
            return None
        spectrogram, scale = recording
        if not spectrogram.is_complete:
            caption += " Only evenly spread stretches were read."
        return Section.from_figure(
            "The whole recording", caption, plots.plot_recording(spectrogram, scale, self._tracks(rows))
        )

    def _histogram_section(self) -> Section | None:
        if not (self._chirps and self.row_sample):
            return None
        caption = ""
        if self._frame_axis is not None and self.row_sample.distinct_count is None:
            caption = "A chirp is counted once for each frame that holds it."
        unit = self._chirps.unit("rate") if "rate" in self._chirps.fields else ""
        return histogram_section(self.row_sample.fields, unit, self._chirps.axis_names, caption)

    def table(self) -> dict[str, Any] | None:
        """Return the table of the strongest rows, formatted for the page, or None if there are none."""
        if not (self._chirps and self.row_sample and len(self.row_sample.strongest)):
            return None
        labels = [self._label(index, without=self._frame_axis) for index in self._listed_indices()]
        return format_table(self._chirps, self.row_sample.strongest, labels)

    def _example_sections(self, example: Example, is_first: bool) -> list[Section]:
        """Return the sections about one example. Only the first example is also drawn over orders or distances."""
        rows = self._rows(example.box, distinct=False)
        if self._is_screened:
            example, rows = _crop_to_strongest(example, rows)
        is_the_opening = is_first and example.after is None and self._frame_axis is None and not self._is_screened
        sections = []
        if not is_the_opening and (example.cleaned or not example.focusing):
            sections += self._data_sections(example, rows)
        sections += self._autofocus_sections(example)
        has_a_plane = self._result.table_names("chirps", "peaks", "sweep") or not self._result.table_names()
        if is_first and has_a_plane:
            sections += (
                self._distance_sections(example, rows)
                if self._sweeps_distances()
                else self._order_sections(example, rows)
            )
        if example.focusing:
            sections += example.focusing.sections()
        return sections

    def _sweeps_distances(self) -> bool:
        tables = [self._result.table(name) for name in self._result.table_names("peaks", "sweep")]
        return bool(tables and self._result.options_of(tables[0]).get("distances"))

    def _distance_sections(self, example: Example, rows: pd.DataFrame) -> list[Section]:
        """Return the plot of the stored sweep's heights against the distance, if there are any."""
        if not (sweep := sample.stored_sweep(self._result, example.index)):
            return []
        unit = self._result.length_unit()
        along = f"distance ({unit})" if unit else "distance"
        figure = plots.plot_peak_heights(sweep.grid, sweep.heights, np.asarray(rows.get("distance", []), float), along)
        return [Section.from_figure("Peak height against distance", "The highest pixel of each plane.", figure)]

    def _data_sections(self, example: Example, rows: pd.DataFrame) -> list[Section]:
        """Return the picture of the example's data, before and after any steps that change it."""
        if example.before is None or example.searched is None:
            return []
        items = [example.before] if example.after is None else [example.before, example.after]
        # A step before the search may have moved the samples.
        is_in_place = example.searched.values.shape == example.before.values.shape
        marks = self._centres(rows, example.before) if self._is_images else self._tracks(rows)
        titles = ["before", "after"] if len(items) == 2 else [""]
        figure = plots.plot_before_and_after(items, titles, example.cleaned, marks if is_in_place else marks[:0])
        title = "Before and after cleaning" if example.cleaned else "The data"
        caption = "On one scale." if example.cleaned else ""
        scenery_count = int(self._is_scenery(rows).sum())
        if scenery_count:
            caption += f" Judged to be part of the scene, and not removed: {counted(scenery_count, 'pattern')}."
        return [Section.from_figure(title, caption, figure)]

    def _autofocus_sections(self, example: Example) -> list[Section]:
        """Return the focus curve and the refocused image, if the workflow has `autofocus`."""
        if not (names := self._result.groups("autofocus")):
            return []
        group = self._result.root[names[0]]
        index = example.index or (0,) * group["distance"].ndim
        unit = self._result.length_unit() or ""
        distances = read(group["distances"], ())
        sharpness = read(group["sharpness"], index)
        best = float(read(group["distance"], index))
        sections = [
            Section.from_figure("The focus curve", "", plots.plot_focus_curve(distances, sharpness, best, unit))
        ]
        shown = example.focused
        if shown and np.isfinite(best):
            parts = [shown._replace(values=values) for values in (np.abs(shown.values), np.angle(shown.values))]
            figure = plots.plot_before_and_after(
                parts, ["magnitude", "phase"], same_scale=False, marks=np.empty((0, 2))
            )
            sections.append(Section.from_figure("The refocused image", "", figure))
        return sections

    def _signal_for_plane(self, shown: plots.ScaledItem | None, rows: pd.DataFrame) -> tuple[Array | None, str]:
        """Return the signal to draw over all orders, and the words for it in a caption.

        For an image that is the row through its first centre, or else its middle row.
        """
        if shown is None or shown.values.ndim == 1:
            return shown and shown.values, "The signal's magnitude"
        centres = self._centres(rows, shown)
        height = len(shown.values)
        if len(centres):
            y = centres[0, 0] - shown.scale.corner[0]
            row = min(round(y / shown.scale.steps[0]), height - 1)
        else:
            row = height // 2
        return shown.values[row], f"The magnitude of the image's row {row}"

    def _order_sections(self, example: Example, rows: pd.DataFrame) -> list[Section]:
        """Return the order-position plane and the peak's height against the order, where they can be drawn."""
        suffix = f"_{self._chirps.axis_names[-1]}" if self._chirps and self._is_images else ""
        orders = np.asarray(rows.get("order" + suffix, []), float)
        positions = np.asarray(rows.get("position" + suffix, []), float)
        sweep = sample.stored_sweep(self._result, example.index)
        signal, what = self._signal_for_plane(example.searched, rows)
        plane = None if signal is None else sample.order_plane(signal, orders)
        sections = []
        if plane or sweep or len(orders):
            caption = "As stored."
            if plane:
                caption = f"{what} at every order. A straight chirp narrows to a point at its own."
            figure = plots.plot_order_plane(plane, 0 if signal is None else len(signal), sweep, orders, positions)
            sections.append(Section.from_figure("The order-position plane", caption, figure))

        if sweep:
            caption = "From the stored sweep, whose grid may miss a narrow peak."
            figure = plots.plot_peak_heights(sweep.grid, sweep.heights, orders)
        elif plane:
            plane_orders, magnitudes = plane
            caption = "From the plane above."
            figure = plots.plot_peak_heights(plane_orders, magnitudes.max(axis=1), orders)
        else:
            return sections
        return [*sections, Section.from_figure("Peak height against order", caption, figure)]
