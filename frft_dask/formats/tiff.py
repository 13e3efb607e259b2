"""Read and write TIFF, with ImageJ's and OME's metadata."""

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
from frft_dask.formats.orientation import oriented
from frft_dask.formats.recording import (
    ReaderOptions,
    Recording,
    check_pixels,
    choose_array,
    import_optional,
    pixel_size_attrs,
)
from frft_dask.formats.writing import Losses, colour_axis, page_shape, pages

_AXES = {"T": "t", "C": "c", "Z": "z", "S": "colour", "I": "page", "Q": "page"}
_MICRON = "\u00b5m"
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: _MICRON}
# Programs write these dots per inch when they know of no pixel size.
_NOMINAL_RESOLUTIONS = (1, 72, 96)
# A series up to this size is decoded at once, which is far quicker than through Zarr.
_WHOLE_BYTES = 64 << 20
_DECODED_COPIES = 3  # A strip or a tile is held as it is stored, decompressed, and as Zarr's chunk.
_LARGEST_CLASSIC_BYTES = (1 << 32) - (1 << 26)


def _ome_pixel_size(metadata: dict[str, Any], index: int) -> dict[str, Any]:
    images = metadata["OME"].get("Image", {})
    pixels = (images[index] if isinstance(images, list) else images).get("Pixels", {})
    if "PhysicalSizeX" not in pixels or "PhysicalSizeY" not in pixels:
        return {}
    down, across = (float(pixels[f"PhysicalSize{axis}"]) for axis in "YX")
    down_unit, unit = (pixels.get(f"PhysicalSize{axis}Unit", _MICRON) for axis in "YX")
    return pixel_size_attrs(down, down_unit, across, unit)


def _pixel_size(tifffile: Any, tiff: Any, index: int) -> dict[str, Any]:
    if tiff.is_ome:
        return _ome_pixel_size(tifffile.xml2dict(tiff.ome_metadata), index)
    description = (tiff.shaped_metadata or [{}])[0]
    if "spacing_unit" in description:  # `write` puts the pixel size there.
        return {key: description[key] for key in ("spacing", "spacing_unit")}
    page = tiff.series[index].keyframe
    imagej = tiff.imagej_metadata or {}
    across, down = page.resolution
    tag_unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    unit = imagej.get("unit") or tag_unit
    if not (unit and across and down):
        return {}
    per_inch = across * INCH / (metres_in(tag_unit) or 1)
    if "unit" not in imagej and any(math.isclose(per_inch, dpi, rel_tol=2e-3) for dpi in _NOMINAL_RESOLUTIONS):
        return {}
    down_unit, unit = (name.replace("\\u00B5", "\u00b5") for name in (imagej.get("yunit", unit), unit))
    # A resolution is a fraction of 32-bit numbers, which holds nine digits.
    return pixel_size_attrs(float(f"{1 / down:.9g}"), down_unit, float(f"{1 / across:.9g}"), unit)


def palette_of(page: Any, tiff: Any) -> Array | None:
    """Return the colour, or the one grey, for each stored value of a palette image; or None for any other image.

    ImageJ's and OME's palettes are ignored, since they only tint what was measured.
    """
    if page.photometric.name != "PALETTE" or tiff.is_imagej or tiff.is_ome:
        return None
    palette = page.colormap.T
    # The format wants 16 bits, which most programs fill from 8.
    if np.isin(palette, [*range(0, 1 << 16, 256), *range(0, 1 << 16, 257)]).all() or palette.max() < 256:
        shift = 8 if palette.max() > 255 else 0
        palette = (palette >> shift).astype(np.uint8)
    return palette if np.ptp(palette, axis=1).any() else palette[:, :1]


def starts_from_white(page: Any) -> bool:
    """Tell whether a page stores white as zero."""
    return page.photometric.name == "MINISWHITE" and page.dtype.kind in "bu"


def orientation_of(page: Any) -> int:
    """Return a page's Orientation tag, which is 1 for an upright image."""
    return int(page.tags.valueof("Orientation", 1))


def _as_shown(recording: Recording, page: Any, tiff: Any) -> Recording:
    """Return the image as a viewer shows it: with its palette and orientation applied, and black as zero."""
    read_stored = recording.read
    if starts_from_white(page):
        brightest = recording.dtype.type(2**page.bitspersample - 1)
        recording.read = lambda region: read_stored(region) ^ brightest
        recording.notes.append("It stores white as zero, and was inverted to what it shows.")
    elif (palette := palette_of(page, tiff)) is not None:
        recording.dtype = palette.dtype
        if palette.shape[1] > 1:
            recording.names[len(recording.shape)] = "colour"
            recording.shape = (*recording.shape, 3)
            recording.read = lambda region: palette[read_stored(region[:-1]).astype(np.intp), region[-1]]
        else:
            recording.read = lambda region: palette[read_stored(region).astype(np.intp), 0]
    elif page.photometric.name == "PALETTE":
        recording.notes.append("It has a palette for display. Its stored values were taken.")
    extras = enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples))
    recording.opacities = tuple(sample for sample, meaning in extras if meaning)  # 0 is a sample of no stated meaning.
    return oriented(recording, orientation_of(page))


def _other_files(tiff: Any, chosen: list[Any]) -> tuple[Path, ...]:
    """Return the other files that hold pages of the chosen series, as an OME-TIFF image may span several."""
    pages = (page for series in chosen if tiff.is_ome for page in series.pages if page is not None)
    return tuple(dict.fromkeys(Path(page.parent.filehandle.path) for page in pages if page.parent is not tiff))


def parts_of(path: Path) -> tuple[Path, ...]:
    """Return the other files that an OME-TIFF file refers to for its pages."""
    with import_optional("tifffile").TiffFile(path) as tiff:
        return _other_files(tiff, tiff.series) if "FileName=" in (tiff.ome_metadata or "") else ()


def _is_contiguous(series: Any) -> bool:
    """Tell whether a series lies uncompressed and in one piece in its own file."""
    return series.dataoffset is not None and not series.is_multifile


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open one series of a TIFF file as a recording, or all of its series as a stack if they have one shape and type.

    The recording's `encoding` has the numbers of those series.
    """
    tifffile = import_optional("tifffile")
    tiff = stack.enter_context(tifffile.TiffFile(path))
    all_series = tiff.series
    could_be_stack = len(all_series) > 1 and options.variable is None
    if could_be_stack and len({(series.shape, series.dtype) for series in all_series}) == 1:
        # Images of one shape, written one at a time, are a stack.
        index, chosen = 0, all_series
    else:
        index = int(choose_array([str(j) for j in range(len(all_series))], options.variable))
        chosen = [all_series[index]]
    axes, shape, dtype = chosen[0].axes, chosen[0].shape, chosen[0].dtype
    check_pixels(*(shape[axes.index(axis)] for axis in "YX"))
    size = len(chosen) * math.prod(shape) * dtype.itemsize
    is_small = size <= min(_WHOLE_BYTES, options.memory / 8)
    is_contiguous = all(map(_is_contiguous, chosen))
    strip_bytes = 0 if is_contiguous else math.prod(chosen[0].keyframe.chunks) * dtype.itemsize
    decoding_bytes = options.require_memory(_DECODED_COPIES * strip_bytes + (size if is_small else 0))

    @cache
    def series_array(number: int) -> Any:
        if is_small:
            return chosen[number].asarray(maxworkers=1)
        if is_contiguous:
            return np.memmap(
                path, dtype.newbyteorder(tiff.byteorder), "r", chosen[number].dataoffset, chosen[number].shape
            )
        return zarr.open_array(stack.enter_context(chosen[number].aszarr(level=0)), mode="r")

    def read_box(region: Box) -> Array:
        if len(chosen) == 1:
            return series_array(0)[region]
        return np.stack([series_array(number)[region[1:]] for number in range(len(chosen))[region[0]]])

    if len(chosen) > 1:
        axes, shape = f"I{axes}", (len(chosen), *shape)
    names = {axis: _AXES.get(letter, letter.lower()) for axis, letter in enumerate(axes)}
    recording = Recording(
        tuple(shape), dtype, read_box, (axes.index("Y"), axes.index("X")), names, seekable=not is_small
    )
    recording.decoding_bytes = decoding_bytes
    recording.attrs = {} if options.spacing else _pixel_size(tifffile, tiff, index)
    recording.encoding = range(index, index + len(chosen))
    recording.parts = _other_files(tiff, chosen)
    if tiff.is_ome and (missing := sum(page is None for series in chosen for page in series.pages)):
        recording.notes.append(f"It lacks {counted(missing, 'plane')}, read as 0. A file of this image may be missing.")
    return _as_shown(recording, chosen[0].keyframe, tiff)


def _imagej_axes(recording: Recording, colour: int | None) -> str:
    """Return ImageJ's letters for the stack's axes: by name if they are in ImageJ's order, and else by their number."""
    names = [recording.names.get(axis, "") for axis in range(len(recording.shape) - 2) if axis != colour]
    letters = "".join({"t": "T", "time": "T", "z": "Z", "c": "C", "channel": "C"}.get(name, "?") for name in names)
    return letters if re.fullmatch("T?Z?C?", letters) else ("", "Z", "TZ", "TZC")[len(names)]


def write(recording: Recording, path: Path, dtype: DType, losses: Losses) -> None:
    """Write images as a TIFF file. The recording's last axes must be y and x.

    Images with a pixel size are written in ImageJ's format where that can hold them, because only then does the pixel
    size keep its unit.
    """
    colour = colour_axis(recording)
    if colour is not None and recording.shape[colour] <= 2:
        colour = None
    stack_shape = page_shape(recording, colour)
    shape = (*stack_shape, *recording.shape[-2:])
    if colour is not None:
        shape = (*shape, recording.shape[colour])
    is_big = math.prod(shape) * dtype.itemsize > _LARGEST_CLASSIC_BYTES
    options: dict[str, Any] = {"photometric": "minisblack" if colour is None else "rgb", "bigtiff": is_big}
    if spacing := recording.attrs.get("spacing"):
        unit = recording.attrs.get("spacing_unit") or "unit"
        is_imagej = dtype.name in (("uint8", "uint16", "float32") if colour is None else ("uint8",))
        if is_imagej and len(stack_shape) <= 3 and not is_big:
            axes = _imagej_axes(recording, colour) + ("YX" if colour is None else "YXS")
            metadata = {"axes": axes, "unit": unit.replace("\u00b5", "u").replace("\u03bc", "u")}
            options |= {"imagej": True, "metadata": metadata, "resolution": [1 / size for size in spacing[::-1]]}
        else:
            options["metadata"] = {"spacing": list(spacing), "spacing_unit": unit}
            if (metres := metres_in(unit)) and min(spacing) * metres > 1e-11:
                per_cm = [1e-2 / (size * metres) for size in spacing[::-1]]
                options |= {"resolution": per_cm, "resolutionunit": "CENTIMETER"}
    images = (np.ascontiguousarray(losses.cast(page, dtype)) for page in pages(recording, colour))
    import_optional("tifffile").imwrite(path, images, shape=shape, dtype=dtype, ome=False, **options)
