"""From the names of files and folders to the files to read."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from frft_dask.common.errors import InputError
from frft_dask.formats import tiff
from frft_dask.formats.recording import Stated
from frft_dask.formats.skipping import HIDDEN, Skipped
from frft_dask.formats.suffixes import KINDS, PICTURES, RAW, TABLES
from frft_dask.formats.text.delimited import holds_a_table
from frft_dask.formats.unsupported import digital_rf_advice
from frft_dask.storage.collected.roster import natural
from frft_dask.storage.locations import check_names
from frft_dask.storage.marks import LITTER
from frft_dask.storage.own_folder import OWN_ENTRIES, OwnFolder

# Beside pictures, a shorter table is taken for a list of them.
LEAST_ROWS_OF_A_SIGNAL = 32


def kind_of(suffix: str, options: Stated) -> str | None:
    if not options.dtype:
        return KINDS.get(suffix)
    # Raw samples may have any ending, so the commonest is taken for theirs.
    is_raw = KINDS.get(suffix, RAW) == RAW or suffix in (".dat", ".sigmf-data")
    return f"{RAW} {'' if suffix[1:].isdigit() else suffix}" if is_raw else None


def is_prose(path: Path) -> bool:
    """Return whether it is a .txt file without rows of numbers, such as a README."""
    return path.suffix.lower() == ".txt" and not holds_a_table(path, 2)


def _chosen(folder: Path, files: list[Path], options: Stated) -> list[Path]:
    kinds = defaultdict(list)
    for path in files:
        if path.name not in LITTER and (kind := kind_of(path.suffix.lower(), options)):
            kinds[kind].append(path)
    if not kinds:
        raise InputError(f"The folder {folder} holds no file of a known format. Name the files themselves.")
    if tables := kinds.get(TABLES):
        kinds[TABLES] = [table for table in tables if not is_prose(table)] or tables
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


def _entries(folder: Path) -> list[Path]:
    """Return what a folder holds, in natural order, without our own outputs and hidden files of no known format."""
    own = OwnFolder(folder)
    entries = (path for path in folder.iterdir() if not (path.name in OWN_ENTRIES and own.lists(path.name)))
    seen = (path for path in entries if path.name[0] != "." or path.suffix.lower() in KINDS)
    return sorted(seen, key=lambda path: natural(str(path)))


def skip_notes(skipped: list[Path]) -> list[str]:
    """Return the notes that name what `gather` skipped."""
    account = Skipped()
    for path in skipped:
        if path.is_dir():
            account.add("within the one that was given", [path.name], noun="folder")
        else:
            account.add(HIDDEN if path.name[0] == "." else "of another kind than the rest", [path.name])
    return account.notes()


def gather(names: Sequence[str], options: Stated) -> tuple[list[Path], list[Path]]:
    """The files to read, in natural order, and those of the folders that are skipped."""
    found, skipped = list[Path](), list[Path]()
    for path in (Path(name).expanduser() for name in names):
        check_names(str(path))
        if path.is_dir():
            if options.variable is None and (advice := digital_rf_advice(path)):
                raise InputError(advice)
            entries = _entries(path)
            chosen = set(_chosen(path, [each for each in entries if each.is_file() and each.name[0] != "."], options))
            found += chosen
            skipped += [each for each in entries if each not in chosen]
        elif path.exists():
            found.append(path)
        else:
            raise InputError(f"{path} does not exist. Check the path.")
    if not options.dtype:
        found = [path.with_suffix(".sigmf-meta") if path.suffix == ".sigmf-data" else path for path in found]
    return one_for_each_image(sorted(set(found), key=lambda path: natural(str(path)))), skipped
