"""Find the other files that belong to a recording or an image."""

from contextlib import suppress
from pathlib import Path

from frft_dask.formats import tiff
from frft_dask.formats.suffixes import KINDS, PICTURES


def ome_parts(path: Path) -> tuple[Path, ...]:
    """Return the other files in which an OME-TIFF image lies."""
    with suppress(Exception):  # Any fault is reported later, when the file is read.
        if ".ome." in path.name.lower() and KINDS.get(path.suffix.lower()) == PICTURES:
            return tiff.parts_of(path)
    return ()


def files_of(path: Path) -> list[Path]:
    """Return every file that is read for this one: itself, a SigMF recording's data, and an OME image's other files."""
    samples = path.with_suffix(".sigmf-data") if path.suffix == ".sigmf-meta" else path
    return sorted({path, samples, *ome_parts(path)})


def one_for_each_image(paths: list[Path]) -> list[Path]:
    """Return the paths with only one file for each multi-file OME-TIFF image: the first that describes the image."""
    other_parts = set[Path]()
    for path in paths:
        if not other_parts or path.resolve() not in other_parts:
            other_parts |= {part.resolve() for part in ome_parts(path)}
    if not other_parts:
        return paths
    return [path for path in paths if path.resolve() not in other_parts]
