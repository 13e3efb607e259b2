"""Check that a run counts the items that reached `max_chirps`, and that `find` raises it until none does."""

import numpy as np
import pandas as pd
import pytest
import soundfile

import frft_dask as fd
from frft_dask.service.automatic import choices, image_choices
from tests.oracles import noise, pulse
from tests.scenes import specks
from tests.support import cli, interrupted, store

pytestmark = pytest.mark.usefixtures("undrawn")

SPACING = 600


def calls(count, length):
    sweeps = (pulse(length, 5e-4, 0.2, start=100 + SPACING * number, length=400) for number in range(count))
    return (0.01 * noise(length, count) + 0.3 * sum(sweeps)).real


@pytest.mark.parametrize("kind", ["path", "files"])
def test_any_run_counts_the_items_that_reached_it(tmp_path, kind):
    signals = np.array([calls(count, 2048) for count in (0, 1, 2, 3)] * 40)
    np.save(tmp_path / "in.npy", signals)
    given = store(tmp_path / "in.zarr", signals, (8, 2048)) if kind == "path" else str(tmp_path / "in.npy")
    steps = [{"find_chirps": {"max_chirps": 2, "false_alarm": 1e-9}}]
    flow = {"input": {kind: given}, "steps": steps, "output": {"path": str(tmp_path / "out.zarr")}}
    interrupted(flow, 1)
    summary = fd.run(flow)
    assert summary.units_skipped and summary.units_computed
    assert summary.filled_max_chirps == fd.run(flow).filled_max_chirps == 80
    assert "reached max_chirps, and so may hold more chirps: 80" in cli("status", summary.output)


def test_a_quiet_first_night_caps_no_later_file(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name, count in (("gone.wav", 1), ("night.wav", 0)):
        soundfile.write(folder / name, calls(count, 2000), 8000)
    fd.find(folder, out := tmp_path / "out")
    (folder / "gone.wav").unlink()
    soundfile.write(folder / "dawn.wav", calls(20, 20 * SPACING), 8000)
    found = fd.find(folder, out)
    assert (found.rows, found.files_computed) == (20, 1) and "raised to 64" in str(found)
    np.testing.assert_allclose(
        np.sort(pd.read_csv(out / "chirps.csv").time) * 8000, 299.5 + SPACING * np.arange(20), atol=3
    )
    assert fd.open_result(out / "result.zarr").array("chirps/rate", "gone.wav").count() == 1
    assert fd.run(out / "workflow.yaml").units_computed == 0


def test_a_signal_that_the_trial_did_not_see_loses_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(choices, "_TRIED_SIGNALS", 1)
    np.save(tmp_path / "in.npy", [calls(0, 4000), calls(6, 4000)])
    assert fd.clean(tmp_path / "in.npy", tmp_path / "out").rows == 6
    assert np.load(tmp_path / "out/cleaned/in.npy").std() < 0.011


def test_an_image_that_the_trial_did_not_see_loses_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(image_choices, "_TRIED_IMAGES", 1)
    rings, centres = specks((700, 800), 6, 0)
    path = store(tmp_path / "in.zarr", np.array([0 * rings, rings]) + noise(rings.shape).real, dimension_names="tyx")
    assert fd.find(path, tmp_path / "out").rows == len(centres)
