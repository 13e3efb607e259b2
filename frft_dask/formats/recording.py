"""Define the options that every format's reader takes, the `Recording` that it returns, and the readers' helpers."""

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
    """This error says that one file cannot be read, or does not match the other files."""


@dataclass(frozen=True)
class ReaderOptions:
    """These options tell a reader what the user has stated about a file, such as a sample rate that the file lacks."""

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
    memory: float = field(default=math.inf, repr=False)  # The bytes that one thread may use.

    def require_memory(self, size: int) -> int:
        """Return `size`, the bytes needed to decode a file, or raise if a thread may not use that much.

        Readers work out the size from the file's header, and call this before they decode.
        """
        if size > self.memory:
            raise TooLargeError(
                f"Decoding it needs {size_text(size)}, and a thread may use {size_text(self.memory)}. Raise --memory, "
                "or save it in a format that is read in parts, such as tiled TIFF, HDF5 or Zarr."
            )
        return size


@dataclass
class Recording:
    """A recording holds one open file's signals or images: their metadata, and a function that reads any box of them.

    Its axes are in the file's own order. `core` gives the axis of time, or the axes of y and x. `names` and `labels`
    are keyed by axis. An axis's labels are all text or all numbers.
    """

    shape: tuple[int, ...]
    dtype: DType
    read: Callable[[Box], Array]
    core: tuple[int, ...]
    names: dict[int, str] = field(default_factory=dict)
    labels: dict[int, list[Any]] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    channel_units: list[str] = field(default_factory=list)
    seekable: bool = False
    """True if any part can be read without the rest, so that several workers may share the file."""
    decoding_bytes: int = 0
    """Reading any part needs this much memory, in addition to the part itself."""
    guessed_core: bool = False
    """True if the file does not say which axes are time, or y and x."""
    is_container: bool = False
    """True if it is one of the arrays of an HDF5, NetCDF, MATLAB or .npz file."""
    question: str = ""
    """This message asks the user to state the axes or the rate, if those are in doubt. Reading works regardless."""
    check: Callable[[], None] = lambda: None
    """This runs a costly test of the whole file, such as a checksum. It is called once."""
    encoding: Any = None
    """The format's writer needs this to write a file like the original."""
    opacities: tuple[int, ...] = ()
    """These indices along the axis `colour` hold opacity (alpha) and not light."""
    parts: tuple[Path, ...] = ()
    """These other files hold some or all of its samples."""

    @classmethod
    def from_array(cls, array: Any, core: tuple[int, ...], **fields: Any) -> "Recording":
        """Return a recording that reads from an array, or from anything that is sliced like one."""
        return cls(tuple(array.shape), array.dtype, array.__getitem__, core, **fields)

    @property
    def order(self) -> tuple[int, ...]:
        """Return its axes in the order in which a Zarr store holds them: time, or y and x, come last."""
        return (*(axis for axis in range(len(self.shape)) if axis not in self.core), *self.core)

    def stored_dims(self) -> tuple[str, ...]:
        """Return the names of its axes, in `order`. A missing, reserved or repeated name becomes `dim_N`."""
        core_names = ["time"] if len(self.core) == 1 else ["y", "x"]
        names = self.names | dict(zip(self.core, core_names, strict=True))
        dims: list[str] = []
        for axis in reversed(self.order):
            is_usable = names.get(axis) not in (None, "file", "data", *dims)
            dims.insert(0, names[axis] if is_usable else f"dim_{axis}")
        return tuple(dims)

    def whole(self) -> Array:
        """Read all of its samples into one array."""
        return np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))

    def without_axis(self, axis: int) -> "Recording":
        """Return the recording without an axis that has the length 1."""

        def read_box(region: Box) -> Array:
            box = (*region[:axis], slice(0, 1), *region[axis:])
            return np.reshape(self.read(box), [span.stop - span.start for span in region])

        def renumbered(other: int) -> int:
            return other - 1 if other > axis else other

        def shifted(by_axis: dict[int, Any]) -> dict[int, Any]:
            return {renumbered(other): value for other, value in by_axis.items() if other != axis}

        shape = self.shape[:axis] + self.shape[axis + 1 :]
        core = tuple(map(renumbered, self.core))
        names, labels = shifted(self.names), shifted(self.labels)
        return replace(self, shape=shape, read=read_box, core=core, names=names, labels=labels)


def label_array(labels: Sequence[Any]) -> Array:
    """Return one axis's labels as the coordinate that a Zarr store holds."""
    return np.array(labels, np.dtypes.StringDType() if isinstance(labels[0], str) else None)


def transposed(recording: Recording, order: tuple[int, ...]) -> Recording:
    """Return the recording with its axes permuted, as by `numpy.transpose`."""

    def read_box(region: Box) -> Array:
        box = tuple(region[order.index(axis)] for axis in range(len(order)))
        return np.transpose(recording.read(box), order)

    def permuted(by_axis: dict[int, Any]) -> dict[int, Any]:
        return {new: by_axis[old] for new, old in enumerate(order) if old in by_axis}

    names, labels = permuted(recording.names), permuted(recording.labels)
    shape = tuple(recording.shape[axis] for axis in order)
    core = tuple(map(order.index, recording.core))
    return replace(recording, shape=shape, read=read_box, core=core, names=names, labels=labels)


def core_last(recording: Recording) -> Recording:
    """Return the recording with time, or y and x, as its last axes."""
    return transposed(recording, recording.order)


def as_iq(recording: Recording) -> Recording:
    """Return a complex recording whose real and imaginary parts are the two channels of this one."""
    rank = len(recording.shape)
    pair_axes = [axis for axis, size in enumerate(recording.shape) if size == 2 and axis not in recording.core]
    pair_axes = [axis for axis in pair_axes if recording.names.get(axis) == "channel"] or pair_axes
    if recording.guessed_core and recording.shape[-1] == 2 and rank > 1:
        recording = replace(recording, core=(rank - 2,))
        pair_axes = [rank - 1]
    if len(pair_axes) != 1:
        raise InputError(f"Its shape is {recording.shape}, and --iq needs just two channels or columns. Leave it out.")
    if len(set(recording.channel_units) - {""}) > 1:
        raise InputError(f"Its I and Q are in {' and '.join(recording.channel_units)}. Save both in one unit.")
    (axis,) = pair_axes
    dtype = complex_dtype(recording.dtype)

    def read_box(region: Box) -> Array:
        both = np.asarray(recording.read((*region[:axis], slice(0, 2), *region[axis + 1 :])))
        return joined_parts(both.take(0, axis), both.take(1, axis), dtype)

    shape = (*recording.shape[:axis], 1, *recording.shape[axis + 1 :])
    joined = replace(recording, shape=shape, dtype=dtype, read=read_box, channel_units=recording.channel_units[:1])
    return joined.without_axis(axis)


def as_complex(real: Recording, imaginary: Recording) -> Recording:
    """Return a complex recording whose real and imaginary parts are two named arrays of one file."""
    if not real.is_container:
        raise InputError(
            "iq names two arrays, and this format has no named arrays. For two channels, give it no names."
        )
    check_pair(real, imaginary, real.attrs.get("units"), imaginary.attrs.get("units"))
    dtype = complex_dtype(np.result_type(real.dtype, imaginary.dtype))

    def read_box(region: Box) -> Array:
        return joined_parts(real.read(region), imaginary.read(region), dtype)

    return replace(real, dtype=dtype, read=read_box, decoding_bytes=real.decoding_bytes + imaginary.decoding_bytes)


def pixel_size_attrs(down: float, down_unit: str, across: float, across_unit: str) -> dict[str, Any]:
    """Return the attributes `spacing` and `spacing_unit` of a pixel, with its height in the unit of its width."""
    if down_unit != across_unit:
        down_metres, across_metres = metres_in(down_unit), metres_in(across_unit)
        if not (down_metres and across_metres):
            raise InputError(f"Its pixels are measured in {down_unit} and in {across_unit}. State --spacing.")
        down = float(f"{down * down_metres / across_metres:.12g}")
    return {"spacing": [down, across], "spacing_unit": across_unit}


@contextmanager
def as_bad_file_error(path: Path | str) -> Iterator[None]:
    """Turn any error within the block into a `BadFileError` that names the file.

    It catches every exception, since each library has errors of its own for a damaged file.
    """
    try:
        yield
    except InputError as error:
        raise BadFileError(f"{path}: {error}") from None
    except PermissionError:
        raise BadFileError(f"{path} cannot be read. Check its permissions.") from None
    except Exception as error:
        raise BadFileError(f"{path} cannot be read ({error}). It may be damaged, or of another format.") from None


def import_optional(name: str) -> Any:
    """Import an optional library, or tell the user how to install it."""
    try:
        return importlib.import_module(name)
    except (ImportError, OSError):
        raise InputError(f"This format needs {name}. Install it with: pip install 'frft-dask[formats]'") from None


def utf8_path(path: Path, stack: ExitStack) -> str:
    """Return a name for the file that is valid UTF-8, for libraries that take no other.

    A file with any other name is reached through a temporary link, which lasts as long as `stack`.
    """
    if is_text(str(path)):
        return str(path)
    link = Path(stack.enter_context(tempfile.TemporaryDirectory()), "link")
    link.symlink_to(path.absolute())
    return str(link)


def check_pixels(height: int, width: int) -> None:
    """Refuse an image that has more than `MAX_PIXELS` pixels."""
    if height * width > MAX_PIXELS:
        raise InputError(
            f"The image has {height} by {width} pixels, over the limit of {MAX_PIXELS:,}. Cut it into tiles."
        )


def choose_array(names: Sequence[str], wanted: str | None, noun: str = "array") -> str:
    """Return the name that the user asked for among a file's arrays, or the only name if none was asked for."""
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
