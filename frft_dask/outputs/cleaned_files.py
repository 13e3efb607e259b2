"""Writes what is left of each ingested file under its own name, as the same kind of file where we can write that."""

import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from frft_dask.common.boxes import Box, Grid
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import InputError
from frft_dask.engine.ingesting.stacking import chunk_of
from frft_dask.formats import audio, pictures, radio, tiff
from frft_dask.formats.containers.numpy_files import read_npy, write_npy
from frft_dask.formats.gathering import files_of
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Recording, Stated, core_last, transposed
from frft_dask.formats.rewriting import picture_files, table_files, tiff_files
from frft_dask.formats.stacking_rule import in_sequence, labels_of
from frft_dask.formats.suffixes import reader_for
from frft_dask.formats.text import delimited
from frft_dask.formats.writing import Losses, colour_axis, page_shape
from frft_dask.outputs.cleaned_copies import CleanedCopy, Write, relative_change, write_copy
from frft_dask.outputs.reading import TableGroup
from frft_dask.outputs.saved_arrays import SavedArray
from frft_dask.storage.locations import LONGEST_NAME
from frft_dask.storage.own_folder import CLEANED, OwnFolder, digest_of


def _with_ending(name: str, ending: str) -> str:
    """A name that is too long for that loses the end of its stem."""
    path = Path(name)
    stem = path.stem
    while len(os.fsencode(stem + path.suffix + ending)) > LONGEST_NAME:
        stem = stem[:-1]
    return path.with_name(stem + path.suffix + ending).as_posix()


def own_names(paths: list[Path]) -> list[str]:
    """Files of one name keep the folders that tell them apart."""
    if len({path.name.lower() for path in paths}) == len(paths):
        return [f"{CLEANED}/{path.name}" for path in paths]
    top = os.path.commonpath([os.path.abspath(path) for path in paths])
    return [f"{CLEANED}/{Path(os.path.relpath(path, top)).as_posix()}" for path in paths]


def possible_names(paths: list[Path]) -> list[str]:
    return [_with_ending(name, ending) for name in own_names(paths) for ending in ("", ".tif", ".npy")]


def _changed_files(chirps: TableGroup, count: int) -> Array:
    found = np.zeros(count, bool)
    for box in map(chirps.grid.box, range(len(chirps.grid))):
        files = box[0] if count > 1 else slice(0, 1)
        found[files] |= chirps.removed(box).reshape(files.stop - files.start, -1).any(axis=1)
    return found


def _with_its_opacity(found: Recording, original: Recording) -> Recording:
    """The search takes it for a colour, but it is no part of the picture's light."""
    if not original.opacities:
        return found
    axis = next(at for at, name in original.names.items() if name == "colour")

    def part(region: Box) -> Array:
        is_opacity = np.isin(np.arange(found.shape[axis])[region[axis]], original.opacities)
        is_opacity = is_opacity.reshape(-1, *[1] * (len(found.shape) - axis - 1))
        return np.where(is_opacity, original.read(region), found.read(region))

    return replace(found, read=part)


def as_another_format(name: str, found: Recording, dtype: DType, losses: Losses) -> dict[str, Write]:
    ending = ".tif" if len(found.core) == 2 else ".npy"
    as_tiff = partial(tiff.write, core_last(found), dtype=dtype, losses=losses)
    as_npy = partial(write_npy, found, dtype=dtype, step=chunk_of(found), losses=losses)
    losses.remarks.add(f"We cannot write {Path(name).suffix or '.zarr'}, so those files are {ending}.")
    return {_with_ending(name, ending): as_tiff if ending == ".tif" else as_npy}


class CleanedFiles:
    """`saved` has the shape of the store that ingest made of `paths`."""

    def __init__(self, saved: SavedArray, paths: list[Path], options: Stated, names: list[str] | None = None) -> None:
        self._stack, self._paths, self._options = saved.recording(), paths, options
        self._names = names or own_names(paths)
        has_a_background = bool(saved.result.groups("reduce"))  # Dividing by it changes every file.
        self._is_changed = _changed_files(saved.result.chirps(), len(paths)) | has_a_background
        self._labels = saved.labels()

    def _cleaned(self, number: int, original: Recording) -> Recording:
        """As its reader gives it: without its padding, and with its axes and channels in their own sequence."""
        own, lead = core_last(original), (slice(number, number + 1),) * (len(self._paths) > 1)
        held = self._stack.shape[len(lead) :]
        if len(held) != len(own.shape) or np.any(np.greater(own.shape, held)):
            raise InputError(f"{self._paths[number]} was read in another way when it was searched. Use --overwrite.")

        def part(region: Box) -> Array:
            return self._stack.read((*lead, *region))[(0,) * len(lead)]

        stored = replace(own, dtype=self._stack.dtype, read=part, attrs=own.attrs | self._stack.attrs)
        labels = in_sequence(original, self._labels).labels
        cleaned = replace(transposed(stored, tuple(np.argsort(original.order).tolist())), labels=labels)
        cleaned = replace(in_sequence(cleaned, labels_of(original)), channel_units=original.channel_units)
        return _with_its_opacity(cleaned, original)

    def _rewriters(self, source: Path, found: Recording, dtype: DType, losses: Losses) -> dict[Path, Write]:
        """For the file, and the others that it lies in. None of them if we cannot write its format."""
        reader, in_order = reader_for(source, self._options), core_last(found)
        if reader is read_npy:
            return {source: partial(write_npy, found, dtype=dtype, step=chunk_of(found), losses=losses)}
        if len(found.core) == 2:
            if reader is pictures.read and not page_shape(in_order, colour_axis(in_order)):
                return {source: partial(picture_files.rewrite, found, dtype, source, losses=losses)}
            every = (source, *found.parts) if reader is tiff.read else ()
            return {part: partial(tiff_files.rewrite, found, source, part, losses=losses) for part in every}
        if reader is radio.read_sigmf and found.parts:
            data, metadata = source.with_suffix(".sigmf-data"), list[bytes]()
            return {
                data: lambda draft: metadata.append(radio.write_sigmf(in_order, draft, found.encoding, losses)),
                source: lambda draft: draft.write_bytes(metadata[0]),
            }
        writers: dict[object, Write] = {
            audio.read: partial(audio.rewrite, in_order, source, losses=losses),
            radio.read_raw: lambda draft: radio.write_raw(in_order, draft, found.encoding, losses),
            radio.read_sigmf: lambda draft: radio.write_archive(in_order, draft, source.stem, found.encoding, losses),
            delimited.read: partial(table_files.rewrite, found, source),
        }
        return {source: writers[reader]} if reader in writers else {}

    def _writers(self, number: int, original: Recording, losses: Losses) -> dict[str, Write]:
        source, name = self._paths[number], self._names[number]
        found, dtype = self._cleaned(number, original), original.dtype.newbyteorder("=")
        own = self._rewriters(source, found, dtype, losses)
        converted = {} if own else as_another_format(name, found, dtype, losses)
        if not self._is_changed[number]:
            own = {part: partial(shutil.copyfile, part) for part in (*original.parts, source)}
        return {Path(name).with_name(part.name).as_posix(): write for part, write in own.items()} | converted

    def _change(self, number: int) -> float:
        """Return how much the file has changed. It is opened anew, since some formats are read only in sequence."""
        if not self._is_changed[number]:
            return 0.0
        with opened(self._paths[number], self._options) as original:
            boxes = Grid(original.shape, chunk_of(original))
            return relative_change(original.read, self._cleaned(number, original).read, boxes)

    def write(self, number: int, folder: OwnFolder, origin: str | None = None) -> CleanedCopy:
        """Write the cleaned copy of one of the files. `origin` is noted in the folder's journal."""
        path, losses, change = self._paths[number], Losses(), self._change(number)
        with opened(path, self._options) as original:
            source = digest_of(*sorted({*files_of(path), *original.parts}))
            return write_copy(folder, self._writers(number, original, losses), source, change, losses, origin)
