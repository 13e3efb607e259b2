"""Test `frfilter`, `optimal_filter`, and the step that applies a design."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import frft_dask as fd
from frft_dask.arrays import filters
from tests.oracles import error, noise, packets
from tests.scenes import swept_noise
from tests.support import arrays_of, store, workflow


def snr(got, clean):
    return -20 * np.log10(error(got, clean))


def test_swept_noise_is_removed_where_wieners_filter_fails():
    rng = np.random.default_rng(0)
    (clean, noisy), (fresh_clean, fresh) = swept_noise(rng), swept_noise(rng)
    design = fd.optimal_filter(clean, noisy)
    assert snr(design(fresh), fresh_clean) > 26
    x, y = np.fft.fft(clean), np.fft.fft(noisy)
    wiener = (x * y.conj()).mean(0) / (np.abs(y) ** 2).mean(0)
    assert snr(np.fft.ifft(wiener * np.fft.fft(fresh)), fresh_clean) < 9
    at_one = np.mean(np.abs(np.fft.ifft(wiener * y) - clean) ** 2)
    assert design.errors[design.orders == 1] == pytest.approx(at_one) and 0 in design.orders


@pytest.mark.parametrize("method", ["shear", "polyphase", "candan"])
def test_the_errors_are_those_of_the_filters_on_their_examples(method):
    clean = noise((30, 24))
    noisy = clean * np.linspace(0.5, 2, 24) + noise((30, 24), seed=1)
    design = fd.optimal_filter(clean, noisy, orders=[0.7, 0, 1, 1.6], method=method)
    for order, stated in zip(design.orders, design.errors, strict=True):
        alone = fd.optimal_filter(clean, noisy, orders=[order], method=method)
        assert np.mean(np.abs(alone(noisy) - clean) ** 2) == pytest.approx(stated)
    assert design.order == design.orders[design.errors.argmin()]


def test_a_blur_in_a_domain_of_images_is_undone_along_any_axes(monkeypatch):
    monkeypatch.setattr(filters, "_SUMS_IN_MEMORY", 200_000)
    clean, blur = noise((10, 6, 14)), 1 + 0.3 * noise((14, 10), seed=1)
    noisy = fd.ifrft2(fd.frft2(clean, (0.3, 1.2), (2, 0)) * blur.T[:, None], (0.3, 1.2), (2, 0))
    design = fd.optimal_filter(clean, noisy, (2, 0))
    assert design.order == (0.3, 1.2) and error(design.response, 1 / blur) < 1e-12
    assert error(design(noisy), clean) < 1e-12


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_bins_without_energy_pass_nothing(dtype):
    band = np.abs(fd.coordinates(64)) < 2
    clean = fd.ifrft(noise((50, 64)) * band, 0.6).astype(dtype)
    assert error(fd.optimal_filter(clean, clean, orders=[0.6]).response, 1.0 * band) < 1e-12
    assert not fd.optimal_filter(clean, 0 * clean).response.any()


def test_lazy_examples_are_read_once(monkeypatch, caplog):
    (clean, noisy), reads = swept_noise(np.random.default_rng(0), 40, 64), []

    def read(block):
        reads.append(block.size)
        return block

    both = da.from_array(np.stack([clean, noisy]), (2, 7, 20)).map_blocks(read, meta=clean[None, :0])
    design, expected = fd.optimal_filter(both[0], both[1]), fd.optimal_filter(clean, noisy)
    assert sum(reads) == 2 * clean.size
    assert design.order == expected.order and error(design.response, expected.response) < 1e-12
    monkeypatch.setattr("frft_dask.common.machine.memory", lambda: 4 << 20)
    assert error(fd.optimal_filter(clean, both[1]).errors, expected.errors) < 1e-12 and "are read" in caplog.text


def test_frfilter_matches_the_closed_form_in_every_container():
    x, u = packets(256, 0), fd.coordinates(256)
    response = np.exp(-(u**2) / 9)
    expected = fd.ifrft(packets(256, 0.7) * response, 0.7)
    assert error(fd.frfilter(x, 0.7, response), expected) < 1e-12
    labelled = xr.DataArray(da.from_array(x.T.astype("c8"), (100, 3)), {"t": u}, ("t", "row"))
    got = fd.frfilter(labelled, 0.7, response, "t")
    assert got.dtype == "c8" and error(got.t.values, u) == 0 and error(got.values, expected.T) < 1e-6


@pytest.mark.parametrize("shape", [(9, 48), (3, 20, 24)])
def test_a_saved_design_is_a_step(tmp_path, shape):
    axes, clean, noisy = [1, 2][: len(shape) - 1], noise(shape), noise(shape, seed=1)
    design = fd.optimal_filter(clean, noisy, axes, orders=[0.4], method="polyphase")
    design.save(path := tmp_path / "design")
    store(tmp_path / "in.zarr", noisy, (2, *shape[1:]))
    flow = workflow(tmp_path, [{"filter": {"design": str(path)}}, {"save": "y"}], axes=axes)
    assert error(arrays_of(fd.run(flow).output)["y"], design(noisy)) < 1e-12
    assert fd.run(flow).units_computed == 0
    assert error(fd.FractionalFilter.load(path)(noisy), design(noisy)) == 0
    fd.optimal_filter(2 * clean, noisy, axes, orders=[0.4], method="polyphase").save(path)
    with pytest.raises(fd.InputError, match="design was"):
        fd.run(flow)
    store(tmp_path / "in.zarr", noisy[..., 1:])
    with pytest.raises(fd.InputError, match="The design is for items of the shape"):
        fd.run(flow, overwrite=True)


def test_refusals(tmp_path):
    x, mine = noise((4, 16)), tmp_path / "mine.npz"
    np.savez(mine, x=x)
    for call, words in [
        (lambda: fd.optimal_filter(x, x[:, 1:]), "same shape"),
        (lambda: fd.optimal_filter(x[:, :1], x), "same shape"),
        (lambda: fd.optimal_filter(x[:0], x[:0]), "no examples"),
        (lambda: fd.optimal_filter(x, x * np.nan), "NaN"),
        (lambda: fd.optimal_filter(x, x, orders=[]), "empty"),
        (lambda: fd.optimal_filter(x, x, ()), "one axis"),
        (lambda: fd.frfilter(x, 0.5, np.ones(4)), r"Give one of \(16,\)"),
        (lambda: fd.optimal_filter(x, x).save(mine), "is not a filter"),
        (lambda: fd.FractionalFilter.load(mine), "holds no filter"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            call()
    assert list(np.load(mine)) == ["x"]


def test_a_design_for_an_image_that_does_not_fit(tmp_path):
    design = fd.FractionalFilter((0.3, 1.2), noise((700, 900), seed=1), np.zeros((1, 2)), np.zeros(1), axes=(2, 0))
    design.save(tmp_path / "design.npz")
    store(tmp_path / "in.zarr", x := noise((900, 1, 700)).real, (100, 1, 128))
    flow = workflow(tmp_path, [{"filter": {"design": str(tmp_path / "design.npz")}}, {"save": "y"}], axes=[2, 0])
    assert len(fd.plan(flow, memory="12MiB").passes) >= 3
    assert error(arrays_of(fd.run(flow, memory="12MiB").output)["y"], design(x)) < 1e-12
