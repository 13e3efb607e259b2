"""The commands `ingest`, `export`, `report` and `schema`."""

import json
import math
from typing import TYPE_CHECKING, Any

import click

from frft_dask.cli.common import Command, config_option, counted, examples, json_option, say

if TYPE_CHECKING:
    from frft_dask.outputs.reading import OpenResult


def _numbers(kind: type, example: str, positive: bool = True) -> Any:
    def parse(ctx: click.Context, param: click.Parameter, text: str | None) -> tuple[Any, ...] | None:
        try:
            values = None if text is None else tuple(map(kind, text.split(",")))
        except ValueError:
            values = ()
        if values is not None and not (1 <= len(values) <= 2 and all(0 < v < math.inf or not positive for v in values)):
            raise click.BadParameter(f"write it like {example}.")
        return values

    return parse


@click.command(
    cls=Command,
    epilog=examples(
        "ingest recording.wav recording.zarr",
        "ingest frames/*.png stack.zarr --spacing 0.2",
        "ingest capture.iq capture.zarr --dtype ci16_le --sample-rate 2.4e6",
    ),
)
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.argument("store")
@click.option(
    "--sample-rate", type=click.FloatRange(0, 1e300, min_open=True), metavar="HZ", help="In place of the file's."
)
@click.option("--spacing", callback=_numbers(float, "0.2 or 0.2,0.25"), metavar="DY[,DX]", help="The pixel size.")
@click.option("--dtype", metavar="TYPE", help="For raw samples: ci16_le, cf32_le, cu8, rf32_be and so on.")
@click.option("--variable", metavar="NAME", help="The array in a MATLAB or HDF5 file, or the series in a TIFF.")
@click.option(
    "--axes", callback=_numbers(int, "0 or 0,1", False), metavar="I[,J]", help="The file's time axis, or its y and x."
)
@click.option("--delimiter", type=click.Choice([",", ";", "|", "tab", "space"]), help="Between a table's columns.")
@click.option("--decimal", type=click.Choice([".", ","]), help="A table's decimal mark.")
@click.option("--pad", is_flag=True, help="Fill shorter files up with zeros.")
@click.option("--overwrite", is_flag=True, help="Replace a store that ingest made.")
@config_option
@json_option
def ingest(files: tuple[str, ...], store: str, overwrite: bool, as_json: bool, **stated: Any) -> None:
    """Copy recordings or images into a Zarr store.

    Reads WAV, FLAC, SigMF, raw I/Q, .npy, MATLAB, HDF5, text tables, TIFF, PNG and JPEG. Several files,
    or a folder of them, are stacked in natural order. Time, or y and x, come last.
    """
    from frft_dask.engine import ingest as ingesting
    from frft_dask.formats.recording import Stated

    if stated["sample_rate"] is not None and math.isnan(stated["sample_rate"]):
        raise click.BadParameter("give a number.", param_hint="--sample-rate")
    stated["spacing"] = stated["spacing"] and (stated["spacing"] * 2)[:2]
    stated["delimiter"] = {"tab": "\t", "space": " "}.get(stated["delimiter"], stated["delimiter"])
    made = ingesting.ingest(files, store, Stated(**stated), overwrite)
    array, attrs = made.array, made.array.attrs
    sizes = ", ".join(f"{dim} {size:,}" for dim, size in zip(array.dims, array.shape, strict=True))
    if "spacing" in attrs:
        sampling = (
            f"Pixel size {attrs['spacing'][0]:g} by {attrs['spacing'][1]:g} {attrs.get('spacing_unit', '')}".strip()
        )
    elif "sample_rate" in attrs:
        sampling = f"Sample rate {attrs['sample_rate']:.10g} Hz"
    else:
        sampling = (
            "No pixel size is known; --spacing sets it"
            if made.images
            else "No sample rate is known; --sample-rate sets it"
        )
    say(
        as_json,
        {"store": made.location, "shape": array.shape, "dims": array.dims, "dtype": str(array.dtype), **attrs},
        f"Copied {counted(made.files, 'file')} into {made.location}: {array.dtype} ({sizes}).",
        f"{sampling}.",
        *made.notes,
        "In a workflow, give `axes: [-2, -1]` for images." if made.images else None,
    )


def _result(output: str) -> "OpenResult":
    from frft_dask.engine import oversight
    from frft_dask.outputs.reading import OpenResult

    result, found = OpenResult(output), oversight.status(output)
    if found.state != "done":
        click.echo(
            f"Warning: the job is {found.state}, with {found.units_done} of {found.units_total} units done.", err=True
        )
    return result


@click.command(
    cls=Command, epilog=examples("export results.zarr chirps.csv", "export results.zarr pulses.parquet --distinct")
)
@click.argument("output")
@click.argument("file")
@click.option("--name", help="The step whose chirps to take. Default: the first find_chirps, else remove_chirps.")
@click.option("--distinct", is_flag=True, help="One row for a pulse that several frames see, whole or in pieces.")
@config_option
@json_option
def export(output: str, file: str, name: str | None, distinct: bool, as_json: bool) -> None:
    """Write the chirps of OUTPUT as a .csv or .parquet table."""
    from frft_dask.outputs import export as exporting

    result = _result(output)
    rows = exporting.export(result, file, name, distinct)
    others = [] if name else result.chirp_groups()[1:]
    say(
        as_json,
        {"file": file, "rows": rows},
        f"Wrote {counted(rows, 'chirp')} to {file}.",
        *(f"The result also holds '{other}'; --name {other} exports those." for other in others),
    )


@click.command(cls=Command, epilog=examples("report results.zarr report.html"))
@click.argument("output")
@click.argument("file")
@config_option
@json_option
def report(output: str, file: str, as_json: bool) -> None:
    """Write one self-contained page of plots about OUTPUT."""
    from frft_dask.outputs import page

    page.write(_result(output), file)
    say(as_json, {"file": file}, f"Wrote {file}.")


@click.command(cls=Command, epilog=examples("schema > workflow.schema.json"))
def schema() -> None:
    """Print the JSON Schema of workflows, for editors."""
    from frft_dask.workflow.schema import json_schema

    click.echo(json.dumps(json_schema(), indent=1))
