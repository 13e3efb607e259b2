"""Files in, and files out: `ingest`, `export` and `report`."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

from frft_dask.engine import settings
from frft_dask.engine.driver import Listener
from frft_dask.engine.ingesting.ingest import Ingested, ingest_files
from frft_dask.errors import InputError
from frft_dask.formats.recording import Stated

__all__ = ["Ingested", "ingest"]

PathLike = str | os.PathLike[str]
Config = PathLike | Mapping[str, Any] | None
_DELIMITERS = {"tab": "\t", "space": " "}


def names_of(files: PathLike | Sequence[PathLike]) -> list[str]:
    if not (names := [os.fspath(each) for each in ([files] if isinstance(files, str | os.PathLike) else files)]):
        raise InputError("No file is named. Give at least one file or folder.")
    return names


def _one_or_two(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Sequence) else (value,)


def stated(
    sample_rate: float | None = None,
    spacing: float | Sequence[float] | None = None,
    axes: int | Sequence[int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    **others: Any,
) -> Stated:
    """The keywords of `ingest`, checked."""
    if sample_rate is not None and not 0 < sample_rate < math.inf:
        raise InputError(f"The sample rate is {sample_rate}. Give a number above 0.")
    sizes = None if spacing is None else _one_or_two(spacing)
    if sizes is not None and not (1 <= len(sizes) <= 2 and all(0 < size < math.inf for size in sizes)):
        raise InputError(f"The spacing is {spacing}. Give one or two numbers above 0, like 0.2 or 0.2,0.25.")
    if axes is not None and not 1 <= len(_one_or_two(axes)) <= 2:
        raise InputError(f"The axes are {axes}. Give one or two, like 0 or 0,1.")
    if (delimiter := _DELIMITERS.get(delimiter or "", delimiter)) and len(delimiter) > 1:
        raise InputError(f"'{delimiter}' is no delimiter. Give one character, tab or space.")
    if decimal not in (None, ".", ","):
        raise InputError(f"'{decimal}' is no decimal mark. Give a point or a comma.")
    pixel = None if sizes is None else (float(sizes[0]), float(sizes[-1]))
    along = None if axes is None else _one_or_two(axes)
    return Stated(sample_rate and float(sample_rate), pixel, axes=along, delimiter=delimiter, decimal=decimal, **others)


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
    iq: bool = False,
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
    """Copy files, or the files of folders, into the Zarr group `store`. Run again, it does only what is missing.

    The keywords up to `overwrite` are the flags of `frft-dask ingest`, and the others are those of `run`.
    """
    options = stated(sample_rate, spacing, axes, delimiter, decimal, dtype=dtype, variable=variable, iq=iq, pad=pad)
    where = settings.load(config, scheduler=scheduler, workers=workers, memory=memory, timeout=timeout)
    return ingest_files(names_of(files), os.fspath(store), options, where, overwrite, client, progress)
