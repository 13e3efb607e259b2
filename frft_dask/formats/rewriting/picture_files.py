"""Rewrite PNG, JPEG and BMP files, keeping their colour model, transparency, orientation and other metadata."""

import io
import shutil
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from frft_dask.common.dtypes import Array, DType
from frft_dask.formats.orientation import inverse, oriented
from frft_dask.formats.pictures import open_picture, png_of
from frft_dask.formats.recording import Recording
from frft_dask.formats.writing import Losses, nearest_entries

_PNG_SIGNATURE_BYTES = 8
_DEPTH_AND_COLOUR_TYPE = slice(8, 10)  # These are offsets in the chunk IHDR.
_DEPTH_DEPENDENT = (b"tRNS", b"bKGD", b"sBIT")  # These chunks hold sample values, so they depend on the bit depth.
# This quality is high enough to add little to what the first encoding lost.
_JPEG = {"quality": 95, "subsampling": 0}
# An entry of another opacity is never the nearest: one step of it counts for more than black against white.
_OPACITY_WEIGHT = 512


class _Chunk(NamedTuple):
    name: bytes
    content: bytes


def _to_palette(image: Any, colours: Array) -> Any:
    """Return a copy of a palette image with the entries that are nearest to `colours`. Each pixel keeps its opacity."""
    entries = image.crop((0, 0, len(image.getpalette()) // 3, 1))
    entries.frombytes(bytes(range(entries.width)))
    palette = np.asarray(entries.convert("RGBA"))[0] * [1, 1, 1, _OPACITY_WEIGHT]
    wanted = palette[np.asarray(image)].astype(np.float32)
    wanted[..., :3] = np.atleast_3d(colours)
    new = image.copy()
    new.frombytes(nearest_entries(wanted, palette).astype(np.uint8).tobytes())
    return new


def _to_cmyk(image: Any, colours: Array, losses: Losses) -> Any:
    """Return a CMYK image that shows `colours`, keeping the old black ink unless the new colour is too light for it.

    Pillow shows a colour as (255 - ink) (255 - black) / 255.
    """
    inks = np.asarray(image).astype(np.float32)
    paper = np.maximum(255 - inks[..., 3:], np.clip(colours.max(axis=-1, keepdims=True), 1, 255))
    inks[..., :3], inks[..., 3:] = 255 - 255 * colours / paper, 255 - paper
    return Image.frombytes("CMYK", image.size, losses.cast(inks, np.dtype(np.uint8)).tobytes())


def _keep_transparent_colour(image: Any, pixels: Array) -> Array:
    """Adjust and return `pixels`, so that just the pixels that had the image's transparent colour still have it."""
    key = image.info.get("transparency")
    if key is None or pixels.dtype.kind == "b":
        return pixels
    had_key = np.all(np.atleast_3d(np.asarray(image)) == key, axis=-1)
    has_key = np.all(np.atleast_3d(pixels) == key, axis=-1)
    pixels[has_key & ~had_key] ^= 1
    pixels[had_key] = key
    return pixels


def _png_chunks(file: IO[bytes]) -> list[_Chunk]:
    file.seek(_PNG_SIGNATURE_BYTES)
    stream = PngImagePlugin.ChunkStream(file)
    chunks: list[_Chunk] = []
    while not chunks or chunks[-1].name != b"IEND":
        name, _, size = stream.read()
        content = file.read(size)
        stream.crc_skip(name, content)
        chunks.append(_Chunk(name, content))
    return chunks


def _write_png(old: IO[bytes], new: bytes, path: Path) -> None:
    """Write a PNG file with the header and pixels of `new`, and the other chunks of `old` in their places."""
    old_header, *old_chunks = _png_chunks(old)
    new_header, *new_chunks = _png_chunks(io.BytesIO(new))
    is_alike = old_header.content[_DEPTH_AND_COLOUR_TYPE] == new_header.content[_DEPTH_AND_COLOUR_TYPE]
    kept = [chunk for chunk in old_chunks if chunk.name != b"IDAT" and (is_alike or chunk.name not in _DEPTH_DEPENDENT)]
    pixels_start = [chunk.name for chunk in old_chunks].index(b"IDAT")
    before = [chunk for chunk in old_chunks[:pixels_start] if chunk in kept]
    pixels = [chunk for chunk in new_chunks if chunk.name == b"IDAT"]
    after = kept[len(before) :]
    with path.open("wb") as file:
        file.write(new[:_PNG_SIGNATURE_BYTES])
        for name, content in (new_header, *before, *pixels, *after):
            PngImagePlugin.putchunk(file, name, content)


def _write_bmp(new: Any, source: Path, tile: Any, path: Path) -> None:
    """Write the new pixels into a copy of the old file, since Pillow writes no opacity.

    A compressed file is saved again instead.
    """
    codec, _, offset, layout = tile
    try:
        content = new.tobytes(codec, *layout)
    except (ValueError, OSError):
        new.save(path, "BMP", **{key: new.info[key] for key in ("dpi",) if key in new.info})
        return
    shutil.copyfile(source, path)
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def rewrite(recording: Recording, dtype: DType, source: Path, path: Path, losses: Losses) -> None:
    """Write a copy of the picture `source` with the recording's pixels. `dtype` is the type that its reader gave."""
    with source.open("rb") as file:
        image, is_deep = open_picture(file)
        tile = image.tile[0]  # Pillow discards this once the pixels are loaded.
        orientation = image.getexif().get(ExifTags.Base.Orientation)
        colours = oriented(recording, inverse(orientation)).whole()
        if is_deep:
            _write_png(file, png_of(losses.cast(colours, dtype)), path)
            return
        if image.mode == "P":
            new = _to_palette(image, colours)
        elif image.mode == "CMYK":
            new = _to_cmyk(image, colours, losses)
        else:
            pixels = colours > 255 / 2 if image.mode == "1" else losses.cast(colours, dtype)
            new = Image.fromarray(_keep_transparent_colour(image, pixels))
        if image.format == "PNG":
            save_options = {}
            if image.mode == "P":
                header = _png_chunks(file)[0]
                save_options["bits"] = header.content[_DEPTH_AND_COLOUR_TYPE][0]
            content = io.BytesIO()
            new.save(content, "PNG", **save_options)
            _write_png(file, content.getvalue(), path)
        elif image.format == "BMP":
            new.info = image.info
            _write_bmp(new, source, tile, path)
        else:
            kept_keys = ("exif", "icc_profile", "xmp", "dpi", "comment", "progressive")
            new.save(path, "JPEG", **_JPEG, **{key: image.info[key] for key in kept_keys if key in image.info})
