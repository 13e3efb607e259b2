"""Measure jobs on large stores on S3.

The server is moto on loopback, behind a gateway that makes up the long listings.
"""

import json
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import zarr

import frft_dask as fd
from benchmarks.archives import TRANSFORM, run_command, timed_command, write_workflow
from benchmarks.harness import Row
from tests.gateway import Gateway, made_up_listing, s3_environment, s3_gateway
from tests.oracles import noise
from tests.support import interrupted

FEW, MANY = 10**5, 10**6
# The signals are so long that each is a chunk and a unit.
LENGTH = 1 << 21


def _write_flow(folder: Path, name: str) -> Path:
    """Write a workflow that transforms NAME/in into NAME/out in the bucket, and return its path."""
    flow = {"input": {"path": f"s3://bucket/{name}/in"}, "steps": TRANSFORM}
    path = folder / "workflow.yaml"
    path.write_text(json.dumps(flow | {"output": {"path": f"s3://bucket/{name}/out"}}))
    return path


def _costs(s3: Gateway, folder: Path, keys: int) -> dict[str, tuple[float, int]]:
    """Return the seconds and the peak memory of each command, for a job whose `keys` units all have a record."""
    zarr.create_array(f"s3://bucket/{keys}/in", shape=(keys, LENGTH), chunks=(1, LENGTH), dtype="f4")
    flow, output = _write_flow(folder, str(keys)), f"s3://bucket/{keys}/out"

    def list_chunks(request: Any) -> Any:
        return made_up_listing(request, f"{keys}/in/", keys, "c/{}/0".format)

    s3.rule = list_chunks
    plan, plan_seconds, plan_peak = timed_command("plan", flow)
    interrupted(flow, 0)  # This writes the manifest, whose id names the folder of records.
    manifest = json.loads(s3.fs.cat(f"{output}/_frft_dask/manifest.json"))
    records = f"{keys}/out/_frft_dask/done/{manifest['id']}/"
    s3.rule = lambda request: list_chunks(request) or made_up_listing(request, records, keys, _record_key)
    resume, resume_seconds, resume_peak = timed_command("run", flow)
    by_seconds = sorted((timed_command("status", output) for _ in range(5)), key=lambda outcome: outcome[1])
    status, status_seconds, status_peak = by_seconds[2]  # The median.
    if {plan["units_total"], resume["units_skipped"], status["units_done"]} != {keys}:
        raise SystemExit(f"A command did not see {keys:,} units.")
    return {
        "`plan`": (plan_seconds, plan_peak),
        "a resume": (resume_seconds, resume_peak),
        "`status`": (status_seconds, status_peak),
    }


def _record_key(unit: int) -> str:
    """Return the key of a finished unit's record, within the job's folder of records."""
    return f"{unit // 1000}/{unit}-0.json"


def long_listings(s3: Gateway, folder: Path) -> Iterator[Row]:
    """Yield the time and the memory of each command with a million keys, against those with 100,000."""
    few, many = _costs(s3, folder, FEW), _costs(s3, folder, MANY)
    for name, (took, peak) in many.items():
        took_for_few, peak_for_few = few[name]
        work = f"{name}, a million keys"
        yield Row(work, "seconds", took, at_most=2 if name == "`status`" else None)
        yield Row(work, "times the time for 100,000", took / took_for_few, at_most=MANY / FEW)
        yield Row(work, "times the memory for 100,000", peak / peak_for_few, at_most=1.2)


def requests(s3: Gateway, folder: Path) -> Iterator[Row]:
    """Yield the requests that a small job makes for each unit. Those for the job as a whole count too."""
    zarr.create_array("s3://bucket/small/in", data=noise((32 * 256, 256), dtype="c8"), chunks=(256, 256))
    s3.log.clear()
    summary = fd.run(_write_flow(folder, "small"))
    count = len(s3.log)
    if summary.units_total != 32 or zarr.open_array(f"{summary.output}/y", mode="r").nchunks != 32:
        raise SystemExit("The units are not of one chunk each.")
    yield Row("a job of 32 units of one chunk", "requests for each unit", count / 32, at_most=6)


def staging(s3: Gateway, folder: Path) -> Iterator[Row]:
    """Yield the sizes of the staging files that `plan` gives for a huge stack, which is transformed along time."""
    shape = (500_000, 2048, 2048)
    zarr.create_array(folder / "stack.zarr", shape=shape, chunks=(1, *shape[1:]), dtype="f4")
    plan, _ = run_command("plan", write_workflow(folder / "stack.zarr", TRANSFORM, axes=[0]), "--memory", "2GiB")
    copies = plan["staging"]
    work = f"staging {4 * math.prod(shape) / 1e12:.1f} TB along time"
    yield Row(work, "MiB in the smallest file", min(copy["file_bytes"] for copy in copies) / 2**20, at_least=1)
    yield Row(work, "files", sum(copy["files"] for copy in copies))


def rows() -> Iterator[Row]:
    """Yield the figures of each part, from an empty bucket of its own."""
    for part in (long_listings, requests, staging):
        with tempfile.TemporaryDirectory() as folder, s3_gateway() as s3, mock.patch.dict(os.environ):
            os.environ.update(s3_environment(s3.url))
            yield from part(s3, Path(folder))
