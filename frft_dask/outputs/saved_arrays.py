"""A saved array as a file that people open."""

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
from frft_dask.outputs.destination import GivenPlace, paths_within
from frft_dask.outputs.stored_steps import holds_the_inputs_sampling
from frft_dask.results.member import MemberResult
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import read

SIGNAL_SUFFIXES, IMAGE_SUFFIXES = (".wav", ".flac", ".sigmf"), (".tif", ".tiff", ".png", "")
SUFFIXES = (*SIGNAL_SUFFIXES, *IMAGE_SUFFIXES, ".npy")
MEMBER_FORMATS = ("wav", "flac", "sigmf", "tif", "png", "npy")
_BOX_SAMPLES = 1 << 22


@dataclass(frozen=True)
class SavedArray:
    result: MemberResult
    name: str
    core: tuple[int, ...]

    @classmethod
    def of(cls, result: MemberResult, name: str | None) -> "SavedArray":
        if not (saved := result.saved_axes()):
            raise InputError(f"{result.location} holds no saved array. Add a step such as `save: cleaned`.")
        usual = [each for each in saved if each not in result.groups("reduce")] or list(saved)
        if name is None and len(usual) > 1:
            raise InputError(f"{result.location} holds {len(usual)} arrays: {', '.join(usual)}. Give one as --name.")
        if (name := name or usual[0]) not in saved:
            raise InputError(f"{result.location} has no saved array '{name}'. {suggest(name, saved)}")
        return cls(result, name, saved[name])

    @property
    def array(self) -> Any:
        return self.result.root[self.name]

    def _coordinate(self, axis: int) -> Any:
        group = self.name.rpartition("/")[0]
        return self.result.root.get(f"{group}/{self.array.metadata.dimension_names[axis]}".lstrip("/"))

    def labels(self) -> dict[str, tuple[str, ...]]:
        """Return the coordinates of text, such as the names of channels, by their dimensions."""
        nodes = {dim: self._coordinate(axis) for axis, dim in enumerate(self.array.metadata.dimension_names)}
        return {dim: tuple(node[:]) for dim, node in nodes.items() if node is not None and node.dtype.kind in "TU"}

    def _pixel_size(self) -> dict[str, Any]:
        """From the coordinates, since a step may have changed it."""
        sizes, units = list(self.result.workflow["input"]["spacing"]), set()
        is_labelled = all(self._coordinate(axis) is not None for axis in self.core)
        if not (is_labelled or holds_the_inputs_sampling(self.result.workflow, self.name)):
            return {}
        for j, axis in enumerate(self.core):
            if (coordinate := self._coordinate(axis)) is not None and coordinate.shape[0] > 1:
                ends = float(coordinate[-1]) - float(coordinate[0])
                step = abs(ends) / (coordinate.shape[0] - 1)
                sizes[j] = sizes[j] if math.isclose(step, sizes[j], rel_tol=1e-5) else step
            units.add(None if coordinate is None else coordinate.attrs.get("units"))
        unit = units.pop() if len(units) == 1 else None
        return {} if unit == "1" or (sizes == [1, 1] and not unit) else {"spacing": sizes, "spacing_unit": unit}

    def recording(self) -> Recording:
        """With its axes as they are stored."""
        array, attrs = self.array, dict[str, Any]()
        if len(self.core) == 2:
            attrs = self._pixel_size()
        elif (rate := self.result.workflow["input"]["sample_rate"]) != 1:
            attrs["sample_rate"] = float(f"{rate:.12g}")
        if (source := self.result.source()) is not None and "center_frequency" in source.attrs:
            attrs["center_frequency"] = source.attrs["center_frequency"]
        names = dict(enumerate(array.metadata.dimension_names))
        return Recording(array.shape, array.dtype, lambda box: read(array, box), self.core, names, attrs=attrs)

    def page_names(self, found: Recording) -> Iterator[str]:
        """By their files' names or other labels, and by their indices."""
        colour, parts = colour_axis(found), []
        axes = [at for at in range(self.array.ndim) if at not in self.core]
        for at, axis in enumerate(axes):
            if at != colour:
                coordinate, size = self._coordinate(axis), found.shape[at]
                is_text = coordinate is not None and coordinate.dtype.kind in "TU"
                labels = [re.sub(r"[^\w.+ -]|^\.", "_", Path(each).stem) for each in coordinate[:]] if is_text else []
                numbered = [f"{found.names[at]}_{j:0{len(str(size - 1))}}".replace("/", "_") for j in range(size)]
                parts.append(labels if len({each.lower() for each in labels}) == size else numbered)
        for index in np.ndindex(page_shape(found, colour)):
            yield "_".join(each[j] for each, j in zip(parts, index, strict=True)) or Path(self.name).name


def _depth(saved: SavedArray) -> DType:
    """Floats get the bits of the pictures that they came from."""
    dtype = saved.array.dtype
    if dtype.kind == "f" and (source := saved.result.source()) is not None:
        dtype = source.dtype
    return np.dtype(np.uint16 if dtype.kind in "iu" and dtype.itemsize > 1 else np.uint8)


def _write_pictures(saved: SavedArray, found: Recording, file: str, place: GivenPlace, losses: Losses) -> list[str]:
    if found.dtype.kind == "c":
        raise InputError(f"'{saved.name}' is complex, and PNG is not. Write .tif, or save it with `as: magnitude`.")
    colour, depth, path, brightest = colour_axis(found), _depth(saved), Path(file).expanduser(), 0
    is_single = bool(path.suffix) and not path.is_dir() and math.prod(page_shape(found, colour)) == 1
    if not path.parent.is_dir() or (path.is_file() and not is_single):
        raise InputError(f"{file} cannot hold these pictures. Give a new name in a folder that exists.")
    files = [path] if is_single else [path / f"{name}.png" for name in saved.page_names(found)]
    for each in files:  # All of them, before any is written.
        place.check(each)
    files[0].parent.mkdir(exist_ok=True)
    for each, page in zip(files, pages(found, colour), strict=True):
        with place.writing(each) as draft:
            pictures.write_png(pixels := losses.cast(page, depth), draft, found.attrs)
        brightest = max(brightest, int(pixels.max()))
    return ["PNG holds whole numbers, and none here is above 1. Write .tif to keep the fractions."] * (brightest <= 1)


def _write_sound(found: Recording, draft: Path, suffix: str, losses: Losses) -> list[str]:
    widest = "DOUBLE" if found.dtype in (np.float64, np.complex128) else "FLOAT"
    subtype = "PCM_16" if found.dtype == np.int16 else "PCM_24" if suffix == ".flac" else widest
    audio.write(found, draft, audio.Sound(suffix[1:].upper(), subtype, found.attrs.get("sample_rate")), losses)
    rate = found.attrs["sample_rate"]
    notes = [f"The sample rate of {rate:.10g} Hz was rounded to {round(rate)} Hz."] * (rate != round(rate))
    return notes + ["Each complex signal takes two channels, I and Q."] * (found.dtype.kind == "c")


def write(saved: SavedArray, file: str, place: GivenPlace) -> tuple[int, list[str]]:
    """Returns the number of values that were clipped, and notes."""
    suffix = "" if Path(file).is_dir() or file.endswith("/") else Path(file).suffix.lower()
    stored, losses, notes = saved.recording(), Losses(), []
    found, is_images = core_last(stored), len(saved.core) == 2
    if suffix in (SIGNAL_SUFFIXES if is_images else IMAGE_SUFFIXES):
        holds, cure = ("images", ".tif, .png") if is_images else ("signals", ", ".join(SIGNAL_SUFFIXES))
        raise InputError(f"'{saved.name}' holds {holds}, which {file} cannot. End it in {cure} or .npy.")
    if suffix in (".png", ""):
        notes = _write_pictures(saved, found, file, place, losses)
        return losses.clipped, notes + losses.notes()
    with place.writing(Path(file)) as draft:
        if suffix == ".npy":
            write_npy(stored, draft, stored.dtype, grow(saved.array.chunks, stored.shape, _BOX_SAMPLES), losses)
        elif suffix == ".sigmf":
            radio.write_archive(found, draft, Path(file).stem, radio.new_metadata(found), losses)
        elif is_images:
            tiff.write(found, draft, found.dtype, losses)
        else:
            notes = _write_sound(found, draft, suffix, losses)
    return losses.clipped, notes + losses.notes()


def write_any(
    result: StoredResult, name: str | None, file: str, kind: str | None, place: GivenPlace
) -> tuple[int, list[str]]:
    """Write a saved array as `write` does; or with a format `kind`, that of each member into the folder `file`."""
    if kind and not result.names:
        raise InputError(f"--format {kind} is for a collection. Leave it out, and end the file's name in .{kind}.")
    if not kind:
        member, is_shared = (
            next(result.members(), None),
            name in result.own.groups("reduce") and name in result.own.root,
        )
        if member is None or (len(result.names) > 1 and not is_shared):
            formats = ", ".join(MEMBER_FORMATS)
            raise InputError(f"A collection has an array for each file. Give a folder, and --format: {formats}.")
        return write(SavedArray.of(replace(member, root=result.own.root) if is_shared else member, name), file, place)
    clipped, notes = 0, dict[str, None]()
    arrays = {member.name: SavedArray.of(member, name) for member in result.members()}
    for member_name, path in paths_within(Path(file).expanduser(), list(arrays), f".{kind}", place).items():
        count, said = write(arrays[member_name], str(path), place)
        clipped, notes = clipped + count, notes | dict.fromkeys(said)
    return clipped, list(notes)
