"""Check that an item's result depends on that item alone: not on its batch, its place there, or the memory setting."""

import dataclasses
import inspect
import json
import re
from functools import cache, partial

import numpy as np
import pytest
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import frft_dask as fd
from tests.scenes import framed_pulses, mixed_images, mixed_signals
from tests.support import arrays_of, cli, store, workflow, written

METHODS = ["shear", "polyphase", "ozaktas", "fresnel", "weighted", "candan", "pei", "krawtchouk"]
SCENES = {
    "complex64": mixed_signals(False, np.complex64),
    "float64": mixed_signals(True, np.float64),
    "frames": np.add(*framed_pulses(8, seed=1)),
    "images": mixed_images(),
}
SIGNALS = ("complex64", "float64")
EVEN_ORDERS, MANY_ORDERS = np.linspace(0, 2, 9), np.linspace(-2, 2, 512)
LIGHT = {"wavelength": 0.5, "spacing": 1}

# Each call, with the scenes that it is tried on.
CALLS = [
    *((partial(fd.frft, order=0.77, method=method), SIGNALS) for method in METHODS),
    (partial(fd.ifrft, order=1.7), SIGNALS),
    *((partial(fd.sweep, orders=EVEN_ORDERS, method=method), SIGNALS) for method in ("shear", "polyphase", "candan")),
    (partial(fd.mfrft, orders=MANY_ORDERS), SIGNALS),
    (partial(fd.imfrft, orders=MANY_ORDERS, method="krawtchouk"), SIGNALS),
    (partial(fd.frct, order=0.4), SIGNALS),
    (partial(fd.frst, order=0.4), SIGNALS),
    (partial(fd.find_chirps, max_chirps=3), SIGNALS),
    (partial(fd.find_chirps, search="exhaustive", rates=(0, 1e-3)), SIGNALS),
    (partial(fd.remove_chirps, max_chirps=2), (*SIGNALS, "frames")),
    (partial(fd.remove_chirps, mode="notch"), SIGNALS),
    (partial(fd.remove_chirps, curved=True, max_chirps=2), SIGNALS),
    (partial(fd.separate_chirps, max_chirps=2, band=(0.05, 0.45)), SIGNALS),
    *((partial(fd.compress, replica=np.hanning(40), whiten=whiten), SIGNALS) for whiten in (False, True)),
    (partial(fd.whiten, band=(0.05, 0.4)), SIGNALS),
    *((partial(fd.frft2, order=(0.3, 1.2), method=method), ["images"]) for method in ("shear", "polyphase", "candan")),
    (partial(fd.ifrft2, order=0.6), ["images"]),
    (partial(fd.sweep2, orders=[(0.3, 0.5), (0.9, 0.5), (1, 2)]), ["images"]),
    (partial(fd.find_chirps2, max_chirps=2), ["images"]),
    (partial(fd.remove_chirps2, max_chirps=2), ["images"]),
    (partial(fd.remove_chirps2, curved=True, mask="auto"), ["images"]),
    *((partial(fd.propagate, distance=40, method=method, **LIGHT), ["images"]) for method in ("angular", "fresnel")),
    (partial(fd.autofocus, distances=(20, 400), **LIGHT), ["images"]),
    (partial(fd.frfilter, order=0.6, response=np.hanning(512)), SIGNALS),
    (partial(fd.stfrft, order=0.6, length=64), SIGNALS),
    (partial(fd.best_order), SIGNALS),
    (partial(fd.best_order2), ["images"]),
    (partial(fd.sweep_peaks, orders=np.linspace(0.2, 1.7, 61), max_peaks=2), SIGNALS),
    (partial(fd.sweep_peaks2, distances=range(20, 400, 40), max_peaks=2, **LIGHT), ["images"]),
    (partial(fd.lct, matrix=[[2, 1], [3, 2]]), SIGNALS),
]
STEPS = [
    {"sweep": {"orders": [0.3, 0.8, 1.2], "keep": "complex"}},
    {"sweep": {"orders": [0.3, 0.8, 1.2], "name": "heights", "peaks": 1}},
    {"best_order": None},
    {"find_chirps": {"max_chirps": 2}},
    {"remove_chirps": {"max_chirps": 2}},
    {"save": "cleaned"},
    {"transform": {"order": 0.6, "method": "candan"}},
    {"save": "turned"},
]
SIGNAL_STEPS = [{"whiten": {"band": [0.02, 0.45]}}, {"compress": {"replica": {"rate": 0.01, "duration": 30}}}]
IMAGE_STEPS = [
    {"crop": [[2, 46], [0, 50]]},
    {"subtract": 1},
    {"multiply": "light.npy"},
    {"divide": "light.npy"},
    {"divide": "light.npy"},
    {"exp": None},
    {"log": {"offset": 1}},
    {"highpass": 5},
    {"exp": None},
    {"propagate": {"distance": -30, **LIGHT}},
    {"autofocus": {"distances": [20, 400], **LIGHT}},
    {"lct": {"matrix": [[2, 1], [3, 2]]}},
]
FILTERS = {False: {"order": 0.4, "keep": [10, 40]}, True: {"order": 0.4, "keep": [[5, 30], [10, 40]]}}


def named_arrays(call, x):
    """Return all that the call returns, by name, with the batch first."""
    got = call(x)
    if isinstance(got, np.ndarray):
        return {"data": got.swapaxes(0, 1) if call.func in (fd.sweep, fd.sweep2) else got}
    data, found = got if isinstance(got, tuple) else (None, got)
    arrays = {"data": data} | {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    return {name: values for name, values in arrays.items() if values is not None and name != "distances"}


def assert_same_item(got, expected, dtype, name):
    """Check that two results of an item agree but for rounding.

    A fit continues until its steps are far below the noise, so it magnifies rounding, though not beyond this tolerance.
    """
    tolerance = 1e-3 if np.finfo(dtype).bits == 32 else 1e-8
    np.testing.assert_array_equal(np.isfinite(got), np.isfinite(expected), name)
    got, expected = 1.0 * got[np.isfinite(expected)], 1.0 * expected[np.isfinite(expected)]
    # A phase, or a tone's rate, may lie at 0.
    least = {"phase": 1, "rate": 1e-5}.get(name.rpartition("/")[2], 0)
    assert np.abs(got - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=least), name


@cache
def alone(call, scene):
    return [named_arrays(call, item[None]) for item in SCENES[scene]]


def label(value):
    if isinstance(value, partial):
        return "-".join([value.func.__name__, *(each for each in value.keywords.values() if isinstance(each, str))])
    return value


@pytest.mark.parametrize(("call", "scene"), [(call, scene) for call, scenes in CALLS for scene in scenes], ids=label)
@settings(max_examples=6)
@given(picks=st.lists(st.integers(0, 99), min_size=2, max_size=20))
@example(picks=list(range(17)))
@example(picks=[13, 9, 12, 8, 14, 6])  # Only rows that are refitted, in coloured and in white noise by turns.
def test_a_function_gives_each_item_its_own_result(call, scene, picks):
    x = SCENES[scene]
    picks = [pick % len(x) for pick in picks]
    for name, values in named_arrays(call, x[picks]).items():
        for pick, got in zip(picks, values, strict=True):
            assert_same_item(got, alone(call, scene)[pick][name][0], x.dtype, name)


@pytest.mark.parametrize("call", [call for call, scenes in CALLS if "complex64" in scenes], ids=label)
def test_a_batch_that_is_large_enough_for_the_fastest_route(call):
    x, slow = SCENES["complex64"], call.keywords.get("search") or call.func is fd.remove_chirps
    picks = np.random.default_rng(0).integers(len(x), size=300 if slow else 700)
    for name, values in named_arrays(partial(call, workers=2), x[picks]).items():
        for pick, got in zip(picks, values, strict=True):
            assert_same_item(got, alone(call, "complex64")[pick][name][0], x.dtype, name)


def run_on(folder, x, chunk, memory, **given):
    """Run the steps on `x`. Return the arrays that depend on the data, with the batch first, and the unit count."""
    images = x.ndim == 3
    store(folder / "in.zarr", x, (chunk, *x.shape[1:]), dimension_names=["item", "y", "x"][: x.ndim])
    merging = [{"save": {"name": "merged", "merge_frames": True}}] if "frames" in given else []
    steps = [*STEPS, {"filter": FILTERS[images]}, {"save": "filtered"}, *merging]
    summary = fd.run(workflow(folder, steps, axes=[1, 2][: x.ndim - 1], **given), memory=memory, overwrite=True)
    root, found = zarr.open_group(summary.output, mode="r"), {}
    for name, values in arrays_of(summary.output).items():
        if "item" in (dims := root[name].metadata.dimension_names):
            found[name] = np.moveaxis(values, dims.index("item"), 0)
    return found, summary.units_total


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("scene", SCENES)
def test_every_step_gives_each_item_its_own_result(tmp_path, scene):
    given = {"frames": {"length": 512, "hop": 256, "window": "hann"}} if scene == "frames" else {}
    x = SCENES[scene]
    expected, few_units = run_on(tmp_path, x, len(x), "1GiB", **given)
    picks = np.random.default_rng(4).permutation(2 * len(x)) % len(x)
    with pytest.raises(fd.InputError) as refusal:
        run_on(tmp_path, x[picks], 1, "1MiB", **given)
    least_memory = re.search(r"--memory (\w+) would fit", str(refusal.value))[1]
    got, many_units = run_on(tmp_path, x[picks], 1, least_memory, **given)
    assert many_units >= 4 * few_units
    assert got.keys() == expected.keys() >= {"filtered", "sweep/peak", "removed/rate"}
    for name, values in got.items():
        for pick, item in zip(picks, values, strict=True):
            assert_same_item(item, expected[name][pick], x.dtype, name)


@pytest.mark.parametrize("scene", [*SIGNALS, "images"])
def test_the_steps_for_one_kind_of_item_give_each_its_own_result(tmp_path, scene):
    """They come first here, since whitening magnifies the rounding in a band that an earlier step has emptied."""
    x, steps = SCENES[scene], IMAGE_STEPS if scene == "images" else SIGNAL_STEPS
    np.save(tmp_path / "light.npy", np.full((44, 50), 30.0))
    flow = written(tmp_path / "flow.yaml", workflow(tmp_path, [*steps, {"save": "out"}], axes=[1, 2][: x.ndim - 1]))
    store(tmp_path / "in.zarr", x)
    together = arrays_of(fd.run(flow).output)["out"]
    for item, expected in zip(x, together, strict=True):
        store(tmp_path / "in.zarr", item[None])
        assert_same_item(arrays_of(fd.run(flow, overwrite=True).output)["out"][0], expected, x.dtype, "out")


def test_no_function_or_step_is_left_out():
    public = [getattr(fd, name) for name in fd.__all__]
    take_data = {each for each in public if inspect.isfunction(each) and "x" in inspect.signature(each).parameters}
    assert take_data == {call.func for call, _ in CALLS}
    offered = json.loads(cli("schema"))["$defs"]["Entry"]["anyOf"][0]["properties"]
    across_items = {"reduce", "retrieve_phase"}
    assert set(offered) == {
        "filter",
        *across_items,
        *(kind for step in STEPS + SIGNAL_STEPS + IMAGE_STEPS for kind in step),
    }
