"""What a reader is given, and what it gives back."""

import importlib
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.charsets import is_text
from frft_dask.common.dtypes import Array, DType, complex_dtype
from frft_dask.common.errors import InputError, TooLargeError, size_text, suggest
from frft_dask.common.quantities import metres_in
from frft_dask.storage.sources.source import check_pair, joined_parts

MAX_PIXELS = 1 << 29


class BadFileError(InputError):
    """One file cannot be read, or does not go with the others."""


@dataclass(frozen=True)
class Stated:
    """What the user states, where a file does not."""

    sample_rate: float | None = None
    spacing: tuple[float, float] | None = None
    dtype: str | None = None
    variable: str | None = None
    axes: tuple[int, ...] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    pad: bool = False
    iq: bool | tuple[str, str] = False
    time_format: str | None = None
    memory: float = field(default=math.inf, repr=False)  # That of one thread.

    def room_for(self, size: int) -> int:
        """Return `size`, the bytes that decoding a file takes by its header, or refuse it before it is decoded."""
        if size > self.memory:
            raise TooLargeError(
                f"Decoding it needs {size_text(size)}, and a thread may use {size_text(self.memory)}. Raise --memory, "
                "or save it in a format that is read in parts, such as tiled TIFF, HDF5 or Zarr."
            )
        return size


@dataclass
class Recording:
    """One file's samples, with the axes in the file's own sequence. `core` is time, or y and x."""

    shape: tuple[int, ...]
    dtype: DType
    read: Callable[[Box], Array]
    core: tuple[int, ...]
    names: dict[int, str] = field(default_factory=dict)
    labels: dict[int, list[str]] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    channel_units: list[str] = field(default_factory=list)
    seekable: bool = False
    """Whether any part can be read without the rest, so that several workers may share the file."""
    decoding_bytes: int = 0
    """The memory that reading any part takes, beside that part."""
    guessed_core: bool = False
    """Whether the file leaves open which axes are time, or y and x."""
    is_container: bool = False
    """Whether it is one of the arrays of an HDF5, NetCDF, MATLAB or .npz file."""
    question: str = ""
    """What the user must state before its axes or its rate are known. Its values can be read regardless."""
    check: Callable[[], None] = lambda: None
    """A costly test of the whole file, which is made once."""
    encoding: Any = None
    """What its format's writer needs to make a file like it."""
    opacities: tuple[int, ...] = ()
    """The places along `colour` that hold no light, but how opaque a pixel is."""
    parts: tuple[Path, ...] = ()
    """The other files in which its samples lie."""

    @classmethod
    def of(cls, array: Any, core: tuple[int, ...], **more: Any) -> "Recording":
        return cls(tuple(array.shape), array.dtype, array.__getitem__, core, **more)

    @property
    def order(self) -> tuple[int, ...]:
        """Its axes as a store holds them: time, or y and x, last."""
        return (*(at for at in range(len(self.shape)) if at not in self.core), *self.core)

    def stored_dims(self) -> tuple[str, ...]:
        """The names of its axes, in that order."""
        names = self.names | dict(zip(self.core, ["time"] if len(self.core) == 1 else ["y", "x"], strict=True))
        dims: list[str] = []
        for at in reversed(self.order):
            dims.insert(0, names[at] if names.get(at) not in (None, "file", "data", *dims) else f"dim_{at}")
        return tuple(dims)

    def whole(self) -> Array:
        return np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))

    def without_axis(self, axis: int) -> "Recording":
        """For an axis of length 1."""

        def part(region: Box) -> Array:
            box = (*region[:axis], slice(0, 1), *region[axis:])
            return np.reshape(self.read(box), [each.stop - each.start for each in region])

        def shifted(by_axis: dict[int, Any]) -> dict[int, Any]:
            return {at - (at > axis): value for at, value in by_axis.items() if at != axis}

        shape, core = self.shape[:axis] + self.shape[axis + 1 :], tuple(at - (at > axis) for at in self.core)
        return replace(self, shape=shape, read=part, core=core, names=shifted(self.names), labels=shifted(self.labels))


def transposed(found: Recording, order: tuple[int, ...]) -> Recording:
    def part(region: Box) -> Array:
        return np.transpose(found.read(tuple(region[order.index(at)] for at in range(len(order)))), order)

    names, labels = (
        {new: by_axis[at] for new, at in enumerate(order) if at in by_axis} for by_axis in (found.names, found.labels)
    )
    shape, core = tuple(found.shape[at] for at in order), tuple(map(order.index, found.core))
    return replace(found, shape=shape, read=part, core=core, names=names, labels=labels)  # type: ignore[arg-type]


def core_last(found: Recording) -> Recording:
    return transposed(found, found.order)


def as_iq(found: Recording) -> Recording:
    """Two channels as the real and the imaginary part of one."""
    pairs = [at for at, size in enumerate(found.shape) if size == 2 and at not in found.core]
    pairs = [at for at in pairs if found.names.get(at) == "channel"] or pairs
    if found.guessed_core and found.shape[-1] == 2 and len(found.shape) > 1:
        found, pairs = replace(found, core=(len(found.shape) - 2,)), [len(found.shape) - 1]
    if len(pairs) != 1:
        raise InputError(f"Its shape is {found.shape}, and --iq needs just two channels or columns. Leave it out.")
    if len(set(found.channel_units) - {""}) > 1:
        raise InputError(f"Its I and Q are in {' and '.join(found.channel_units)}. Save both in one unit.")
    (axis,), dtype = pairs, complex_dtype(found.dtype)

    def part(region: Box) -> Array:
        both = np.asarray(found.read((*region[:axis], slice(0, 2), *region[axis + 1 :])))
        return joined_parts(both.take(0, axis), both.take(1, axis), dtype)

    shape = (*found.shape[:axis], 1, *found.shape[axis + 1 :])
    return replace(found, shape=shape, dtype=dtype, read=part, channel_units=found.channel_units[:1]).without_axis(axis)


def as_complex(real: Recording, imaginary: Recording) -> Recording:
    """Return two arrays of a file as the real and the imaginary part of one."""
    if not real.is_container:
        raise InputError(
            "iq names two arrays, and this format has no named arrays. For two channels, give it no names."
        )
    check_pair(real, imaginary, real.attrs.get("units"), imaginary.attrs.get("units"))
    dtype = complex_dtype(np.result_type(real.dtype, imaginary.dtype))

    def part(region: Box) -> Array:
        return joined_parts(real.read(region), imaginary.read(region), dtype)

    return replace(real, dtype=dtype, read=part, decoding_bytes=real.decoding_bytes + imaginary.decoding_bytes)


def in_one_unit(down: float, down_unit: str, across: float, unit: str) -> dict[str, Any]:
    """The attributes for a pixel of that size."""
    if down_unit != unit:
        if not ((theirs := metres_in(down_unit)) and (ours := metres_in(unit))):
            raise InputError(f"Its pixels are measured in {down_unit} and in {unit}. State --spacing.")
        down = float(f"{down * theirs / ours:.12g}")
    return {"spacing": [down, across], "spacing_unit": unit}


@contextmanager
def blamed(path: Path | str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except InputError as error:
        raise BadFileError(f"{path}: {error}") from None
    except PermissionError:
        raise BadFileError(f"{path} may not be read. Check its access rights.") from None
    except Exception as error:
        raise BadFileError(f"{path} cannot be read ({error}). It may be damaged, or of another format.") from None


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except (ImportError, OSError):
        raise InputError(f"This format needs {name}. Install it with: pip install 'frft-dask[formats]'") from None


def name_as_text(path: Path, stack: ExitStack) -> str:
    """For a library that takes only names in UTF-8. Any other is reached through a link."""
    if is_text(str(path)):
        return str(path)
    link = Path(stack.enter_context(tempfile.TemporaryDirectory()), "link")
    link.symlink_to(path.absolute())
    return str(link)


def check_pixels(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise InputError(
            f"The image has {height} by {width} pixels, over the limit of {MAX_PIXELS:,}. Cut it into tiles."
        )


def pick(names: Sequence[str], wanted: str | None, noun: str = "array") -> str:
    """The one of a file's arrays that the user means."""
    if wanted is not None and names:
        for spelling in (wanted.strip("/"), wanted.replace(".", "/"), wanted.replace("/", ".")):
            if spelling in names:
                return spelling
        raise InputError(f"It has no {noun} '{wanted}'. {suggest(wanted, names)}")
    if not names:
        raise InputError("It holds no array of numbers. Save the samples as a plain numeric array.")
    if len(names) > 1:
        raise InputError(f"It holds {len(names)} {noun}s: {', '.join(names[:30])}. Name one with --variable.")
    return names[0]
