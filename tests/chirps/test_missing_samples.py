"""Check that samples which are NaN or infinite are left out of the fit."""

import numpy as np
import pytest
import scipy.signal

import frft_dask as fd
from tests.oracles import noise, pulse, rate_bound
from tests.scenes import bat_calls
from tests.support import TRANSFORM, arrays_of, interrupted, store, workflow

N = 1024
CHIRP = pulse(N, 0.3 / N, 0.2)


def with_gaps(x, count, in_a_run=False):
    rng, x = np.random.default_rng(count), x.copy()
    for row in x:
        places = rng.integers(len(row) - count) + np.arange(count) if in_a_run else rng.permutation(len(row))[:count]
        row[places] = rng.choice([np.nan, np.inf, -np.inf], count)
    return x


GAPS = pytest.mark.parametrize(("count", "in_a_run"), [(1, False), (50, False), (100, True)])


@GAPS
def test_the_rate_stays_near_the_bound(count, in_a_run):
    found = fd.find_chirps(with_gaps(CHIRP + noise((400, N)), count, in_a_run))
    assert np.sqrt(np.mean((found.rate - 0.3 / N) ** 2)) < 1.25 * rate_bound(N, 0)
    assert found.amplitude.mean() == pytest.approx(1, abs=0.01)  # Zeros in the gaps would lower it.


@GAPS
def test_removal_leaves_the_noise_the_offset_and_the_gaps(count, in_a_run):
    rest = 5 + 0.01 * noise((50, N)).real
    x = with_gaps(CHIRP.real + rest, count, in_a_run)
    (cleaned, found), present = fd.remove_chirps(x, max_chirps=3), np.isfinite(x)
    assert np.isfinite(found.rate).sum() == 50
    assert np.std((cleaned - rest)[present]) < 0.002
    np.testing.assert_array_equal(cleaned[~present], x[~present])


def test_a_notch_does_not_spread_a_gap():
    x = with_gaps(10 * CHIRP + noise((5, N)), 3)
    cleaned, present = fd.remove_chirps(x, mode="notch")[0], np.isfinite(x)
    np.testing.assert_array_equal(cleaned[~present], x[~present])
    assert np.std(cleaned[present]) < 4


@GAPS
@pytest.mark.parametrize("pole", [0, 0.98])
def test_a_gap_is_not_a_chirp(count, in_a_run, pole):
    x = with_gaps(3 + scipy.signal.lfilter([1], [1, -pole], noise((1000, N)).real), count, in_a_run)
    assert np.isfinite(fd.find_chirps(x, false_alarm=0.01).rate).mean() <= 0.02


def test_a_faint_chirp_in_rumble():
    x = with_gaps(scipy.signal.lfilter([1], [1, -0.98], noise((100, N)).real) + 0.5 * CHIRP.real, 10)
    assert np.mean(np.abs(fd.find_chirps(x).rate * N - 0.3) < 0.01) >= 0.95


def test_a_curve_is_followed_across_missing_samples():
    calls, hiss, _ = bat_calls(50, 30, 1)
    x = with_gaps(calls + hiss, 20)
    cleaned, found = fd.remove_chirps(x, max_chirps=3, curved=True)
    assert np.isfinite(found.rate).sum() == 50
    assert np.std((cleaned - hiss)[np.isfinite(x)]) < 0.25 * hiss.std()


PADDINGS = [(0, 0), (0, 10), (0, 700), (300, 400), (700, 0), (0, 700)]


def padded_pings(dtype):
    """Return pings of several lengths, and the rows of 1024 samples that hold them between NaN."""
    lengths = [N - before - after for before, after in PADDINGS]
    pings = [pulse(n, 0.2 / n, 0.25) + 0.1 * noise(n, seed) for seed, n in enumerate(lengths)]
    pings = [(ping if dtype == np.complex64 else ping.real).astype(dtype) for ping in pings]
    rows = [np.pad(ping, ends, constant_values=np.nan) for ping, ends in zip(pings, PADDINGS, strict=True)]
    return pings, np.array([*rows, np.full(N, np.nan, dtype)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.complex64, np.float64])
@pytest.mark.parametrize("options", [{}, {"mode": "notch"}, {"band": (10, 40), "curved": True}, {"search": "screened"}])
def test_a_padded_ping_gives_the_chirps_of_the_ping_alone(dtype, options):
    pings, rows = padded_pings(dtype)
    cleaned, chirps = fd.remove_chirps(rows, sample_rate=100, **options)
    for row, (ping, ends) in enumerate(zip(pings, PADDINGS, strict=True)):
        cleaned_alone, alone = fd.remove_chirps(ping, sample_rate=100, **options)
        assert chirps.rate[row, 0] == pytest.approx(0.2e4 / len(ping), rel=0.02)
        np.testing.assert_allclose(cleaned[row], np.pad(cleaned_alone, ends, constant_values=np.nan), atol=1e-5)
        for name in ("order", "snr_db", "phase", "time", "start_time", "end_time"):
            delay = ends[0] / 100 if "time" in name else 0
            np.testing.assert_allclose(getattr(chirps, name)[row], getattr(alone, name) + delay, atol=1e-5)
    assert np.isnan(chirps.rate[-1]).all() and np.isnan(cleaned[-1]).all()


def test_padded_receivers_are_searched_together_and_separated():
    ping, gains = pulse(300, 0.2 / 300, 0.25), np.array([[1], [0.5j]])
    rows = np.pad(gains * ping + 0.01 * noise((2, 300)), ((0, 0), (100, 624)), constant_values=np.nan)
    parts, chirps = fd.separate_chirps(rows, shared=0)
    np.testing.assert_allclose(parts[:, 0], np.pad(gains * ping, ((0, 0), (100, 624))), atol=0.02)
    np.testing.assert_allclose(chirps.time, 249.5, atol=1)


REPLICA = {"rate": 1e-3, "duration": 50}
REPLICA_SAMPLES = np.exp(1e-3j * np.pi * (np.arange(50) - 24.5) ** 2)


@pytest.mark.parametrize(
    ("step", "function"),
    [
        ({"compress": {"replica": REPLICA}}, lambda x: fd.compress(x, REPLICA_SAMPLES)),
        ({"compress": {"replica": REPLICA, "whiten": True}}, lambda x: fd.compress(x, REPLICA_SAMPLES, whiten=True)),
        ({"whiten": {"band": [0.1, 0.4]}}, lambda x: fd.whiten(x, band=(0.1, 0.4))),
        ("remove_chirps", lambda x: fd.remove_chirps(x)[0]),
    ],
)
def test_padding_stays_and_changes_nothing_in_functions_and_steps(tmp_path, step, function):
    pings, rows = padded_pings(np.float64)
    expected = [np.pad(function(x), ends, constant_values=np.nan) for x, ends in zip(pings, PADDINGS, strict=True)]
    store(tmp_path / "in.zarr", rows)
    for got in (function(rows), arrays_of(fd.run(workflow(tmp_path, [step, {"save": "y"}])).output)["y"]):
        np.testing.assert_allclose(got[:-1], expected, atol=1e-9)
        assert np.isnan(got[-1]).all()


def test_a_gap_spoils_only_the_sums_of_compress_that_hold_it():
    x, replica = noise(200), noise(9, 1)
    x[[3, 100, 101, 198]] = np.nan
    expected = np.correlate(np.pad(x, (0, 8)), replica) / np.linalg.norm(replica)
    np.testing.assert_allclose(fd.compress(x, replica), expected, atol=1e-12)


def test_a_ping_that_is_too_short_is_skipped_with_a_warning():
    rows = np.where(np.arange(N) < np.array([[1], [5], [60]]), CHIRP, np.nan)
    with pytest.warns(UserWarning, match="not searched"):
        assert np.isnan(fd.find_chirps(rows, band=(0.1, 0.2)).rate).all()
    assert np.isfinite(fd.whiten(rows)).sum(axis=1).tolist() == [1, 5, 60]


def test_a_signal_that_lacks_over_a_quarter_is_skipped_with_a_warning():
    x = np.concatenate([with_gaps(CHIRP[None], count) for count in (N // 4, N // 4 + 1, N)])
    with pytest.warns(UserWarning, match="not searched"):
        assert list(np.isfinite(fd.find_chirps(x).rate[:, 0])) == [True, False, False]


@pytest.mark.parametrize("frames", [None, {"length": 300, "hop": 100}])
def test_a_run_counts_each_missing_sample_once_even_if_it_was_resumed(tmp_path, frames):
    x = with_gaps(noise((600, N), dtype=np.complex64), 2)
    x[:, -1] = np.nan
    store(tmp_path / "in.zarr", x, (20, N))
    flow = workflow(tmp_path, ["find_chirps"], frames=frames)
    interrupted(flow, 1, memory="24MiB")
    summary = fd.run(flow)
    assert summary.units_skipped and summary.units_computed
    assert f"{np.count_nonzero(~np.isfinite(x)):,} samples are missing" in str(summary)
    assert "are missing" not in str(fd.run(workflow(tmp_path, TRANSFORM), overwrite=True))
