"""Tells which chirps are second sightings of a pulse that overlapping frames share."""

import numpy as np

from frft_dask.dtypes import Array

# Two sightings agree where their frequencies differ by less than this many resolution cells.
_CELLS = 3


def repeats(found: dict[str, Array], axis: int, reach: int, sample_rate: float) -> Array:
    """True for each chirp of which a frame up to `reach` away, along `axis`, has seen more."""
    fields = {name: np.moveaxis(values, axis, 0) for name, values in found.items()}
    energy = fields["amplitude"] ** 2 * fields["duration"]
    repeated = np.zeros(energy.shape, bool)
    for shift in range(1, min(reach, len(energy) - 1) + 1):
        a = {name: values[:-shift, ..., :, None] for name, values in fields.items()}
        b = {name: values[shift:, ..., None, :] for name, values in fields.items()}
        start = np.maximum(*(each["time"] - each["duration"] / 2 for each in (a, b)))
        stop = np.minimum(*(each["time"] + each["duration"] / 2 for each in (a, b)))
        shorter = np.minimum(a["duration"], b["duration"])
        same = stop - start > shorter / 2
        for time in (start, stop):
            first, second = (each["frequency"] + each["rate"] * (time - each["time"]) for each in (a, b))
            same &= np.abs((first - second + sample_rate / 2) % sample_rate - sample_rate / 2) < _CELLS / shorter
        earlier_wins = energy[:-shift, ..., :, None] >= energy[shift:, ..., None, :]
        repeated[:-shift] |= (same & ~earlier_wins).any(axis=-1)
        repeated[shift:] |= (same & earlier_wins).any(axis=-2)
    return np.moveaxis(repeated, 0, axis)
