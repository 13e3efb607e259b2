"""Define the commands that read the user's own files: `ingest`, `find` and `clean`."""

import json
import re
from collections.abc import Callable
from typing import Any

import click

from frft_dask.cli.common import (
    SOME_FILES_FAILED,
    Command,
    combine_options,
    examples,
    json_option,
    print_result,
    settings_options,
)
from frft_dask.cli.display import progress
from frft_dask.common.quantities import seconds_of


def _list_parser(kind: type, example: str) -> Any:
    """Return a click callback that parses comma-separated values of the type `kind`."""

    def parse(ctx: click.Context, param: click.Parameter, text: str | None) -> tuple[Any, ...] | None:
        try:
            return None if text is None else tuple(map(kind, text.split(",")))
        except ValueError:
            raise click.BadParameter(f"write it like {example}.") from None

    return parse


_file_options = combine_options(
    click.option(
        "--sample-rate",
        type=click.FloatRange(0, 1e300, min_open=True),
        metavar="HZ",
        help="The sample rate in Hz. It overrides any rate that the file states.",
    ),
    click.option(
        "--spacing",
        callback=_list_parser(float, "0.2 or 0.2,0.25"),
        metavar="DY[,DX]",
        help="The size of a pixel: one number, or its height and width. It overrides any size that the file states.",
    ),
    click.option(
        "--dtype",
        metavar="TYPE",
        help="The sample type of raw files without a header, as SigMF names it: ci16_le, cf32_le, cu8, rf32_be and "
        "so on (c is complex, r is real, le and be are the byte order).",
    ),
    click.option(
        "--variable", metavar="NAME", help="The array, image series or recording to read, if a file holds several."
    ),
    click.option(
        "--axes",
        callback=_list_parser(int, "0 or 0,1"),
        metavar="I[,J]",
        help="The number of the file's time axis, or of its y and x axes for images. Axes count from 0.",
    ),
    click.option(
        "--delimiter",
        type=click.Choice([",", ";", "|", "tab", "space"]),
        help="The character between the columns of a text table. Default: detected.",
    ),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark of a text table. Default: detected."
    ),
    click.option(
        "--iq",
        is_flag=True,
        help="Read two channels or columns as the I and Q (real and imaginary) parts of one signal.",
    ),
    click.option(
        "--iq-arrays",
        callback=_list_parser(str, "I,Q"),
        metavar="I,Q",
        help="The names of two arrays in the file that hold the I and Q parts of the data.",
    ),
    click.option(
        "--time-format",
        metavar="FORMAT",
        help="Read each recording's start time from its file name, with a strptime format such as %Y%m%d_%H%M%S.",
    ),
    click.option(
        "--pad",
        is_flag=True,
        help="Pad shorter recordings or smaller images with zeros, so that ingest can stack them. It has no effect "
        "on find and clean.",
    ),
    settings_options,
)


def _merge_iq_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with `--iq` and `--iq-arrays` merged into the one keyword `iq`."""
    arrays = options.pop("iq_arrays")
    return options | {"iq": arrays or options["iq"]}


@click.command(
    cls=Command,
    epilog=examples(
        "ingest recording.wav recording.zarr",
        "ingest frames/ stack.zarr --spacing 0.2",
        "ingest capture.iq capture.zarr --dtype ci16_le --sample-rate 2.4e6",
    ),
)
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.argument("store")
@_file_options
@click.option(
    "--overwrite",
    is_flag=True,
    help="Replace STORE if an earlier ingest wrote it. The old data stays until the new data is complete.",
)
@json_option
def ingest(files: tuple[str, ...], store: str, as_json: bool, **options: Any) -> None:
    """Copy recordings or images into a Zarr store.

    Each FILE is a file, a folder or a glob pattern. STORE is the path or URL of the Zarr store to create. If the copy
    is interrupted, run the command again to resume it.

    It reads sound, SigMF, raw I/Q, text tables, NumPy, MATLAB, HDF5, NetCDF, LabVIEW, SEG-Y, TIFF, PNG, JPEG, BMP, FITS
    and MRC. Several files are stacked into one array, sorted by name with 2 before 10. The array's last axes are time,
    or y and x.
    """
    from frft_dask.service import file_functions

    with progress() as display:
        ingested = file_functions.ingest(files, store, progress=display, **_merge_iq_options(options))
    if as_json:
        click.echo(json.dumps({**ingested, **ingested.attrs}))
    else:
        print_result(False, ingested, "In a workflow, give `axes: [-2, -1]` for images." if ingested.images else None)


def _range_parser(noun: str, example: str, number: Callable[[str], float] = float) -> Any:
    """Return a click callback that parses LOW,HIGH into a pair, with None for an end that is left empty."""

    def parse(context: click.Context, option: click.Parameter, text: str | None) -> Any:
        if text is None:
            return None
        try:
            low, high = (number(end) if end.strip() else None for end in (text or ",").split(","))
        except ValueError:
            open_end = example.partition(",")[0]
            raise click.BadParameter(
                f"'{text}' is not a valid {noun}. Write it as {example}, or with an open end as {open_end},"
            ) from None
        return low, high

    return parse


def _seconds(text: str) -> float:
    """Return the seconds in a time such as ``4ms``, or in a bare number."""
    return seconds_of(text) or float(re.sub(r"^\s*0+\s*[mun]?s$", "0", text))


def _parse_time(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else _seconds(text)
    except ValueError:
        raise click.BadParameter(f"'{text}' is not a valid time. Write it as 10ms, or in seconds as 0.01") from None


_finding_options = combine_options(
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    click.option("--out", required=True, metavar="DIR", help="The folder for the results."),
    click.option(
        "--band",
        callback=_range_parser("band", "15e3,120e3"),
        metavar="LOW,HIGH",
        help="Search only these frequencies, in Hz. Leave out either number for no limit, as in 15e3,",
    ),
    click.option(
        "--duration",
        callback=_range_parser("range of times", "4ms,200ms", _seconds),
        metavar="LOW,HIGH",
        help="Detect only sounds whose duration is in this range, such as 4ms,200ms. A number without a unit is in "
        "seconds.",
    ),
    click.option(
        "--gap",
        callback=_parse_time,
        metavar="TIME",
        help="Join detections that are less than this time apart into one sound, such as 10ms.",
    ),
    click.option(
        "--rates",
        callback=_range_parser("range of rates", "3.7e6,3.9e6"),
        metavar="LOW,HIGH",
        help="Detect only chirps whose rate of frequency change is in this range: in Hz/s, or for images in cycles "
        "per length squared.",
    ),
    click.option(
        "--min-snr",
        "min_snr_db",
        type=float,
        metavar="DB",
        help="Detect only chirps with at least this signal-to-noise ratio, in dB.",
    ),
    click.option(
        "--max-chirps",
        type=int,
        metavar="N",
        help="The most chirps to detect in one image, short signal or frame of a recording. Default: raised as "
        "needed, up to 1000.",
    ),
    click.option(
        "--background",
        is_flag=True,
        help="Remove a static background before the search, by dividing each image by the median of all images in "
        "its stack.",
    ),
    _file_options,
    click.option(
        "--overwrite",
        is_flag=True,
        help="Start over in DIR: replace results from other inputs or options, and files there that you have edited.",
    ),
    json_option,
)


def _find_or_clean(removing: bool, files: tuple[str, ...], out: str, as_json: bool, **options: Any) -> None:
    from frft_dask.service import file_functions

    function = file_functions.clean if removing else file_functions.find
    with progress() as display:
        summary = function(files, out, progress=display, **_merge_iq_options(options))
    print_result(as_json, summary)
    if summary.files_failed:
        raise SystemExit(SOME_FILES_FAILED)


@click.command(
    cls=Command,
    epilog=examples(
        "find bats.wav --out bats --band 15e3,",
        "find mice/ --out calls --band 30e3,110e3 --duration 4ms,200ms --gap 10ms",
        "find holograms/ --out particles --spacing 0.2",
    ),
)
@_finding_options
@click.option(
    "--like",
    metavar="FILE",
    help="Search for sounds like the example recording in FILE, by correlation. It must have the same sample "
    "rate as the inputs.",
)
def find(**options: Any) -> None:
    """Find chirps in recordings, or ring patterns in images.

    Each FILE is a file, a folder, a glob pattern or a Zarr store. No workflow file is needed.

    DIR gets chirps.csv (a table of the detections), report.html (plots), result.zarr (the full result) and
    workflow.yaml (a workflow that repeats the run). If you run the command again, only new or changed files are
    searched.
    """
    _find_or_clean(removing=False, **options)


@click.command(cls=Command, epilog=examples("clean radio.wav --iq --out radio", "clean frames/ --out frames-clean"))
@_finding_options
@click.option(
    "--all",
    "every",
    is_flag=True,
    help="Remove every ring pattern that is found in an image, even one that looks like part of the scene and "
    "not like interference.",
)
def clean(every: bool, **options: Any) -> None:
    """Remove chirps from recordings, or ring patterns from images.

    Each FILE is a file, a folder, a glob pattern or a Zarr store. This does all that find does, and also writes a
    cleaned copy of each file into DIR/cleaned. A copy keeps its file's name, and its format if that can be written. For
    a single Zarr store, the cleaned data is in DIR/result.zarr. The originals are never changed.
    """
    _find_or_clean(removing=True, cautious=not every, **options)
