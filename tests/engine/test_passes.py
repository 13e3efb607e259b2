"""Test how programs of several passes resume, repair damage and grow, and images that do not fit in memory."""

import contextlib
import json

import numpy as np
import pytest
import zarr

import frft_dask as fd
from frft_dask.workflow.passes import reducing_views
from tests.oracles import error, noise
from tests.support import arrays_of, assert_same_result, cli, flip, interrupted, store, workflow, written

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
MEDIAN = {"reduce": {"name": "background", "along": "t", "statistic": "median"}}
EVERY_KIND = [
    MEDIAN,
    {"subtract": "background"},
    {"reduce": {"name": "spread", "along": "t", "statistic": "std"}},
    {"divide": "spread"},
    {"highpass": 2},
    {"save": {"name": "even", "merge_tiles": True}},
]


def movie(folder, steps, frames=140, **given):
    values = noise((frames, 70, 90)).real.astype("f4")
    store(folder / "in.zarr", values, (1, 70, 90), dimension_names="tyx", compressors=None)
    return workflow(folder, steps, axes=["y", "x"], **given)


def fresh(flow, folder):
    return fd.run(flow | {"output": {"path": str(folder / "fresh.zarr")}}, overwrite=True).output


def a_file_of(folder):
    return min(path for path in folder.rglob("*") if path.is_file() and "c" in path.parts)


@pytest.fixture
def flow(tmp_path):
    return movie(tmp_path, EVERY_KIND, tiles={"size": 48, "overlap": 12})


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return fd.run(movie(tmp_path_factory.mktemp("movie"), EVERY_KIND, tiles={"size": 48, "overlap": 12})).output


def test_a_plan_shows_each_pass(tmp_path, flow):
    path = written(tmp_path / "w.yaml", flow)
    plan, text = cli("plan", path, "--memory", "3MiB", "--json"), cli("plan", path, "--memory", "3MiB")
    assert [each["name"] for each in plan["passes"]] == [
        "staging copy 1",
        "background, the median along t",
        "partial results 1 for spread",
        "spread, the std along t",
        "highpass",
        "merge the tiles of even",
    ]
    assert plan["memory_per_task"] == max(each["memory"] for each in plan["passes"]) <= 3 << 20
    assert plan["passes"][0]["bytes_written"] == plan["passes"][-1]["bytes_written"] == 140 * 70 * 90 * 4
    assert "Pass 6:  merge the tiles of even" in text


def test_a_run_resumes_from_any_point_of_any_pass(tmp_path, flow, undisturbed):
    seen, stops = [], 0

    def listener(phase, done, total):
        seen.append((phase, done))
        if len(set(seen)) % 7 == 0 and seen.count(seen[-1]) == 1:
            raise KeyboardInterrupt

    for stops in range(100):  # noqa: B007
        with contextlib.suppress(KeyboardInterrupt):
            last = fd.run(flow, memory="3MiB", scheduler="sync", progress=listener)
            break
        assert fd.status(tmp_path / "out.zarr").state == "interrupted"
    counts = [done for phase, done in seen if phase == "computing"]
    assert stops > 5 and counts == sorted(counts) and last.units_computed <= 7
    assert_same_result(last.output, undisturbed)
    assert fd.verify(last.output).sound and not (tmp_path / "out.zarr/_frft_dask/stage").exists()


@pytest.mark.parametrize("name", ["background", "spread", "even"])
def test_one_damaged_unit_is_repaired_from_scratch_arrays_that_are_gone(tmp_path, flow, undisturbed, name):
    fd.run(flow)
    flip(a_file_of(tmp_path / "out.zarr" / name))
    assert fd.verify(tmp_path / "out.zarr").units_bad == 1
    assert fd.run(flow).units_computed == 1
    assert_same_result(tmp_path / "out.zarr", undisturbed)


@pytest.mark.parametrize(("damaged", "verifies"), [("background", False), ("_frft_dask", False), ("_frft_dask", True)])
def test_damage_between_two_passes_never_reaches_the_result(tmp_path, flow, undisturbed, damaged, verifies):
    passes = fd.plan(flow).passes
    interrupted(flow, sum(each["units"] for each in passes[: 1 if damaged == "background" else -1]))
    flip(a_file_of(tmp_path / "out.zarr" / damaged))
    if verifies:
        assert "scratch unit" in fd.verify(tmp_path / "out.zarr").faults[0]
    else:
        with pytest.raises(fd.RunError, match="was damaged"):
            fd.run(flow)
    assert_same_result(fd.run(flow).output, undisturbed)


def test_earlier_releases_are_kept_from_resuming_a_job_of_several_passes(tmp_path, flow):
    interrupted(flow, 1)
    assert json.loads((tmp_path / "out.zarr/_frft_dask/manifest.json").read_text())["format_version"] == 4
    assert zarr.open_group(tmp_path / "out.zarr").attrs["frft_dask"]["format_version"] == 1


@pytest.mark.parametrize(
    ("reduce", "uses_it", "kept"),
    [
        ({"statistic": "median"}, True, (0, 0)),
        ({"statistic": "mean"}, True, (0, 0.6)),
        ({"statistic": "max"}, False, (0.7, 1)),
        ({"statistic": "median", "window": 9}, True, (0.6, 0.95)),
    ],
)
def test_a_grown_input_renews_what_depends_on_a_changed_reduction(tmp_path, monkeypatch, reduce, uses_it, kept):
    monkeypatch.setattr(reducing_views, "_GROUP", 12)  # So that a level of partial results is added.
    steps = [{"reduce": {"name": "background", "along": "t", **reduce}}]
    if uses_it:
        steps.append({"subtract": "background"})
    first = fd.run(flow := movie(tmp_path, [*steps, {"save": "even"}]))
    zarr.open_array(tmp_path / "in.zarr").append(noise((20, 70, 90), 1).real.astype("f4") + 3)
    planned, second = fd.plan(flow), fd.run(flow)
    assert kept[0] <= second.units_skipped / first.units_total <= kept[1]
    assert planned.units_done == second.units_skipped
    assert_same_result(second.output, fresh(flow, tmp_path))
    assert fd.verify(second.output).sound and fd.run(flow).units_computed == 0


def test_passes_run_on_a_cluster_and_a_large_file_is_read_in_parts(tmp_path, processes, monkeypatch):
    store(tmp_path / "in.zarr", x := noise((5, 600, 700)).real, (1, 256, 256), dimension_names="tyx")
    np.save(tmp_path / "dark.npy", dark := noise((600, 700), 1).real)
    steps = [
        {"subtract": str(tmp_path / "dark.npy")},
        MEDIAN,
        {"multiply": 2},
        {"subtract": "background"},
        {"save": "y_"},
    ]
    flow, (address, _) = workflow(tmp_path, steps, axes=[1, 2], tiles={"size": [600, 350]}), processes.scheduler()
    processes.worker(address)
    # Every task then goes through the output, where its size shows.
    monkeypatch.setattr("frft_dask.engine.executors.worker._LARGEST_TRAVELLING_BYTES", 0)
    task_sizes = []

    def listener(*_):
        task_sizes.extend(path.stat().st_size for path in (tmp_path / "out.zarr/_frft_dask/tasks").glob("*"))

    got = arrays_of(fd.run(flow, scheduler=address, progress=listener).output)["y_"]
    assert error(np.concatenate([got[:, 0, 0], got[:, 0, 1]], axis=2), 2 * (x - dark) - np.median(x - dark, 0)) < 1e-14
    assert task_sizes and max(task_sizes) < dark.nbytes / 50


LARGE = {
    "transform": [{"transform": {"order": [0.3, 1.4]}}],
    "with a basis": [{"transform": {"order": 0.7, "kind": "cosine"}}],
    "filter": [
        {"multiply": 3},
        {"filter": {"order": [0.6, 0.9], "remove": [[[100, 300], [20, 200]], [[0, 5], [0, 9]]]}},
    ],
    "there and back": [{"transform": {"order": 0.5}}, {"save": "half"}, {"transform": {"order": -0.5}}, "exp"],
    "then cropped": [{"transform": {"order": 0.5}}, {"crop": [[10, 74], [100, 164]]}, {"sweep": {"orders": [0.2]}}],
    "then reduced": [{"transform": {"order": 0.5}}, {"reduce": {"name": "mean", "along": 1}}, {"subtract": "mean"}],
}


@pytest.mark.parametrize("name", LARGE)
def test_an_image_that_does_not_fit_is_taken_by_rows_and_columns(tmp_path, name):
    store(tmp_path / "in.zarr", noise((900, 2, 700)).real, (100, 1, 128), compressors=None)
    flow = workflow(tmp_path, [*LARGE[name], {"save": "result"}], axes=[2, 0])
    memory = "50MiB" if name == "with a basis" else "12MiB"
    assert any("along x" in each["name"] for each in fd.plan(flow, memory=memory).passes)
    interrupted(flow, 3, memory=memory)
    got, whole, tree = arrays_of(fd.run(flow).output), arrays_of(fresh(flow, tmp_path)), fd.lazy(flow, memory=memory)
    assert got.keys() == whole.keys()
    for key in got.keys() - {"sweep/axis"}:
        assert error(got[key], whole[key]) < 1e-13, key
    assert error(tree.result.values, whole["result"]) < 1e-13


def test_a_refusal_names_the_memory_that_suits_every_pass(tmp_path):
    store(tmp_path / "in.zarr", noise((900, 700)).real, (100, 128))
    flow = workflow(tmp_path, [*LARGE["transform"], {"highpass": 1}, {"save": "result"}], axes=[0, 1])
    with pytest.raises(fd.InputError, match=r"input\.tiles") as refusal:
        fd.plan(flow, memory="1MiB")
    assert fd.plan(flow, memory=str(refusal.value).split("--memory ")[1].split()[0]).units_total


def test_a_crop_reads_only_the_chunks_that_it_touches(tmp_path):
    slide = zarr.create_array(tmp_path / "in.zarr", shape=(60_000, 60_000), chunks=(512, 512), dtype="u2")
    slide[29_696:30_720, 512:1536] = part = np.random.default_rng(0).integers(1, 999, (1024, 1024), "u2")
    (tmp_path / "in.zarr/c/58/0").write_bytes(b"never read")
    steps = [{"multiply": 2}, {"crop": [[30_000, 30_512], [700, 1212]]}, {"transform": {"order": 0.4}}, {"save": "z"}]
    plan = fd.plan(flow := workflow(tmp_path, steps, axes=[0, 1]))
    assert plan.memory_per_task < 32 << 20 and plan.bytes_read <= part.nbytes
    assert error(arrays_of(fd.run(flow).output)["z"], fd.frft2(2.0 * part[304:816, 188:700], 0.4)) < 1e-6
    fd.report(tmp_path / "out.zarr", tmp_path / "page.html")
    assert "too costly" not in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_an_image_in_memory_takes_few_copies(tmp_path, dtype):
    zarr.create_array(tmp_path / "in.zarr", shape=(8192, 8192), chunks=(1024, 1024), dtype=dtype)
    plan = fd.plan(workflow(tmp_path, [{"transform": {"order": 0.4}}, {"save": "z"}], axes=[0, 1]), memory="8GiB")
    assert len(plan.passes) == 1 and plan.memory_per_task <= 3 * 8 * 8192**2
