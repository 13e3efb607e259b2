import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import frft_dask as fd
from tests.oracles import error, noise, packets
from tests.support import arrays_of, store, workflow

ORDERS, DISTANCES, LIGHT = [0, 0.1, 0.4, 1], [20, 60, 170, 500], {"wavelength": 0.5, "spacing": (1, 1.2)}


def specimen(shape, seed=0):
    smooth = gaussian_filter(noise(shape, seed), 4, mode="wrap")
    smooth /= smooth.real.std()
    return (1 + 0.2 * smooth.real) * np.exp(1j * smooth.imag)


def miss(got, field):
    return error(got, field * np.exp(-1j * np.angle(field.sum())))


def test_four_planes_give_the_field_and_noise_does_not_make_it_diverge():
    planes = np.abs(fd.sweep2(field := specimen((256, 256)), ORDERS))
    found = fd.retrieve_phase(planes, ORDERS)
    assert miss(found.field, field) < 1e-6 and found.converged and found.errors.shape == (200,)
    noisy = fd.retrieve_phase((planes + 0.01 * np.sqrt(2) * noise(planes.shape).real).astype("f4"), ORDERS)
    assert miss(noisy.field, field) < 0.02 and noisy.converged and noisy.errors[-50:].max() < 0.015


def test_signals_of_the_closed_form_in_any_sequence():
    orders = [1.3, 0.2, 2, 0.55, 0.3]
    found = fd.retrieve_phase(np.abs([packets(128, order, 0.2) for order in orders]).swapaxes(0, 1), orders, ndim=1)
    assert max(map(miss, found.field, packets(128, 0, 0.2))) < 1e-6


def test_distances_give_the_field_at_zero():
    field = specimen((48, 42))
    planes = np.abs([fd.propagate(field, distance, **LIGHT) for distance in DISTANCES])
    assert miss(fd.retrieve_phase(planes, distances=DISTANCES, **LIGHT).field, field) < 1e-6


def test_it_says_which_items_have_not_converged():
    good = np.abs(fd.sweep2(field := specimen((32, 32)), ORDERS))
    planes = np.stack([good, np.abs(noise(good.shape)), good * np.nan, 0 * good, 1e-30 * good])
    with pytest.warns(RuntimeWarning, match="not converged for 2 of 5"):
        found = fd.retrieve_phase(planes, ORDERS)
    assert found.converged.tolist() == [True, False, False, True, True] and np.isnan(found.field[2]).all()
    assert miss(found.field[0], field) < 1e-9 and miss(found.field[4] * 1e30, field) < 1e-9 and not found.field[3].any()
    with pytest.warns(RuntimeWarning, match="more iterations"):
        assert fd.retrieve_phase(good, ORDERS, iterations=30, tolerance=0.5).errors[-1] < 0.5


def test_lazy_and_labelled_planes():
    fields = np.stack([specimen((32, 24), seed) for seed in range(3)])
    planes = da.from_array(np.abs(fd.sweep2(fields, ORDERS)).swapaxes(0, 1), (2, 1, 16, 24))
    found = fd.retrieve_phase(xr.DataArray(planes, {"x": np.arange(24)}, ("t", "z", "y", "x")), ORDERS)
    assert (found.field.dims, found.errors.dims, "x" in found.field.coords) == (
        ("t", "y", "x"),
        ("t", "iteration"),
        True,
    )
    assert max(map(miss, found.field.values, fields)) < 1e-9 and found.converged.values.all()


@pytest.mark.parametrize("by_distance", [False, True])
def test_the_step_takes_the_planes_from_a_batch_dimension(tmp_path, by_distance):
    fields = np.stack([specimen((48, 42), seed) for seed in range(5)])
    options = {"distances": DISTANCES, **LIGHT} if by_distance else {"orders": ORDERS}
    waves = [fd.propagate(fields, each, **LIGHT) for each in DISTANCES] if by_distance else fd.sweep2(fields, ORDERS)
    store(tmp_path / "in.zarr", np.abs(waves).transpose(0, 2, 1, 3) ** 2, (1, 48, 1, 42), dimension_names=list("zytx"))
    steps = [{"retrieve_phase": {"along": "z", "intensity": True, **options}}]
    flow = workflow(tmp_path, steps, axes=["y", "x"])
    flow["output"]["chunks"] = {"t": 1}
    summary = fd.run(flow)
    found = arrays_of(summary.output)
    assert max(map(miss, found["retrieved/field"].swapaxes(0, 1), fields)) < 1e-6
    assert found["retrieved/converged"].all() and found["retrieved/errors"].shape == (5, 200)
    assert fd.open_result(summary.output).array("retrieved/field").dims == ("y", "t", "x")
    assert error(fd.lazy(flow)["retrieved/field"].values, found["retrieved/field"]) < 1e-9
    fd.export(summary.output, tmp_path / "field.npy")
    assert error(np.load(tmp_path / "field.npy"), found["retrieved/field"]) == 0
    fd.report(summary.output, tmp_path / "page.html")
    steps[0]["retrieve_phase"]["iterations"] = 3
    with pytest.warns(UserWarning, match="not converged"):
        fd.run(flow, overwrite=True)


def test_refusals():
    planes = np.ones((4, 8, 8))
    for call, words in [
        (lambda: fd.retrieve_phase(planes), "orders or their distances"),
        (lambda: fd.retrieve_phase(planes, ORDERS[:3]), "4 planes and 3 orders"),
        (lambda: fd.retrieve_phase(planes, [0.5] * 4), "two different"),
        (lambda: fd.retrieve_phase(planes, distances=DISTANCES), "Give all three"),
        (lambda: fd.retrieve_phase(planes * 1j, ORDERS), "absolute values"),
        (lambda: fd.retrieve_phase(planes[0], ORDERS), "ndim=1"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            call()
