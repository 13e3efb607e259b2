"""Follow the window in which a viewer shows a channel through the steps of a workflow.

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

# A window is the lowest and the highest value that are shown.
Window = tuple[float, float]
# These statistics lie within the range of the values, and the first two make a background.
_WITHIN_THE_VALUES = ("mean", "median", "min", "max")
_BACKGROUNDS = ("mean", "median")
_AROUND_ONE = (0.0, 2.0)


def _after_arithmetic(step: Arithmetic, window: Window, backgrounds: set[str]) -> Window | None:
    low, high = window
    if isinstance(number := step.by, float):
        if isinstance(step, Subtract):
            return low - number, high - number
        ends = [end / number if isinstance(step, Divide) else end * number for end in window]
        return min(ends), max(ends)
    if step.by in backgrounds and isinstance(step, Subtract):
        return low - high, high - low
    if step.by in backgrounds and isinstance(step, Divide) and low >= 0:
        return _AROUND_ONE
    return None


def _as_written(step: Save | Reduce, window: Window | None, dtype: DType) -> Window | None:
    """Return the window of the array that a step writes, after its form, its statistic and its type."""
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


def output_window(program: Program, name: str, window: Window | None) -> Window | None:
    """Return the window for the array `name`, where the input's is `window`. Return None if it is not known."""
    backgrounds = set[str]()  # The names of the backgrounds of the data as it is at this step.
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
