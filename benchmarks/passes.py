"""Measure reductions against reading the stack, and an image that does not fit in memory against small ones."""

import os
import shutil
import statistics
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import frft_dask as fd
from benchmarks.archives import TRANSFORM, run_command, write_workflow
from benchmarks.harness import Row, require_close, seconds
from tests.oracles import noise
from tests.scenes import specks

SIDE, FRAMES, LARGE = 512, 1000, 16384
TRANSFORM_STEPS = [TRANSFORM[0], {"save": "z"}]


def _write_stack(path: Path, frames: int) -> Any:
    """Write and return a stack of counts as a camera gives them, a frame to a chunk, with Zarr's default codec."""
    block = np.random.default_rng(0).poisson(1000, (50, SIDE, SIDE)).astype("u2")
    array = zarr.create_array(path, shape=(frames, SIDE, SIDE), chunks=(1, SIDE, SIDE), dtype="u2", overwrite=True)
    for start in range(0, frames, len(block)):
        array[start : start + len(block)] = block
    os.sync()
    return array


def _reduce_steps(statistic: str) -> list[Any]:
    """Return the steps that reduce a stack to one image, z, by that statistic."""
    return [{"reduce": {"name": "z", "along": 0, "statistic": statistic}}]


def _medians(calls: dict[str, Callable[[], Any]], folder: Path, rounds: int = 3) -> dict[str, float]:
    """Return the median seconds of each call, with the last result removed before each.

    The first round loads the libraries, and does not count.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            shutil.rmtree(folder / "result.zarr", ignore_errors=True)
            os.sync()
            times[name].append(seconds(call))
    return {name: statistics.median(repeats[1:]) for name, repeats in times.items()}


def _run(source: Path, steps: list[Any], **options: Any) -> None:
    """Run the steps on a stack of images, on two threads of this process."""
    fd.run(write_workflow(source, steps, axes=[-2, -1]), workers=2, **options)


def reductions(folder: Path) -> Iterator[Row]:
    """Yield the times of a stack's mean and median, over the time to read the stack."""
    array = _write_stack(source := folder / "input.zarr", FRAMES)

    def read() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda start: array[start : start + 8].size, range(0, FRAMES, 8)))

    calls: dict[str, Callable[[], Any]] = {"read": read, "mean": partial(_run, source, _reduce_steps("mean"))}
    calls["median"] = partial(_run, source, _reduce_steps("median"))
    calls["staged"] = partial(calls["median"], memory="256MiB")
    times = _medians(calls, folder)
    work = f"{FRAMES:,} frames of {SIDE} by {SIDE}"
    require_close(zarr.open_array(folder / "result.zarr/z")[:4], np.median(array[:50, :4], axis=0), 1e-12)
    yield Row(f"the mean of {work}", "times reading them", times["mean"] / times["read"], at_most=1.5)
    yield Row("their median", "times reading them", times["median"] / times["read"], at_most=4)
    yield Row("their median, with `--memory 256MiB`", "times reading them", times["staged"] / times["read"], at_most=4)


def _peak_and_planned(source: Path, steps: list[Any], *flags: Any) -> tuple[int, int]:
    """Return the peak memory of a run on two threads, and the memory that `plan` gave for those threads."""
    shutil.rmtree(source.parent / "result.zarr", ignore_errors=True)
    flow = write_workflow(source, steps, axes=[-2, -1])
    flags = ("--workers", 2, *flags)
    _, peak = run_command("run", flow, *flags)
    plan, _ = run_command("plan", flow, *flags, "--overwrite")
    return peak, 2 * plan["memory_per_task"]


def _idle_memory(folder: Path, steps: list[Any]) -> int:
    """Return the memory that Python, the libraries and the kernels hold: the peak of a run on one small image."""
    image = 100 + specks((256, 256), 1, 0)[0] + noise((256, 256)).real.astype("f4")
    zarr.create_array(folder / "tiny.zarr", data=image[None], overwrite=True)
    return min(_peak_and_planned(folder / "tiny.zarr", steps)[0] for _ in range(2))


def memory(folder: Path) -> Iterator[Row]:
    """Yield the peak memory of dividing a stack by its mean or median, against the plan and against a short stack."""
    source = folder / "input.zarr"
    idle = _idle_memory(folder, _reduce_steps("mean"))
    peaks = {}
    for frames in (200, 2000):
        _write_stack(source, frames)
        for statistic in ("mean", "median"):
            steps = [
                *_reduce_steps(statistic),
                {"divide": "z"},
                {"reduce": {"name": "most", "along": 0, "statistic": "max"}},
            ]
            peaks[statistic, frames] = _peak_and_planned(source, steps, "--memory", "128MiB")
    for statistic in ("mean", "median"):
        peak_for_few, _ = peaks[statistic, 200]
        peak, planned = peaks[statistic, 2000]
        work = f"peak memory: 2,000 frames over their {statistic}"
        yield Row(work, "of what `plan` said", (peak - idle) / planned, at_most=1)
        yield Row(work, "times that for 200", peak / peak_for_few, at_most=1.15)


def large_images(folder: Path) -> Iterator[Row]:
    """Yield the time and the memory to transform an image that must be taken in parts."""
    part = noise((1024, 1024)).real.astype("f4")
    large = zarr.create_array(folder / "large.zarr", shape=(LARGE, LARGE), chunks=part.shape, dtype="f4")
    small = zarr.create_array(folder / "small.zarr", shape=(256, *part.shape), chunks=(1, *part.shape), dtype="f4")
    for number, index in enumerate(np.ndindex(16, 16)):
        large.blocks[index] = small[number] = part
    calls = {
        name: partial(_run, folder / f"{name}.zarr", TRANSFORM_STEPS, memory="256MiB") for name in ("small", "large")
    }
    times = _medians(calls, folder, 2)
    work = f"`transform` of {LARGE:,} by {LARGE:,}, with `--memory 256MiB`"
    columns = np.concatenate([fd.frft(np.tile(part, 16), 0.77)[:, :4]] * 16)
    require_close(zarr.open_array(folder / "result.zarr/z")[:, :4], fd.frft(columns, 0.77, axis=0))
    yield Row(work, "times as many pixels in images of 1024", times["large"] / times["small"], at_most=2.5)
    idle = _idle_memory(folder, TRANSFORM_STEPS)
    peak, planned = _peak_and_planned(folder / "large.zarr", TRANSFORM_STEPS, "--memory", "256MiB")
    yield Row(f"peak memory: {work}", "of what `plan` said", (peak - idle) / planned, at_most=1)


def one_image(folder: Path) -> Iterator[Row]:
    """Yield the planned and the measured memory for one large image. It is one unit, so one thread works."""
    for name, side, steps, unit_bytes, measure, goal in (
        ("`transform`", 8192, TRANSFORM_STEPS, 8, "complex copies", 3),
        ("`remove_chirps`", 4096, [{"remove_chirps": {"max_chirps": 4}}, {"save": "z"}], 1, "bytes a pixel", 50),
    ):
        y, x = np.ogrid[:side, :side]
        image = (100 + 20 * np.cos(2e-4 * ((y - 1500) ** 2 + (x - 2500) ** 2))).astype("f4")
        image += np.random.default_rng(0).standard_normal(image.shape, "f4")
        zarr.create_array(folder / "input.zarr", data=image, chunks=(1024, 1024), overwrite=True)
        idle = _idle_memory(folder, steps)
        peak, planned = _peak_and_planned(folder / "input.zarr", steps)
        work = f"{name} of one image of {side} by {side}"
        for_one_thread = planned / 2 / side**2 / unit_bytes
        yield Row(work, f"{measure}, planned", for_one_thread, at_most=goal)
        yield Row(work, f"{measure}, held", (peak - idle) / side**2 / unit_bytes, at_most=for_one_thread)


def rows() -> Iterator[Row]:
    """Yield the figures of each part, from a temporary folder of its own."""
    for part in (reductions, memory, large_images, one_image):
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
