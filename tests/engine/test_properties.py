"""Test seeded random workflows against plain NumPy, and random histories of a collection against a fresh run."""

import os
import random
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import frft_dask as fd
from tests.oracles import noise, pulse
from tests.support import arrays_of, store

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
STATISTICS = {"mean": np.mean, "sum": np.sum, "std": np.std, "median": np.median, "max": np.max, "min": np.min}


def fourier(x, axes):
    """Return the centred, unitary DFT, which is the transform of order 1."""
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def random_workflow(rng, x, rank):
    """Return steps, and what each saved array must hold. The first axis of `x` is that of the files."""
    steps, expected, axes = [], {}, tuple(range(-rank, 0))
    for number in range(rng.randint(2, 5)):
        kind = rng.choice(["transform", "multiply", "crop", "reduce", "reduce", "save"])
        if kind == "transform":
            steps.append({"transform": {"order": 1}})
            x = fourier(x, axes)
        elif kind == "multiply":
            steps.append({"multiply": (factor := rng.uniform(0.5, 2))})
            x = x * factor
        elif kind == "crop":
            starts = [rng.randint(0, 3) for _ in axes]
            steps.append({"crop": [[start, None] for start in starts]})
            x = x[(..., *(slice(start, None) for start in starts))]
        elif kind == "reduce":
            statistic, along = rng.choice(list(STATISTICS)), rng.choice([["file"], ["ping"], ["file", "ping"]])
            steps += [{"reduce": {"name": f"r{number}", "along": along, "statistic": statistic, "as": "magnitude"}}]
            steps.append({"subtract": f"r{number}"})
            x = x - STATISTICS[statistic](abs(x), tuple(map(["file", "ping"].index, along)), keepdims=True)
        else:
            steps.append({"save": f"s{number}"})
            expected[f"s{number}"] = x
    return [*steps, {"save": "last"}], expected | {"last": x}


@pytest.mark.parametrize("seed", range(24))
def test_a_random_workflow_gives_what_numpy_does_as_one_array_as_a_collection_and_lazily(tmp_path, seed):
    rng = random.Random(seed)
    rank = rng.randint(1, 2)
    item = [rng.randint(20, 48) for _ in range(rank)] if rank == 2 else [rng.choice([31, 64, 1500])]
    x = noise((rng.randint(2, 4), rng.choice([1, 5, 90]), *item), seed).real
    dims, (steps, expected) = ["file", "ping", *(["y", "x"] if rank == 2 else ["time"])], random_workflow(rng, x, rank)
    chunks = [rng.randint(size // 4 + 1, size) for size in x.shape]
    store(tmp_path / "whole.zarr", x, tuple(chunks), dimension_names=dims)
    for number, member in enumerate(x):
        store(tmp_path / f"in/{number}.zarr", member, tuple(chunks[1:]), dimension_names=dims[1:])
    memory = rng.choice(["40MiB", "1GiB"])
    for key, name in (("path", "whole.zarr"), ("files", "in")):
        given = {key: str(tmp_path / name), "axes": dims[2:]}
        flow = {"input": given, "steps": steps, "output": {"path": str(tmp_path / f"{key}.zarr")}}
        result, tree = fd.open_result(fd.run(flow, memory=memory).output), fd.lazy(flow, memory=memory)
        for array, values in expected.items():
            for got in (result.array(array), tree[array]):
                np.testing.assert_allclose(got, values, atol=1e-9 * abs(values).max() + 1e-9, err_msg=f"{key} {steps}")


class History:
    """A history changes a folder of files at random, and makes runs on it that may be cut short at any unit."""

    def __init__(self, folder, rng):
        self.folder, self.rng, self.clock, self.away = folder / "in", rng, 10**9, {}
        steps = [{"find_chirps": {"max_chirps": 2}}, {"transform": {"order": 0.4}}, {"save": "y"}]
        if has_a_stack := rng.random() < 0.4:
            steps = [{"reduce": {"name": "mean", "along": "file"}}, {"subtract": "mean"}, *steps]
        self.rows = [3] * 5 + [2] if has_a_stack else [1, 2, 3, 3, 600]
        self.flow = {"input": {"files": str(self.folder)}, "steps": steps, "output": {"path": str(folder / "out.zarr")}}

    def any_name(self):
        path = self.folder / self.rng.choice(["", "night"]) / f"{self.rng.randint(1, 4)}.npy"
        path.parent.mkdir(exist_ok=True, parents=True)
        return path

    def stamp(self, path):
        self.clock += 1
        os.utime(path, (self.clock, self.clock))

    def write(self, path=None):
        values = noise((self.rng.choice(self.rows), 256), self.clock, np.complex64)
        values[0] += 3 * pulse(256, self.rng.uniform(2e-4, 9e-4), 0.1)
        np.save(path := path or self.any_name(), values)
        self.stamp(path)

    def tear(self):
        (path := self.any_name()).write_text("torn")
        self.stamp(path)

    def take_away(self):
        if (path := self.any_name()).exists():
            self.away[path] = shutil.move(path, self.folder.parent / f"away-{len(self.away)}-{self.clock}")
            self.clock += 1

    def bring_back(self):
        if self.away:
            path, kept = self.away.popitem()
            shutil.move(kept, path)

    def run(self, events=None):
        left = [events]

        def listener(*_):
            left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt

        try:
            fd.run(self.flow, scheduler="sync", progress=None if events is None else listener)
        except KeyboardInterrupt:
            assert events is not None


@pytest.mark.parametrize("seed", range(12))
def test_a_collection_after_any_history_is_as_a_fresh_run(tmp_path, seed):
    history = History(tmp_path, rng := random.Random(seed))
    history.folder.mkdir()
    history.write(history.folder / "first.npy")
    for _ in range(7):
        for _ in range(rng.randint(1, 4)):
            rng.choice([history.write] * 4 + [history.tear, history.take_away, history.take_away, history.bring_back])()
        history.run(rng.choice([None, rng.randint(0, 12), rng.randint(0, 12)]))
    history.run()
    output, fresh = tmp_path / "out.zarr", tmp_path / "fresh.zarr"
    fd.run(history.flow | {"output": {"path": str(fresh)}})
    got, wanted = fd.open_result(output), fd.open_result(fresh)
    pd.testing.assert_frame_equal(got.files[got.files.state != "gone"].reset_index(drop=True), wanted.files)
    pd.testing.assert_frame_equal(pd.read_parquet(output / "tables/chirps"), wanted.table())
    pd.testing.assert_frame_equal(got.table(), wanted.table())
    for name in wanted.files.file[wanted.files.state == "done"]:
        xr.testing.assert_identical(got.array("chirps/rate", name), wanted.array("chirps/rate", name))
        np.testing.assert_array_equal(arrays_of(output / "files" / name)["y"], wanted.array("y", name))
    assert fd.verify(output).sound and fd.status(output).state == "done"
