"""Opens a file of any format, and names the file in whatever goes wrong."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from frft_dask.dtypes import complex_dtype
from frft_dask.errors import InputError
from frft_dask.formats.recording import Recording, Stated, as_iq
from frft_dask.formats.suffixes import reader_for


@contextmanager
def blamed(path: Path) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path} may not be read. Check its access rights.") from None
    except Exception as error:
        raise InputError(f"{path} cannot be read ({error}). It may be damaged, or of another format.") from None


def _with_stated_axes(found: Recording, options: Stated) -> None:
    rank = len(found.shape)
    if axes := options.axes:
        found.core, found.guessed_core = tuple(axis % rank for axis in axes if -rank <= axis < rank), False
        if len(set(found.core)) != len(axes) or len(axes) > 2:
            raise InputError(f"Its shape is {found.shape}. Give --axes one of its axes, or two different ones.")
    elif options.spacing and len(found.core) == 1 < rank and (found.guessed_core or not found.names):
        found.core, found.guessed_core = (rank - 2, rank - 1), False


@contextmanager
def opened(path: Path, options: Stated) -> Iterator[Recording]:
    with ExitStack() as stack:
        with blamed(path):
            found = reader_for(path, options)(path, options, stack)
            complex_dtype(found.dtype)
            if not found.shape or 0 in found.shape:
                raise InputError("It holds no samples.")
            _with_stated_axes(found, options)
            if options.iq and found.dtype.kind != "c":
                found = as_iq(found)
        yield found
