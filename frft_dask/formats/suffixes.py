"""Choose the reader for a file, by its suffix and where needed by its first bytes."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from frft_dask.common.charsets import BYTE_ORDER_MARK, encoding_of
from frft_dask.common.errors import InputError
from frft_dask.formats import audio, fits, labview, mrc, pictures, radio, segy, tiff, unsupported
from frft_dask.formats.containers import hdf5, matlab, netcdf, numpy_files
from frft_dask.formats.recording import ReaderOptions, Recording
from frft_dask.formats.text import delimited

Reader = Callable[[Path, ReaderOptions, ExitStack], Recording]

TABLES, PICTURES, RAW = "tables", "pictures", "raw samples"
KINDS_OF_IMAGES = (PICTURES, "FITS", "MRC")
KINDS_OF_EITHER = ("arrays", "NetCDF")  # These hold signals or images. All other kinds hold signals.
# Each entry has a reader, its suffixes, and the kind of file.
_FORMATS: list[tuple[Reader, str, str]] = [
    (audio.read, ".wav .wave .flac .rf64 .w64 .aif .aiff", "sound"),
    (audio.read, ".mp3 .ogg .oga .opus", "lossy sound"),
    (radio.read_sigmf, ".sigmf .sigmf-meta .sigmf-data", "SigMF"),
    (radio.read_raw, f".iq .raw .bin {' '.join(radio.TYPE_BY_SUFFIX)}", RAW),
    (numpy_files.read_npy, ".npy", "arrays"),
    (numpy_files.read_npz, ".npz", "arrays"),
    (matlab.read, ".mat", "arrays"),
    (hdf5.read, ".h5 .hdf5 .hdf .he5", "arrays"),
    (netcdf.read, ".nc .nc4 .cdf", "NetCDF"),
    (delimited.read, ".csv .tsv .txt .tab .dat .asc", TABLES),
    (labview.read_text, ".lvm", "LabVIEW text"),
    (labview.read_tdms, ".tdms", "TDMS"),
    (segy.read, ".sgy .segy", "SEG-Y"),
    (tiff.read, ".tif .tiff .btf", PICTURES),
    (pictures.read, ".png .jpg .jpeg .bmp", PICTURES),
    (fits.read, ".fits .fit .fts", "FITS"),
    (mrc.read, ".mrc .mrcs", "MRC"),
]
READERS = {suffix: reader for reader, suffixes, _ in _FORMATS for suffix in suffixes.split()}
KINDS = {suffix: kind for _, suffixes, kind in _FORMATS for suffix in suffixes.split()}


def _reader_by_content(path: Path) -> Reader:
    """Choose among raw samples, LabVIEW text and a text table, for a file with a suffix such as .txt or .dat."""
    with path.open("rb") as file:
        head = file.read(4096)
    if b"\0\0\0\0" in head or (path.suffix.lower() == ".dat" and b"\0" in head[2:]):
        return radio.read_raw
    text = head.decode(encoding_of(head), "replace").removeprefix(BYTE_ORDER_MARK)
    return labview.read_text if text.startswith(labview.TEXT_MARK) else delimited.read


def reader_for(path: Path, options: ReaderOptions) -> Reader:
    """Return the function that reads this file, or raise with advice if its format is unknown or unsupported."""
    reader = READERS.get(path.suffix.lower())
    if options.dtype and reader not in (None, radio.read_raw, radio.read_sigmf, delimited.read):
        raise InputError("--dtype is for raw samples, and this file states its own type. Leave it out.")
    if options.dtype:
        return radio.read_raw
    if reader in (None, radio.read_raw, delimited.read) and (advice := unsupported.oscilloscope_advice(path)):
        suffix_names_a_type = path.suffix.lower() in radio.TYPE_BY_SUFFIX
        is_text_table = reader is delimited.read and _reader_by_content(path) is delimited.read
        if not (suffix_names_a_type or is_text_table):
            raise InputError(advice)
    if reader is None:
        raise InputError(
            f"The extension '{path.suffix}' is not a known format. The known ones are: {' '.join(READERS)}. "
            "If it holds nothing but samples, state their type, such as --dtype ci16_le. "
            "If an instrument wrote it with a header, export it as CSV."
        )
    return _reader_by_content(path) if reader is delimited.read else reader
