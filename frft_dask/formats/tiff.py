"""TIFF, with ImageJ's and OME's metadata."""

import math
import re
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import counted
from frft_dask.common.quantities import INCH, metres_in
from frft_dask.formats.orientation import turned
from frft_dask.formats.recording import Recording, Stated, check_pixels, in_one_unit, library, pick
from frft_dask.formats.writing import Losses, colour_axis, page_shape, pages

_AXES = {"T": "t", "C": "c", "Z": "z", "S": "colour", "I": "page", "Q": "page"}
_MICRON = "\u00b5m"
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: _MICRON}
# Programs write these dots per inch when they know of no pixel size.
_NOMINAL_RESOLUTIONS = (1, 72, 96)
# A series up to this size is decoded at once, which is far quicker than through Zarr.
_WHOLE_BYTES = 64 << 20
_DECODED_COPIES = 3  # Of a strip or a tile: as it is stored, decompressed, and as Zarr's chunk.
_LARGEST_CLASSIC_BYTES = (1 << 32) - (1 << 26)


def _ome_pixel_size(metadata: dict[str, Any], index: int) -> dict[str, Any]:
    images = metadata["OME"].get("Image", {})
    pixels = (images[index] if isinstance(images, list) else images).get("Pixels", {})
    if "PhysicalSizeX" not in pixels or "PhysicalSizeY" not in pixels:
        return {}
    down, across = (float(pixels[f"PhysicalSize{axis}"]) for axis in "YX")
    down_unit, unit = (pixels.get(f"PhysicalSize{axis}Unit", _MICRON) for axis in "YX")
    return in_one_unit(down, down_unit, across, unit)


def _pixel_size(tifffile: Any, tiff: Any, index: int) -> dict[str, Any]:
    if tiff.is_ome:
        return _ome_pixel_size(tifffile.xml2dict(tiff.ome_metadata), index)
    if "spacing_unit" in (own := (tiff.shaped_metadata or [{}])[0]):  # As `write` leaves it.
        return {key: own[key] for key in ("spacing", "spacing_unit")}
    page, imagej = tiff.series[index].keyframe, tiff.imagej_metadata or {}
    (across, down), tagged = page.resolution, _RESOLUTION_UNITS.get(page.resolutionunit)
    if not ((unit := imagej.get("unit") or tagged) and across and down):
        return {}
    per_inch = across * INCH / (metres_in(tagged) or 1)
    if "unit" not in imagej and any(math.isclose(per_inch, each, rel_tol=2e-3) for each in _NOMINAL_RESOLUTIONS):
        return {}
    down_unit, unit = (each.replace("\\u00B5", "\u00b5") for each in (imagej.get("yunit", unit), unit))
    # A resolution is a fraction of 32-bit numbers, which holds nine digits.
    return in_one_unit(float(f"{1 / down:.9g}"), down_unit, float(f"{1 / across:.9g}"), unit)


def palette_of(page: Any, tiff: Any) -> Array | None:
    """The colours, or one grey, for each stored value. ImageJ's and OME's palettes only tint what was measured."""
    if page.photometric.name != "PALETTE" or tiff.is_imagej or tiff.is_ome:
        return None
    palette = page.colormap.T
    # The format wants 16 bits, which most programs fill from 8.
    if np.isin(palette, [*range(0, 1 << 16, 256), *range(0, 1 << 16, 257)]).all() or palette.max() < 256:
        palette = (palette >> 8 * int(palette.max() > 255)).astype(np.uint8)
    return palette if np.ptp(palette, axis=1).any() else palette[:, :1]


def starts_from_white(page: Any) -> bool:
    return page.photometric.name == "MINISWHITE" and page.dtype.kind in "bu"


def orientation_of(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def _as_shown(found: Recording, page: Any, tiff: Any) -> Recording:
    """Palettes, a scale that starts from white, and the orientation are undone."""
    stored = found.read
    if starts_from_white(page):
        brightest = found.dtype.type(2**page.bitspersample - 1)
        found.read = lambda region: stored(region) ^ brightest
        found.notes.append("It stores white as zero, and was inverted to what it shows.")
    elif (palette := palette_of(page, tiff)) is not None:
        found.dtype = palette.dtype
        if palette.shape[1] > 1:
            found.names[len(found.shape)] = "colour"
            found.shape = (*found.shape, 3)
            found.read = lambda region: palette[stored(region[:-1]).astype(np.intp), region[-1]]
        else:
            found.read = lambda region: palette[stored(region).astype(np.intp), 0]
    elif page.photometric.name == "PALETTE":
        found.notes.append("It has a palette for display. Its stored values were taken.")
    extras = enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples))
    found.opacities = tuple(at for at, meaning in extras if meaning)  # 0 is a sample of no stated meaning.
    return turned(found, orientation_of(page))


def _other_files(tiff: Any, chosen: list[Any]) -> tuple[Path, ...]:
    """An OME-TIFF image may lie in several."""
    pages = (page for series in chosen if tiff.is_ome for page in series.pages if page is not None)
    return tuple(dict.fromkeys(Path(page.parent.filehandle.path) for page in pages if page.parent is not tiff))


def parts_of(path: Path) -> tuple[Path, ...]:
    with library("tifffile").TiffFile(path) as tiff:
        return _other_files(tiff, tiff.series) if "FileName=" in (tiff.ome_metadata or "") else ()


def _is_one_run(series: Any) -> bool:
    """Tell whether a series lies uncompressed and in one piece in its own file."""
    return series.dataoffset is not None and not series.is_multifile


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    tifffile = library("tifffile")
    tiff = stack.enter_context(tifffile.TiffFile(path))
    all_series = tiff.series
    if len(all_series) > 1 and options.variable is None and len({(s.shape, s.dtype) for s in all_series}) == 1:
        # Images of one shape, written one at a time, are a stack.
        index, chosen = 0, all_series
    else:
        index = int(pick([str(j) for j in range(len(all_series))], options.variable))
        chosen = [all_series[index]]
    axes, shape, dtype = chosen[0].axes, chosen[0].shape, chosen[0].dtype
    check_pixels(*(shape[axes.index(axis)] for axis in "YX"))
    size = len(chosen) * math.prod(shape) * dtype.itemsize
    is_small, is_plain = size <= min(_WHOLE_BYTES, options.memory / 8), all(map(_is_one_run, chosen))
    strip = 0 if is_plain else math.prod(chosen[0].keyframe.chunks) * dtype.itemsize
    decoding_bytes = options.room_for(_DECODED_COPIES * strip + (size if is_small else 0))

    @cache
    def array(at: int) -> Any:
        if is_small:
            return chosen[at].asarray(maxworkers=1)
        if is_plain:
            return np.memmap(path, dtype.newbyteorder(tiff.byteorder), "r", chosen[at].dataoffset, chosen[at].shape)
        return zarr.open_array(stack.enter_context(chosen[at].aszarr(level=0)), mode="r")

    def part(region: Box) -> Array:
        if len(chosen) == 1:
            return array(0)[region]
        return np.stack([array(at)[region[1:]] for at in range(len(chosen))[region[0]]])

    if len(chosen) > 1:
        axes, shape = f"I{axes}", (len(chosen), *shape)
    names = {at: _AXES.get(axis, axis.lower()) for at, axis in enumerate(axes)}
    found = Recording(tuple(shape), dtype, part, (axes.index("Y"), axes.index("X")), names, seekable=not is_small)
    found.decoding_bytes = decoding_bytes
    found.attrs = {} if options.spacing else _pixel_size(tifffile, tiff, index)
    found.encoding, found.parts = range(index, index + len(chosen)), _other_files(tiff, chosen)
    if tiff.is_ome and (absent := sum(page is None for series in chosen for page in series.pages)):
        found.notes.append(f"It lacks {counted(absent, 'plane')}, read as 0. A file of this image may be missing.")
    return _as_shown(found, chosen[0].keyframe, tiff)


def _imagej_axes(found: Recording, colour: int | None) -> str:
    """Of the stack: by their own names, where those come in ImageJ's sequence."""
    names = [found.names.get(at, "") for at in range(len(found.shape) - 2) if at != colour]
    own = "".join({"t": "T", "time": "T", "z": "Z", "c": "C", "channel": "C"}.get(name, "?") for name in names)
    return own if re.fullmatch("T?Z?C?", own) else ("", "Z", "TZ", "TZC")[len(names)]


def write(found: Recording, path: Path, dtype: DType, losses: Losses) -> None:
    """As ImageJ writes it where that can hold it, because only then does the pixel size keep its unit."""
    colour = colour_axis(found)
    colour = colour if colour is not None and found.shape[colour] > 2 else None
    stack = page_shape(found, colour)
    shape = (*stack, *found.shape[-2:], *([] if colour is None else [found.shape[colour]]))
    is_big = math.prod(shape) * dtype.itemsize > _LARGEST_CLASSIC_BYTES
    options: dict[str, Any] = {"photometric": "minisblack" if colour is None else "rgb", "bigtiff": is_big}
    if spacing := found.attrs.get("spacing"):
        unit = found.attrs.get("spacing_unit") or "unit"
        is_imagej = dtype.name in (("uint8", "uint16", "float32") if colour is None else ("uint8",))
        if is_imagej and len(stack) <= 3 and not is_big:
            axes = _imagej_axes(found, colour) + "YX" + "S" * (colour is not None)
            metadata = {"axes": axes, "unit": unit.replace("\u00b5", "u").replace("\u03bc", "u")}
            options |= {"imagej": True, "metadata": metadata, "resolution": [1 / size for size in spacing[::-1]]}
        else:
            options["metadata"] = {"spacing": list(spacing), "spacing_unit": unit}
            if (metres := metres_in(unit)) and min(spacing) * metres > 1e-11:
                per_cm = [1e-2 / (size * metres) for size in spacing[::-1]]
                options |= {"resolution": per_cm, "resolutionunit": "CENTIMETER"}
    images = (np.ascontiguousarray(losses.cast(page, dtype)) for page in pages(found, colour))
    library("tifffile").imwrite(path, images, shape=shape, dtype=dtype, ome=False, **options)
