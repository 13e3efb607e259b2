"""Test `compress` and `whiten`, as functions and as steps."""

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.signal
import soundfile
import xarray as xr

import frft_dask as fd
from tests.oracles import error, noise, pulse
from tests.support import cli, result_of, store, workflow, written


def rumble(shape, seed=0):
    return scipy.signal.lfilter([1], [1, -0.95], noise(shape, seed))


@pytest.mark.parametrize("length", [1, 7, 50, 80])
@pytest.mark.parametrize(("real_signal", "real_replica"), [(False, False), (True, False), (False, True), (True, True)])
def test_compress_is_the_sum_that_defines_it(length, real_signal, real_replica):
    x, replica = noise((3, 50)), noise(length, 1)
    x, replica = x.real if real_signal else x, replica.real if real_replica else replica
    padded = np.pad(x, [(0, 0), (0, length)])
    expected = np.stack([padded[:, k : k + length] @ replica.conj() for k in range(50)]) / np.linalg.norm(replica)
    got = fd.compress(x.T, replica, axis=0)
    assert got.dtype == expected.dtype
    assert error(got, expected) < 1e-13


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_noise_comes_out_with_unit_power(real, scale):
    x = (rumble((20, 4096)) * scale).astype(np.complex64)
    x, replica = x.real if real else x, pulse(100, 0.002, 0.15)
    assert np.mean(np.abs(fd.compress(x, replica, whiten=True)[:, 200:-200]) ** 2) == pytest.approx(1, rel=0.1)
    _, density = scipy.signal.welch(fd.whiten(x)[:, 200:-200], nperseg=32, detrend=False, return_onesided=False)
    np.testing.assert_allclose(density.mean(axis=0), 1, rtol=0.2)


def test_whiten_keeps_a_chirp_and_only_the_band():
    chirp = pulse(8192, 0.1 / 400, 0.25, 3, start=3000, length=400)
    white = fd.whiten((rumble(8192) + chirp).real, sample_rate=1000, band=(100, 400))
    spectrum, frequencies = np.abs(np.fft.rfft(white)), np.fft.rfftfreq(8192, 1e-3)
    assert spectrum[(frequencies < 100) | (frequencies > 400)].max() < 1e-12 * spectrum.max()
    assert white[3000:3400].var() > 10 * white[4000:7000].var()


def test_dask_xarray_and_damaged_rows():
    x = rumble((4, 300))
    x[1], x[2, 5] = 0, np.nan
    for call in (fd.whiten, lambda given: fd.compress(given, noise(9), whiten=True)):
        got = call(xr.DataArray(da.from_array(x, (1, 100)), dims=["ping", "time"]))
        assert isinstance(got.data, da.Array)
        assert got.dims == ("ping", "time")
        np.testing.assert_allclose(got[[0, 3]], call(x[[0, 3]]))
        assert not got[1].values.any()
        assert np.isnan(got[2]).all()


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda x: fd.compress(x, np.zeros(4)), "all zeros"),
        (lambda x: fd.compress(x, np.ones((2, 4))), "Give one signal"),
        (lambda x: fd.whiten(x, band=(3, 2)), "low below high"),
        (lambda x: fd.whiten(x, band=(43, 300)), "Check the sample rate"),
    ],
)
def test_refusals(call, said):
    with pytest.raises(fd.InputError, match=said):
        call(noise(64))


def test_the_steps_do_what_the_functions_do(tmp_path):
    store(tmp_path / "in.zarr", x := rumble((5, 600)))
    np.save(tmp_path / "sent.npy", replica := pulse(50, 0.004, 0.1))
    for given in (str(tmp_path / "sent.npy"), {"rate": 4000, "duration": 0.05, "frequency": 100}):
        steps = [{"compress": {"replica": given}}, {"save": "y"}, {"whiten": {"band": [0, 200]}}, {"save": "z"}]
        result = result_of(workflow(tmp_path, steps, sample_rate=1000), overwrite=True)
        assert error(result["y"][...], y := fd.compress(x, replica)) < 1e-12
        assert error(result["z"][...], fd.whiten(y, sample_rate=1000, band=(0, 200))) < 1e-8


def test_a_changed_or_missing_replica_is_refused(tmp_path):
    store(tmp_path / "in.zarr", noise((2, 100)))
    path = written(tmp_path / "w.yaml", workflow(tmp_path, [{"compress": {"replica": "sent.npy"}}, {"save": "y"}]))
    assert "Check the path" in cli("run", path, status=2)
    np.save(tmp_path / "sent.npy", noise(10))
    cli("run", path)
    assert cli("run", path, "--json")["units_computed"] == 0
    cli("report", tmp_path / "out.zarr", tmp_path / "r.html")
    np.save(tmp_path / "sent.npy", noise(10, 1))
    assert "replica" in cli("run", path, status=2)


def test_gw150914(data):
    with h5py.File(data / "signals/gw150914_h1.hdf5") as h1, h5py.File(data / "signals/gw150914_template.hdf5") as file:
        strain, (plus, cross) = h1["strain/Strain"][...], file["template"][...]
    assert np.abs(fd.compress(strain, plus + 1j * cross, whiten=True)).argmax() / 4096 == pytest.approx(0.439, abs=3e-3)


@pytest.mark.parametrize("band", [None, (20, 500), (35, 350), (43, 300)], ids=str)
@pytest.mark.parametrize("seconds", [(0, 32), (16, 17)], ids=str)
def test_a_blind_search_finds_gw150914(data, band, seconds):
    with h5py.File(data / "signals/gw150914_h1.hdf5") as h1:
        white = fd.whiten(h1["strain/Strain"][...], sample_rate=4096, band=band)
    found = fd.find_chirps(white[4096 * seconds[0] : 4096 * seconds[1]], sample_rate=4096)
    assert found.time + seconds[0] == pytest.approx(16.42, abs=0.03)
    assert found.rate > 0


def test_a_room_compresses_to_an_impulse_response(data):
    (sent, sample_rate), (heard, _) = (
        soundfile.read(data / f"signals/sweep_{name}.wav") for name in ("played", "in_room")
    )
    power = fd.compress(heard, sent, axis=0) ** 2
    power = power.reshape(len(power), -1).sum(axis=1)
    peak = power.argmax()
    assert power[max(0, peak - sample_rate // 20) : peak + sample_rate // 2].sum() > 0.9 * power.sum()
