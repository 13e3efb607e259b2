"""PNG, JPEG and BMP, with their colour model, transparency, orientation and other metadata."""

import io
import shutil
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from frft_dask.common.dtypes import Array, DType
from frft_dask.formats.orientation import inverse, turned
from frft_dask.formats.pictures import open_picture, png_of
from frft_dask.formats.recording import Recording
from frft_dask.formats.writing import Losses, nearest_entries

_PNG_SIGNATURE_BYTES = 8
_DEPTH_AND_COLOUR_TYPE = slice(8, 10)  # In the chunk IHDR.
_BY_DEPTH = (b"tRNS", b"bKGD", b"sBIT")  # Chunks that hold the values of samples.
# Fine enough to add little to what the first encoding lost.
_JPEG = {"quality": 95, "subsampling": 0}
# An entry of another opacity is never the nearest: one step of it counts for more than black against white.
_OPACITY_WEIGHT = 512


def _in_its_palette(image: Any, colours: Array) -> Any:
    entries = image.crop((0, 0, len(image.getpalette()) // 3, 1))
    entries.frombytes(bytes(range(entries.width)))
    palette = np.asarray(entries.convert("RGBA"))[0] * [1, 1, 1, _OPACITY_WEIGHT]
    wanted = palette[np.asarray(image)].astype(np.float32)
    wanted[..., :3] = np.atleast_3d(colours)
    found = image.copy()
    found.frombytes(nearest_entries(wanted, palette).astype(np.uint8).tobytes())
    return found


def _in_inks(image: Any, colours: Array, losses: Losses) -> Any:
    """Pillow shows a colour as (255 - ink) (255 - black) / 255. Black stays, unless the colour is too light."""
    inks = np.asarray(image).astype(np.float32)
    paper = np.maximum(255 - inks[..., 3:], np.clip(colours.max(axis=-1, keepdims=True), 1, 255))
    inks[..., :3], inks[..., 3:] = 255 - 255 * colours / paper, 255 - paper
    return Image.frombytes("CMYK", image.size, losses.cast(inks, np.dtype(np.uint8)).tobytes())


def _with_its_key(image: Any, pixels: Array) -> Array:
    """Where one colour stands for transparent, the pixels that have it keep it, and no other gets it."""
    if (key := image.info.get("transparency")) is None or pixels.dtype.kind == "b":
        return pixels
    was, now = (np.all(np.atleast_3d(each) == key, axis=-1) for each in (np.asarray(image), pixels))
    pixels[now & ~was] ^= 1
    pixels[was] = key
    return pixels


def _chunks(file: IO[bytes]) -> list[tuple[bytes, bytes]]:
    file.seek(_PNG_SIGNATURE_BYTES)
    stream, found = PngImagePlugin.ChunkStream(file), list[tuple[bytes, bytes]]()
    while not found or found[-1][0] != b"IEND":
        name, _, size = stream.read()
        found.append((name, file.read(size)))
        stream.crc_skip(*found[-1])
    return found


def _write_png(old: IO[bytes], new: bytes, path: Path) -> None:
    """The new header and pixels, among all the old chunks."""
    (old_header, *others), (header, *rest) = _chunks(old), _chunks(io.BytesIO(new))
    is_alike = old_header[1][_DEPTH_AND_COLOUR_TYPE] == header[1][_DEPTH_AND_COLOUR_TYPE]
    kept = [each for each in others if each[0] != b"IDAT" and (is_alike or each[0] not in _BY_DEPTH)]
    before = [each for each in others[: [name for name, _ in others].index(b"IDAT")] if each in kept]
    with path.open("wb") as file:
        file.write(new[:_PNG_SIGNATURE_BYTES])
        for name, content in (header, *before, *(each for each in rest if each[0] == b"IDAT"), *kept[len(before) :]):
            PngImagePlugin.putchunk(file, name, content)


def _write_bmp(new: Any, source: Path, tile: Any, path: Path) -> None:
    """Into the old file where it is not compressed, since Pillow writes no opacity."""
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


def rewrite(found: Recording, dtype: DType, source: Path, path: Path, losses: Losses) -> None:
    """`found` is one picture, whose reader gave the type `dtype`."""
    with source.open("rb") as file:
        image, is_deep = open_picture(file)
        tile = image.tile[0]  # Loading the pixels forgets it.
        colours = turned(found, inverse(image.getexif().get(ExifTags.Base.Orientation))).whole()
        if is_deep:
            _write_png(file, png_of(losses.cast(colours, dtype)), path)
            return
        if image.mode == "P":
            new = _in_its_palette(image, colours)
        elif image.mode == "CMYK":
            new = _in_inks(image, colours, losses)
        else:
            pixels = colours > 255 / 2 if image.mode == "1" else losses.cast(colours, dtype)
            new = Image.fromarray(_with_its_key(image, pixels))
        if image.format == "PNG":
            bits = {"bits": _chunks(file)[0][1][_DEPTH_AND_COLOUR_TYPE][0]} if image.mode == "P" else {}
            new.save(content := io.BytesIO(), "PNG", **bits)
            _write_png(file, content.getvalue(), path)
        elif image.format == "BMP":
            new.info = image.info
            _write_bmp(new, source, tile, path)
        else:
            kept = ("exif", "icc_profile", "xmp", "dpi", "comment", "progressive")
            new.save(path, "JPEG", **_JPEG, **{key: image.info[key] for key in kept if key in image.info})
