"""Check that `ingest` and a reduction along `file` stack the same files, and in the same way."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import tifffile
import xarray as xr

import frft_dask as fd

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

MEAN = [{"reduce": {"name": "mean", "along": "file"}}]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def flow(steps=MEAN, **given):
    return {"input": {"files": "in", **given}, "steps": steps, "output": {"path": "out.zarr"}}


def sound(name, rate=8000):
    soundfile.write(f"in/{name}.wav", np.zeros(50), rate)


def image(name, size=0.5, unit="um", axes="TYX", dtype="u2"):
    metadata = {"unit": unit, "axes": axes}
    tifffile.imwrite(
        f"in/{name}.tif", np.ones((2, 6, 7), dtype), imagej=True, resolution=(1 / size,) * 2, metadata=metadata
    )


def table(name, heads="left,right", row="1,100", units="(V),(V)"):
    Path(f"in/{name}.csv").write_text(f"time,{heads}\n(s),{units}\n" + "".join(f"{k / 100},{row}\n" for k in range(40)))


@pytest.mark.parametrize(
    ("write", "other", "what"),
    [
        (sound, {"rate": 48000}, "sample rate"),
        (image, {"size": 0.25}, "spacing"),
        (image, {"unit": "mm"}, "spacing"),
        (image, {"axes": "ZYX"}, "shape"),
        (image, {"dtype": "u1"}, "type"),
        (table, {"heads": "left,rear"}, "list of labels along channel"),
        (table, {"units": "(mV),(mV)"}, "unit"),
        (table, {"units": "(V),(mV)"}, "unit"),
    ],
)
def test_both_refuse_the_same_file_for_the_same_reason(write, other, what):
    write("a")
    write("b", **other)
    write("c")
    with pytest.raises(fd.InputError, match=rf"b\.\w+: Its {what} is"):
        fd.ingest("in", "in.zarr")
    ((name, reason),) = fd.run(flow()).failures.items()
    assert name.startswith("b.") and reason.startswith(f"Its {what} is")


def test_both_take_one_size_in_two_units():
    image("a")
    image("b", 500, "nm")
    assert fd.ingest("in", "in.zarr").files == fd.run(flow()).files_computed == 2


def test_both_take_floats_of_two_precisions_in_the_finer():
    np.save("in/a.npy", np.ones(8, "f4"))
    np.save("in/b.npy", np.full(8, 1 + 2e-12))
    assert fd.ingest("in", "in.zarr").dtype == "float64"
    np.testing.assert_allclose(fd.open_result(fd.run(flow()).output).array("mean") - 1, 1e-12, rtol=1e-3)


def test_both_match_channels_by_name():
    table("a")
    table("b", "right,left", "300,3")
    fd.ingest("in", "in.zarr")
    np.testing.assert_array_equal(xr.open_zarr("in.zarr").data.sel(channel="left")[:, 0], [1, 3])
    steps = [*MEAN, {"subtract": "mean"}, {"save": "rest"}]
    for array in (fd.open_result(fd.run(flow(steps)).output).array, fd.lazy(flow(steps)).__getitem__):
        np.testing.assert_array_equal(array("mean").sel(channel=["left", "right"])[:, 0], [2, 200])
        np.testing.assert_array_equal(array("rest").sel(file="b.csv", channel=["left", "right"])[:, 0], [1, 100])
    chosen = fd.open_result(fd.run(flow(select={"channel": 0}), overwrite=True).output)
    assert (chosen.array("mean") == 2).all()


@pytest.mark.parametrize("labels", [np.array(["green", "red"], object), [561, 488]])
@pytest.mark.parametrize("select", [None, {"c": 0}])
def test_stores_are_not_averaged_across_their_labels(labels, select):
    for name, own in (("a", labels), ("b", labels[::-1]), ("c", labels)):
        xr.DataArray(np.ones((2, 8)), {"c": own}, ("c", "time"), "v").to_zarr(f"in/{name}.zarr")
    assert list(fd.run(flow(select=select)).failures) == ["b.zarr"]


def test_a_member_that_falls_out_of_the_stack_is_not_taken_for_done():
    sound("a")
    fd.run(given := flow([*MEAN, {"save": "same"}]))
    for name in "bc":
        sound(name, 48000)
    assert list(fd.run(given).failures) == ["a.wav"]
    for name in "bc":
        Path(f"in/{name}.wav").unlink()
    assert not fd.run(given).failures
