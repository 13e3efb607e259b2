"""What a store says about its axes: names, coordinates, and the distance between samples."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import zarr

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.common.quantities import seconds_in
from frft_dask.storage.sources.discovery import dimension_names, multiscales
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.zarr_reading import Node, quietly

RATE_KEYS = ("sample_rate", "sampling_rate", "samplerate", "sampling_frequency", "fs")
# A longer coordinate is checked for evenness at its two ends, and by its whole span.
_CHECKED = 1 << 21
_OME_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


class Spacing(NamedTuple):
    step: float
    unit: str | None
    origin: str  # Where it was found, in words.
    descending: bool = False


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def in_seconds(step: float, unit: Any) -> tuple[float, str | None]:
    factor = seconds_in(unit)
    return (step * factor, "s") if factor else (step, str(unit or "").split(" since ")[0].strip() or None)


def _ome_axis(axis: Any) -> dict[str, Any]:
    """Give an axis the type of its name, unless it states one. Before version 0.4 an axis was a bare name."""
    axis = axis if isinstance(axis, dict) else {"name": axis}
    return {"type": _OME_TYPES[axis["name"]]} | axis if axis["name"] in _OME_TYPES else axis


def _rendering(group: Node) -> dict[str, Any]:
    """The names and colours of an OME-Zarr image's channels, if it has any."""
    found = group.attrs.get("ome", group.attrs).get("omero")
    channels = found.get("channels") if isinstance(found, dict) else None
    is_sound = isinstance(channels, list) and channels and all(isinstance(each, dict) for each in channels)
    return {"omero": {"channels": channels}} if is_sound else {}


@dataclass
class Surroundings:
    """An array with the group that holds it, and the OME-Zarr image of which it is a level, if any."""

    array: Node
    group: Node | None = None
    image: dict[str, Any] | None = None

    @classmethod
    def of(cls, root: Node, path: str) -> "Surroundings":
        if not path:
            return cls(root)
        parts = path.split("/")
        found = cls(root[path], root.get("/".join(parts[:-1])) if parts[:-1] else root)
        for cut in range(len(parts)):
            group = root.get("/".join(parts[:cut])) if cut else root
            for image in multiscales(group) if group is not None else []:
                for level in image["datasets"]:
                    axes = [_ome_axis(axis) for axis in image.get("axes", "tczyx")]
                    if level["path"] == "/".join(parts[cut:]) and len(axes) == found.array.ndim:
                        found.image = {**image, "axes": axes, "datasets": [level], **_rendering(group)}
        return found

    def dims(self) -> tuple[str | None, ...]:
        return tuple(axis["name"] for axis in self.image["axes"]) if self.image else dimension_names(self.array)

    def is_ome(self) -> bool:
        """A level that is opened by its own path is known by OME-Zarr's nested keys and its names for the axes."""
        nested = getattr(self.array.metadata, "dimension_separator", None) == "/"
        return bool(self.image) or (self.group is None and nested and set(self.dims()) <= set("tczyx"))

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        """The arrays beside this one that label its dimensions, each with the dimensions that it lies along."""
        sizes = dict(zip(self.dims(), self.array.shape, strict=True))
        found = {}
        for name in (*filter(None, sizes), *str(self.array.attrs.get("coordinates", "")).split()):
            with quietly():
                node = None if self.group is None or "/" in name or name[0] == "." else self.group.get(name)
            if isinstance(node, zarr.Array) and node.path != self.array.path:
                dims = tuple(dim or name for dim in dimension_names(node))
                if tuple(sizes.get(dim) for dim in dims) == node.shape:
                    found[name] = (dims, node)
        return found

    def _attribute(self, key: str) -> Any:
        return self.array.attrs.get(key, None if self.group is None else self.group.attrs.get(key))

    def spacing(self, axis: int) -> Spacing | None:
        """The distance between samples along `axis`, in seconds if it is a time."""
        name, from_end = self.dims()[axis], axis - self.array.ndim
        if self.image:
            transforms = self.image["datasets"][0].get("coordinateTransformations", [])
            transforms = [*transforms, *self.image.get("coordinateTransformations", [])]
            step = abs(float(np.prod([each["scale"][axis] for each in transforms if "scale" in each]))) or 1.0
            return Spacing(*in_seconds(step, self.image["axes"][axis].get("unit")), "the OME-Zarr scale")
        _, coordinate = self.coordinates().get(name or "", (None, None))
        labelled = _from_coordinate(coordinate, str(name)) if coordinate is not None else None
        # A coordinate without units may only number the samples, so a stated rate comes before it.
        if labelled and labelled.unit:
            return labelled
        if from_end == -1 or name in ("time", "t"):
            for key in RATE_KEYS:
                if _is_positive(rate := self._attribute(key)):
                    return Spacing(1 / rate, "s", f"the attribute {key}")
        pair = self._attribute("spacing")
        if isinstance(pair, list) and len(pair) >= -from_end and _is_positive(pair[from_end]):
            return Spacing(float(pair[from_end]), self._attribute("spacing_unit"), "the attribute spacing")
        return labelled


def even_step(offsets: Array, at: Array, share: float, rounding: float = 0) -> float | None:
    """The step, if each of `offsets` lies `at` so many steps, to within `share` of one."""
    step = float(offsets[-1] / at[-1])
    return step if step and np.abs(offsets - at * step).max() <= share * abs(step) + rounding else None


def _from_coordinate(node: Node, name: str) -> Spacing | None:
    count, unit = node.shape[0], node.attrs.get("units")
    if count < 2 or node.dtype.kind not in "iufmM":
        return None
    ends = [node[:]] if count <= 2 * _CHECKED else [node[:_CHECKED], node[-_CHECKED:]]
    at = np.r_[:count] if len(ends) == 1 else np.r_[:_CHECKED, count - _CHECKED : count]
    packing = Packing.of(node).unmasked() if node.dtype.kind in "iuf" else Packing()
    values = replace(packing, scale=1.0, offset=0.0).unpack(np.concatenate(ends))
    if values.dtype.kind in "mM":
        offsets, unit, rounding = (values - values[0]) / np.timedelta64(1, "s"), "s", 0.0
    elif values.dtype.kind == "f":
        offsets, rounding = (values.astype(float) - float(values[0]), 2 * float(np.spacing(np.abs(values).max())))
    else:
        # Whole ticks of a clock round each time by up to one.
        offsets = (values.astype(np.int64) - values[:1].astype(np.int64)).astype(float)
        rounding = 1.0 if abs(offsets[-1]) > 10 * count else 0.0
    if (step := even_step(offsets, at, 0.01, rounding)) is None:
        gaps = np.diff(offsets[: len(ends[0])])
        raise InputError(
            f"The coordinate '{name}' is uneven: its steps run from {gaps.min():g} to {gaps.max():g}. "
            "Resample the data, or set input.sample_rate or input.spacing to treat it as even."
        )
    step *= packing.scale
    return Spacing(*in_seconds(abs(float(step)), unit), f"the coordinate '{name}'", bool(step < 0))
