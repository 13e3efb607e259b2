"""Test the search on what recordings hold and models seldom do: trains, echoes, curves and narrow noise."""

import numpy as np
import pytest
import scipy.signal
import soundfile

import frft_dask as fd
from tests.oracles import noise, pulse, rate_bound
from tests.scenes import band_noise, bat_calls, sawtooth, separate_pulses


def reports(found):
    return np.isfinite(found.rate).sum(axis=-1)


def cut_db(left, whole):
    return 20 * np.log10(np.linalg.norm(whole, axis=-1) / np.linalg.norm(left, axis=-1))


@pytest.mark.parametrize("length", [64, 256, 1024])
@pytest.mark.parametrize("count", [4, 16, 64])
def test_a_train_gives_the_rate_of_its_sweeps(length, count):
    trains, rates = zip(*(sawtooth(length, count, seed) for seed in range(60)), strict=True)
    assert np.mean(np.abs(fd.find_chirps(np.stack(trains)).rate[:, 0] / rates - 1) < 0.01) >= 0.95


@pytest.mark.parametrize("real", [False, True])
def test_separate_pulses_get_a_row_each(real):
    x, middles = separate_pulses(64, seed=3)
    found = fd.find_chirps(x.real if real else x, max_chirps=100)
    np.testing.assert_allclose(np.sort(found.time[np.isfinite(found.time)]), middles, atol=5)


@pytest.mark.parametrize("n", [512, 777, 1024, 4096, 32_768])
def test_jammer(data, n):
    x = np.fromfile(data / "signals/jammer.ci8", np.int8).astype(np.float32).view(np.complex64)
    found = fd.find_chirps(x[: len(x) // n * n].reshape(-1, n), sample_rate=10e6)
    assert np.mean(np.abs(found.rate / 1.45e12 - 1) < 0.1) >= 0.9


@pytest.mark.parametrize("band", [(43, 300), 100], ids=str)
def test_narrow_noise_is_seldom_a_curve(band):
    """The scorecard has these bands without `curved`, and a third both ways."""
    assert reports(fd.find_chirps(band_noise(band, 2000, seed=7), curved=True)).mean() <= 5e-3


@pytest.mark.parametrize("snr_db", [20, 30, 40, 50, 60])
def test_a_curved_call_is_reported_however_loud(snr_db):
    calls, hiss, _ = bat_calls(50, snr_db, seed=snr_db)
    assert reports(fd.find_chirps(calls + hiss)).all()


def test_a_curved_call_has_its_track():
    calls, hiss, frequencies = bat_calls(20, 40, seed=1)
    found = fd.find_chirps(calls + hiss, sample_rate=384e3, curved=True)
    for j, truth in enumerate(frequencies):
        times = found.time[j, 0] + np.linspace(-0.5, 0.5, 17) * found.duration[j, 0]
        np.testing.assert_allclose(found.track[j, 0], np.interp(times * 384e3, np.arange(2048), truth), rtol=0.01)
    np.testing.assert_array_equal(found.track[..., 0], found.start_frequency)
    np.testing.assert_array_equal(found.track[..., -1], found.end_frequency)
    assert fd.find_chirps(calls[0]).track is None


def test_no_straight_chirp_is_taken_for_a_curve_that_wanders_off():
    x = pulse(1024, 0.3 / 1024, 0.1, 10) + noise((500, 1024), [1, 0])  # One of these can be, and is then 85 errors off.
    assert np.abs(fd.find_chirps(x, curved=True).rate - 0.3 / 1024).max() < 6 * rate_bound(1024, 20)


@pytest.mark.parametrize("max_chirps", [1, 4])
def test_a_sweep_over_thirteen_octaves(data, max_chirps):
    x, sample_rate = soundfile.read(data / "signals/sweep_played.wav")
    cleaned, found = fd.remove_chirps(x, sample_rate=sample_rate, curved=True, max_chirps=max_chirps)
    assert reports(found) == 1
    times = found.time[0] + np.linspace(-0.5, 0.5, 17) * found.duration[0]
    truth = 24e3 * np.exp((times - len(x) / sample_rate) / 0.6827)
    np.testing.assert_allclose(found.track[0, truth > 100], truth[truth > 100], rtol=0.01)
    assert cut_db(cleaned, x) >= 35


def test_myotis_calls_in_frames_that_hold_them(data):
    x, sample_rate = soundfile.read(data / "signals/myotis.wav")
    spans = np.loadtxt(data / "signals/myotis_calls.csv", delimiter=",", skiprows=1)[:, :2] * sample_rate
    starts = spans.mean(axis=1).astype(int) - 2048
    frames = x[starts[:, None] + np.arange(4096)]
    cleaned, found = fd.remove_chirps(frames, curved=True, max_chirps=3)
    spans -= starts[:, None]
    energies = np.where(
        (spans[:, :1] < found.time) & (found.time < spans[:, 1:]), found.amplitude**2 * found.duration, 0
    )
    assert energies.any(axis=1).sum() >= 14
    assert np.median(energies.max(axis=1) / (energies.sum(axis=1) + 1e-30)) >= 0.85
    sections = scipy.signal.butter(6, 20e3, "high", fs=sample_rate, output="sos")
    within = (spans[:, :1] < np.arange(4096)) & (np.arange(4096) < spans[:, 1:])
    assert np.median(cut_db(*scipy.signal.sosfiltfilt(sections, [cleaned, frames]) * within)) >= 12


@pytest.mark.parametrize(("cells", "level_db"), [(3, -12), (3, -20), (10, -30)])
def test_a_close_echo_gets_its_own_row(cells, level_db):
    def sent(delay, amplitude, phase):
        return pulse(2048, 0.2 / 1024, 0, amplitude, phase, 400 + delay, 1024)

    echoes = np.stack([sent(5 * cells, 10 ** (level_db / 20), phase) for phase in np.arange(50) * 0.13])
    found = fd.find_chirps(sent(0, 1, 0) + echoes + 0.01 * noise(echoes.shape), max_chirps=4)
    assert np.mean((reports(found) == 2) & (np.abs(found.time[:, 1] - found.time[:, 0] - 5 * cells) < 5)) >= 0.9


@pytest.mark.parametrize("rates", [(1e5, 1e5), (0.999e5, 1.001e5), (0, 2e5)])
def test_a_known_rate_far_below_the_noise(rates):
    x = pulse(2**18, 1e5 / 1e12, 0.013, 10**-1.5) + noise((4, 2**18))
    found = fd.find_chirps(x, sample_rate=1e6, rates=rates)
    np.testing.assert_allclose(found.rate, 1e5, rtol=1e-3)
    # A narrow range of rates would give that for any row. These could be anything.
    np.testing.assert_allclose(found.frequency - 1e5 * (found.time - 2**17 / 1e6), 13e3, atol=5)
    np.testing.assert_allclose(found.amplitude, 10**-1.5, rtol=0.2)
    assert (found.duration > 0.5 * 2**18 / 1e6).all()
    assert not reports(fd.find_chirps(noise((4, 2**18)), sample_rate=1e6, rates=rates)).any()


def test_a_narrower_range_of_rates_finds_no_fewer():
    x = pulse(1024, 0.3 / 1024, 0.1, 10 ** (-14 / 20)) + noise((300, 1024))
    ranges = [None, (0, 0.6 / 1024), (0.29 / 1024, 0.31 / 1024), (0.3 / 1024, 0.3 / 1024)]
    shares = [reports(fd.find_chirps(x, rates=rates)).mean() for rates in ranges]
    assert shares == sorted(shares)
    assert shares[-1] >= 0.99


def test_a_pulse_that_others_cross_is_not_cut_in_two():
    rates = np.random.default_rng(0).normal([0.4, -1.4], 0.07, (600, 2)) / 1024
    x = np.array([pulse(1024, a, 0.06) + pulse(1024, b, -0.07, 1.2, start=224, length=384) for a, b in rates])
    found = fd.find_chirps(x + pulse(1024, 0, 0.35, 0.4) + 0.7 * noise(x.shape), max_chirps=4)
    assert (reports(found) == 3).all()


def test_two_sweeps_that_are_each_switched_off_for_a_while_are_removed():
    gate = np.repeat([0, 1, 1, 1, 0, 1, 1, 1], 128)
    x = 4 * gate * pulse(1024, 0.3 / 1024, 0.2) + 3 * np.roll(gate, -60) * pulse(1024, -0.2 / 1024, -0.2)
    cleaned, _ = fd.remove_chirps(x + noise((40, 1024)), max_chirps=6)
    assert (cleaned - noise((40, 1024))).std(axis=1).max() < 0.15 * x.std()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("backward", [False, True])
def test_a_tapered_pulse_that_either_end_cuts_is_one_row(real, backward):
    whole = np.hanning(960) * pulse(960, 1 / 5760, 1 / 6)
    x = np.stack([np.pad(whole[:kept], (2048 - kept, 0)) for kept in range(200, 900, 20)]) + 0.01 * noise((35, 2048))
    x = x[:, ::-1] if backward else x
    assert (reports(fd.find_chirps(x.real if real else x, max_chirps=3)) == 1).all()


def test_what_is_removed_is_what_is_reported():
    loud, weak = pulse(1024, 0.3 / 1024, 0.1, 10), pulse(1024, -0.2 / 1024, 0.2, 2)
    cleaned, _ = fd.remove_chirps(loud + weak + 0.1 * noise(1024), max_chirps=1)
    assert cut_db(cleaned - weak - 0.1 * noise(1024), weak) > 15


def test_bad_options_are_refused():
    with pytest.raises(fd.InputError, match="Give True or False"):
        fd.find_chirps(noise(64), curved="no")
    with pytest.raises(fd.InputError, match="equal if the rate is known"):
        fd.find_chirps(noise(64), rates=(np.inf, np.inf))
