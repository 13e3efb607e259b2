"""Writes what is left of each file under its own name, as the same kind of file where we can write that."""

import shutil
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from frft_dask.common.boxes import Box, Grid
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import InputError
from frft_dask.engine.ingesting.layout import chunk_of
from frft_dask.formats import audio, pictures, radio, tiff
from frft_dask.formats.containers.numpy_files import read_npy, write_npy
from frft_dask.formats.fetching import on_this_disk
from frft_dask.formats.opening import opened
from frft_dask.formats.parts import files_of
from frft_dask.formats.recording import Recording, Stated, core_last, transposed
from frft_dask.formats.rewriting import picture_files, table_files, tiff_files
from frft_dask.formats.stacking_rule import in_sequence, labels_of
from frft_dask.formats.suffixes import reader_for
from frft_dask.formats.text import delimited
from frft_dask.formats.writing import Losses, colour_axis, page_shape
from frft_dask.outputs.cleaned_copies import CleanedCopy, Write, relative_change, write_copy
from frft_dask.outputs.saved_arrays import SavedArray
from frft_dask.results.member import MemberResult
from frft_dask.results.stored import StoredResult
from frft_dask.storage.locations import with_ending
from frft_dask.storage.own_folder import CLEANED, OwnFolder, digest_of
from frft_dask.storage.places import files_at
from frft_dask.workflow.binding import opened_store
from frft_dask.workflow.collection.members import axes_in_the_file
from frft_dask.workflow.schema import Input


def _with_ending(name: str, ending: str) -> str:
    return Path(name).with_name(with_ending(Path(name).name, ending)).as_posix()


def possible_names(members: Iterable[str]) -> list[str]:
    """Return every name that the cleaned copies of those members may get."""
    return [_with_ending(f"{CLEANED}/{member}", ending) for member in members for ending in ("", ".tif", ".npy")]


def _has_changed(result: MemberResult) -> bool:
    """Dividing by a background changes every file."""
    chirps = result.chirps()
    removed = (chirps.removed(chirps.grid.box(number)).any() for number in range(len(chirps.grid)))
    return bool(result.groups("reduce")) or any(removed)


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


def _like_the_original(saved: SavedArray, original: Recording) -> Recording:
    """Return the cleaned values as the file's reader gives them: with its axes and channels in their own sequence."""
    own, values = core_last(original), saved.recording()
    if own.shape != values.shape:
        raise InputError(f"{saved.result.name} has changed since it was searched. Run again.")
    stored = replace(own, dtype=values.dtype, read=values.read, attrs=own.attrs | values.attrs)
    labels = in_sequence(original, saved.labels()).labels
    cleaned = replace(transposed(stored, tuple(np.argsort(original.order).tolist())), labels=labels)
    cleaned = replace(in_sequence(cleaned, labels_of(original)), channel_units=original.channel_units)
    return _with_its_opacity(cleaned, original)


def _rewriters(source: Path, options: Stated, found: Recording, dtype: DType, losses: Losses) -> dict[Path, Write]:
    """Return a writer for the file, and for each other that it lies in; or none, if we cannot write its format."""
    reader, in_order = reader_for(source, options), core_last(found)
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


class CleanedFiles:
    """Writes the cleaned copies of a result's members, in folders like their own, unless an earlier command has."""

    def __init__(self, result: StoredResult, options: Stated, folder: OwnFolder) -> None:
        self._options, self._folder, self._axes = (
            replace(options, axes=None),
            folder,
            result.own.workflow["input"]["axes"],
        )
        self._names_by_origin = defaultdict[str, list[str]](list)
        for name, facts in folder.facts.items():
            if "change" in facts:
                self._names_by_origin[facts["of"]].append(name)

    def write(self, result: MemberResult) -> CleanedCopy:
        (location, member), folder = result.origin, self._folder
        origin, name = f"{member.key}/{member.path}", f"{CLEANED}/{member.path}"  # The key changes with the values.
        names = self._names_by_origin.get(origin, [])
        if names and all((folder.path / written).exists() for written in names):
            return CleanedCopy(names, folder.facts[names[0]]["change"])
        saved, losses = SavedArray.of(result, CLEANED), Losses()
        if member.is_store:
            original, cleaned = opened_store(Input(path=location, axes=[-1]), location)[0], saved.recording()
            change = relative_change(original.reader(), cleaned.read, Grid(cleaned.shape, chunk_of(cleaned)))
            writers = as_another_format(name, cleaned, saved.array.dtype, losses)
            return write_copy(folder, writers, f"{member.size}/{member.stamp}", change, losses, origin)
        with on_this_disk(files_at(location.removesuffix(member.path).rstrip("/") or "/"), member) as path:
            with opened(path, self._options, asks=False) as file:
                options = replace(self._options, axes=axes_in_the_file(file, self._axes))
            change, has_changed = 0.0, _has_changed(result)
            if has_changed:
                with opened(path, options) as file:  # Anew for each reading, since some formats are read in sequence.
                    change = relative_change(
                        file.read, _like_the_original(saved, file).read, Grid(file.shape, chunk_of(file))
                    )
            with opened(path, options) as file:
                cleaned, dtype = _like_the_original(saved, file), file.dtype.newbyteorder("=")
                own = _rewriters(path, options, cleaned, dtype, losses)
                writers = {} if own else as_another_format(name, cleaned, dtype, losses)
                if not has_changed:
                    own = {part: partial(shutil.copyfile, part) for part in (*file.parts, path)}
                writers = {Path(name).with_name(part.name).as_posix(): write for part, write in own.items()} | writers
                return write_copy(
                    folder, writers, digest_of(*sorted({*files_of(path), *file.parts})), change, losses, origin
                )
