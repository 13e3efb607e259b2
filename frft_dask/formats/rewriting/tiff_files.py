"""Rewrite a TIFF file page for page, keeping its tags.

The axes, channels and intervals of ImageJ and OME are among those tags.
"""

import math
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from frft_dask.common.dtypes import Array
from frft_dask.formats.orientation import inverse, oriented
from frft_dask.formats.recording import Recording
from frft_dask.formats.tiff import orientation_of, palette_of, starts_from_white
from frft_dask.formats.writing import Losses, nearest_entries

# tifffile itself filters out the tags of the layout. These are not copied either: the tags that it takes as arguments,
# JPEG's tables and colours, and the tags of Zeiss and MetaMorph, which point to places in the old file.
_NOT_COPIED = {270, 282, 283, 296, 305, 320, 254, 347, 530, 532, *range(512, 522), 34412, *range(33628, 33632)}
_JPEG_LEVEL = 95


def _stored_page(recording: Recording, tiff: Any, losses: Losses, number: int) -> Array:
    """Return one page's new pixels as the file stores them.

    The recording must be in the stored orientation, and `number` counts through the pages of all its series.
    """
    page = tiff.series[recording.encoding[0]].keyframe
    palette = palette_of(page, tiff)
    size = page.size * (1 if palette is None else palette.shape[1])
    # The last axes make up a page, and those before them count the pages.
    shape = recording.shape
    split = next(axis for axis in range(len(shape)) if math.prod(shape[axis:]) == size)
    index = map(int, np.unravel_index(number, shape[:split]))
    values = recording.read((*(slice(j, j + 1) for j in index), *(slice(0, length) for length in shape[split:])))
    if palette is not None:
        return nearest_entries(np.reshape(values, (*page.shape, -1)), palette).astype(page.dtype)
    brightest = 2**page.bitspersample - 1
    if page.dtype.kind == "u" and page.bitspersample < 8 * page.dtype.itemsize:
        values = losses.clip(np.rint(values), 0, brightest)
    stored = losses.cast(np.reshape(values, page.shape), page.dtype)
    return stored ^ page.dtype.type(brightest) if starts_from_white(page) else stored


def _write_arguments(page: Any) -> dict[str, Any]:
    """Return the arguments with which tifffile writes a page like this one."""
    can_compress = page.compression in tifffile.TIFF.COMPRESSORS
    arguments = {
        "photometric": page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "compression": page.compression if can_compress else "zlib",
        "predictor": page.predictor if can_compress and page.predictor != 1 else None,
        "tile": page.tile,
        "rowsperstrip": None if page.is_tiled else page.rowsperstrip,
        "resolution": [page.tags.valueof(name, (1, 1)) for name in ("XResolution", "YResolution")],
        "resolutionunit": page.resolutionunit,
        "description": page.description.encode() or None,
        "software": page.software.encode() or False,
        "subfiletype": page.tags.valueof("NewSubfileType"),
    }
    if page.compression == tifffile.COMPRESSION.NONE and page.dtype.kind == "u":
        arguments["bitspersample"] = page.bitspersample
    if page.compression == tifffile.COMPRESSION.JPEG:
        arguments["compressionargs"] = {"level": _JPEG_LEVEL}
        if page.photometric.name == "YCBCR":  # It is decoded to RGB, and encoded from that.
            arguments |= {"photometric": "rgb", "subsampling": (1, 1)}
        elif page.photometric.name == "RGB":
            arguments["compressionargs"]["outcolorspace"] = "rgb"
    left_out = {*tifffile.TIFF.TAG_FILTERED, *_NOT_COPIED}
    return arguments | {"extratags": [tag.astuple() for tag in page.tags if tag.code not in left_out]}


def _write_from_scratch(part: Path, path: Path, new_pages: dict[int, Callable[[], Array] | None]) -> None:
    """Copy the file `part` to `path` page by page, replacing some pages.

    `new_pages` maps the offset of a page's tags to a function that gives its new pixels, or to None to leave it out.
    """
    with (
        tifffile.TiffFile(part) as old,
        path.open("wb") as file,
        tifffile.TiffWriter(file, bigtiff=old.is_bigtiff, byteorder=old.byteorder, ome=False) as writer,
    ):
        for page in (frame.aspage() for frame in old.pages):
            if get_pixels := new_pages.get(page.offset, page.asarray):
                writer.write(get_pixels(), metadata=None, **_write_arguments(page))


def rewrite(recording: Recording, source: Path, part: Path, path: Path, losses: Losses) -> None:
    """Write a copy of `part` with the recording's pixels. `part` is `source`, or another file of the same image."""
    with tifffile.TiffFile(source) as tiff:
        chosen = [tiff.series[index] for index in recording.encoding]
        keyframe = chosen[0].keyframe
        page_count = chosen[0].size // keyframe.size
        as_stored = oriented(recording, inverse(orientation_of(keyframe)))
        stored_page = partial(_stored_page, as_stored, tiff, losses)
        if not recording.parts and all(series.dataoffset is not None and not series.is_pyramidal for series in chosen):
            # Uncompressed pixels go into a copy, in which every other byte stays.
            shutil.copyfile(source, path)
            with path.open("r+b") as file:
                for index, series in enumerate(chosen):
                    file.seek(series.dataoffset)
                    for number in range(index * page_count, (index + 1) * page_count):
                        file.write(stored_page(number).astype(keyframe.dtype.newbyteorder(tiff.byteorder)).tobytes())
            return
        new_pages: dict[int, Callable[[], Array] | None] = {}
        for index, series in enumerate(chosen):
            for level in series.levels:
                for number, page in enumerate(level.pages, index * page_count):
                    if page is not None and part.samefile(page.parent.filehandle.path):
                        new_pages[page.offset] = partial(stored_page, number) if level is series else None
            if series.is_pyramidal:
                losses.remarks.add("Of a TIFF's pyramid, only the full resolution was written.")
        _write_from_scratch(part, path, new_pages)
