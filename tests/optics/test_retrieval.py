"""Check that `retrieve_phase` recovers known fields, and says when it has not converged."""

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


def planes_of_a_weak_ball(depth, distances, beam_width=np.inf):
    """Return a ball's field, and its magnitudes by Fresnel's transfer function, for pixels of 1 and light of 1e-4."""
    y, x = np.indices((96, 96)) - 48
    chord = np.sqrt(np.clip(1 - ((y - 8) ** 2 + (x + 5) ** 2) / 18**2, 0, None))
    field = np.exp(-(0.02 + 1j) * depth * chord - (x**2 + y**2) / beam_width**2)
    squares = np.fft.fftfreq(96)[:, None] ** 2 + np.fft.fftfreq(96) ** 2
    ways = np.exp(-1e-4j * np.pi * np.multiply.outer(distances, squares))
    return field, np.abs(np.fft.ifft2(np.fft.fft2(field) * ways))


X_RAYS, NEAR = {"wavelength": 1e-4, "spacing": 1}, np.array([5e3, 2e4, 6e4, 1.5e5])


@pytest.mark.parametrize(
    ("depth", "distances", "beam_width"),
    [(1, NEAR, np.inf), (0.05, NEAR, np.inf), (1, NEAR / 10, np.inf), (1, NEAR, 40)],
)
def test_a_weak_object_gets_its_whole_phase(depth, distances, beam_width):
    field, planes = planes_of_a_weak_ball(depth, distances, beam_width)
    retrieved = fd.retrieve_phase(planes, distances=distances, iterations=30, **X_RAYS)
    assert miss(retrieved.field, field) < 0.01 * depth


def test_a_weak_object_has_converged_only_if_its_contrast_is_explained():
    planes = planes_of_a_weak_ball(1, NEAR)[1] + 1e-4 * noise((4, 96, 96)).real
    assert fd.retrieve_phase(planes, distances=NEAR, **X_RAYS).converged
    for wrong in ({"distances": NEAR / 1000, **X_RAYS}, {"distances": NEAR * 1.5, **X_RAYS}, {"orders": NEAR * 1e-9}):
        with pytest.warns(RuntimeWarning, match="not converged"):
            assert fd.retrieve_phase(planes, **wrong).errors[-1] < 0.03


def test_lazy_and_labelled_planes():
    fields = np.stack([specimen((32, 24), seed) for seed in range(3)])
    planes = da.from_array(np.abs(fd.sweep2(fields, ORDERS)).swapaxes(0, 1), (2, 1, 16, 24))
    found = fd.retrieve_phase(xr.DataArray(planes, {"x": np.arange(24)}, ("t", "z", "y", "x")), ORDERS)
    assert (found.field.dims, found.errors.dims) == (("t", "y", "x"), ("t", "iteration"))
    assert "x" in found.field.coords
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
