"""Provide the functions that read and write files: `ingest`, `find`, `clean`, `export`, `report` and `score`."""

import inspect
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from frft_dask.common.clocks import checked_time_format
from frft_dask.common.errors import InputError, counted, suggest
from frft_dask.common.facts import Facts
from frft_dask.engine import settings
from frft_dask.engine.control import oversight
from frft_dask.engine.ingesting.ingest import Ingested, ingest_files
from frft_dask.engine.job.driver import Listener
from frft_dask.formats.recording import ReaderOptions
from frft_dask.service.job_functions import Config, PathLike, storage_access
from frft_dask.storage.locations import check_names
from frft_dask.storage.own_folder import RESULT

if TYPE_CHECKING:
    from frft_dask.outputs.opened_result import Result
    from frft_dask.outputs.scoring import Score
    from frft_dask.results.stored import StoredResult
    from frft_dask.service.automatic.one_command import FoundChirps

__all__ = ["Exported", "Ingested", "clean", "export", "find", "ingest", "open_result", "report", "score"]

_DELIMITERS = {"tab": "\t", "space": " "}


def _file_names(files: PathLike | Sequence[PathLike]) -> list[str]:
    """Return one path or several as a list of strings, and refuse an empty list."""
    paths = [files] if isinstance(files, str | os.PathLike) else files
    names = [os.fspath(path) for path in paths]
    if not names:
        raise InputError("No file is named. Give at least one file or folder.")
    return names


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Sequence) else (value,)


def _reading_options(
    sample_rate: float | None = None,
    spacing: float | Sequence[float] | None = None,
    axes: int | Sequence[int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    iq: bool | Sequence[str] = False,
    **others: Any,
) -> ReaderOptions:
    """Check the keywords of `ingest` that say how to read the files, and return them as one object."""
    if sample_rate is not None and not 0 < sample_rate < math.inf:
        raise InputError(f"The sample rate is {sample_rate}. Give a number above 0.")
    sizes = None if spacing is None else _as_tuple(spacing)
    if sizes is not None and not (1 <= len(sizes) <= 2 and all(0 < size < math.inf for size in sizes)):
        raise InputError(f"The spacing is {spacing}. Give one or two numbers above 0, like 0.2 or 0.2,0.25.")
    if axes is not None and not 1 <= len(_as_tuple(axes)) <= 2:
        raise InputError(f"The axes are {axes}. Give one or two, like 0 or 0,1.")
    delimiter = _DELIMITERS.get(delimiter or "", delimiter)
    if delimiter and len(delimiter) > 1:
        raise InputError(f"'{delimiter}' is not a valid delimiter. Give one character, tab or space.")
    if decimal not in (None, ".", ","):
        raise InputError(f"'{decimal}' is not a decimal mark. Give a point or a comma.")
    if not isinstance(iq, bool) and (isinstance(iq, str) or len(set(iq)) != 2 or others.get("variable")):
        raise InputError(f"iq is {iq!r}. Give true, or the names of two arrays in place of variable.")
    others["iq"] = iq if isinstance(iq, bool) else tuple(iq)
    pixel = None if sizes is None else (float(sizes[0]), float(sizes[-1]))
    along = None if axes is None else _as_tuple(axes)
    return ReaderOptions(
        sample_rate and float(sample_rate), pixel, axes=along, delimiter=delimiter, decimal=decimal, **others
    )


def ingest(
    files: PathLike | Sequence[PathLike],
    store: PathLike,
    *,
    sample_rate: float | None = None,
    spacing: float | Sequence[float] | None = None,
    dtype: str | None = None,
    variable: str | None = None,
    axes: int | Sequence[int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    iq: bool | Sequence[str] = False,
    time_format: str | None = None,
    pad: bool = False,
    overwrite: bool = False,
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    timeout: float | None = None,
    config: Config = None,
    progress: Listener | None = None,
) -> Ingested:
    """Copy files into a Zarr store. Run again, it does only what is missing.

    Parameters
    ----------
    files
        A file, a folder, a pattern or a list of those. Several are stacked along ``file``.
    store
        The path or URL of the new group.
    sample_rate, spacing
        In place of what the files say.
    dtype
        For raw samples: ``"ci16_le"``, ``"cf32_le"`` and so on.
    variable, axes
        Which array of a file that holds several, and which of its axes are time, or y and x.
    delimiter, decimal
        For text tables.
    iq
        Take two channels or columns as I and Q; or the names of two arrays that hold those.
    time_format
        How the files' names give the time at which each starts, such as ``"%Y%m%d_%H%M%S"``.
    pad
        Fill up shorter files, which are otherwise refused.
    overwrite, client, scheduler, workers, memory, timeout, config, progress
        As for `run`.

    Returns
    -------
    Ingested
        With `store`, `shape`, `dims`, `dtype`, `attrs`, `files` and `notes`.

    Examples
    --------
    >>> fd.ingest("frft-demo/frames", "frames.zarr").shape
    (6, 192, 256)
    """
    options = _reading_options(
        sample_rate,
        spacing,
        axes,
        delimiter,
        decimal,
        dtype=dtype,
        variable=variable,
        iq=iq,
        pad=pad,
        time_format=time_format and checked_time_format(time_format),
    )
    run_settings = settings.load(config, scheduler=scheduler, workers=workers, memory=memory, timeout=timeout)
    return ingest_files(_file_names(files), os.fspath(store), options, run_settings, overwrite, client, progress)


Band = tuple[float | None, float | None] | None


def _find_or_clean(
    files: PathLike | Sequence[PathLike], out: PathLike, options: dict[str, Any], **search_keywords: Any
) -> "FoundChirps":
    """Check the keywords of `find` or `clean`, and run it. `options` may hold any keyword of `ingest`."""
    from frft_dask.service.automatic.one_command import FindOrClean
    from frft_dask.service.automatic.search_flags import SearchFlags

    arguments = inspect.signature(ingest).bind(files, out, **options)
    arguments.apply_defaults()
    keywords = arguments.kwargs
    run_settings = settings.load(
        **{key: keywords.pop(key) for key in ("config", "scheduler", "workers", "memory", "timeout")}
    )
    overwrite, client, progress = (keywords.pop(key) for key in ("overwrite", "client", "progress"))
    names, folder = _file_names(files), os.fspath(out)
    reading_options = _reading_options(**keywords)
    flags = SearchFlags.checked(**search_keywords)
    return FindOrClean(names, folder, reading_options, run_settings, flags, overwrite, progress).run(client)


def find(
    files: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    band: Band = None,
    duration: Band = None,
    gap: float | None = None,
    rates: Band = None,
    min_snr_db: float | None = None,
    max_chirps: int | None = None,
    like: PathLike | None = None,
    background: bool = False,
    **options: Any,
) -> "FoundChirps":
    """Search files, folders or a store for chirps, and write a table of them, a page of plots and a workflow.

    Parameters
    ----------
    files
        Files, folders, patterns or stores. They are read where they lie, and a later call computes only what is new.
    out
        The folder to write.
    band, duration, gap, rates, min_snr_db
        As for `find_chirps`. With `duration`, `gap` or `rates`, the search and its frames follow from those.
    max_chirps
        The most rows for one frame, signal or image. By default it is raised until nothing fills it.
    like
        A file with one example. The rows are then whatever matches that, by correlation.
    background
        First divide each image by the median along the stack.
    **options
        Those of `ingest`.

    Returns
    -------
    FoundChirps
        With `folder`, `rows`, `cleaned_files`, `notes`, and the counts of files that a `Summary` has.

    Examples
    --------
    >>> fd.find("frft-demo/recording.wav", "found").rows
    8
    """
    sought = {"band": band, "duration": duration, "gap": gap, "rates": rates, "min_snr_db": min_snr_db}
    return _find_or_clean(
        files, out, options, removing=False, **sought, max_chirps=max_chirps, like=like, background=background
    )


def clean(
    files: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    band: Band = None,
    duration: Band = None,
    gap: float | None = None,
    rates: Band = None,
    min_snr_db: float | None = None,
    max_chirps: int | None = None,
    cautious: bool = True,
    background: bool = False,
    **options: Any,
) -> "FoundChirps":
    """Do what `find` does, and also write each file without its chirps into the folder ``cleaned`` within `out`.

    Parameters
    ----------
    files, out, band, duration, gap, rates, min_snr_db, max_chirps, background, **options
        As for `find`.
    cautious
        As for `remove_chirps2`.

    Returns
    -------
    FoundChirps

    Examples
    --------
    >>> fd.clean("frft-demo/frames/frame1.png", "clean").cleaned_files
    1
    """
    sought = {"band": band, "duration": duration, "gap": gap, "rates": rates, "min_snr_db": min_snr_db}
    return _find_or_clean(
        files, out, options, removing=True, **sought, max_chirps=max_chirps, cautious=cautious, background=background
    )


@dataclass(frozen=True)
class Exported(Facts):
    """This describes what `export` or `report` wrote.

    `rows` counts a table's rows, and a `warning` says that the result is not whole.
    """

    file: str
    rows: int | None = None
    clipped: int = 0
    notes: tuple[str, ...] = ()
    warning: str | None = None
    row_name: str = "chirp"

    def __str__(self) -> str:
        what = "" if self.rows is None else f"{counted(self.rows, self.row_name)} to "
        return "\n".join([f"Wrote {what}{self.file}.", *self.notes])


def _open_result(output: PathLike) -> tuple["StoredResult", str | None]:
    """Return the stored result, and a warning if its job is unfinished or some of its files failed."""
    from frft_dask.results.collection import open_stored

    result = open_stored(os.fspath(output))
    status = oversight.status(os.fspath(output))
    if status.state != "done":
        return result, f"the job is {status.state}, with {status.units_done} of {status.units_total} units done."
    if status.files_failed:
        return result, f"{counted(status.files_failed, 'file')} could not be computed. `frft-dask status` says why."
    return result, None


def open_result(path: PathLike, *, config: Config = None) -> "Result":
    """Open a result of any release, as tables and lazy DataArrays.

    Parameters
    ----------
    path, config
        As `output` and `config` of `status`.

    Returns
    -------
    Result

    Examples
    --------
    >>> len(fd.open_result("frft-demo/pings-result.zarr").table())
    192
    """
    from frft_dask.outputs.opened_result import Result
    from frft_dask.results.collection import open_stored

    with storage_access(config):
        return Result(open_stored(os.fspath(path)))


def export(
    output: PathLike,
    file: PathLike,
    *,
    name: str | None = None,
    distinct: bool = False,
    format: str | None = None,
    overwrite: bool = False,
    config: Config = None,
) -> Exported:
    """Write one of a result's tables, or a saved array as sound, SigMF, TIFF, PNG or NumPy.

    Parameters
    ----------
    output, config
        As for `status`.
    file
        Its ending gives the format. For PNG files, and for a collection with `format`, it is a folder; but one Raven
        table holds all of a collection's files if it ends in .txt.
    name
        The step's group, or the array.
    distinct
        Give each pulse or pattern one row, however many frames or tiles see it.
    format
        ``"raven"`` or ``"audacity"`` for those programs' tables; or for a collection's arrays, an ending such as "wav".
    overwrite
        Also replace a file that frft-dask did not write, or that was changed since. An input is never replaced.

    Returns
    -------
    Exported
        With `file`, `rows`, `clipped`, `notes`, and a `warning` if the result is not whole.

    Examples
    --------
    >>> fd.export("frft-demo/pings-result.zarr", "pings.csv").rows
    192
    """
    from frft_dask.outputs import saved_arrays, selection_tables
    from frft_dask.outputs.destination import ExportTarget
    from frft_dask.outputs.table_files import WRITERS

    file = os.fspath(file)
    check_names(file)
    path = Path(file).expanduser()
    kind = format and format.lower()
    kinds = (*selection_tables.ENDINGS, *saved_arrays.MEMBER_FORMATS)
    if kind and kind not in kinds:
        raise InputError(f"There is no format '{format}'. {suggest(format, kinds)}")
    suffix = "" if path.is_dir() or kind else path.suffix.lower()
    if suffix not in (*WRITERS, *saved_arrays.SUFFIXES):
        raise InputError(
            f"{file} does not end in a format that can be exported. "
            "End it in .csv or .parquet for a table; for a saved "
            "array in .wav, .flac, .sigmf, .tif or .npy, or name a folder for .png files. Or give --format."
        )
    with storage_access(config):
        result, warning = _open_result(output)
        place = ExportTarget(result, overwrite)
        if kind and kind in selection_tables.ENDINGS:
            rows = selection_tables.write(result, path, kind, name, distinct, place)
        elif suffix in WRITERS:
            with place.writing(path) as draft:
                rows = sum(WRITERS[suffix](result.frames(name, distinct), draft))
        elif distinct:
            raise InputError("--distinct is for a table. Leave it out.")
        else:
            clipped, notes = saved_arrays.write_from_result(result, name, file, kind, place)
            return Exported(file, None, clipped, (*notes, *place.notes()), warning)
    row_name = "chirp" if result.top_level.table_name(name) in result.top_level.chirp_groups() else "row"
    others = []
    if not name:  # Then the first table was exported.
        tables = result.top_level.table_names("chirps") if kind else result.top_level.table_names()
        others = tables[1:]
    notes = [f"The result also holds '{other}'; --name {other} exports those." for other in others]
    return Exported(file, rows, 0, (*notes, *place.notes()), warning, row_name)


def report(
    output: PathLike, file: PathLike, *, labels: PathLike | None = None, overwrite: bool = False, config: Config = None
) -> Exported:
    """Write one HTML page of plots about a result. It needs no network.

    Parameters
    ----------
    output, config
        As for `status`.
    file
        It ends in .html.
    labels
        As for `score`. The page then has the score, and draws the marks beside the rows.
    overwrite
        As for `export`.

    Returns
    -------
    Exported

    Examples
    --------
    >>> print(fd.report("frft-demo/images-result.zarr", "images.html"))
    Wrote images.html.
    """
    from frft_dask.outputs import page
    from frft_dask.outputs.destination import ExportTarget
    from frft_dask.outputs.scoring import Comparison

    with storage_access(config):
        result, warning = _open_result(output)
        if Path(file).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{file} is not the name of an HTML page. End it in .html.")
        marks = None if labels is None else Comparison.from_result(result, Path(labels), 0, None)
        place = ExportTarget(result, overwrite)
        with place.writing(Path(file)) as draft:
            page.write(result, draft, marks=marks)
    return Exported(os.fspath(file), notes=tuple(place.notes()), warning=warning)


def score(
    result: PathLike, labels: PathLike, *, min_overlap: float = 0, name: str | None = None, config: Config = None
) -> "Score":
    """Score a result's rows against your own marks. They are paired one to one, by their overlap in time.

    Parameters
    ----------
    result, config
        As `output` and `config` of `status`. The folder that `find` wrote, or what `open_result` gave, will do too.
    labels
        A Raven table, Audacity's labels, a folder of those, or a CSV file with `file`, `start_time` and `end_time`.
        Only the files that they speak of are scored.
    min_overlap
        The least intersection over union of a row and its mark. By default any overlap counts.
    name
        The table, where the result has several.

    Returns
    -------
    Score
        With `recall`, `precision`, `f1`, `best_min_snr_db`, and the tables `missed` and `false`.

    Examples
    --------
    >>> marks = fd.export(fd.find("frft-demo/recording.wav", "marked").folder + "/result.zarr", "marks.txt",
    ...                   format="audacity", distinct=True)
    >>> fd.score("marked", marks.file).f1
    1.0
    """
    from frft_dask.outputs.scoring import Comparison

    within_the_folder = Path(result, RESULT).expanduser()
    with storage_access(config):
        stored, warning = _open_result(within_the_folder if within_the_folder.is_dir() else result)
        scored = Comparison.from_result(stored, Path(labels), min_overlap, name).score()
    return replace(scored, notes=(*scored.notes, f"Warning: {warning}")) if warning else scored
