"""Follows the window in which a viewer shows a channel through the steps of a workflow.

The metadata is written before any value is known. Where the window does not follow from the input's, none is given,
and a viewer takes it from the data.
"""

import math

import numpy as np

from frft_dask.common.dtypes import DType, integer_range
from frft_dask.workflow.program import Program
from frft_dask.workflow.steps.arithmetic import Arithmetic, Divide, Subtract
from frft_dask.workflow.steps.chirps import RemoveChirps
from frft_dask.workflow.steps.reduce import Reduce
from frft_dask.workflow.steps.save import Save
from frft_dask.workflow.steps.small_steps import Crop

# The lowest and the highest value that are shown.
Window = tuple[float, float]
# The statistics that lie among the values, and those of them that make a background.
_WITHIN_THE_VALUES, _BACKGROUNDS = ("mean", "median", "min", "max"), ("mean", "median")
_AROUND_ONE = (0.0, 2.0)


def _after_arithmetic(step: Arithmetic, window: Window, backgrounds: set[str]) -> Window | None:
    if isinstance(number := step.by, float):
        if isinstance(step, Subtract):
            return window[0] - number, window[1] - number
        ends = [end / number if isinstance(step, Divide) else end * number for end in window]
        return min(ends), max(ends)
    if step.by in backgrounds and isinstance(step, Subtract):
        return window[0] - window[1], window[1] - window[0]
    if step.by in backgrounds and isinstance(step, Divide) and window[0] >= 0:
        return _AROUND_ONE
    return None


def _as_written(step: Save | Reduce, window: Window | None, dtype: DType) -> Window | None:
    """Apply the step's form, its statistic and its type."""
    if isinstance(step, Reduce) and step.statistic not in _WITHIN_THE_VALUES:
        return None
    if step.form == "phase":
        window = (-math.pi, math.pi)
    if window is None:
        return None
    low, high = window
    if step.form in ("magnitude", "power"):
        power = 2 if step.form == "power" else 1
        low, high = max(low, -high, 0) ** power, max(-low, high) ** power
    if dtype.kind in "iu":
        low, high = np.clip([low, high], *integer_range(dtype)).tolist()
    return (low, high) if low < high else None


def window_of(program: Program, name: str, window: Window | None) -> Window | None:
    """Return the window for the array `name`, where the input's is `window`. Return None if it is not known."""
    backgrounds = set[str]()  # Those of the data as it is at this step.
    for declared in program.steps:
        step = declared.step
        if isinstance(step, Save | Reduce) and step.name == name:
            return _as_written(step, window, declared.needs.outputs[0].dtype)
        if isinstance(step, Reduce) and step.statistic in _BACKGROUNDS and not (step.form or step.of):
            backgrounds.add(step.name)
        if not (step.keeps_data or isinstance(step, Crop | RemoveChirps)):
            window = _after_arithmetic(step, window, backgrounds) if window and isinstance(step, Arithmetic) else None
            backgrounds.clear()
    return None
