"""Group the members that are still to do into units."""

from collections.abc import Iterator, Sequence

from frft_dask.storage.members.member_list import Member
from frft_dask.workflow.planning.units import FEWEST_UNITS

# These count bytes of the input. As for an array, a unit has 2^16 to 2^21 samples, taken to have two bytes each.
_LEAST_UNIT_BYTES, _MOST_UNIT_BYTES = 1 << 17, 1 << 22
MOST_MEMBERS_OF_A_UNIT = 256


def unit_bytes(total: int) -> int:
    """Return how many bytes of files make one unit, where all the files have `total` bytes."""
    return min(max(total // FEWEST_UNITS, _LEAST_UNIT_BYTES), _MOST_UNIT_BYTES)


def group_into_units(
    members: Sequence[Member], most_members: int = MOST_MEMBERS_OF_A_UNIT
) -> Iterator[tuple[Member, ...]]:
    """Yield the members in consecutive batches, each of about a unit's size."""
    most_bytes = unit_bytes(sum(member.size for member in members))
    batch: list[Member] = []
    size = 0
    for member in members:
        if batch and (size + member.size > most_bytes or len(batch) == most_members):
            yield tuple(batch)
            batch, size = [], 0
        batch.append(member)
        size += member.size
    if batch:
        yield tuple(batch)
