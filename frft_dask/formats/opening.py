"""Opens a file of any format, and names the file in whatever goes wrong."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from frft_dask.dtypes import complex_dtype
from frft_dask.errors import InputError
from frft_dask.formats.recording import Recording, Stated
from frft_dask.formats.suffixes import reader_for


@contextmanager
def blamed(path: Path) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(f"{path} cannot be read ({error}). It may be damaged, or of another format.") from None


@contextmanager
def opened(path: Path, options: Stated) -> Iterator[Recording]:
    with ExitStack() as stack:
        with blamed(path):
            found = reader_for(path, options)(path, options, stack)
            complex_dtype(found.dtype)
            if not found.shape or 0 in found.shape:
                raise InputError("It holds no samples.")
            if axes := options.axes:
                rank = len(found.shape)
                found.core = tuple(axis % rank for axis in axes if -rank <= axis < rank)
                if len(set(found.core)) != len(axes) or len(axes) > 2:
                    raise InputError(f"Its shape is {found.shape}. Give --axes one of its axes, or two different ones.")
            elif options.spacing and len(found.core) == 1 < len(found.shape) and not found.names:
                found.core = (len(found.shape) - 2, len(found.shape) - 1)
        yield found
