"""Tell from a result's stored workflow where the samples that a step saw lie in the input."""

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np

from frft_dask.workflow.dataflow.flow import is_untransformed
from frft_dask.workflow.steps.ordering import is_a_name

StoredStep = tuple[str, dict[str, Any]]


def _names_written(kind: str, options: dict[str, Any]) -> list[str | None]:
    """Return the names of the arrays or groups that a stored step writes. None stands for no name."""
    if options.get("peaks"):
        return [options["name"], options.get("peaks_name")]
    return [] if kind == "compress" else [options.get("name")]


def steps_before(workflow: dict[str, Any], name: str) -> list[StoredStep]:
    """List the kind and the options of each step before the one that writes `name`."""
    steps = (step for entry in workflow["steps"] for step in entry.items())
    group = name.partition("/")[0]
    return list(itertools.takewhile(lambda step: group not in _names_written(*step), steps))


def _orders(options: dict[str, Any]) -> Any:
    """Return the order that a transform adds on each axis, which is NaN unless it is a Fourier one of real order."""
    orders = np.ravel(options["order"])
    if options.get("kind", "fourier") != "fourier" or orders.dtype.kind not in "if":
        return math.nan
    return -orders if options.get("inverse") else orders


def _keep_the_sampling(steps: list[StoredStep]) -> bool:
    """Tell whether, after those steps, the samples are still as far apart in time or space as the input's."""
    turned = np.zeros(2)  # This sums the orders along each axis.
    own_turns = Counter[str]()  # This counts the transforms at the items' own orders, less their inverses, by table.
    for kind, options in steps:
        is_magnified = kind in ("propagate", "autofocus") and options["method"] == "fresnel"
        if kind == "lct" or is_magnified or (kind == "crop" and not is_untransformed(tuple(turned))):
            return False
        if kind == "transform" and is_a_name(options["order"]):
            own_turns[options["order"]] += -1 if options["inverse"] else 1
        elif kind == "transform":
            turned += _orders(options)
    return is_untransformed(tuple(turned)) and not any(own_turns.values())


def has_input_sampling(workflow: dict[str, Any], name: str) -> bool:
    """Tell whether the samples behind the array or the group `name` are spaced in time or space as the input's are."""
    before = steps_before(workflow, name)
    ((kind, options),) = workflow["steps"][len(before)].items()
    if kind == "sweep" and not options.get("distances"):
        return False
    if kind == "reduce" and options["of"]:
        return False
    return _keep_the_sampling(before)
