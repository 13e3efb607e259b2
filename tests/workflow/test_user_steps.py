"""Test a user's own steps: their options, their faults, their resumption, and their way to a cluster."""

import importlib
import subprocess
import sys
from types import SimpleNamespace
from typing import Literal

import jsonschema
import numpy as np
import pytest
import xarray as xr
import zarr

import frft_dask as fd
from tests.oracles import error, noise
from tests.support import arrays_of, cli, command, store, workflow, written

pytestmark = pytest.mark.usefixtures("own_steps")
PROJECT = """
[build-system]
requires = ["setuptools"]
build-backend = "setuptools.build_meta"
[project]
name = "lab-steps"
version = "1.0"
[project.entry-points."frft_dask.steps"]
boost = "lab_steps:boost"
broken = "lab_steps:missing"
"""
MODULE = """
import frft_dask

FLOOR = 1

@frft_dask.step
def boost(x, *, gain: float = 2.0):
    return x * gain + FLOOR, {"peak": abs(x).max(axis=-1)}
"""


@pytest.fixture
def x(tmp_path):
    store(tmp_path / "in.zarr", values := noise((1024, 256)), (256, 256))
    return values


def test_options_measurements_and_the_schema(tmp_path, x):
    @fd.step(memory="1MiB")
    def amplify(x, *, gain: float, copy: Literal["real", "imag"] = "real"):
        x *= gain
        return getattr(x, copy).astype("f4"), {"energy": np.sum(abs(x) ** 2, axis=-1), "loud": x[..., 0].real > 0}

    steps = [{"amplify": {"gain": 3, "copy": "imag"}}, {"save": {"name": "y", "merge_frames": True}}]
    flow = workflow(tmp_path, steps, frames={"length": 64, "hop": 32})
    output = fd.run(flow).output
    assert error(arrays_of(output)["y"], 3 * x.imag) < 1e-6
    measured = xr.open_zarr(output, group="amplify")
    assert (measured.energy.dims, measured.loud.dtype) == (("dim_0", "frame"), bool)
    np.testing.assert_allclose(measured.energy[:, 1], 9 * np.sum(abs(x[:, 32:96]) ** 2, axis=-1))
    assert fd.plan(flow, overwrite=True, memory="64MiB").unit_shape[0] * 7 < 64
    jsonschema.validate(flow, cli_schema := fd.schema())
    assert set(cli_schema["$defs"]["Step_amplify"]["properties"]) == {"gain", "copy", "name"}
    for step, words in [
        ({"amplify": {"gian": 1}}, "Did you mean 'gain'"),
        ({"amplify": {"gain": "1,5"}}, r"steps\[0\].amplify.gain: '1,5' has a comma"),
        ({"amplify": {"gain": 1, "copy": "rael"}}, "Did you mean 'real'"),
        ("amplify", "gain: This is required"),
        ("amplfy", "Unknown step. Did you mean 'amplify'"),
        ({"os.system": {"command": "true"}}, "Unknown step"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            fd.plan(workflow(tmp_path, [step, {"save": "y"}]))


@pytest.mark.parametrize(("least", "kind"), [(0, fd.InputError), (3, fd.RunError)], ids=["when tried", "later"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda x: 1 / 0, "raised ZeroDivisionError: division by zero .*test_user_steps.py"),
        (lambda x: x[..., :5], r"returned the shape \(\d+, 5\)"),
        (lambda x: None, "returned NoneType"),
        (lambda x: sys.exit(3), "raised SystemExit: 3"),
        (lambda x: (x, {"mean": x.mean()}), r"measured 'mean' as complex128 of the shape \(\)"),
    ],
)
def test_a_fault_names_the_step(tmp_path, x, least, kind, fault, words):
    @fd.step
    def shaky(x):
        return fault(x) if len(x) >= least else x

    with pytest.raises(kind, match=f"The step 'shaky' {words}"):
        fd.run(workflow(tmp_path, ["shaky", {"save": "y"}]))


def test_what_cannot_be_a_step():
    def save(x): ...

    def loose(x, **options): ...

    def shaped(x, window: np.ndarray): ...

    for function in (save, loose, shaped, lambda x: x):
        with pytest.raises(fd.InputError, match=function.__name__):
            fd.step(function)


def test_a_resume_is_refused_when_the_code_or_the_version_changes(tmp_path, x):
    def define(text, **options):
        exec(text, scope := {"__name__": "notebook"})
        fd.step(**options)(scope["shift"])

    text = "BY = 1\ndef helper(x): return x + BY\ndef shift(x): return helper(x)"
    define(text)
    fd.run(flow := workflow(tmp_path, ["shift", "shift", {"save": "y"}]))
    define(f"# A remark.\n{text}")
    assert fd.run(flow).units_computed == 0
    for changed in (text.replace("1", "2"), text.replace("+", "-"), f"{text} * 2"):
        define(changed)
        with pytest.raises(fd.InputError, match=r"steps\[0\].shift.\(code\) was"):
            fd.run(flow)
    define(text, version="2")
    with pytest.raises(fd.InputError, match=r"\(version\) was None and is now '2'"):
        fd.run(flow)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("c = SimpleNamespace(by=1)\ndef shift(x): return x + c.by", "c.by was 1 and is now 2"),
        # No made-up item reaches this limit, so only the attribute can tell.
        ("c = SimpleNamespace(of=SimpleNamespace(top=1e9))\ndef shift(x): return x.clip(0, c.of.top)", "c.of.top was"),
        (
            "class Gain:\n __slots__ = 'by',\n def __init__(self, by): self.by = by\n"
            " def __call__(self, x): return x * self.by\ngain = Gain(1)\ndef shift(x): return gain(x)",
            "gain.by was 1 and is now 2",
        ),
        ("c = {'by': [1]}\ndef shift(x): return x + c['by'][0]", "gives a different result for the same test input"),
    ],
)
def test_a_resume_is_refused_when_a_value_that_it_reads_changes(tmp_path, x, text, words):
    def define(text):
        exec(text, scope := {"__name__": "notebook", "SimpleNamespace": SimpleNamespace})
        fd.step(scope["shift"])

    define(text)
    fd.run(flow := workflow(tmp_path, ["shift", {"save": "y"}]))
    define(text)
    assert fd.run(flow).units_computed == 0
    define(text.replace("1", "2"))
    with pytest.raises(fd.InputError, match=words):
        fd.run(flow)


def test_a_step_with_state_or_noise_of_its_own_resumes(tmp_path, x):
    tally, shapes, rng = SimpleNamespace(calls=0), [], np.random.default_rng(0)

    @fd.step
    def dither(x):
        tally.calls += 1
        shapes.append(x.shape)
        return x + rng.normal(size=x.shape)

    fd.run(flow := workflow(tmp_path, ["dither", {"save": "y"}]))
    assert fd.run(flow).units_computed == 0


@pytest.mark.parametrize(
    ("mix", "along"),
    [
        (lambda x: x - x.mean(0), "dim_0"),
        (lambda x: x - x.mean(1, keepdims=True), "frame"),
        (lambda x: x / abs(x).max(), "dim_0"),
        (lambda x: np.cumsum(x, 0), "dim_0"),
        (lambda x: (x, {"share": abs(x).sum(-1) / abs(x).sum()}), "dim_0"),
    ],
)
def test_a_step_that_mixes_items_is_refused(tmp_path, x, mix, along):
    @fd.step
    def mixing(x):
        return mix(x)

    with pytest.raises(fd.InputError, match=f"'mixing' gives an item different values .* along '{along}'"):
        fd.plan(workflow(tmp_path, ["mixing", {"save": "y"}], frames={"length": 64}))


def test_rounding_that_follows_the_batch_is_not_mixing(tmp_path):
    store(tmp_path / "in.zarr", noise((8, 300), dtype=np.complex64).real)
    slow = np.linalg.qr(np.vander(np.linspace(-1, 1, 300), 4))[0].astype("f4")

    @fd.step
    def detrend(x):
        left = x - x @ slow @ slow.T
        return left, {"mean": left.mean(axis=-1)}

    assert abs(arrays_of(fd.run(workflow(tmp_path, ["detrend"])).output)["detrend/mean"]).max() < 1e-6


def test_a_step_is_not_tried_on_an_item_that_does_not_fit(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(2, 1 << 40), chunks=(1, 1 << 20), dtype="f4")

    @fd.step
    def same(x):
        return x

    with pytest.raises(fd.InputError, match=r"'same' needs 32\.0 TiB or more for one item"):
        fd.plan(workflow(tmp_path, ["same", {"save": "y"}]), memory="1GiB")


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_what_a_step_masks_becomes_nan(tmp_path, dtype):
    store(tmp_path / "in.zarr", np.array([[1, 500, 3], [600, 700, 800]], dtype))

    @fd.step
    def flag(x):
        return (kept := np.ma.masked_greater(x, 200)), {"top": kept.max(axis=-1)}

    got = arrays_of(fd.run(workflow(tmp_path, ["flag", {"save": "y"}])).output)
    np.testing.assert_array_equal(got["y"], [[1, np.nan, 3], [np.nan] * 3])
    np.testing.assert_array_equal(got["flag/top"], [3, np.nan])


def test_an_installed_package_and_a_scripts_step_on_a_cluster(tmp_path, x, processes, monkeypatch):
    (source := tmp_path / "source").mkdir()
    (source / "pyproject.toml").write_text(PROJECT)
    (source / "lab_steps.py").write_text(MODULE)
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--target", site := tmp_path / "site", source], check=True
    )
    path = written(tmp_path / "w.yaml", workflow(tmp_path, [{"boost": {"gain": 3}}, {"save": "y"}]))
    assert "Unknown step" in cli("plan", path, status=2)
    address, _ = processes.scheduler()
    bare = processes.worker(address)
    monkeypatch.setenv("PYTHONPATH", str(site))
    assert "Step_boost" in command("schema")
    assert "The step 'boost' cannot run on" in command("run", path, "--scheduler", address, status=1)
    assert not (tmp_path / "out.zarr").exists()
    bare.terminate()
    bare.wait()
    processes.worker(address)
    monkeypatch.syspath_prepend(site)
    monkeypatch.delitem(sys.modules, "lab_steps", raising=False)
    importlib.invalidate_caches()

    @fd.step
    def halve(x):
        return x / 2

    got = arrays_of(
        fd.run(workflow(tmp_path, [{"boost": {"gain": 3}}, "halve", {"save": "y"}]), scheduler=address).output
    )
    assert error(got["y"], (3 * x + 1) / 2) < 1e-15 and error(got["boost/peak"], abs(x).max(axis=1)) == 0
    with pytest.raises(fd.InputError, match="The step 'broken' cannot be loaded"):
        fd.plan(workflow(tmp_path, ["broken"]))
    (site / "lab_steps.py").write_text(MODULE.replace("FLOOR = 1", "FLOOR = 10"))
    assert "has other code for it" in command("run", path, "--scheduler", address, "--overwrite", status=1)


def test_a_step_cannot_take_the_name_of_one_of_ours():
    def subtract(x):
        return x - 1

    with pytest.raises(fd.InputError, match="'subtract' cannot name a step"):
        fd.step(subtract)
