"""From the names of files and folders to the files to read."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from frft_dask.common.errors import InputError
from frft_dask.formats import tiff
from frft_dask.formats.recording import Stated
from frft_dask.formats.suffixes import KINDS, PICTURES, RAW, TABLES
from frft_dask.formats.text.delimited import holds_a_table
from frft_dask.formats.unsupported import digital_rf_advice
from frft_dask.storage.collected.roster import natural
from frft_dask.storage.locations import check_names
from frft_dask.storage.marks import LITTER
from frft_dask.storage.own_folder import table_of_ours

ABOUT_THE_DATA = re.compile(r"read_?me.*|licen[cs]e|copying|notes?|info|metadata|settings|checksums?|\w+sums", re.I)
# Beside pictures, a shorter table is taken for a list of them.
LEAST_ROWS_OF_A_SIGNAL = 32


def kind_of(suffix: str, options: Stated) -> str | None:
    if not options.dtype:
        return KINDS.get(suffix)
    # Raw samples may have any ending, so the commonest is taken for theirs.
    is_raw = KINDS.get(suffix, RAW) == RAW or suffix in (".dat", ".sigmf-data")
    return f"{RAW} {'' if suffix[1:].isdigit() else suffix}" if is_raw else None


def _chosen(folder: Path, files: list[Path], options: Stated) -> list[Path]:
    kinds = defaultdict(list)
    known = {
        path: kind for path in files if path.name not in LITTER and (kind := kind_of(path.suffix.lower(), options))
    }
    for path in [each for each in known if not ABOUT_THE_DATA.fullmatch(each.stem)] or known:
        kinds[known[path]].append(path)
    if not kinds:
        raise InputError(f"The folder {folder} holds no file of a known format. Name the files themselves.")
    if tables := kinds.get(TABLES):
        others = [each for each in tables if each.suffix.lower() != ".txt"]
        kinds[TABLES] = [each for each in tables if not others or each in others or holds_a_table(each, 2)]
        # Tables beside recordings describe them. Beside pictures they may be the data, and those its screenshots.
        is_data = kinds.keys() == {TABLES, PICTURES} and holds_a_table(kinds[TABLES][0], LEAST_ROWS_OF_A_SIGNAL)
        if len(kinds) > 1 and not is_data:
            del kinds[TABLES]
    most, *rest = sorted(kinds.values(), key=len, reverse=True)
    if rest and len(rest[0]) == len(most):
        raise InputError(
            f"The folder {folder} holds as many files like {most[0].name} as like {rest[0][0].name}. "
            f"Name the files themselves, as in {folder}/*{most[0].suffix}"
        )
    return most


def ome_parts(path: Path) -> tuple[Path, ...]:
    """The other files in which an OME-TIFF image lies."""
    with suppress(Exception):  # Reading it says what is wrong.
        if ".ome." in path.name.lower() and KINDS.get(path.suffix.lower()) == PICTURES:
            return tiff.parts_of(path)
    return ()


def one_for_each_image(paths: list[Path]) -> list[Path]:
    """Of an image's files, the first that describes it stands for them all."""
    within = set[Path]()
    for path in paths:
        if not within or path.resolve() not in within:
            within |= {part.resolve() for part in ome_parts(path)}
    return [path for path in paths if path.resolve() not in within] if within else paths


def gather(names: Sequence[str], options: Stated) -> tuple[list[Path], list[Path]]:
    """The files to read, in natural order, and those of the folders that are skipped."""
    found, skipped = list[Path](), list[Path]()
    for path in (Path(name).expanduser() for name in names):
        check_names(str(path))
        if path.is_dir():
            if options.variable is None and (advice := digital_rf_advice(path)):
                raise InputError(advice)
            ours = table_of_ours(path)
            entries = [each for each in path.iterdir() if not each.name.startswith(".") and each != ours]
            entries.sort(key=lambda each: natural(str(each)))
            chosen = set(_chosen(path, [each for each in entries if each.is_file()], options))
            found += chosen
            skipped += [each for each in entries if each not in chosen]
        elif path.exists():
            found.append(path)
        else:
            raise InputError(f"{path} does not exist. Check the path.")
    if not options.dtype:
        found = [path.with_suffix(".sigmf-meta") if path.suffix == ".sigmf-data" else path for path in found]
    return one_for_each_image(sorted(set(found), key=lambda path: natural(str(path)))), skipped
