"""Tells which other files belong to a recording or an image."""

from contextlib import suppress
from pathlib import Path

from frft_dask.formats import tiff
from frft_dask.formats.suffixes import KINDS, PICTURES


def ome_parts(path: Path) -> tuple[Path, ...]:
    """Return the other files in which an OME-TIFF image lies."""
    with suppress(Exception):  # Reading it says what is wrong.
        if ".ome." in path.name.lower() and KINDS.get(path.suffix.lower()) == PICTURES:
            return tiff.parts_of(path)
    return ()


def files_of(path: Path) -> list[Path]:
    """Return every file that is read for this one: itself, a SigMF recording's samples, an OME image's parts."""
    samples = path.with_suffix(".sigmf-data") if path.suffix == ".sigmf-meta" else path
    return sorted({path, samples, *ome_parts(path)})


def one_for_each_image(paths: list[Path]) -> list[Path]:
    """Of an image's files, the first that describes it stands for them all."""
    within = set[Path]()
    for path in paths:
        if not within or path.resolve() not in within:
            within |= {part.resolve() for part in ome_parts(path)}
    return [path for path in paths if path.resolve() not in within] if within else paths
