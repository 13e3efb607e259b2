"""Define the commands that read the user's own files: `ingest`, `find` and `clean`."""

import json
import re
from collections.abc import Callable
from typing import Any

import click

from frft_dask.cli.common import (
    SOME_SET_ASIDE,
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
        "--sample-rate", type=click.FloatRange(0, 1e300, min_open=True), metavar="HZ", help="In place of the file's."
    ),
    click.option(
        "--spacing", callback=_list_parser(float, "0.2 or 0.2,0.25"), metavar="DY[,DX]", help="The pixel size."
    ),
    click.option("--dtype", metavar="TYPE", help="For raw samples: ci16_le, cf32_le, cu8, rf32_be and so on."),
    click.option("--variable", metavar="NAME", help="Which array, series or recording, where a file holds several."),
    click.option(
        "--axes", callback=_list_parser(int, "0 or 0,1"), metavar="I[,J]", help="The file's time axis, or its y and x."
    ),
    click.option("--delimiter", type=click.Choice([",", ";", "|", "tab", "space"]), help="Between a table's columns."),
    click.option("--decimal", type=click.Choice([".", ","]), help="A table's decimal mark."),
    click.option("--iq", is_flag=True, help="Take two channels or columns as I and Q."),
    click.option(
        "--iq-arrays", callback=_list_parser(str, "I,Q"), metavar="I,Q", help="Take two named arrays as I and Q."
    ),
    click.option("--time-format", metavar="FORMAT", help="How a file's name gives its start, such as %Y%m%d_%H%M%S."),
    click.option("--pad", is_flag=True, help="Fill shorter files up with zeros."),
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
@click.option("--overwrite", is_flag=True, help="Replace a store that ingest made, once the new one is whole.")
@json_option
def ingest(files: tuple[str, ...], store: str, as_json: bool, **options: Any) -> None:
    """Copy recordings or images into a Zarr store.

    Run again, it does only what is missing.

    Reads sound, SigMF, raw I/Q, text tables, NumPy, MATLAB, HDF5, NetCDF, LabVIEW, SEG-Y, TIFF, PNG, JPEG, BMP,
    FITS and MRC. Several files, or a folder of them, are stacked in natural order. Time, or y and x, come last.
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
                f"'{text}' is no {noun}. Write it as {example}, or with an open end as {open_end},"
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
        raise click.BadParameter(f"'{text}' is no time. Write it as 10ms, or in seconds as 0.01") from None


_finding_options = combine_options(
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    click.option("--out", required=True, metavar="DIR", help="The folder to write to."),
    click.option(
        "--band",
        callback=_range_parser("band", "15e3,120e3"),
        metavar="LOW,HIGH",
        help="Only these frequencies. An end may be left open.",
    ),
    click.option(
        "--duration",
        callback=_range_parser("range of times", "4ms,200ms", _seconds),
        metavar="LOW,HIGH",
        help="Only sounds that last so long, such as 4ms,200ms.",
    ),
    click.option(
        "--gap", callback=_parse_time, metavar="TIME", help="Parts that are less than this apart are one sound."
    ),
    click.option(
        "--rates",
        callback=_range_parser("range of rates", "3.7e6,3.9e6"),
        metavar="LOW,HIGH",
        help="Only chirps with these rates, in Hz/s.",
    ),
    click.option("--min-snr", "min_snr_db", type=float, metavar="DB", help="Only what has this SNR."),
    click.option(
        "--max-chirps", type=int, metavar="N", help="The most for one frame or image. Default: as many as there are."
    ),
    click.option("--background", is_flag=True, help="Divide each image by the median along the stack first."),
    _file_options,
    click.option("--overwrite", is_flag=True, help="Replace other work in DIR, and files there that were edited."),
    json_option,
)


def _find_or_clean(removing: bool, files: tuple[str, ...], out: str, as_json: bool, **options: Any) -> None:
    from frft_dask.service import file_functions

    function = file_functions.clean if removing else file_functions.find
    with progress() as display:
        summary = function(files, out, progress=display, **_merge_iq_options(options))
    print_result(as_json, summary)
    if summary.files_failed:
        raise SystemExit(SOME_SET_ASIDE)


@click.command(
    cls=Command,
    epilog=examples(
        "find bats.wav --out bats --band 15e3,",
        "find mice/ --out calls --band 30e3,110e3 --duration 4ms,200ms --gap 10ms",
        "find holograms/ --out particles --spacing 0.2",
    ),
)
@_finding_options
@click.option("--like", metavar="FILE", help="Find whatever matches this one example.")
def find(**options: Any) -> None:
    """Find the chirps in files, folders or a store.

    It needs no workflow. DIR gets chirps.csv, report.html, result.zarr, and a workflow.yaml that repeats the run.
    """
    _find_or_clean(removing=False, **options)


@click.command(cls=Command, epilog=examples("clean radio.wav --iq --out radio", "clean frames/ --out frames-clean"))
@_finding_options
@click.option("--all", "every", is_flag=True, help="Remove every pattern in an image, even one that is the scene.")
def clean(every: bool, **options: Any) -> None:
    """As find, and write each file without its chirps.

    They go into DIR/cleaned, under their own names, and in their own format where that can be written.
    """
    _find_or_clean(removing=True, cautious=not every, **options)
