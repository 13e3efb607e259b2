"""What the page shows of a result: an opening picture, the strongest chirps, and a few examples."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.chirps.results import focus
from frft_dask.chirps.tracks import ALONG, TRACK_COLUMNS
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import counted
from frft_dask.outputs import plots, sample
from frft_dask.outputs.plots import Section
from frft_dask.outputs.replay import Example, Replayer
from frft_dask.results.frames import frames_of
from frft_dask.results.member import MemberResult
from frft_dask.results.table_group import FOUND, TableGroup, read

_EXAMPLES = 3
_FEWEST_TO_COUNT = 3  # In a histogram.
_SHORTEST_STRETCH, _DURATIONS_SHOWN = 1024, 2
_DRAWN_FRAMES = 1 << 16
_LISTED = (
    *("time", "duration", "center", "distance", "frequency", "start_frequency", "end_frequency"),
    *("rate", "amplitude", "height", "snr_db", "removed"),
)


def _tracks(rows: pd.DataFrame) -> Array:
    """For each row, times with the frequency at each."""
    if not len(rows):
        return np.empty((0, 0, 2))
    offsets = np.outer(rows["duration"], ALONG)
    lines = rows[["frequency"]].to_numpy() + rows[["rate"]].to_numpy() * offsets
    frequencies = rows[TRACK_COLUMNS].to_numpy() if TRACK_COLUMNS[0] in rows else lines
    return np.stack([rows[["time"]].to_numpy() + offsets, frequencies], axis=-1)


def _number(value: float, field: str) -> str:
    if field == "removed":
        return "yes" if value else "no: scenery"
    digits = 7 if field in ("time", "center") else 3 if field == "snr_db" else 5
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e10 and field != "time" else f"{value:.{digits}g}"


def _around_the_strongest(example: Example, rows: pd.DataFrame) -> tuple[Example, pd.DataFrame]:
    """A screened recording is far longer than its chirps. The rows get their order and position within that stretch."""
    if (whole := example.searched) is None:
        return example, rows
    (step,), n, first = whole.scale.steps, len(whole.values), whole.scale.start
    strongest = rows.loc[rows["snr_db"].idxmax()] if len(rows) else {"time": first, "duration": 0}
    length = min(n, 1 << int(max(_SHORTEST_STRETCH, _DURATIONS_SHOWN * strongest["duration"] / step) - 1).bit_length())
    start = int(np.clip((strongest["time"] - first) / step - length / 2, 0, n - length))
    scale = whole.scale._replace(start=first + start * step)
    cut = {
        name: plots.Shown(shown.values[start : start + length], scale)
        for name in ("searched", "before", "after")
        if (shown := getattr(example, name)) and len(shown.values) == n
    }
    if len(rows := rows[(rows["time"] - scale.start).between(0, length * step)]):
        middle = rows["frequency"] + rows["rate"] * (scale.start + length // 2 * step - rows["time"])
        order, position = focus(rows["rate"].to_numpy() * step**2, middle.to_numpy() * step, length)
        rows = rows.assign(order=order, position=position)
    return replace(example, **cut), rows  # type: ignore[arg-type]


def spread_of(chirps: dict[str, Array], unit: str, axis_names: list[str], caption: str) -> Section | None:
    if len(chirps["snr_db"]) < _FEWEST_TO_COUNT or "rate" not in chirps:
        return None
    return Section.of(
        "Rates and SNR over the archive", caption, plots.spread(chirps["rate"], chirps["snr_db"], unit, axis_names)
    )


def table_of(chirps: TableGroup, rows: pd.DataFrame, labels: list[str]) -> dict[str, Any]:
    heads, columns = ([("where", "")], [labels]) if any(labels) else ([], [])
    listed = _LISTED if chirps.kind == "chirps" else ("order", *_LISTED)
    for field in (each for each in listed if each in chirps.fields):
        names = [f"{field}_{name}" for name in chirps.axis_names] if field not in rows else [field]
        axes = f" ({', '.join(chirps.axis_names)})" * (len(names) > 1)
        units = " or ".join(rows[f"{field}_unit"].dropna().unique()) if f"{field}_unit" in rows else chirps.unit(field)
        heads.append((field.replace("snr_db", "SNR").replace("_", " ") + axes, "" if units == "1" else units))
        columns.append([", ".join(_number(each, field) for each in cell) for cell in rows[names].to_numpy()])
    return {"heads": heads, "rows": list(zip(*columns, strict=True))}


class Story:
    def __init__(self, result: MemberResult, replayer: Replayer, is_brief: bool = False) -> None:
        """It `is_brief` for one of many members."""
        self._result, self._replayer, given = result, replayer, result.workflow["input"]
        self._chirps = result.table(None, *FOUND) if result.table_names(*FOUND) else None
        self._is_images, self._frame_axis = len(result.axes) == 2, result.axes[0] if given["frames"] else None
        self._is_screened = bool(self._chirps and result.options_of(self._chirps).get("search") == "screened")
        self._batch = self._batch_sizes()
        self.survey = sample.survey(result, self._chirps) if self._chirps else None
        examples = [self._replayer.example(index) for index in self._indices()[: 1 if is_brief else None]]
        self.opening, self.spread = self._opening(examples[0]), None if is_brief else self._spread()
        shown = [each for each in examples if not is_brief or each.after or each.focused or each.focusing]
        told = [(self._label(each.index), self._about(each, each is examples[0] and not is_brief)) for each in shown]
        self.examples = [(label, sections) for label, sections in told if sections]
        self.problem = self._replayer.problem

    def _batch_sizes(self) -> dict[str, int]:
        if self._chirps:
            return dict(zip(self._chirps.dims, self._chirps.grid.shape, strict=True))
        if self._replayer.problem:
            return {}
        return {axis.name: axis.size for axis in self._replayer.program.flow.batch}

    def _listed_indices(self) -> list[tuple[int, ...]]:
        rows = self.survey.strongest if self.survey else pd.DataFrame()
        return [tuple(index) for index in rows.iloc[:, : len(self._batch)].to_numpy(int).tolist()]

    def _indices(self) -> list[tuple[int, ...]]:
        """Of the items with the strongest chirps, or else of evenly spread ones."""
        shares, by_item = np.linspace(0, 1, _EXAMPLES), dict[Any, tuple[int, ...]]()
        spread = [tuple(round(share * (size - 1)) for size in self._batch.values()) for share in shares]
        alike = ("colour", "frame") if self._is_screened else ("colour",)
        for index in self._listed_indices() or spread:
            by_item.setdefault(tuple(j for dim, j in zip(self._batch, index, strict=True) if dim not in alike), index)
        return list(by_item.values())[:_EXAMPLES]

    def _label(self, index: tuple[int, ...], without: int | None = None) -> str:
        """By the input's labels, where it has any."""
        names, parts = self._result.table_names(), list[str]()
        group = self._result.root[names[0]] if names else self._result.root
        for at, (dim, j) in enumerate(zip(self._batch, index, strict=True)):
            is_named = (labels := group.get(dim)) is not None and labels.dtype.kind in "TU"
            parts += [] if at == without else [str(labels[j]) if is_named else f"{dim} {j}"]
        return ", ".join(parts)

    def _rows(self, box: tuple[slice, ...], distinct: bool) -> pd.DataFrame:
        return pd.concat(frames_of(self._result, self._chirps, distinct, box)) if self._chirps else pd.DataFrame()

    def _centres(self, rows: pd.DataFrame, shown: plots.Shown) -> Array:
        """Those that lie within the image: y, x, and whether the pattern was left as scenery."""
        if not (self._chirps and len(rows)):
            return np.empty((0, 3))
        centres = rows[[f"center_{name}" for name in self._chirps.axis_names]].to_numpy()
        within = centres - shown.scale.corner
        is_inside = ((within >= 0) & (within <= np.multiply(shown.values.shape, shown.scale.steps))).all(axis=1)
        return np.column_stack([centres, self._is_left(rows)])[is_inside]

    def _tracks(self, rows: pd.DataFrame) -> Array:
        """Return times and frequencies for each row. A peak's line crosses its signal, and an echo's start the band."""
        if not (self._chirps and len(rows)) or self._chirps.kind == "chirps":
            return _tracks(rows)
        given, stated = self._result.workflow["input"], self._result.options_of(self._chirps)
        step = 1 / (stated.get("sample_rate") or given["sample_rate"] or 1)
        if self._chirps.kind == "matches":
            return _tracks(rows.assign(duration=step, frequency=0.0, rate=0.999 / step**2))
        n, starts = self._replayer.program.flow.samples, rows.get("frame_start", 0.0)
        return _tracks(rows.assign(time=starts + (n - 1) / 2 * step, duration=n * step))

    def _is_left(self, rows: pd.DataFrame) -> Array:
        has_field = self._chirps and "removed" in self._chirps.fields
        return ~rows["removed"].to_numpy(bool) if has_field else np.zeros(len(rows), bool)

    def _opening(self, example: Example) -> Section | None:
        box, frame = list(example.box), self._frame_axis
        label = self._label(example.index, without=frame)
        if self._is_images:
            if (shown := example.searched) is None:
                return None
            centres = self._centres(rows := self._rows(example.box, False), shown)
            outside = f" Centres outside it: {len(rows) - len(centres)}." * (len(rows) > len(centres))
            return Section.of("The picture", label + outside, plots.picture(shown, centres))
        if frame is not None and box:
            box[frame] = slice(0, min(list(self._batch.values())[frame], _DRAWN_FRAMES))
            label += f" Chirps are drawn in the first {_DRAWN_FRAMES:,} frames." * (box[frame].stop == _DRAWN_FRAMES)
        rows = self._rows(tuple(box), True)
        if not (
            found := self._replayer.recording(
                example.index, rows["duration"].median() if "duration" in rows and len(rows) else None
            )
        ):
            return None
        label += "" if found[0].is_complete else " Only evenly spread stretches were read."
        return Section.of("The whole recording", label, plots.recording(*found, self._tracks(rows)))

    def _spread(self) -> Section | None:
        if not (self._chirps and self.survey):
            return None
        caption = "With a row for each frame that sees a chirp." * (
            self._frame_axis is not None and self.survey.pulses is None
        )
        unit = self._chirps.unit("rate") if "rate" in self._chirps.fields else ""
        return spread_of(self.survey.chirps, unit, self._chirps.axis_names, caption)

    def table(self) -> dict[str, Any] | None:
        if not (self._chirps and self.survey and len(rows := self.survey.strongest)):
            return None
        return table_of(self._chirps, rows, [self._label(index, self._frame_axis) for index in self._listed_indices()])

    def _about(self, example: Example, is_first: bool) -> list[Section]:
        rows = self._rows(example.box, False)
        example, rows = _around_the_strongest(example, rows) if self._is_screened else (example, rows)
        is_the_opening = is_first and example.after is None and self._frame_axis is None and not self._is_screened
        shows_data = not is_the_opening and (example.cleaned or not example.focusing)
        sections = (self._data(example, rows) if shows_data else []) + self._focus(example)
        has_a_plane = self._result.table_names("chirps", "peaks", "sweep") or not self._result.table_names()
        if is_first and has_a_plane:
            sections += self._distances(example, rows) if self._sweeps_distances() else self._orders(example, rows)
        return sections + (example.focusing.sections() if example.focusing else [])

    def _sweeps_distances(self) -> bool:
        tables = [self._result.table(name) for name in self._result.table_names("peaks", "sweep")]
        return bool(tables and self._result.options_of(tables[0]).get("distances"))

    def _distances(self, example: Example, rows: pd.DataFrame) -> list[Section]:
        if not (sweep := sample.stored_sweep(self._result, example.index)):
            return []
        along = f"distance ({unit})" if (unit := self._result.length_unit()) else "distance"
        figure = plots.peak_heights(sweep[0], sweep[1], np.asarray(rows.get("distance", []), float), along)
        return [Section.of("Peak height against distance", "The highest pixel of each plane.", figure)]

    def _data(self, example: Example, rows: pd.DataFrame) -> list[Section]:
        if example.before is None or example.searched is None:
            return []
        items = [example.before, *filter(None, [example.after])]
        # A step before the search may have moved the samples.
        is_in_place = example.searched.values.shape == example.before.values.shape
        marks = self._centres(rows, example.before) if self._is_images else self._tracks(rows)
        titles = ["before", "after"] if len(items) == 2 else [""]
        figure = plots.before_and_after(items, titles, example.cleaned, marks if is_in_place else marks[:0])
        title = "Before and after cleaning" if example.cleaned else "The data"
        left = int(self._is_left(rows).sum())
        scenery = f" Taken for scenery, and left as it is: {counted(left, 'pattern')}." * bool(left)
        return [Section.of(title, "On one scale." * example.cleaned + scenery, figure)]

    def _focus(self, example: Example) -> list[Section]:
        if not (names := self._result.groups("autofocus")):
            return []
        group = self._result.root[names[0]]
        index, unit = example.index or (0,) * group["distance"].ndim, self._result.length_unit() or ""
        curve = (read(group["distances"], ()), read(group["sharpness"], index), float(read(group["distance"], index)))
        sections = [Section.of("The focus curve", "", plots.focus_curve(*curve, unit))]
        if (shown := example.focused) and np.isfinite(curve[2]):
            parts = [shown._replace(values=values) for values in (np.abs(shown.values), np.angle(shown.values))]
            figure = plots.before_and_after(parts, ["magnitude", "phase"], False, np.empty((0, 2)))
            sections.append(Section.of("The refocused image", "", figure))
        return sections

    def _line(self, shown: plots.Shown | None, rows: pd.DataFrame) -> tuple[Array | None, str]:
        """A signal, or the row of an image that runs through its first centre."""
        if shown is None or shown.values.ndim == 1:
            return shown and shown.values, "The signal's magnitude"
        centres, height = self._centres(rows, shown), len(shown.values)
        row = (
            min(round((centres[0, 0] - shown.scale.corner[0]) / shown.scale.steps[0]), height - 1)
            if len(centres)
            else height // 2
        )
        return shown.values[row], f"The magnitude of the image's row {row}"

    def _orders(self, example: Example, rows: pd.DataFrame) -> list[Section]:
        suffix = f"_{self._chirps.axis_names[-1]}" if self._chirps and self._is_images else ""
        orders, positions = (np.asarray(rows.get(name + suffix, []), float) for name in ("order", "position"))
        sweep, sections = sample.stored_sweep(self._result, example.index), []
        signal, what = self._line(example.searched, rows)
        plane = None if signal is None else sample.plane(signal, orders)
        if plane or sweep or len(orders):
            caption = (
                f"{what} at every order. A straight chirp narrows to a point at its own." if plane else "As stored."
            )
            figure = plots.order_plane(plane, 0 if signal is None else len(signal), sweep, orders, positions)
            sections.append(Section.of("The order-position plane", caption, figure))
        if heights := sweep or (plane and (plane[0], plane[1].max(axis=1))):
            caption = "From the stored sweep, whose grid may miss a narrow peak." if sweep else "From the plane above."
            figure = plots.peak_heights(heights[0], heights[1], orders)
            sections.append(Section.of("Peak height against order", caption, figure))
        return sections
