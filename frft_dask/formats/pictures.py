"""Read PNG, JPEG and BMP, and write PNG."""

import io
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageMode, ImageSequence, JpegImagePlugin, PngImagePlugin

from frft_dask.common.dtypes import Array
from frft_dask.common.quantities import INCH, metres_in
from frft_dask.formats.orientation import oriented
from frft_dask.formats.recording import ReaderOptions, Recording, check_pixels, import_optional

_PLAIN_MODES = {"1": "L", "P": "RGB", "PA": "RGBA", "CMYK": "RGB", "YCbCr": "RGB"}
# The pixels are held in Pillow's image, in the pieces that it hands to NumPy, and in those pieces joined.
_DECODED_COPIES = 3


def _decoded_mode(image: Any) -> str:
    """Return the Pillow mode that the image is converted to for reading."""
    if image.format == "BMP" and image.mode == "P":  # A BMP holds a grey image as a palette of greys.
        palette = np.reshape(image.getpalette(), (-1, 3))
        if not np.ptp(palette, axis=1).any():
            return "L"
    return _PLAIN_MODES.get(image.mode, image.mode)


def open_picture(file: IO[bytes]) -> tuple[Any, bool]:
    """Return a file's Pillow image, and whether it is a PNG with 16-bit colour, which Pillow would cut to 8 bits."""
    head = file.read(26)
    file.seek(0)
    # The plugins are called directly because `Image.open` has a lower limit on pixels, which is global.
    plugins = {b"\x89P": PngImagePlugin.PngImageFile, b"BM": BmpImagePlugin.BmpImageFile}
    image = plugins.get(head[:2], JpegImagePlugin.JpegImageFile)(file)
    # A PNG file has its bit depth at byte 24, and its colour type at byte 25, where 0 is plain grey.
    is_deep = image.format == "PNG" and head[24] == 16 and head[25] != 0
    return image, is_deep


def _as_stored(image: Any, pages: int) -> Recording:
    mode = ImageMode.getmode(_decoded_mode(image))

    @cache
    def pixels() -> Array:
        frames = [np.asarray(_converted(frame, mode.mode)) for frame in ImageSequence.Iterator(image)]
        return np.stack(frames) if pages > 1 else frames[0]

    colours = len(mode.bands)
    shape = tuple(image.size[::-1])
    if colours > 1:
        shape = (*shape, colours)
    if pages > 1:
        shape = (pages, *shape)
        core, names = (1, 2), {0: "page", 3: "colour"}
    else:
        core, names = (0, 1), {2: "colour"}
    return Recording(shape, np.dtype(mode.typestr), lambda region: pixels()[region], core, names)


def _converted(image: Any, mode: str) -> Any:
    if image.mode == "P":
        return image.convert("RGBA").convert(mode)  # Else Pillow warns of any transparency.
    return image if image.mode == mode else image.convert(mode)


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a PNG, JPEG or BMP file as a recording, turned upright by its EXIF orientation."""
    image, is_deep = open_picture(stack.enter_context(path.open("rb")))
    pages = getattr(image, "n_frames", 1)
    check_pixels(image.height * pages, image.width)
    mode = ImageMode.getmode(_decoded_mode(image))
    is_grey = mode.mode == image.mode and len(mode.bands) == 1
    if is_grey:
        pixel_bytes = np.dtype(mode.typestr).itemsize
    elif is_deep:
        pixel_bytes = 8
    else:
        pixel_bytes = 4  # Pillow pads colour to four channels.
    decoding_bytes = options.require_memory(_DECODED_COPIES * pages * image.height * image.width * pixel_bytes)
    if is_deep:
        recording = Recording.from_array(
            import_optional("imagecodecs").png_decode(path.read_bytes()), (0, 1), names={2: "colour"}
        )
    else:
        recording = _as_stored(image, pages)
    recording.decoding_bytes = decoding_bytes
    has_colour_axis = recording.core[1] < len(recording.shape) - 1
    if has_colour_axis and recording.shape[-1] in (2, 4):
        recording.opacities = (recording.shape[-1] - 1,)
    return oriented(recording, image.getexif().get(ExifTags.Base.Orientation))


def png_of(pixels: Array, **options: Any) -> bytes:
    """Return the content of a PNG file for pixels of 1, 8 or 16 bits, with any colours on the last axis."""
    if pixels.ndim == 3 and pixels.dtype == np.uint16:
        return import_optional("imagecodecs").png_encode(np.ascontiguousarray(pixels))
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "PNG", **options)
    return content.getvalue()


def write_png(pixels: Array, path: Path, attrs: dict[str, Any]) -> None:
    """Write pixels as a PNG file, with the pixel size from `attrs` where PNG can hold it."""
    options = {}
    if (metres := metres_in(attrs.get("spacing_unit"))) and min(attrs["spacing"]) * metres > 1e-9:
        options["dpi"] = tuple(INCH / (size * metres) for size in reversed(attrs["spacing"]))
    path.write_bytes(png_of(pixels, **options))
