"""Check that `export --distinct` gives one row for each pulse, however the frames cut it."""

import numpy as np
import pandas as pd
import pytest

import frft_dask as fd
from frft_dask.results import table_group
from tests.oracles import noise, pulse
from tests.scenes import bat_calls
from tests.support import cli, store, workflow


def distinct(folder, x, frames, options, **given):
    store(folder / "in.zarr", x, (*x.shape[:-1], 4096))
    output = fd.run(workflow(folder, [{"find_chirps": options}], frames=frames, **given)).output
    cli("export", output, folder / "t.csv", "--distinct")
    return pd.read_csv(folder / "t.csv")


@pytest.mark.parametrize("tapered", [False, True])
@pytest.mark.parametrize("hop", [1024, 2048])
def test_two_hundred_pulses(tmp_path, hop, tapered):
    starts = 2400 * np.arange(200) + np.random.default_rng(0).integers(0, 900, 200)
    x = 0.01 * noise(2400 * 200).real
    for start in starts:
        x[start : start + 960] += pulse(960, 1 / 5760, 1 / 6, 0.5, start).real * (np.hanning(960) if tapered else 1)
    table = distinct(tmp_path, x, {"length": 2048, "hop": hop}, {"max_chirps": 3})
    assert len(table) == 200
    np.testing.assert_allclose(table.time, starts + 479.5, atol=60)
    np.testing.assert_allclose(table.rate, 1 / 5760, rtol=0.01)


@pytest.mark.parametrize("box_items", [1, 1 << 16])
@pytest.mark.parametrize("hop", [256, 512])
def test_a_chirp_longer_than_a_frame_is_joined(tmp_path, monkeypatch, hop, box_items):
    monkeypatch.setattr(table_group, "_BOX_ITEMS", box_items)
    x = np.stack([pulse(8192, rate, 0.1, 2, 0.7, 700, 6000) for rate in (5e-5, -2e-4)]) + 0.02 * noise((2, 8192))
    table = distinct(tmp_path, x, {"length": 512, "hop": hop}, {"max_chirps": 2}).sort_values("rate", ascending=False)
    np.testing.assert_allclose(table.rate, [5e-5, -2e-4], rtol=1e-4)
    for name, truth in {"time": 3699.5, "duration": 6000, "frequency": 0.1, "amplitude": 2, "phase": 0.7}.items():
        np.testing.assert_allclose(table[name], truth, rtol=0.02, err_msg=name)


def test_a_pulse_and_its_echo_stay_two(tmp_path):
    x = sum(pulse(8192, 0.2 / 600, 0, level, 0, start, 600) for level, start in ((1, 3000), (0.3, 3020)))
    table = distinct(tmp_path, x + 0.01 * noise(8192), {"length": 2048, "hop": 1024}, {"max_chirps": 4})
    np.testing.assert_allclose(table.time, [3299.5, 3319.5], atol=2)


def test_curved_calls_keep_their_tracks(tmp_path):
    calls, hiss, frequencies = bat_calls(6, 30, seed=4)
    x = np.pad(calls, [(0, 0), (0, 2952)]).ravel() + np.tile(hiss, 3)[:, :5000].ravel()
    options = {"max_chirps": 3, "curved": True}
    table = distinct(tmp_path, x, {"length": 4096, "hop": 2048}, options, sample_rate=384e3)
    middles = np.rint(table.time.to_numpy() * 384e3).astype(int) - 5000 * np.arange(6)
    np.testing.assert_allclose(table.track_8, frequencies[np.arange(6), middles], rtol=2e-3)
    cli("report", tmp_path / "out.zarr", tmp_path / "r.html")


def test_only_a_curved_pulse_takes_in_its_harmonic_and_its_near_echo(tmp_path):
    def call(start, bend, harmonic=1):
        t = np.arange(4096.0) - start
        phase = harmonic * (0.2 * t - 1e-4 * t**2 / 2 + bend * (t - 400) ** 3 / 3)
        return np.exp(2j * np.pi * phase) * ((t >= 0) & (t < 800))

    x = [call(500, bend) + 0.2 * (call(500, bend, 2) + call(800, bend) + call(3200, bend)) for bend in (2e-7, 0)]
    store(tmp_path / "in.zarr", np.array(x) + 0.003 * noise((2, 4096)))
    output = fd.run(workflow(tmp_path, [{"find_chirps": {"curved": True, "max_chirps": 4}}])).output
    cli("export", output, tmp_path / "t.csv", "--distinct")
    curved, straight = (sorted(rows.time) for _, rows in pd.read_csv(tmp_path / "t.csv").groupby("dim_0"))
    np.testing.assert_allclose(curved, [900, 3600], atol=5)
    np.testing.assert_allclose(straight, [900, 900, 1200, 3600], atol=5)
