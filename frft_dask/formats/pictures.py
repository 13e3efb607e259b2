"""PNG, JPEG and BMP."""

import io
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageMode, ImageSequence, JpegImagePlugin, PngImagePlugin

from frft_dask.common.dtypes import Array
from frft_dask.common.quantities import INCH, metres_in
from frft_dask.formats.orientation import turned
from frft_dask.formats.recording import Recording, Stated, check_pixels, library

_PLAIN_MODES = {"1": "L", "P": "RGB", "PA": "RGBA", "CMYK": "RGB", "YCbCr": "RGB"}
_DECODED_COPIES = 3  # Pillow's image, the pieces that it hands to NumPy, and those joined.


def _mode(image: Any) -> str:
    """A BMP holds a grey image as a palette of greys."""
    if (
        image.format == "BMP"
        and image.mode == "P"
        and not np.ptp(np.reshape(image.getpalette(), (-1, 3)), axis=1).any()
    ):
        return "L"
    return _PLAIN_MODES.get(image.mode, image.mode)


def open_picture(file: IO[bytes]) -> tuple[Any, bool]:
    """Also whether it is colour of 16 bits, which Pillow would cut to 8."""
    head = file.read(26)
    file.seek(0)
    # The plugins are called directly because `Image.open` has a lower limit on pixels, which is global.
    plugins = {b"\x89P": PngImagePlugin.PngImageFile, b"BM": BmpImagePlugin.BmpImageFile}
    image = plugins.get(head[:2], JpegImagePlugin.JpegImageFile)(file)
    return image, image.format == "PNG" and head[24] == 16 and head[25] != 0


def _as_stored(image: Any, pages: int) -> Recording:
    mode = ImageMode.getmode(_mode(image))

    @cache
    def pixels() -> Array:
        frames = [np.asarray(_converted(each, mode.mode)) for each in ImageSequence.Iterator(image)]
        return np.stack(frames) if pages > 1 else frames[0]

    colours = len(mode.bands)
    shape = (*[pages] * (pages > 1), *image.size[::-1], *[colours] * (colours > 1))
    core, names = ((1, 2), {0: "page", 3: "colour"}) if pages > 1 else ((0, 1), {2: "colour"})
    return Recording(shape, np.dtype(mode.typestr), lambda region: pixels()[region], core, names)


def _converted(image: Any, mode: str) -> Any:
    if image.mode == "P":
        return image.convert("RGBA").convert(mode)  # Else Pillow warns of any transparency.
    return image if image.mode == mode else image.convert(mode)


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    image, is_deep = open_picture(stack.enter_context(path.open("rb")))
    pages = getattr(image, "n_frames", 1)
    check_pixels(image.height * pages, image.width)
    mode = ImageMode.getmode(_mode(image))
    is_grey = mode.mode == image.mode and len(mode.bands) == 1
    pixel_bytes = np.dtype(mode.typestr).itemsize if is_grey else 8 if is_deep else 4  # Pillow pads colour to four.
    decoding_bytes = options.room_for(_DECODED_COPIES * pages * image.height * image.width * pixel_bytes)
    if is_deep:
        found = Recording.of(library("imagecodecs").png_decode(path.read_bytes()), (0, 1), names={2: "colour"})
    else:
        found = _as_stored(image, pages)
    found.decoding_bytes = decoding_bytes
    if found.core[1] < len(found.shape) - 1 and found.shape[-1] in (2, 4):
        found.opacities = (found.shape[-1] - 1,)
    return turned(found, image.getexif().get(ExifTags.Base.Orientation))


def png_of(pixels: Array, **options: Any) -> bytes:
    """`pixels` are of 1, 8 or 16 bits, with any colours last."""
    if pixels.ndim == 3 and pixels.dtype == np.uint16:
        return library("imagecodecs").png_encode(np.ascontiguousarray(pixels))
    Image.fromarray(pixels).save(content := io.BytesIO(), "PNG", **options)
    return content.getvalue()


def write_png(pixels: Array, path: Path, attrs: dict[str, Any]) -> None:
    options = {}
    if (metres := metres_in(attrs.get("spacing_unit"))) and min(attrs["spacing"]) * metres > 1e-9:
        options["dpi"] = tuple(INCH / (size * metres) for size in reversed(attrs["spacing"]))
    path.write_bytes(png_of(pixels, **options))
