"""PNG, JPEG and BMP."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageMode, ImageOps, ImageSequence, JpegImagePlugin, PngImagePlugin

from frft_dask.dtypes import Array
from frft_dask.formats.recording import Recording, Stated, check_pixels, library
from frft_dask.quantities import INCH, metres_in

_PLAIN_MODES = {"1": "L", "P": "RGB", "PA": "RGBA", "CMYK": "RGB", "YCbCr": "RGB"}
# EXIF's orientations that exchange rows and columns.
_SIDEWAYS = (5, 6, 7, 8)


def _mode(image: Any) -> str:
    """A BMP holds a grey image as a palette of greys."""
    if (
        image.format == "BMP"
        and image.mode == "P"
        and not np.ptp(np.reshape(image.getpalette(), (-1, 3)), axis=1).any()
    ):
        return "L"
    return _PLAIN_MODES.get(image.mode, image.mode)


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    file = stack.enter_context(path.open("rb"))
    head = file.read(26)
    file.seek(0)
    # The plugins are called directly because `Image.open` has a lower limit on pixels, which is global.
    plugins = {b"\x89P": PngImagePlugin.PngImageFile, b"BM": BmpImagePlugin.BmpImageFile}
    image = plugins.get(head[:2], JpegImagePlugin.JpegImageFile)(file)
    pages = getattr(image, "n_frames", 1)
    check_pixels(image.height * pages, image.width)
    if image.format == "PNG" and head[24] == 16 and head[25] != 0:
        # Pillow would cut 16-bit colour to 8 bits.
        return Recording.of(library("imagecodecs").png_decode(path.read_bytes()), (0, 1), names={2: "colour"})
    mode = ImageMode.getmode(_mode(image))

    @cache
    def pixels() -> Array:
        upright = (ImageOps.exif_transpose(frame) for frame in ImageSequence.Iterator(image))
        frames = [np.asarray(each if each.mode == mode.mode else each.convert(mode.mode)) for each in upright]
        return np.stack(frames) if pages > 1 else frames[0]

    is_sideways = image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS
    sides, colours = image.size if is_sideways else image.size[::-1], len(mode.bands)
    shape = (*[pages] * (pages > 1), *sides, *[colours] * (colours > 1))
    core, names = ((1, 2), {0: "page", 3: "colour"}) if pages > 1 else ((0, 1), {2: "colour"})
    return Recording(shape, np.dtype(mode.typestr), lambda region: pixels()[region], core, names)


def write(pixels: Array, path: Path, kind: str, attrs: dict[str, Any]) -> None:
    """`pixels` are of 8 or 16 bits, with any colours last. `kind` is PNG, JPEG or BMP."""
    if pixels.ndim == 3 and pixels.dtype == np.uint16:
        path.write_bytes(library("imagecodecs").png_encode(np.ascontiguousarray(pixels)))
        return
    options: dict[str, Any] = {"quality": 95, "subsampling": 0} if kind == "JPEG" else {}
    if kind == "PNG" and (metres := metres_in(attrs.get("spacing_unit"))) and min(attrs["spacing"]) * metres > 1e-9:
        options["dpi"] = tuple(INCH / (size * metres) for size in reversed(attrs["spacing"]))
    Image.fromarray(pixels).save(path, kind, **options)
