"""What a reader is given, and what it gives back."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from frft_dask.boxes import Box
from frft_dask.dtypes import Array, DType
from frft_dask.errors import InputError, suggest

MAX_PIXELS = 1 << 29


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

    @classmethod
    def of(cls, array: Any, core: tuple[int, ...], **more: Any) -> "Recording":
        return cls(tuple(array.shape), array.dtype, array.__getitem__, core, **more)


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except (ImportError, OSError):
        raise InputError(f"This format needs {name}. Install it with: pip install 'frft-dask[formats]'") from None


def check_pixels(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise InputError(
            f"The image has {height} by {width} pixels, over the limit of {MAX_PIXELS:,}. Cut it into tiles."
        )


def pick(names: Sequence[str], wanted: str | None) -> str:
    """The one of a file's arrays that the user means."""
    if wanted is not None:
        if wanted.strip("/") not in names:
            raise InputError(f"It has no array '{wanted}'. {suggest(wanted, names)}")
        return wanted.strip("/")
    if not names:
        raise InputError("It holds no array of numbers. Save the samples as a plain numeric array.")
    if len(names) > 1:
        raise InputError(f"It holds {len(names)} arrays: {', '.join(names[:30])}. Name one with --variable.")
    return names[0]
