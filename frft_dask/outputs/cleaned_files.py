"""Write each cleaned file under its own name, and in its own format where that can be written."""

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
from frft_dask.engine.ingesting.layout import contiguous_chunk
from frft_dask.formats import audio, pictures, radio, tiff
from frft_dask.formats.containers.numpy_files import read_npy, write_npy
from frft_dask.formats.fetching import as_local_file
from frft_dask.formats.opening import open_recording
from frft_dask.formats.parts import files_of
from frft_dask.formats.recording import ReaderOptions, Recording, core_last, transposed
from frft_dask.formats.rewriting import picture_files, table_files, tiff_files
from frft_dask.formats.stacking_rule import labels_of, reorder_channels
from frft_dask.formats.suffixes import reader_for
from frft_dask.formats.text import delimited
from frft_dask.formats.writing import Losses, colour_axis, page_shape
from frft_dask.outputs.cleaned_copies import CleanedCopy, Write, relative_change, write_copy
from frft_dask.outputs.saved_arrays import SavedArray
from frft_dask.results.member import MemberResult
from frft_dask.results.stored import StoredResult
from frft_dask.storage.locations import with_ending
from frft_dask.storage.own_folder import CLEANED, JournaledFolder, digest_of
from frft_dask.storage.places import files_at
from frft_dask.workflow.binding import open_input_store
from frft_dask.workflow.collection.members import axes_in_the_file
from frft_dask.workflow.schema import Input


def _with_ending(name: str, ending: str) -> str:
    return Path(name).with_name(with_ending(Path(name).name, ending)).as_posix()


def possible_copy_names(members: Iterable[str]) -> list[str]:
    """Return every name that the cleaned copies of those members may get."""
    return [_with_ending(f"{CLEANED}/{member}", ending) for member in members for ending in ("", ".tif", ".npy")]


def _has_changed(result: MemberResult) -> bool:
    """Tell whether cleaning changed a member: if a chirp was removed, or if it was divided by a background."""
    chirps = result.chirps()
    removed = (chirps.removed(chirps.grid.box(number)).any() for number in range(len(chirps.grid)))
    return bool(result.groups("reduce")) or any(removed)


def _with_original_opacity(cleaned: Recording, original: Recording) -> Recording:
    """Return the cleaned picture with the original's opacity channels.

    The search treats opacity as a colour, but it is no part of the picture's light.
    """
    if not original.opacities:
        return cleaned
    axis = next(index for index, name in original.names.items() if name == "colour")

    def read_part(region: Box) -> Array:
        is_opacity = np.isin(np.arange(cleaned.shape[axis])[region[axis]], original.opacities)
        is_opacity = is_opacity.reshape(-1, *[1] * (len(cleaned.shape) - axis - 1))
        return np.where(is_opacity, original.read(region), cleaned.read(region))

    return replace(cleaned, read=read_part)


def _other_format_writers(name: str, cleaned: Recording, dtype: DType, losses: Losses) -> dict[str, Write]:
    """Return by file name a writer of TIFF for images, or of .npy for signals, and note the change of format."""
    ending = ".tif" if len(cleaned.core) == 2 else ".npy"
    as_tiff = partial(tiff.write, core_last(cleaned), dtype=dtype, losses=losses)
    as_npy = partial(write_npy, cleaned, dtype=dtype, step=contiguous_chunk(cleaned), losses=losses)
    losses.remarks.add(f"frft-dask cannot write {Path(name).suffix or '.zarr'}, so those files are {ending}.")
    return {_with_ending(name, ending): as_tiff if ending == ".tif" else as_npy}


def _in_original_layout(saved: SavedArray, original: Recording) -> Recording:
    """Return the cleaned values as the file's reader would give them, with its axes and channels in their order."""
    item_last = core_last(original)
    values = saved.recording()
    if item_last.shape != values.shape:
        raise InputError(f"{saved.result.name} has changed since it was searched. Run again.")
    stored = replace(item_last, dtype=values.dtype, read=values.read, attrs=item_last.attrs | values.attrs)
    labels = reorder_channels(original, saved.labels()).labels
    cleaned = replace(transposed(stored, tuple(np.argsort(original.order).tolist())), labels=labels)
    cleaned = replace(reorder_channels(cleaned, labels_of(original)), channel_units=original.channel_units)
    return _with_original_opacity(cleaned, original)


def _same_format_writers(
    source: Path, options: ReaderOptions, cleaned: Recording, dtype: DType, losses: Losses
) -> dict[Path, Write]:
    """Return by path a writer for the file and for each of its other parts, or none if its format cannot be written."""
    reader = reader_for(source, options)
    item_last = core_last(cleaned)
    if reader is read_npy:
        return {source: partial(write_npy, cleaned, dtype=dtype, step=contiguous_chunk(cleaned), losses=losses)}
    if len(cleaned.core) == 2:
        if reader is pictures.read and not page_shape(item_last, colour_axis(item_last)):
            return {source: partial(picture_files.rewrite, cleaned, dtype, source, losses=losses)}
        parts = (source, *cleaned.parts) if reader is tiff.read else ()
        return {part: partial(tiff_files.rewrite, cleaned, source, part, losses=losses) for part in parts}
    if reader is radio.read_sigmf and cleaned.parts:
        data_file = source.with_suffix(".sigmf-data")
        metadata: list[bytes] = []  # Writing the data gives the metadata, which the second writer then stores.
        return {
            data_file: lambda draft: metadata.append(radio.write_sigmf(item_last, draft, cleaned.encoding, losses)),
            source: lambda draft: draft.write_bytes(metadata[0]),
        }
    writers: dict[object, Write] = {
        audio.read: partial(audio.rewrite, item_last, source, losses=losses),
        radio.read_raw: lambda draft: radio.write_raw(item_last, draft, cleaned.encoding, losses),
        radio.read_sigmf: lambda draft: radio.write_archive(item_last, draft, source.stem, cleaned.encoding, losses),
        delimited.read: partial(table_files.rewrite, cleaned, source),
    }
    return {source: writers[reader]} if reader in writers else {}


class CleanedFiles:
    """This writes the cleaned copies of a result's members, in folders that mirror those of the inputs."""

    def __init__(self, result: StoredResult, options: ReaderOptions, folder: JournaledFolder) -> None:
        self._options = replace(options, axes=None)
        self._folder = folder
        self._axes = result.top_level.workflow["input"]["axes"]
        self._names_by_origin = defaultdict[str, list[str]](list)
        for name, facts in folder.facts.items():
            if "change" in facts:
                self._names_by_origin[facts["of"]].append(name)

    def write(self, result: MemberResult) -> CleanedCopy:
        """Write the cleaned copy of one member unless it is there already, and return its record."""
        location, member = result.origin
        folder = self._folder
        origin = f"{member.key}/{member.path}"  # The key changes with the values.
        name = f"{CLEANED}/{member.path}"
        earlier_names = self._names_by_origin.get(origin, [])
        if earlier_names and all((folder.path / written).exists() for written in earlier_names):
            return CleanedCopy(earlier_names, folder.facts[earlier_names[0]]["change"])

        saved = SavedArray.from_result(result, CLEANED)
        losses = Losses()
        if member.is_store:
            original = open_input_store(Input(path=location, axes=[-1]), location)[0]
            cleaned = saved.recording()
            change = relative_change(original.reader(), cleaned.read, Grid(cleaned.shape, contiguous_chunk(cleaned)))
            writers = _other_format_writers(name, cleaned, saved.array.dtype, losses)
            return write_copy(folder, writers, f"{member.size}/{member.stamp}", change, losses, origin)

        input_folder = location.removesuffix(member.path).rstrip("/") or "/"
        with as_local_file(files_at(input_folder), member) as path:
            # The file is opened again for each reading, since some formats can only be read from start to end.
            with open_recording(path, self._options, asks=False) as file:
                options = replace(self._options, axes=axes_in_the_file(file, self._axes))
            change = 0.0
            has_changed = _has_changed(result)
            if has_changed:
                with open_recording(path, options) as file:
                    cleaned = _in_original_layout(saved, file)
                    change = relative_change(file.read, cleaned.read, Grid(file.shape, contiguous_chunk(file)))
            with open_recording(path, options) as file:
                cleaned = _in_original_layout(saved, file)
                dtype = file.dtype.newbyteorder("=")
                same_format = _same_format_writers(path, options, cleaned, dtype, losses)
                other_format = {} if same_format else _other_format_writers(name, cleaned, dtype, losses)
                if not has_changed:
                    same_format = {part: partial(shutil.copyfile, part) for part in (*file.parts, path)}
                writers = {Path(name).with_name(part.name).as_posix(): write for part, write in same_format.items()}
                writers |= other_format
                digest = digest_of(*sorted({*files_of(path), *file.parts}))
                return write_copy(folder, writers, digest, change, losses, origin)
