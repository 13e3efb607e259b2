"""Open a file of any supported format as a recording."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from frft_dask.common.dtypes import complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import ReaderOptions, Recording, as_bad_file_error, as_complex, as_iq
from frft_dask.formats.suffixes import reader_for


def _apply_stated_axes(recording: Recording, options: ReaderOptions) -> None:
    """Set the recording's core axes from `--axes`, or to its last two if `--spacing` shows that it holds images."""
    rank = len(recording.shape)
    is_taken_for_signals = len(recording.core) == 1 and rank > 1
    if axes := options.axes:
        recording.core = tuple(axis % rank for axis in axes if -rank <= axis < rank)
        recording.guessed_core = False
        if len(set(recording.core)) != len(axes) or len(axes) > 2:
            raise InputError(f"Its shape is {recording.shape}. Give --axes one of its axes, or two different ones.")
    elif options.spacing and is_taken_for_signals and (recording.guessed_core or not recording.names):
        recording.core = (rank - 2, rank - 1)
        recording.guessed_core = False
        recording.question = ""


@contextmanager
def open_recording(path: Path, options: ReaderOptions, asks: bool = True) -> Iterator[Recording]:
    """Open a file as a recording. Refuse it if its axes or its sample rate are in doubt, unless `asks` is false."""
    with ExitStack() as stack:
        with as_bad_file_error(path):
            if isinstance(options.iq, tuple):
                part_options = (replace(options, variable=name, iq=False) for name in options.iq)
                recording = as_complex(*(reader_for(path, part)(path, part, stack) for part in part_options))
            else:
                recording = reader_for(path, options)(path, options, stack)
            complex_dtype(recording.dtype)  # This raises for a type that holds no numbers.
            if not recording.shape or 0 in recording.shape:
                raise InputError("It holds no samples.")
            _apply_stated_axes(recording, options)
            if asks and recording.question:
                raise InputError(recording.question)
            if options.iq and recording.dtype.kind != "c":
                recording = as_iq(recording)
        yield recording
