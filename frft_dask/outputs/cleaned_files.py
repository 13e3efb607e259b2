"""Writes what is left of each ingested file under its own name, in its own format where we can write that."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from frft_dask.boxes import Box
from frft_dask.dtypes import Array, DType
from frft_dask.engine.ingesting.stacking import channel_order, chunk_of, facts_of
from frft_dask.formats import audio, pictures, radio, tiff
from frft_dask.formats.containers.numpy_files import read_npy, write_npy
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Recording, Stated
from frft_dask.formats.suffixes import Reader, reader_for
from frft_dask.formats.text import delimited
from frft_dask.formats.writing import Losses, colour_axis, page_shape, pages
from frft_dask.outputs.reading import replacing
from frft_dask.outputs.saved_arrays import SavedArray, core_last, transposed

Write = Callable[[Path], object]

_PICTURE_KINDS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP"}


def _image_writer(reader: Reader, found: Recording, dtype: DType, path: Path, losses: Losses) -> Write | None:
    """For the format of `reader`, if we can write these images in it."""
    colour = colour_axis(found)
    if reader is pictures.read and not page_shape(found, colour):
        pixels, kind = losses.cast(next(pages(found, colour)), dtype), _PICTURE_KINDS[path.suffix.lower()]
        return partial(pictures.write, pixels, kind=kind, attrs=found.attrs)
    return partial(tiff.write, found, dtype=dtype, losses=losses) if reader is tiff.read else None


def _signal_writer(reader: Reader, found: Recording, path: Path, losses: Losses) -> Write | None:
    """For the format of `reader`, if we can write it."""

    def sigmf_pair(draft: Path) -> None:
        with replacing(str(path.with_suffix(".sigmf-data"))) as data:
            draft.write_bytes(radio.write_sigmf(found, data, found.encoding, losses))

    def sigmf_archive(draft: Path) -> None:
        radio.write_archive(found, draft, path.stem, found.encoding, losses)

    writers: dict[Reader, Write] = {
        audio.read: lambda draft: audio.write(found, draft, found.encoding[0], found.encoding[1], losses),
        radio.read_raw: lambda draft: radio.write_raw(found, draft, found.encoding, losses),
        radio.read_sigmf: sigmf_archive if path.suffix == ".sigmf" else sigmf_pair,
        delimited.read: lambda draft: delimited.write(
            found, draft, "\t" if path.suffix.lower() in (".tsv", ".tab") else ","
        ),
    }
    return writers.get(reader)


class CleanedFiles:
    """`saved` has the shape of the store that ingest made of `paths`."""

    def __init__(self, saved: SavedArray, paths: list[Path], options: Stated, folder: Path) -> None:
        self._stack, self._paths, self._options, self._folder = saved.recording(), paths, options, folder
        # Files of one name keep the folders that tell them apart.
        are_distinct = len({path.name.lower() for path in paths}) == len(paths)
        self._top = None if are_distinct else Path(os.path.commonpath([path.absolute() for path in paths]))
        with opened(paths[0], options) as first:
            self._first = core_last(facts_of(first))

    def _cleaned(self, number: int, own: Recording) -> Recording:
        """Without its padding, and with its channels in their own sequence again."""
        order, lead = channel_order(self._first, own), (slice(number, number + 1),) * (len(self._paths) > 1)

        def part(region: Box) -> Array:
            box = list(region)
            if order:
                box[order[0]] = slice(0, len(order[1]))
            values = self._stack.read((*lead, *box))[(0,) * len(lead)]
            return np.take(values, order[1][region[order[0]]], order[0]) if order else values

        attrs = own.attrs | self._stack.attrs
        return replace(own, dtype=self._stack.dtype, read=part, attrs=attrs)

    def write(self, number: int, losses: Losses) -> Path:
        source = self._paths[number]
        with opened(source, self._options) as original:
            found, dtype = self._cleaned(number, core_last(original)), original.dtype.newbyteorder("=")
        path = self._folder / (source.absolute().relative_to(self._top) if self._top else source.name)
        path.parent.mkdir(parents=True, exist_ok=True)
        reader, is_image = reader_for(source, self._options), len(found.core) == 2
        own = (
            _image_writer(reader, found, dtype, path, losses)
            if is_image
            else _signal_writer(reader, found, path, losses)
        )
        if own:
            write = own
        elif is_image and reader is not read_npy:
            path, write = path.with_name(f"{path.name}.tif"), partial(tiff.write, found, dtype=dtype, losses=losses)
        else:
            path = path if reader is read_npy else path.with_name(f"{path.name}.npy")
            found = transposed(found, tuple(np.argsort(original.order).tolist()))
            write = partial(write_npy, found, dtype=dtype, step=chunk_of(found), losses=losses)
        with replacing(str(path)) as draft:
            write(draft)
        return path
