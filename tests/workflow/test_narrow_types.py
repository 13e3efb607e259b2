"""Check that half precision and small integers give what the same numbers give in double precision."""

import numpy as np
import pytest

import frft_dask as fd
from tests.support import arrays_of, store, workflow

STEPS = [
    *({"save": {"name": form, "as": form}} for form in ("power", "magnitude", "phase")),
    *({"reduce": {"name": name, "along": 0, "statistic": name, "as": "power"}} for name in ("sum", "std", "median")),
    {"reduce": {"name": "total", "along": 0, "statistic": "sum"}},
    {"reduce": {"name": "rolling", "along": 0, "statistic": "sum", "window": 3}},
    {"reduce": {"name": "peak", "along": 0, "statistic": "max", "as": "magnitude"}},
]


@pytest.mark.parametrize(
    "first", [[], [{"multiply": 300}], [{"subtract": -6e4}], [{"log": {"offset": 7e4}}], [{"highpass": 2}]], ids=str
)
@pytest.mark.parametrize(("dtype", "low", "high"), [("f2", -6e4, 6e4), ("i1", -128, 127)])
def test_nothing_overflows_or_wraps_around(tmp_path, first, dtype, low, high):
    values = np.random.default_rng(0).choice([low, high, high], (5, 16))
    results = []
    for stored in (dtype, "f8"):
        store(tmp_path / "in.zarr", values.astype(stored))
        results.append(
            fd.lazy(workflow(tmp_path, [*first, *(STEPS[:1] if first else STEPS)])).compute(scheduler="sync")
        )
    assert "power" in results[1].data_vars
    for name, expected in results[1].data_vars.items():
        np.testing.assert_allclose(results[0][name], expected, atol=1e-6 * abs(expected.values).max(), err_msg=name)


def test_a_power_that_is_stored_in_double_precision_is_taken_in_it(tmp_path):
    store(tmp_path / "in.zarr", values := np.array([1e-25, 3e25], "f4"))
    output = fd.run(workflow(tmp_path, [{"save": {"name": "power", "as": "power", "dtype": "float64"}}])).output
    np.testing.assert_array_equal(arrays_of(output)["power"], values.astype(float) ** 2)


def test_a_value_too_large_for_its_float_type_stops_the_run(tmp_path):
    flow = workflow(tmp_path, [{"save": {"name": "power", "as": "power", "dtype": "float16"}}])
    store(tmp_path / "in.zarr", np.array([3, np.inf], "f2"))
    assert arrays_of(fd.run(flow).output)["power"].tolist() == [9, np.inf]
    store(tmp_path / "in.zarr", np.array([3, 300], "f2"))
    with pytest.raises(fd.RunError, match="as large as 90000, and float16 holds at most 65504"):
        fd.run(flow, overwrite=True)
