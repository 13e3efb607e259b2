"""The tag Orientation, of TIFF and EXIF: how the stored rows and columns are to be shown."""

from dataclasses import replace
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.formats.recording import Recording

# Whether rows and columns are exchanged; and then whether y and x are reversed. 1 is upright.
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
    """The two quarter turns undo each other, and every other undoes itself."""
    return {6: 8, 8: 6}.get(orientation, orientation)


def turned(found: Recording, orientation: Any) -> Recording:
    """`found.core` must still be y and x."""
    if orientation not in _MOVES:
        return found
    (y, x), (is_sideways, *reversals) = found.core, _MOVES[orientation]
    order = [{y: x, x: y}.get(at, at) if is_sideways else at for at in range(len(found.shape))]
    shape = tuple(found.shape[at] for at in order)
    backward = tuple(at for at, does in zip((y, x), reversals, strict=True) if does)

    def part(region: Box) -> Array:
        box = [
            slice(shape[at] - each.stop, shape[at] - each.start) if at in backward else each
            for at, each in enumerate(region)
        ]
        return np.flip(np.transpose(found.read(tuple(box[at] for at in order)), order), backward)

    spacing = {"spacing": found.attrs["spacing"][::-1]} if is_sideways and "spacing" in found.attrs else {}
    return replace(found, shape=shape, read=part, attrs=found.attrs | spacing)
