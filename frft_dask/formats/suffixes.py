"""Which reader takes which file."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from frft_dask.errors import InputError
from frft_dask.formats import audio, delimited, matrices, pictures, radio
from frft_dask.formats.recording import Recording, Stated

Reader = Callable[[Path, Stated, ExitStack], Recording]

_SUFFIXES: dict[Reader, str] = {
    audio.read: ".wav .wave .flac .rf64 .w64 .aif .aiff",
    radio.read_sigmf: ".sigmf .sigmf-meta .sigmf-data",
    radio.read_raw: ".iq .raw .bin .cfile .cf32 .cs16 .ci16 .cs8 .cu8",
    matrices.read_npy: ".npy",
    matrices.read_matlab: ".mat",
    matrices.read_hdf5: ".h5 .hdf5 .hdf .he5",
    delimited.read: ".csv .tsv .txt .tab .dat",
    pictures.read_tiff: ".tif .tiff .btf",
    pictures.read_picture: ".png .jpg .jpeg",
}
READERS = {suffix: reader for reader, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}


def reader_for(path: Path, options: Stated) -> Reader:
    reader = READERS.get(path.suffix.lower())
    if options.dtype and reader not in (None, radio.read_raw, radio.read_sigmf, delimited.read):
        raise InputError("--dtype is for raw samples, and this file states its own type. Leave it out.")
    if options.dtype:
        return radio.read_raw
    if reader is delimited.read:
        with path.open("rb") as file:
            binary = b"\0\0\0\0" in (head := file.read(4096)) or (path.suffix.lower() == ".dat" and b"\0" in head[2:])
        return radio.read_raw if binary else reader
    if reader is None:
        raise InputError(
            f"The ending '{path.suffix}' names no known format. These do: {' '.join(READERS)}. "
            "For raw samples, state their type, such as --dtype ci16_le."
        )
    return reader
