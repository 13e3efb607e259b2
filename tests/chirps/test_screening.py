"""Test the screened search, and the commands that choose it."""

import numpy as np
import pandas as pd
import pytest
import soundfile
import yaml

import frft_dask as fd
from tests.oracles import noise, pulse
from tests.scenes import field_recording, sawtooth
from tests.support import cli

SCREENED = {"search": "screened", "curved": True, "min_rate": None, "max_chirps": 100}


def times_of(found):
    return np.sort(found.time[np.isfinite(found.time)])


def test_a_call_with_its_harmonic_its_echo_and_its_tail_is_one_row():
    x, middles = field_recording(12, seed=0)
    cleaned, found = fd.remove_chirps(x, **SCREENED)
    np.testing.assert_allclose(times_of(found), middles, atol=100)
    np.testing.assert_array_equal(found.time, fd.find_chirps(x, **SCREENED).time)
    # The harmonic alone has 0.2, and the echo 0.1. The scorecard counts the calls that are not removed whole.
    assert np.median(cleaned.reshape(12, -1).std(axis=1) / x.reshape(12, -1).std(axis=1)) < 0.04
    assert len(times_of(fd.find_chirps(x, **SCREENED | {"max_chirps": 5}))) == 5


def test_a_part_holds_its_whole_event():
    x, _ = field_recording(4, seed=1)
    parts, found = fd.separate_chirps(x, **SCREENED | {"max_chirps": 5})
    np.testing.assert_allclose(np.abs(parts[:4]).argmax(axis=1), found.time[:4], atol=200)
    assert not parts[4].any() and np.std(x - parts.sum(axis=0)) < 0.04 * np.std(x)


@pytest.mark.parametrize("real", [False, True])
def test_straight_pulses_are_targets_of_their_own(real):
    x, starts = 0.01 * noise(1 << 16), {9000: 1, 10_200: 0.1, 30_000: 1, 30_100: 0.5}
    for (start, size), sign in zip(starts.items(), (1, 1, 1, -1), strict=True):
        x[start:][:1000] += pulse(1000, sign * 2e-4, 0.25, size)
    found = fd.find_chirps(x.real if real else x, **SCREENED)
    np.testing.assert_allclose(times_of(found), np.add(list(starts), 499.5), atol=20)


@pytest.mark.parametrize(("length", "snr_db"), [(128, 6), (4096, -9), (4096, -3), (100_000, -17)])
def test_what_no_spectrogram_shows_gets_one_complete_row(length, snr_db):
    x = noise(1 << 17) + pulse(1 << 17, -0.25 / length, 0.3, 10 ** (snr_db / 20), start=9000, length=length)
    found = fd.find_chirps(x.real + 5 * np.cos(0.7 * np.arange(len(x))), **SCREENED)
    np.testing.assert_allclose(found.duration[:2], [length, np.nan], rtol=0.15)
    assert found.rate[0] == pytest.approx(-0.25 / length, rel=0.03)


def test_noise_silence_clicks_and_gaps_give_nothing():
    x = np.tile(np.cumsum(noise(1 << 16).real) / 10 + noise(1 << 16, 1).real, (5, 1))
    x[1, :40_000], x[2, ::9000], x[3, 5000:7000], x[4] = 0, 300, np.nan, 0
    cleaned, found = fd.remove_chirps(x, **SCREENED)
    np.testing.assert_array_equal(cleaned, x)
    assert np.isnan(found.rate).all()


def test_find_and_clean_in_a_band_across_frames(tmp_path):
    calls, middles = field_recording(90, seed=2)
    birds = np.tile(pulse(20_000, 1e-6, 0.02, 0.5, length=5000).real, 54)
    soundfile.write(path := tmp_path / "dusk.wav", (calls + birds) / 2, 384_000, "FLOAT")
    cli("clean", path, "--out", out := tmp_path / "out", "--band", "15e3,")
    flow, rows = yaml.safe_load((out / "workflow.yaml").read_text()), pd.read_csv(out / "chirps.csv")
    assert flow["steps"][0]["remove_chirps"]["search"] == "screened" and rows.frame.nunique() == 3
    np.testing.assert_allclose(rows.time * 384e3, middles, atol=100)
    np.testing.assert_allclose(rows.end_time - rows.start_time, rows.duration)
    assert rows.low_frequency.between(45e3, 48e3).all()
    assert np.std(2 * soundfile.read(out / "cleaned/dusk.wav")[0] - birds) < 0.04 * np.std(calls)
    assert "--overwrite" in cli("clean", path, "--out", out, "--band", "20e3,", status=2)
    cli("clean", path, "--out", out, "--band", "15000,")


def test_a_recording_that_is_never_quiet_is_not_screened(tmp_path):
    x, rate = sawtooth(256, 1024, seed=0)
    np.save(tmp_path / "jammer.npy", x)
    assert fd.find(tmp_path / "jammer.npy", tmp_path / "out").rows > 900
    assert pd.read_csv(tmp_path / "out/chirps.csv").rate.median() == pytest.approx(rate, rel=0.01)


def test_a_band_that_cannot_be_meant(tmp_path):
    np.save(tmp_path / "a.npy", noise(500))
    np.save(tmp_path / "b.npy", noise((40, 40)).real)
    for words, cause in ((["a.npy", "15e3"], "not a valid band"), (["a.npy", "15e3,"], "Check the sample rate")):
        assert cause in cli("find", tmp_path / words[0], "--band", words[1], "--out", tmp_path / "a", status=2)
    assert "are images" in cli(
        "find", tmp_path / "b.npy", "--axes", "0,1", "--band", "0.1,", "--out", tmp_path / "b", status=2
    )


@pytest.mark.parametrize("n", [1 << 18, 1 << 21])
def test_a_narrow_band_of_slow_calls(n):
    x = noise(n).real
    for start in (20_000, 150_000):
        x[start:][:30_000] += np.hanning(30_000) * pulse(30_000, 2e-7, 0.008).real
    np.testing.assert_allclose(times_of(fd.find_chirps(x, band=(0.001, 0.02), **SCREENED)), [35e3, 165e3], atol=1000)
