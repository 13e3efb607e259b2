"""TIFF, OME-TIFF, PNG and JPEG."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from PIL import ImageOps, ImageSequence, JpegImagePlugin, PngImagePlugin

from frft_dask.formats.recording import Recording, Stated, check_pixels, library, pick

_TIFF_AXES = {"T": "t", "C": "c", "Z": "z", "S": "colour", "I": "page", "Q": "page"}
# Programs write these dots per inch when they know of no pixel size.
_NOMINAL_RESOLUTIONS = (0, 1, 72, 96)


def read_picture(path: Path, options: Stated, stack: ExitStack) -> Recording:
    file = stack.enter_context(path.open("rb"))
    head = file.read(26)
    file.seek(0)
    png = head.startswith(b"\x89PNG")
    # The plugins are called directly because `Image.open` has a lower limit on pixels, which is global.
    image = (PngImagePlugin.PngImageFile if png else JpegImagePlugin.JpegImageFile)(file)
    check_pixels(image.height * getattr(image, "n_frames", 1), image.width)
    if png and head[24] == 16 and head[25] != 0:
        # Pillow would cut 16-bit colour to 8 bits.
        return Recording.of(library("imagecodecs").png_decode(path.read_bytes()), (0, 1), names={2: "colour"})
    frames = []
    for frame in ImageSequence.Iterator(image):
        upright = ImageOps.exif_transpose(frame)
        plain = {"1": "L", "P": "RGB", "PA": "RGBA", "CMYK": "RGB", "YCbCr": "RGB"}.get(upright.mode)
        frames.append(np.asarray(upright.convert(plain) if plain else upright))
    if len(frames) == 1:
        return Recording.of(frames[0], (0, 1), names={2: "colour"})
    return Recording.of(np.stack(frames), (1, 2), names={0: "page", 3: "colour"})


def _pixel_size(tifffile: Any, tiff: Any, index: int) -> dict[str, Any]:
    if tiff.is_ome:
        images = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (images[index] if isinstance(images, list) else images)["Pixels"]
        if "PhysicalSizeX" not in pixels or "PhysicalSizeY" not in pixels:
            return {}
        sizes, unit = ([pixels[f"PhysicalSize{axis}"] for axis in "YX"], pixels.get("PhysicalSizeXUnit", "\u00b5m"))
    else:
        page = tiff.series[index].keyframe
        across, down = page.resolution
        unit = (tiff.imagej_metadata or {}).get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "\u00b5m"}.get(
            page.resolutionunit
        )
        if not (unit and across and down) or (unit == "inch" and across in _NOMINAL_RESOLUTIONS):
            return {}
        sizes, unit = [1 / down, 1 / across], unit.replace("\\u00B5", "\u00b5")
    return {"spacing": [float(size) for size in sizes], "spacing_unit": unit}


def read_tiff(path: Path, options: Stated, stack: ExitStack) -> Recording:
    tifffile = library("tifffile")
    tiff = stack.enter_context(tifffile.TiffFile(path))
    all_series = tiff.series
    if len(all_series) > 1 and options.variable is None and len({(s.shape, s.dtype) for s in all_series}) == 1:
        # Images of one shape, written one at a time, are a stack.
        index, chosen = 0, all_series
    else:
        index = int(pick([str(j) for j in range(len(all_series))], options.variable))
        chosen = [all_series[index]]
    axes, shape = chosen[0].axes, chosen[0].shape
    check_pixels(*(shape[axes.index(axis)] for axis in "YX"))
    arrays = [zarr.open_array(stack.enter_context(each.aszarr(level=0)), mode="r") for each in chosen]
    found = Recording.of(arrays[0], (), attrs=_pixel_size(tifffile, tiff, index))
    if len(arrays) > 1:
        axes, found.shape = f"I{axes}", (len(arrays), *shape)
        found.read = lambda region: np.stack([np.asarray(each[region[1:]]) for each in arrays[region[0]]])
    found.core = (axes.index("Y"), axes.index("X"))
    found.names = {at: _TIFF_AXES.get(axis, axis.lower()) for at, axis in enumerate(axes)}
    return found
