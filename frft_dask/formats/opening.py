"""Opens a file of any format."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from frft_dask.common.dtypes import complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import Recording, Stated, as_complex, as_iq, blamed
from frft_dask.formats.suffixes import reader_for


def _with_stated_axes(found: Recording, options: Stated) -> None:
    rank = len(found.shape)
    if axes := options.axes:
        found.core, found.guessed_core = tuple(axis % rank for axis in axes if -rank <= axis < rank), False
        if len(set(found.core)) != len(axes) or len(axes) > 2:
            raise InputError(f"Its shape is {found.shape}. Give --axes one of its axes, or two different ones.")
    elif options.spacing and len(found.core) == 1 < rank and (found.guessed_core or not found.names):
        found.core, found.guessed_core = (rank - 2, rank - 1), False
        found.question = ""


@contextmanager
def opened(path: Path, options: Stated, asks: bool = True) -> Iterator[Recording]:
    """Open a file as a recording. If it leaves its axes or its rate in doubt it is refused, unless `asks` is false."""
    with ExitStack() as stack:
        with blamed(path):
            if isinstance(options.iq, tuple):
                parts = (replace(options, variable=name, iq=False) for name in options.iq)
                found = as_complex(*(reader_for(path, part)(path, part, stack) for part in parts))
            else:
                found = reader_for(path, options)(path, options, stack)
            complex_dtype(found.dtype)
            if not found.shape or 0 in found.shape:
                raise InputError("It holds no samples.")
            _with_stated_axes(found, options)
            if asks and found.question:
                raise InputError(found.question)
            if options.iq and found.dtype.kind != "c":
                found = as_iq(found)
        yield found
