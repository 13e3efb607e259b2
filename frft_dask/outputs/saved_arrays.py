"""Export a saved array as a file that other programs open: sound, SigMF, TIFF, PNG or NumPy."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.boxes import grow
from frft_dask.common.dtypes import DType
from frft_dask.common.errors import InputError, suggest
from frft_dask.formats import audio, pictures, radio, tiff
from frft_dask.formats.containers.numpy_files import write_npy
from frft_dask.formats.recording import Recording, core_last
from frft_dask.formats.writing import Losses, colour_axis, page_shape, pages
from frft_dask.outputs.destination import ExportTarget, prepare_paths
from frft_dask.outputs.stored_steps import has_input_sampling
from frft_dask.results.member import MemberResult
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import read
from frft_dask.storage.sources.axis_labels import plain_labels

SIGNAL_SUFFIXES = (".wav", ".flac", ".sigmf")
IMAGE_SUFFIXES = (".tif", ".tiff", ".png", "")
SUFFIXES = (*SIGNAL_SUFFIXES, *IMAGE_SUFFIXES, ".npy")
MEMBER_FORMATS = ("wav", "flac", "sigmf", "tif", "png", "npy")
_BOX_SAMPLES = 1 << 22


@dataclass(frozen=True)
class SavedArray:
    """A saved array is an array of signals or images in one member's result. `core` has the axes of an item."""

    result: MemberResult
    name: str
    core: tuple[int, ...]

    @classmethod
    def from_result(cls, result: MemberResult, name: str | None) -> "SavedArray":
        """Return the saved array `name`, or with None the only one. A reduction is chosen only if there is no other."""
        if not (saved := result.saved_axes()):
            raise InputError(f"{result.location} holds no saved array. Add a step such as `save: cleaned`.")
        candidates = [array for array in saved if array not in result.groups("reduce")] or list(saved)
        if name is None and len(candidates) > 1:
            raise InputError(
                f"{result.location} holds {len(candidates)} arrays: {', '.join(candidates)}. Give one as --name."
            )
        name = name or candidates[0]
        if name not in saved:
            raise InputError(f"{result.location} has no saved array '{name}'. {suggest(name, saved)}")
        return cls(result, name, saved[name])

    @property
    def array(self) -> Any:
        """Return the stored array."""
        return self.result.root[self.name]

    def _coordinate(self, axis: int) -> Any:
        """Return the stored coordinate along an axis, or None if there is none."""
        group = self.name.rpartition("/")[0]
        return self.result.root.get(f"{group}/{self.array.metadata.dimension_names[axis]}".lstrip("/"))

    def labels(self) -> dict[str, tuple[Any, ...]]:
        """Return the coordinates of the batch dimensions, such as the names of channels, by those dimensions."""
        dims = self.array.metadata.dimension_names
        nodes = {dim: self._coordinate(axis) for axis, dim in enumerate(dims) if axis not in self.core}
        return {dim: tuple(plain_labels(node[:])) for dim, node in nodes.items() if node is not None}

    def _pixel_size(self) -> dict[str, Any]:
        """Return the attributes `spacing` and `spacing_unit`, or none if the pixel size is unknown.

        They are taken from the coordinates where possible, since a step may have changed the input's.
        """
        sizes = list(self.result.workflow["input"]["spacing"])
        units = set()
        is_labelled = all(self._coordinate(axis) is not None for axis in self.core)
        if not (is_labelled or has_input_sampling(self.result.workflow, self.name)):
            return {}
        for j, axis in enumerate(self.core):
            coordinate = self._coordinate(axis)
            if coordinate is not None and coordinate.shape[0] > 1:
                extent = float(coordinate[-1]) - float(coordinate[0])
                step = abs(extent) / (coordinate.shape[0] - 1)
                if not math.isclose(step, sizes[j], rel_tol=1e-5):
                    sizes[j] = step
            units.add(None if coordinate is None else coordinate.attrs.get("units"))
        unit = units.pop() if len(units) == 1 else None
        if unit == "1" or (sizes == [1, 1] and not unit):
            return {}
        return {"spacing": sizes, "spacing_unit": unit}

    def recording(self) -> Recording:
        """Return the array as a `Recording` for the formats' writers, with its axes in their stored order."""
        array = self.array
        attrs: dict[str, Any] = {}
        if len(self.core) == 2:
            attrs = self._pixel_size()
        elif (rate := self.result.workflow["input"]["sample_rate"]) != 1:
            attrs["sample_rate"] = float(f"{rate:.12g}")
        if (source := self.result.source()) is not None and "center_frequency" in source.attrs:
            attrs["center_frequency"] = source.attrs["center_frequency"]
        names = dict(enumerate(array.metadata.dimension_names))
        return Recording(array.shape, array.dtype, lambda box: read(array, box), self.core, names, attrs=attrs)

    def page_names(self, recording: Recording) -> Iterator[str]:
        """Yield a file name, without an ending, for each image of `recording`, which has the images' axes last.

        A name has a part for each batch axis but colour: the axis's label, such as a file's name, or else its index.
        """
        colour = colour_axis(recording)
        batch_axes = [axis for axis in range(self.array.ndim) if axis not in self.core]
        names_by_axis = []
        for position, axis in enumerate(batch_axes):
            if position == colour:
                continue
            coordinate = self._coordinate(axis)
            size = recording.shape[position]
            labels = []
            if coordinate is not None and coordinate.dtype.kind in "TU":
                labels = [re.sub(r"[^\w.+ -]|^\.", "_", Path(label).stem) for label in coordinate[:]]
            digits = len(str(size - 1))
            numbered = [f"{recording.names[position]}_{j:0{digits}}".replace("/", "_") for j in range(size)]
            are_distinct = len({label.lower() for label in labels}) == size
            names_by_axis.append(labels if are_distinct else numbered)
        for index in np.ndindex(page_shape(recording, colour)):
            yield "_".join(names[j] for names, j in zip(names_by_axis, index, strict=True)) or Path(self.name).name


def _depth(saved: SavedArray) -> DType:
    """Return the integer type of a PNG file's pixels. Floats get the depth of the pictures that they came from."""
    dtype = saved.array.dtype
    if dtype.kind == "f" and (source := saved.result.source()) is not None:
        dtype = source.dtype
    return np.dtype(np.uint16 if dtype.kind in "iu" and dtype.itemsize > 1 else np.uint8)


def _write_pictures(
    saved: SavedArray, recording: Recording, file: str, target: ExportTarget, losses: Losses
) -> list[str]:
    """Write one PNG file, or a folder with one for each image, and return notes for the user."""
    if recording.dtype.kind == "c":
        raise InputError(f"'{saved.name}' is complex, and PNG is not. Write .tif, or save it with `as: magnitude`.")
    colour = colour_axis(recording)
    depth = _depth(saved)
    path = Path(file).expanduser()
    is_single = bool(path.suffix) and not path.is_dir() and math.prod(page_shape(recording, colour)) == 1
    if not path.parent.is_dir() or (path.is_file() and not is_single):
        raise InputError(f"{file} cannot hold these pictures. Give a new name in a folder that exists.")
    files = [path] if is_single else [path / f"{name}.png" for name in saved.page_names(recording)]
    for picture_file in files:  # All are checked before any is written.
        target.check(picture_file)
    files[0].parent.mkdir(exist_ok=True)
    brightest = 0
    for picture_file, page in zip(files, pages(recording, colour), strict=True):
        with target.writing(picture_file) as draft:
            pixels = losses.cast(page, depth)
            pictures.write_png(pixels, draft, recording.attrs)
        brightest = max(brightest, int(pixels.max()))
    if brightest <= 1:
        return ["PNG holds whole numbers, and none here is above 1. Write .tif to keep the fractions."]
    return []


def _write_sound(recording: Recording, draft: Path, suffix: str, losses: Losses) -> list[str]:
    """Write a WAV or a FLAC file, and return notes for the user."""
    if recording.dtype == np.int16:
        subtype = "PCM_16"
    elif suffix == ".flac":
        subtype = "PCM_24"
    elif recording.dtype in (np.float64, np.complex128):
        subtype = "DOUBLE"
    else:
        subtype = "FLOAT"
    audio.write(
        recording, draft, audio.SoundFormat(suffix[1:].upper(), subtype, recording.attrs.get("sample_rate")), losses
    )
    rate = recording.attrs["sample_rate"]
    notes = []
    if rate != round(rate):
        notes.append(f"The sample rate of {rate:.10g} Hz was rounded to {round(rate)} Hz.")
    if recording.dtype.kind == "c":
        notes.append("Each complex signal takes two channels, I and Q.")
    return notes


def write(saved: SavedArray, file: str, target: ExportTarget) -> tuple[int, list[str]]:
    """Write a saved array in the format that the ending of `file` names. A folder gets PNG files.

    Return the number of values that were clipped, and notes for the user.
    """
    suffix = "" if Path(file).is_dir() or file.endswith("/") else Path(file).suffix.lower()
    stored = saved.recording()
    item_last = core_last(stored)
    is_images = len(saved.core) == 2
    losses = Losses()
    notes = []
    if suffix in (SIGNAL_SUFFIXES if is_images else IMAGE_SUFFIXES):
        holds = "images" if is_images else "signals"
        suffixes = ".tif, .png" if is_images else ", ".join(SIGNAL_SUFFIXES)
        raise InputError(f"'{saved.name}' holds {holds}, which {file} cannot. End it in {suffixes} or .npy.")
    if suffix in (".png", ""):
        notes = _write_pictures(saved, item_last, file, target, losses)
        return losses.clipped, notes + losses.notes()
    with target.writing(Path(file)) as draft:
        if suffix == ".npy":
            write_npy(stored, draft, stored.dtype, grow(saved.array.chunks, stored.shape, _BOX_SAMPLES), losses)
        elif suffix == ".sigmf":
            radio.write_archive(item_last, draft, Path(file).stem, radio.new_metadata(item_last), losses)
        elif is_images:
            tiff.write(item_last, draft, item_last.dtype, losses)
        else:
            notes = _write_sound(item_last, draft, suffix, losses)
    return losses.clipped, notes + losses.notes()


def write_from_result(
    result: StoredResult, name: str | None, file: str, kind: str | None, target: ExportTarget
) -> tuple[int, list[str]]:
    """Write a result's saved array to `file`, or with a format `kind`, each member's into the folder `file`.

    Return the number of values that were clipped, and notes for the user.
    """
    if kind and not result.names:
        raise InputError(f"--format {kind} is for a collection. Leave it out, and end the file's name in .{kind}.")
    if not kind:
        member = next(result.members(), None)
        # A reduction along `file` is stored once, for the whole collection.
        is_shared = name in result.top_level.groups("reduce") and name in result.top_level.root
        if member is None or (len(result.names) > 1 and not is_shared):
            formats = ", ".join(MEMBER_FORMATS)
            raise InputError(f"A collection has an array for each file. Give a folder, and --format: {formats}.")
        if is_shared:
            member = replace(member, root=result.top_level.root)
        return write(SavedArray.from_result(member, name), file, target)
    clipped = 0
    notes: dict[str, None] = {}  # Its keys are the notes, each once and in order.
    arrays = {member.name: SavedArray.from_result(member, name) for member in result.members()}
    for member_name, path in prepare_paths(Path(file).expanduser(), list(arrays), f".{kind}", target).items():
        member_clipped, member_notes = write(arrays[member_name], str(path), target)
        clipped += member_clipped
        notes |= dict.fromkeys(member_notes)
    return clipped, list(notes)
