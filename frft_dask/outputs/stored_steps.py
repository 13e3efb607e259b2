"""Tells from a result's stored workflow where the samples that a step saw lie in the input."""

import itertools
import math
from typing import Any

import numpy as np

from frft_dask.workflow.dataflow.flow import is_untransformed

StoredStep = tuple[str, dict[str, Any]]


def steps_before(workflow: dict[str, Any], name: str) -> list[StoredStep]:
    """List the kind and the options of each step before the one that writes `name`."""
    steps = (step for entry in workflow["steps"] for step in entry.items())
    return list(itertools.takewhile(lambda step: step[1].get("name") != name.partition("/")[0], steps))


def _orders(options: dict[str, Any]) -> Any:
    """Return how far a transform turns each axis, which is NaN unless it is a Fourier transform of real order."""
    orders = np.ravel(options["order"])
    return orders if options.get("kind", "fourier") == "fourier" and orders.dtype.kind in "if" else math.nan


def _keep_the_sampling(steps: list[StoredStep]) -> bool:
    """Tell whether, after those steps, the samples are still as far apart in time or space as the input's."""
    turned = np.zeros(2)
    for kind, options in steps:
        is_magnified = kind in ("propagate", "autofocus") and options["method"] == "fresnel"
        if kind == "lct" or is_magnified or (kind == "crop" and not is_untransformed(tuple(turned))):
            return False
        if kind == "transform":
            turned += _orders(options)
    return is_untransformed(tuple(turned))


def holds_the_inputs_sampling(workflow: dict[str, Any], name: str) -> bool:
    """Tell whether the array or the group `name` is of samples that lie as the input's do."""
    before = steps_before(workflow, name)
    ((kind, options),) = workflow["steps"][len(before)].items()
    return kind != "sweep" and not (kind == "reduce" and options["of"]) and _keep_the_sampling(before)
