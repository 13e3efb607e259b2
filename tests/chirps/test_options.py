"""Test the options `band` and `shared`, `separate_chirps`, a chirp's box, and the search's edge cases."""

import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import scipy.signal
import xarray as xr

import frft_dask as fd
from frft_dask.chirps.signals.thresholds import T
from frft_dask.kernels import compiling
from tests.oracles import error, noise, pulse
from tests.scenes import crossing_chirps, radar_ramps
from tests.support import ROOT, result_of, store, workflow

N = 1024


def reports(found):
    return np.isfinite(found.rate).sum(axis=-1)


def as_kind(x, real):
    return x.real if real else x


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("band", [(200, 400), (200, None)], ids=str)
def test_a_band_gives_the_same_fields_whatever_lies_outside_it(real, band):
    wanted, loud = pulse(N, 0.1 / 600, 0.3, 2, 0.7, 200, 600), pulse(N, 0.1 / N, 0.1, 200)
    x = as_kind(wanted + loud + 0.01 * noise(N), real)
    found = fd.find_chirps(x, sample_rate=1000, band=band, rates=(100, 200))
    np.testing.assert_allclose([found.rate[0], found.amplitude[0], found.duration[0]], [1e5 / 600, 2, 0.6], rtol=0.02)
    t = found.time[0] * 1000 - 499.5
    assert abs(t) < 4 and found.frequency[0] == pytest.approx(300 + t / 6, abs=0.1)
    assert found.phase[0] == pytest.approx(np.angle(np.exp(0.7j + 2j * np.pi * (0.3 * t + t**2 / 12e3))), abs=0.05)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("mode", ["subtract", "notch"])
def test_only_the_band_is_reported_and_changed(real, mode):
    x = as_kind(pulse(N, 0.4 / N, 0.25) + 0.01 * noise(N), real)
    cleaned, found = fd.remove_chirps(x, band=(0.2, 0.3), mode=mode)
    np.testing.assert_allclose([found.low_frequency[0], found.high_frequency[0]], [0.2, 0.3], atol=0.006)
    frequencies = np.abs(np.fft.fftfreq(N)) if real else np.fft.fftfreq(N)
    before, after = np.fft.fft([x, cleaned])
    is_within = (frequencies >= 0.2) & (frequencies <= 0.3)
    assert error(after[~is_within], before[~is_within]) < 1e-12
    # The band's edges ring, over the root of the rate.
    inner = np.abs(frequencies - 0.25) < 0.05 - (0.4 / N) ** 0.5
    assert np.linalg.norm(after[inner]) < (0.2 if mode == "subtract" else 0.6) * np.linalg.norm(before[inner])


def test_a_complex_signal_has_bands_below_zero():
    x = pulse(N, 0.1 / N, -0.3) + pulse(N, -0.1 / N, 0.3, 5) + 0.1 * noise(N)
    np.testing.assert_allclose(fd.find_chirps(x, band=(None, 0), max_chirps=2).frequency, [-0.3, np.nan], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"band": (0.3, 0.2)}, "low below high"),
        ({"band": 0.2}, "two frequencies"),
        ({"band": (15e3, None)}, "Check the sample rate"),
        ({"shared": 1}, "an axis of the signal"),
        ({"shared": 0, "search": "screened"}, "cannot be combined with shared"),
    ],
)
def test_bad_options_name_their_remedy(options, words):
    with pytest.raises(fd.InputError, match=words):
        fd.find_chirps(noise((2, N)), **options)


@pytest.mark.parametrize("real", [False, True])
def test_looks_share_their_chirps_and_keep_their_own_amplitudes(real):
    gains = np.array([[1, 2j, -0.5, 0], [0.3j, 0, 1, -1]])
    waves = np.array([pulse(N, 0.2 / N, 0.3), pulse(N, -0.1 / 500, 0.15, start=300, length=500)])
    rest = as_kind(pulse(N, 0, 0.45) + 0.05 * noise((4, N)), real)
    cleaned, found = fd.remove_chirps((as_kind(gains.T @ waves, real) + rest).T, 0, max_chirps=3, shared=1)
    np.testing.assert_allclose(found.rate, [[0.2 / N, -0.1 / 500, np.nan]] * 4, rtol=2e-3)
    np.testing.assert_allclose(found.amplitude[:, :2], np.abs(gains.T), atol=0.03)
    np.testing.assert_allclose(np.exp(1j * (found.phase[:3, 0] - found.phase[0, 0])), [1, 1j, -1], atol=0.03)
    assert np.std(cleaned.T - rest) < 0.03


def test_looks_show_what_none_of_them_does():
    x = 0.1 * pulse(N, 0.5 / N, 0.05) * np.exp(2j * np.pi * np.arange(32) ** 2 / 7)[:, None] + noise((32, N))
    x[3] = np.nan
    assert not reports(fd.find_chirps(x)).any()
    with pytest.warns(UserWarning, match="not searched"):
        together = fd.find_chirps(x, shared=0)
    np.testing.assert_allclose(np.delete(together.rate, 3), 0.5 / N, rtol=3e-3)


def test_looks_with_the_same_noise_give_no_chirp():
    x = np.repeat(noise((30, 1, 256)), 16, axis=1) + 0.1 * noise((30, 16, 256), 1)
    assert not reports(fd.find_chirps(x, shared=1, false_alarm=1e-5)).any()


def test_the_four_receivers_of_an_echosounder(data):
    found = fd.find_chirps(np.load(data / "signals/ek80_ping.npy"), sample_rate=125e3, shared=0)
    assert np.ptp(found.rate) == 0 and found.rate[0, 0] == pytest.approx(3.90625e7, rel=0.01)


@pytest.mark.parametrize("curved", [False, True])
def test_crossing_chirps_come_apart(curved):
    truth = np.array([crossing_chirps(seed) for seed in range(60)])
    x = truth.sum(axis=1) + 0.03 * noise((60, N))
    parts, _ = fd.separate_chirps(x, max_chirps=2, curved=curved)
    assert (np.linalg.norm(parts - truth, axis=-1) / np.linalg.norm(truth, axis=-1)).max() < 10**-1.5
    np.testing.assert_allclose(x - parts.sum(-2), fd.remove_chirps(x, max_chirps=2, curved=curved)[0], atol=1e-12)


def test_parts_have_the_same_layout_for_every_kind_of_array():
    waves = np.array([pulse(N, 0.2 / N, 0.3), pulse(N, -0.2 / N, 0.2, 0.5)]).real
    x = (np.array([[1, 1], [0, 0], [0, 3]]) @ waves).astype("f4").T
    expected = np.zeros((3, 3, N))
    expected[0, :2], expected[2, 0] = waves, 3 * waves[1]
    labelled = xr.DataArray(x, {"t": np.arange(N), "ping": list("abc")})
    for given, axis in ((x, 0), (da.from_array(x, (100, 2)), 0), (labelled, "t"), (labelled.chunk(ping=1), "t")):
        parts, found = fd.separate_chirps(given, axis, max_chirps=3)
        assert (type(parts), parts.dtype, found.rate.shape) == (type(given), np.float32, (3, 3))
        np.testing.assert_allclose(parts, expected, atol=1e-3)
    assert parts.dims == ("ping", "chirp", "t")


@pytest.mark.parametrize(
    ("real", "k", "frequency", "box"),
    [
        (False, -0.2, 0.1, (0, 0.2)),
        (True, 0.4, 0.1, (0, 0.3)),
        (True, 0.2, 0.45, (0.35, 0.5)),
        (False, 0.4, 0.4, (-0.5, 0.5)),
    ],
)
def test_a_chirps_box_and_its_track_stay_within_the_signals_band(real, k, frequency, box):
    found = fd.find_chirps(as_kind(pulse(N, k / 500, frequency, 1, 1, 200, 500), real), sample_rate=10, curved=True)
    np.testing.assert_allclose([found.start_time[0], found.end_time[0]], [19.95, 69.95], atol=0.11)
    np.testing.assert_allclose([found.low_frequency[0], found.high_frequency[0]], np.multiply(box, 10), atol=0.02)
    assert not real or (np.abs(found.track - 2.5) <= 2.5).all()


def test_the_options_of_a_step_are_those_of_the_function(tmp_path):
    x = pulse(N, 0.1 / N, 0.3) * np.array([[[1], [2j]], [[0], [1]]]) + pulse(N, 0.1 / N, -0.2, 9) + noise((2, 2, N))
    store(tmp_path / "in.zarr", x, (1, 1, N))
    got = result_of(workflow(tmp_path, [{"remove_chirps": {"band": [0, None], "shared": 1}}, {"save": "y"}]))
    cleaned, found = fd.remove_chirps(x, band=(0, None), shared=1)
    assert (reports(found) == 1).all()
    np.testing.assert_allclose(got["y"], cleaned)
    for name in ("start_time", "end_time", "low_frequency", "high_frequency"):
        np.testing.assert_allclose(got[f"removed/{name}"], getattr(found, name))


def test_a_rate_is_reported_as_measured_or_not_at_all():
    x = pulse(N, 0.3 / N, 0.1) + 0.01 * noise(N)
    known = 0.3 / N + 2 / N**2  # Two resolution cells off.
    assert fd.find_chirps(x, rates=(known, known)).rate[0] == pytest.approx(0.3 / N, rel=1e-4)
    assert not reports(fd.find_chirps(x, rates=(known, 2 * known)))


@pytest.mark.parametrize("phase", [0, 90, 143])
@pytest.mark.parametrize("backward", [1, -1])
def test_a_real_chirp_without_noise_reaches_nyquist(phase, backward):
    x = scipy.signal.chirp(np.arange(N), 0.05, N, 0.5, phi=phase)[::backward]
    cleaned, found = fd.remove_chirps(x, max_chirps=2)
    assert (reports(found), found.duration[0]) == (1, N) and np.abs(cleaned).max() < 1e-5


def test_a_notch_never_adds_energy():
    rng = np.random.default_rng(0)
    x = np.array([pulse(256, rng.uniform(-9, 9) / 256**2, rng.uniform(-0.02, 0.02), 1, j).real for j in range(200)])
    cleaned, found = fd.remove_chirps(x, mode="notch", min_rate=0)
    assert reports(found).sum() > 100 and (np.var(cleaned, axis=1) <= np.var(x, axis=1) * (1 + 1e-9)).all()


def test_the_radar_workflow_takes_out_bursts_and_leaves_the_targets(tmp_path):
    targets, bursts, hiss = radar_ramps(16, seed=0)
    store(tmp_path / "in.zarr", np.stack([targets + bursts + hiss, targets + hiss]))
    paths = [f"input.path={tmp_path}/in.zarr", f"output.path={tmp_path}/out.zarr"]
    cleaned = result_of(ROOT / "workflows/radar-interference.yaml", overrides=paths)["cleaned"]
    assert np.linalg.norm(cleaned[0] - targets) < 2 * np.linalg.norm(hiss) < 0.1 * np.linalg.norm(bursts)
    np.testing.assert_array_equal(cleaned[1], targets + hiss)


def test_a_changed_threshold_takes_effect_without_the_compiler(monkeypatch):
    x = pulse(N, 0.3 / N, 0.1, start=200, length=500) + noise(N)
    assert reports(fd.find_chirps(x)) == 1
    monkeypatch.setattr(compiling, "_compile", None)
    monkeypatch.setattr(T, "free_ends", 1e6)
    assert reports(fd.find_chirps(x)) == 0
    assert b"from frft_dask.kernels.lanes" not in (ROOT / "frft_dask/chirps/signals/thresholds.py").read_bytes()


def test_the_search_runs_as_plain_python(tmp_path):
    x = [pulse(256, 0.3 / 256, 0.1), np.hanning(256) * 3 * np.exp(2e-6j * (np.arange(256) - 20) ** 3), np.zeros(256)]
    x = np.array(x) + 0.05 * noise((3, 256))
    x[0, 7] = np.nan
    np.save(tmp_path / "x.npy", x)
    program = (
        "import numpy as np, frft_dask as fd; x = np.load('x.npy')\n"
        "np.save('y.npy', [fd.remove_chirps(each, max_chirps=2, curved=True)[0] for each in (x, x.real)])"
    )
    env = {**os.environ, "NUMBA_DISABLE_JIT": "1", "FRFT_DASK_CACHE": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=env, check=True)
    compiled = [fd.remove_chirps(each, max_chirps=2, curved=True)[0] for each in (x, x.real)]
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), compiled, atol=0.02)
    assert np.nanstd(compiled[0]) < 0.06 and not (tmp_path / "cache").exists()
