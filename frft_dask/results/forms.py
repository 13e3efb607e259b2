"""Make and read a member's form: the plain JSON from which the member is opened without a look at its Zarr group.

It has the member's sampling, and the shape, type, dimensions and attributes of each of its arrays. It also holds
labels and even coordinates, and the other coordinates of a table that is kept as rows alone.
"""

import base64
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.results.member import MemberResult
from frft_dask.storage.plain_nodes import PlainArray, PlainGroup
from frft_dask.storage.zarr_writing import Constant, StoredArray
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.labels import EvenSteps

Form = dict[str, Any]


def _described(array: StoredArray) -> dict[str, Any]:
    return {key: getattr(array, key) for key in ("shape", "dims", "chunks", "attrs")} | {"dtype": str(array.dtype)}


def values_of(constant: Constant) -> Array:
    """Return all values of a constant, in its stored type."""
    return np.asarray(constant.values[whole_of(constant.stored.shape) or ...], constant.stored.dtype)


def form_of(bound: BoundInput, arrays: Sequence[StoredArray], constants: Sequence[Constant]) -> Form:
    """Return the form of a member all of whose arrays are in its Zarr group."""
    described = {array.name: _described(array) for array in (*arrays, *(constant.stored for constant in constants))}
    for constant in constants:
        if isinstance(constant.values, EvenSteps):
            described[constant.stored.name]["steps"] = (constant.values.origin, constant.values.step)
        elif constant.stored.dtype.kind == "T":
            described[constant.stored.name]["labels"] = values_of(constant).tolist()
    input_options = bound.resolved()
    attrs = bound.surroundings.array.attrs
    return {
        "input": {key: input_options[key] for key in ("sample_rate", "spacing", "frames")} | {"axes": bound.axes},
        "source": {"dtype": str(bound.source.stored_dtype), "center_frequency": attrs.get("center_frequency")},
        "arrays": described,
    }


def with_rows_alone(form: Form, constants: Sequence[Constant], tables: Collection[str]) -> Form:
    """Return the form of a member that has no Zarr arrays for those tables."""
    arrays = dict(form["arrays"])
    for constant in constants:
        name = constant.stored.name
        if name.rpartition("/")[0] in tables and not arrays[name].keys() & {"steps", "labels"}:
            arrays[name] = arrays[name] | {"base64": base64.b64encode(values_of(constant).tobytes()).decode()}
    return form | {"arrays": arrays, "rows_alone": list(tables)}


def _array(name: str, facts: dict[str, Any], read: Callable[[str, Box], Array]) -> PlainArray:
    shape = tuple(facts["shape"])
    dtype = np.dtypes.StringDType() if "labels" in facts else np.dtype(facts["dtype"])
    read_box: Callable[[Box], Array] = partial(read, name)
    if "labels" in facts:
        read_box = np.array(facts["labels"], dtype).__getitem__
    elif "steps" in facts:
        read_box = EvenSteps(shape[0], *map(float, facts["steps"])).__getitem__
    elif "base64" in facts:
        read_box = np.frombuffer(base64.b64decode(facts["base64"]), dtype).reshape(shape).__getitem__
    return PlainArray(name, shape, dtype, tuple(facts["dims"]), read_box, facts["attrs"], tuple(facts["chunks"]))


def workflow_of(form: Form, workflow: dict[str, Any]) -> dict[str, Any]:
    """Return a collection's workflow with one member's sampling."""
    return workflow | {"input": workflow["input"] | form["input"] | {"files": None}}


def member_of(
    form: Form, workflow: dict[str, Any], read: Callable[[str, Box], Array], name: str, location: str = ""
) -> MemberResult:
    """Return a member's result. `read` gives a box of any array that the form does not hold."""
    root = PlainGroup({path: _array(path, facts, read) for path, facts in form["arrays"].items()})
    attrs = {key: value for key, value in form["source"].items() if key != "dtype" and value is not None}
    source = PlainArray("", (), np.dtype(form["source"]["dtype"]), (), np.empty(()).__getitem__, attrs)
    return MemberResult(location, root, {"workflow": workflow_of(form, workflow), "as_run": workflow}, name, source)
