"""Large stores on S3. The server is moto on loopback, behind a gateway that makes up the long listings."""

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
from benchmarks.archives import TRANSFORM, command, workflow
from benchmarks.harness import Row, seconds
from tests.gateway import Gateway, made_up_listing, s3_environment, s3_gateway
from tests.oracles import noise
from tests.support import interrupted

FEW, MANY = 10**5, 10**6
# So long that each signal is a chunk and a unit.
LENGTH = 1 << 21


def _flow(folder: Path, name: str) -> Path:
    flow = {"input": {"path": f"s3://bucket/{name}/in"}, "steps": TRANSFORM}
    (path := folder / "workflow.yaml").write_text(json.dumps(flow | {"output": {"path": f"s3://bucket/{name}/out"}}))
    return path


def _timed(*arguments: Any) -> tuple[dict[str, Any], float, int]:
    found = []
    took = seconds(lambda: found.extend(command(*arguments)))
    return found[0], took, found[1]


def _costs(s3: Gateway, folder: Path, keys: int) -> dict[str, tuple[float, int]]:
    """The seconds and the peak memory of each command, for a job whose units all have a record."""
    zarr.create_array(f"s3://bucket/{keys}/in", shape=(keys, LENGTH), chunks=(1, LENGTH), dtype="f4")
    flow, output = _flow(folder, str(keys)), f"s3://bucket/{keys}/out"

    def chunks(request: Any) -> Any:
        return made_up_listing(request, f"{keys}/in/", keys, "c/{}/0".format)

    s3.rule = chunks
    plan = _timed("plan", flow)
    interrupted(flow, 0)
    manifest = json.loads(s3.fs.cat(f"{output}/_frft_dask/manifest.json"))
    records = f"{keys}/out/_frft_dask/done/{manifest['id']}/"
    s3.rule = lambda request: chunks(request) or made_up_listing(request, records, keys, _record)
    resume = _timed("run", flow)
    status = sorted((_timed("status", output) for _ in range(5)), key=lambda each: each[1])[2]
    if {plan[0]["units_total"], resume[0]["units_skipped"], status[0]["units_done"]} != {keys}:
        raise SystemExit(f"A command did not see {keys:,} units.")
    return {"`plan`": plan[1:], "a resume": resume[1:], "`status`": status[1:]}


def _record(unit: int) -> str:
    return f"{unit // 1000}/{unit}-0.json"


def long_listings(s3: Gateway, folder: Path) -> Iterator[Row]:
    few, many = _costs(s3, folder, FEW), _costs(s3, folder, MANY)
    for name, (took, peak) in many.items():
        work = f"{name}, a million keys"
        yield Row(work, "seconds", took, at_most=2 if name == "`status`" else None)
        yield Row(work, "times the time for 100,000", took / few[name][0], at_most=MANY / FEW)
        yield Row(work, "times the memory for 100,000", peak / few[name][1], at_most=1.2)


def requests(s3: Gateway, folder: Path) -> Iterator[Row]:
    """Those for the job as a whole count too."""
    zarr.create_array("s3://bucket/small/in", data=noise((32 * 256, 256), dtype="c8"), chunks=(256, 256))
    s3.log.clear()
    summary, count = fd.run(_flow(folder, "small")), len(s3.log)
    if summary.units_total != 32 or zarr.open_array(f"{summary.output}/y", mode="r").nchunks != 32:
        raise SystemExit("The units are not of one chunk each.")
    yield Row("a job of 32 units of one chunk", "requests for each unit", count / 32, at_most=6)


def staging(s3: Gateway, folder: Path) -> Iterator[Row]:
    shape = (500_000, 2048, 2048)
    zarr.create_array(folder / "stack.zarr", shape=shape, chunks=(1, *shape[1:]), dtype="f4")
    passes = command("plan", workflow(folder / "stack.zarr", TRANSFORM, axes=[0]), "--memory", "2GiB")[0]["staging"]
    work = f"staging {4 * math.prod(shape) / 1e12:.1f} TB along time"
    yield Row(work, "MiB in the smallest file", min(each["file_bytes"] for each in passes) / 2**20, at_least=1)
    yield Row(work, "files", sum(each["files"] for each in passes))


def rows() -> Iterator[Row]:
    for part in (long_listings, requests, staging):
        with tempfile.TemporaryDirectory() as folder, s3_gateway() as s3, mock.patch.dict(os.environ):
            os.environ.update(s3_environment(s3.url))
            yield from part(s3, Path(folder))
