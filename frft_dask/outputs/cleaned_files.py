"""Writes what is left of each ingested file under its own name, in its own format where we can write that."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from frft_dask.boxes import Box
from frft_dask.dtypes import Array
from frft_dask.engine.ingesting.stacking import channel_order, chunk_of, facts_of
from frft_dask.formats import audio, pictures, radio, tiff
from frft_dask.formats.containers.numpy_files import write_npy
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Recording, Stated
from frft_dask.formats.suffixes import reader_for
from frft_dask.formats.text import delimited
from frft_dask.formats.writing import Losses, colour_axis, page_shape, pages
from frft_dask.outputs.reading import replacing
from frft_dask.outputs.saved_arrays import SavedArray, core_last, transposed

_PICTURE_KINDS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP"}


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
        reader, is_image, colour = reader_for(source, self._options), len(found.core) == 2, colour_axis(found)
        is_picture = reader is pictures.read and is_image and not page_shape(found, colour)
        is_own = reader in (audio.read, radio.read_raw, radio.read_sigmf, delimited.read) and not is_image
        is_own = is_own or is_picture or (reader is tiff.read and is_image) or source.suffix.lower() == ".npy"
        path = path if is_own else path.with_name(f"{path.name}{'.tif' if is_image else '.npy'}")
        with replacing(str(path)) as draft:
            if path.suffix.lower() == ".npy":
                found = transposed(found, tuple(np.argsort(original.order).tolist()))
                write_npy(found, draft, dtype, chunk_of(found), losses)
            elif is_picture:
                kind = _PICTURE_KINDS[path.suffix.lower()]
                pictures.write(losses.cast(next(pages(found, colour)), dtype), draft, kind, found.attrs)
            elif is_image:
                tiff.write(found, draft, dtype, losses)
            elif reader is audio.read:
                audio.write(found, draft, *found.encoding, losses=losses)  # type: ignore[misc]
            elif reader is radio.read_raw:
                radio.write_raw(found, draft, found.encoding, losses)
            elif reader is delimited.read:
                delimited.write(found, draft, "\t" if path.suffix.lower() in (".tsv", ".tab") else ",")
            elif path.suffix == ".sigmf":
                radio.write_archive(found, draft, path.stem, found.encoding, losses)
            else:
                with replacing(str(path.with_suffix(".sigmf-data"))) as data:
                    draft.write_bytes(radio.write_sigmf(found, data, found.encoding, losses))
        return path
