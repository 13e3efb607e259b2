"""Test the search for chirps in signals: its precision, its false alarms, and what removal leaves."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats

import frft_dask as fd
from tests.oracles import error, noise, pulse, rate_bound
from tests.scenes import coloured, framed_pulses

N = 1024


def random_chirps(count, snr_db, seed, reach=1.0):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(-reach, reach, count) / N
    clean = np.stack([pulse(N, rate, rng.uniform(-0.5, 0.5), phase=rng.uniform(0, 7)) for rate in rates])
    return (clean * 10 ** (snr_db / 20) + noise((count, N), seed + 1)).astype(np.complex64), rates


def reports(found):
    return np.isfinite(found.rate).sum(axis=-1)


def decibels(left, whole):
    return 20 * np.log10(np.linalg.norm(left) / np.linalg.norm(whole))


@pytest.mark.parametrize(
    ("search", "snr_db", "count"),
    [("fast", 20, 1000), ("fast", 0, 1000), ("fast", -6, 1000), ("fast", -9, 1000), ("exhaustive", -12, 400)],
)
def test_precision_reaches_the_bound(search, snr_db, count):
    x, rates = random_chirps(count, snr_db, 100 + snr_db)
    miss = (fd.find_chirps(x, search=search).rate[:, 0] - rates) / rate_bound(N, snr_db)
    assert np.isfinite(miss).mean() >= 0.98
    assert np.sqrt(np.nanmean(miss**2)) <= 1.15


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("n", [64, 255, 1024])
@pytest.mark.parametrize(("k", "frequency"), [(0.3, 0.2), (-0.11, 0.31), (0.9, 0.05), (-2.7, 0.4), (0.02, 0.1)])
def test_exact_without_noise(real, n, k, frequency):
    x = pulse(n, k / n, frequency, 2.5, 0.7) + 3
    found = fd.find_chirps(x.real if real else x, sample_rate=50, max_chirps=3)
    assert reports(found) == 1
    got = [getattr(found, name)[0] for name in ("rate", "frequency", "amplitude", "phase", "time", "duration")]
    np.testing.assert_allclose(got, [k / n * 2500, frequency * 50, 2.5, 0.7, (n - 1) / 100, n / 50], rtol=1e-8)


@pytest.mark.parametrize("real", [False, True])
def test_the_reported_formula_gives_the_signal_back(real):
    rng = np.random.default_rng(9)
    lengths = [N, N - 1] * 20 + list(rng.integers(100, 900, 80))
    x = np.stack(
        [pulse(N, rng.uniform(-1, 1) / n, rng.uniform(-0.5, 0.5), 2, n, rng.integers(N - n + 1), n) for n in lengths]
    )
    x = x.real if real else x
    found = fd.find_chirps(x)
    t = np.arange(N) - found.time
    wave = found.amplitude * np.exp(1j * (found.phase + 2 * np.pi * found.frequency * t + np.pi * found.rate * t**2))
    wave *= np.abs(t) <= found.duration / 2
    assert np.abs((wave.real if real else wave) - x).max() < 1e-6


@pytest.mark.parametrize("order", [0.02, 0.05, 0.1, 0.3, 0.5, 0.77, 1.0, 1.2, 1.6, 1.9, 1.98])
def test_any_order_and_the_peak_is_where_it_says(order):
    k = np.tan((order - 1) * np.pi / 2)
    length = int(N * min(0.6, 0.6 / max(abs(k), 1e-9)))
    x = pulse(N, k / N, 0.04, start=(N - length) // 2 + 30, length=length)
    found = fd.find_chirps(x)
    assert found.order[0] == pytest.approx(order, abs=1e-8)
    assert found.duration[0] == length
    assert abs(np.abs(fd.frft(x, order, method="polyphase")).argmax() - found.position[0]) <= 0.6


@pytest.mark.parametrize(("k", "rates"), [(1.5, None), (-6.3, None), (15.0, (0, 20 / N))])
def test_sweeps_that_wrap_many_times(k, rates):
    found = fd.find_chirps(pulse(N, k / N, 0.3) + 0.3 * noise((20, N)), rates=rates)
    np.testing.assert_allclose(found.rate * N, k, atol=1e-3)
    assert (found.duration == N).all()


def test_snr_is_the_peak_over_the_floor():
    x = pulse(N, 0.2 / N, 0.25) + noise((50, N))
    assert fd.find_chirps(x).snr_db.mean() == pytest.approx(10 * np.log10(N), abs=0.2)
    assert fd.find_chirps(x.real).snr_db.mean() == pytest.approx(10 * np.log10(N / 2), abs=0.2)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("search", "n", "count", "false_alarm"),
    [
        ("fast", 1024, 5000, 1e-3),
        ("fast", 1024, 1000, 0.05),
        ("fast", 32, 10000, 0.01),
        ("exhaustive", 128, 2000, 0.01),
        ("exhaustive", 1024, 150, 0.1),
    ],
)
def test_noise_alone(real, search, n, count, false_alarm):
    x = noise((count, n), 7, np.complex64)
    # A search could pass by reporting nothing. So the last signals get a chirp 7 dB over the threshold for n^2 cells.
    amplitude = np.sqrt(10**0.7 * np.log(n**2 / false_alarm) / n * (2 if real else 1))
    x = np.concatenate([x, x[:50] + pulse(n, 0.2 / n, 0.25, amplitude)])
    found = reports(fd.find_chirps(x.real if real else x, search=search, false_alarm=false_alarm))
    assert found[:count].sum() <= scipy.stats.binom.ppf(0.99, count, false_alarm)
    assert found[count:].mean() >= 0.8


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("kind", ["red", "walk", "pink", "band", "burst", "clicks"])
def test_other_noise_alone(kind, real):
    x = coloured(kind, 300)
    assert reports(fd.find_chirps(x.real if real else x, false_alarm=0.01)).mean() <= 0.02


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("kind", ["red", "walk"])
def test_a_chirp_far_below_coloured_noise(kind, real):
    x = coloured(kind, 50) + pulse(N, 0.25 / N, 0.3, 0.5)
    np.testing.assert_allclose(fd.find_chirps(x.real if real else x).rate * N, 0.25, rtol=0.01)


@pytest.mark.parametrize("snr_db", [-5, 10, 40])
def test_five_asked_for_and_one_there(snr_db):
    x, _ = random_chirps(200, snr_db, 11)
    assert (reports(fd.find_chirps(x, max_chirps=5)) == 1).all()


@pytest.mark.parametrize("real", [False, True])
def test_three_crossing_chirps(real):
    truth = [(0.3, 0.25, 10), (-0.35, 0.22, 10**0.5), (0.1, 0.27, 1)]
    x = sum(pulse(N, k / N, frequency, amplitude) for k, frequency, amplitude in truth) + noise((40, N))
    found = fd.find_chirps(x.real if real else x, max_chirps=5)
    assert (reports(found) == 3).all()
    assert np.abs(found.rate[:, :3] * N - [k for k, _, _ in truth]).max() < 1e-3


def test_parallel_chirps_stay_apart():
    x = pulse(N, 0.4 / N, 0.1, 3) + pulse(N, 0.4 / N, 0.1 + 6 / N, 2) + noise((20, N))
    found = fd.find_chirps(x, max_chirps=4)
    assert (reports(found) == 2).all()
    assert np.abs(found.amplitude[:, :2] - [3, 2]).max() < 0.15


@pytest.mark.parametrize("real", [False, True])
def test_short_pulses(real):
    rng = np.random.default_rng(5)
    starts, rates = (rng.integers(0, N - 127, 200), rng.choice([-1, 1], 200) * rng.uniform(0.7, 0.95, 200) / 128)
    rates, middle = (rates / 2, 0.25) if real else (rates, 0.0)
    x = np.stack([pulse(N, rate, middle, 10**0.5, 1, at, 128) for rate, at in zip(rates, starts, strict=True)])
    x += noise(x.shape)
    found = fd.find_chirps(x.real if real else x)
    np.testing.assert_allclose(found.rate[:, 0], rates, rtol=0.01)
    # The real pulses end near 0 Hz, where they can be silent for several samples.
    misses = np.abs([found.time[:, 0] - starts - 63.5, found.duration[:, 0] - 128])
    assert np.quantile(misses, 0.97 if real else 1) <= 8


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("window", ["hann", ("tukey", 0.3), ("gaussian", 60)], ids=str)
@pytest.mark.parametrize("snr_db", [40, 300])
def test_tapered_pulses(real, window, snr_db):
    clean = pulse(N, 0.3 / 400, 0.25, start=200, length=400)
    clean[200:600] *= scipy.signal.get_window(window, 400, fftbins=False)
    hiss = noise((10, N)) * 10 ** (-snr_db / 20)
    clean, hiss = (clean.real, hiss.real) if real else (clean, hiss)
    cleaned, found = fd.remove_chirps(clean + hiss, max_chirps=4)
    assert (reports(found) == 1).all()
    np.testing.assert_allclose(found.rate[:, 0], 0.3 / 400, rtol=0.01)
    assert np.abs(found.time[:, 0] - 399.5).max() <= 8
    assert decibels(cleaned - hiss, clean) - 10 < -min(snr_db + 5, 45)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("length", [48, 128])
def test_radar_interference(real, length):
    bins = np.array([90, 201, 377])
    tones = np.exp(2j * np.pi * np.outer(np.arange(N), bins) / N).sum(axis=1) + 0.03 * noise((20, N))
    rate, middle = (0.45 / length, 0.25) if real else (0.9 / length, 0.0)
    burst = np.stack([pulse(N, rate, middle, 10**1.5, j, 40 * j + 11, length) for j in range(20)])
    tones, burst = (tones.real, burst.real) if real else (tones, burst)
    cleaned, _ = fd.remove_chirps(tones + burst, max_chirps=2)
    assert cleaned.dtype == tones.dtype
    assert max(map(decibels, cleaned - tones, burst)) < -30
    change = np.abs(np.fft.fft(cleaned)[:, bins] / np.fft.fft(tones)[:, bins])
    assert np.abs(20 * np.log10(change)).max() < 0.5


def test_pulses_that_a_frame_cuts_are_removed_from_a_whole_batch():
    """Every row is refitted here, some in coloured noise and some in white, so not in their own sequence."""
    pulses, hiss = framed_pulses(64, seed=0)
    cleaned, _ = fd.remove_chirps(pulses + hiss, sample_rate=48e3, max_chirps=2)
    one_by_one = [fd.remove_chirps(frame, sample_rate=48e3, max_chirps=2)[0] for frame in pulses + hiss]
    np.testing.assert_allclose(cleaned, one_by_one, atol=1e-9)
    assert np.median(list(map(decibels, cleaned - hiss, pulses))) < -38


def test_a_burst_of_a_few_cycles_is_not_drift():
    tones = sum(pulse(N, 0, frequency) for frequency in (0.11, -0.23, 0.37))
    assert fd.find_chirps(tones + pulse(N, 0.04, 0, 30, start=500, length=16)).rate[0] == pytest.approx(0.04, rel=0.02)


def test_tones_and_offsets_stay_and_hide_nothing():
    kept = 5 + pulse(N, 0, 0.1, 30) + pulse(N, 0, -0.23, 10, start=300, length=500) + 0.3 * noise((10, N))
    cleaned, found = fd.remove_chirps(kept)
    assert not reports(found).any()
    np.testing.assert_array_equal(cleaned, kept)
    chirp = pulse(N, 0.5 / N, 0.05)
    assert decibels(fd.remove_chirps(kept + chirp)[0] - kept, np.tile(chirp, (10, 1))) < -30


@pytest.mark.parametrize("search", ["fast", "exhaustive"])
@pytest.mark.parametrize("limits", [{"rates": (-300, -100)}, {"min_rate": 150}, {"rates": (-np.inf, 0)}])
def test_limits_on_the_rate(search, limits):
    x = pulse(N, 100e-6, 0.1, 10) + pulse(N, -200e-6, 0.2) + 0.3 * noise(N)
    found = fd.find_chirps(x, sample_rate=1000, max_chirps=2, search=search, **limits)
    np.testing.assert_allclose(found.rate, [-200, np.nan], rtol=1e-3)


@pytest.mark.parametrize("real", [False, True])
def test_notch(real):
    chirp, hiss = pulse(N, 0.2 / N, 0.2, 10), noise(N)
    chirp, hiss = (chirp.real, hiss.real) if real else (chirp, hiss)
    cleaned, _ = fd.remove_chirps(chirp + hiss, mode="notch")
    assert cleaned.dtype == hiss.dtype
    assert decibels(cleaned - hiss, chirp) < -10


def test_silence_a_constant_many_gaps_and_extreme_scales():
    good = pulse(N, 0.3 / N, 0.1)
    x = np.stack([good * 0, good * 0 + 7, good, good, good * 1e30, good * 1e-30]).astype(np.complex64)
    x[2, ::2], x[3, N // 4 : -N // 4] = np.nan, np.inf
    with pytest.warns(UserWarning, match="not searched"):
        cleaned, found = fd.remove_chirps(x)
    assert list(reports(found)) == [0, 0, 0, 0, 1, 1]
    np.testing.assert_array_equal(cleaned[:4], x[:4])
    assert error(found.amplitude[4:, 0] / [1e30, 1e-30], np.ones(2)) < 1e-5


@pytest.mark.parametrize("search", ["fast", "exhaustive"])
def test_every_short_length(search):
    with pytest.warns(UserWarning, match="not searched"):  # The shortest have too few frequencies.
        for n in range(1, 40):
            for x in (noise((3, n), n), noise((3, n), n).real, np.eye(3, n), np.arange(3 * n).reshape(3, n) % 2):
                assert fd.remove_chirps(x, max_chirps=2, search=search)[1].rate.shape == (3, 2)


def test_a_long_signal_in_single_precision():
    n = 1 << 18
    x = (pulse(n, 0.7 / n, 0.1, start=5000, length=200_000) + noise(n)).astype(np.complex64)
    found = fd.find_chirps(x, max_chirps=2)
    np.testing.assert_allclose(found.rate * n, [0.7, np.nan], rtol=1e-6)
    assert abs(found.duration[0] - 200_000) < 20


def test_echosounder(data):
    found = fd.find_chirps(np.load(data / "signals/ek80_ping.npy"), sample_rate=125e3)
    np.testing.assert_allclose(found.rate, 3.90625e7, rtol=0.01)


def test_mars_radar(data):
    parts = np.fromfile(data / "signals/sharad_spectrum.dat", "<f4")
    found = fd.find_chirps(np.fft.ifft(parts[:2048] + 1j * parts[2048:]), sample_rate=1 / 0.075e-6)
    assert found.rate[0] == pytest.approx(1.17578e11, rel=0.01)
    # Its first 40 samples stray a quarter turn from a linear sweep.
    assert found.duration[0] == pytest.approx(85.05e-6, rel=0.05)


def test_bat(data):
    found = fd.find_chirps(np.loadtxt(data / "signals/bat.txt"), sample_rate=1 / 7e-6, max_chirps=2)
    assert (found.rate < 0).all()
    for time, frequency in ((0.7e-3, 27e3), (1.68e-3, 36e3)):
        assert np.abs(found.frequency + found.rate * (time - found.time) - frequency).min() < 2e3
