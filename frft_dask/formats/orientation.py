"""Apply the Orientation tag of TIFF and EXIF, which says how the stored rows and columns are to be shown."""

from dataclasses import replace
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.formats.recording import Recording

# Each value of the tag says whether rows and columns are swapped, and then whether y and x are each reversed.
# The value 1 is upright.
_MOVES = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


def inverse(orientation: Any) -> Any:
    """Return the orientation that undoes this one.

    The two quarter turns undo each other, and any other undoes itself.
    """
    return {6: 8, 8: 6}.get(orientation, orientation)


def oriented(recording: Recording, orientation: Any) -> Recording:
    """Return the images turned and flipped as the orientation says. The recording's core must still be y and x."""
    if orientation not in _MOVES:
        return recording
    y, x = recording.core
    is_sideways, *reversals = _MOVES[orientation]
    order = list(range(len(recording.shape)))
    if is_sideways:
        order = [{y: x, x: y}.get(axis, axis) for axis in order]
    shape = tuple(recording.shape[axis] for axis in order)
    flipped_axes = tuple(axis for axis, is_reversed in zip((y, x), reversals, strict=True) if is_reversed)

    def read_box(region: Box) -> Array:
        box = [
            slice(shape[axis] - span.stop, shape[axis] - span.start) if axis in flipped_axes else span
            for axis, span in enumerate(region)
        ]
        stored = recording.read(tuple(box[axis] for axis in order))
        return np.flip(np.transpose(stored, order), flipped_axes)

    spacing = {"spacing": recording.attrs["spacing"][::-1]} if is_sideways and "spacing" in recording.attrs else {}
    return replace(recording, shape=shape, read=read_box, attrs=recording.attrs | spacing)
