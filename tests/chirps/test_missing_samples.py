"""Samples that are NaN or infinite are left out of the fit."""

import numpy as np
import pytest
import scipy.signal

import frft_dask as fd
from tests.oracles import noise, pulse, rate_bound
from tests.scenes import bat_calls
from tests.support import TRANSFORM, interrupted, store, workflow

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
def test_a_gap_is_no_chirp(count, in_a_run, pole):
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


def test_a_signal_that_lacks_over_a_quarter_is_not_searched():
    x = np.concatenate([with_gaps(CHIRP[None], count) for count in (N // 4, N // 4 + 1, N)])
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
