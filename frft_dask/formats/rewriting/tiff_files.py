"""TIFF, page for page and tag for tag. The axes, channels and intervals of ImageJ and OME are among those tags."""

import math
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from frft_dask.common.dtypes import Array
from frft_dask.formats.orientation import inverse, turned
from frft_dask.formats.recording import Recording
from frft_dask.formats.tiff import orientation_of, palette_of, starts_from_white
from frft_dask.formats.writing import Losses, nearest_entries

# Beside those of the layout, which tifffile knows: what it takes as arguments; JPEG's tables and colours; and the
# tags of Zeiss and MetaMorph, which point to places in the old file.
_NOT_COPIED = {270, 282, 283, 296, 305, 320, 254, 347, 530, 532, *range(512, 522), 34412, *range(33628, 33632)}
_JPEG_LEVEL = 95


def _stored_page(found: Recording, tiff: Any, losses: Losses, number: int) -> Array:
    """`found` is not turned, and `number` counts through the pages of all its series."""
    page = tiff.series[found.encoding[0]].keyframe
    palette = palette_of(page, tiff)
    size = page.size * (1 if palette is None else palette.shape[1])
    split = next(at for at in range(len(found.shape)) if math.prod(found.shape[at:]) == size)
    index = map(int, np.unravel_index(number, found.shape[:split]))
    values = found.read((*(slice(j, j + 1) for j in index), *(slice(0, each) for each in found.shape[split:])))
    if palette is not None:
        return nearest_entries(np.reshape(values, (*page.shape, -1)), palette).astype(page.dtype)
    brightest = 2**page.bitspersample - 1
    if page.dtype.kind == "u" and page.bitspersample < 8 * page.dtype.itemsize:
        values = losses.within(np.rint(values), 0, brightest)
    stored = losses.cast(np.reshape(values, page.shape), page.dtype)
    return stored ^ page.dtype.type(brightest) if starts_from_white(page) else stored


def _layout(page: Any) -> dict[str, Any]:
    """The arguments with which tifffile writes a page like this one."""
    is_known = page.compression in tifffile.TIFF.COMPRESSORS
    found = {
        "photometric": page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "compression": page.compression if is_known else "zlib",
        "predictor": page.predictor if is_known and page.predictor != 1 else None,
        "tile": page.tile,
        "rowsperstrip": None if page.is_tiled else page.rowsperstrip,
        "resolution": [page.tags.valueof(name, (1, 1)) for name in ("XResolution", "YResolution")],
        "resolutionunit": page.resolutionunit,
        "description": page.description.encode() or None,
        "software": page.software.encode() or False,
        "subfiletype": page.tags.valueof("NewSubfileType"),
    }
    if page.compression == tifffile.COMPRESSION.NONE and page.dtype.kind == "u":
        found["bitspersample"] = page.bitspersample
    if page.compression == tifffile.COMPRESSION.JPEG:
        found["compressionargs"] = {"level": _JPEG_LEVEL}
        if page.photometric.name == "YCBCR":  # It is decoded to RGB, and encoded from that.
            found |= {"photometric": "rgb", "subsampling": (1, 1)}
        elif page.photometric.name == "RGB":
            found["compressionargs"]["outcolorspace"] = "rgb"
    left_out = {*tifffile.TIFF.TAG_FILTERED, *_NOT_COPIED}
    return found | {"extratags": [tag.astuple() for tag in page.tags if tag.code not in left_out]}


def _write_anew(part: Path, path: Path, new_pages: dict[int, Callable[[], Array] | None]) -> None:
    """`new_pages` gives the pixels of some pages, by where their tags lie; or None to leave one out."""
    with (
        tifffile.TiffFile(part) as old,
        path.open("wb") as file,
        tifffile.TiffWriter(file, bigtiff=old.is_bigtiff, byteorder=old.byteorder, ome=False) as writer,
    ):
        for page in (each.aspage() for each in old.pages):
            if pixels := new_pages.get(page.offset, page.asarray):
                writer.write(pixels(), metadata=None, **_layout(page))


def rewrite(found: Recording, source: Path, part: Path, path: Path, losses: Losses) -> None:
    """Writes `part`, which is the file `source` or one of the others in which its image lies."""
    with tifffile.TiffFile(source) as tiff:
        chosen = [tiff.series[at] for at in found.encoding]
        first, count = chosen[0].keyframe, chosen[0].size // chosen[0].keyframe.size
        stored_page = partial(_stored_page, turned(found, inverse(orientation_of(first))), tiff, losses)
        if not found.parts and all(each.dataoffset is not None and not each.is_pyramidal for each in chosen):
            # Uncompressed pixels go into a copy, in which every other byte stays.
            shutil.copyfile(source, path)
            with path.open("r+b") as file:
                for at, series in enumerate(chosen):
                    file.seek(series.dataoffset)
                    for number in range(at * count, (at + 1) * count):
                        file.write(stored_page(number).astype(first.dtype.newbyteorder(tiff.byteorder)).tobytes())
            return
        new_pages: dict[int, Callable[[], Array] | None] = {}
        for at, series in enumerate(chosen):
            for level in series.levels:
                for number, page in enumerate(level.pages, at * count):
                    if page is not None and part.samefile(page.parent.filehandle.path):
                        new_pages[page.offset] = partial(stored_page, number) if level is series else None
            if series.is_pyramidal:
                losses.remarks.add("Of a TIFF's pyramid, only the full resolution was written.")
        _write_anew(part, path, new_pages)
