"""Sorts the members that are still to do into the units that they make."""

from collections.abc import Iterator, Sequence

from frft_dask.storage.members.roster import Member
from frft_dask.workflow.planning.units import FEWEST_UNITS

# In bytes of the input: as for an array, 2^16 to 2^21 samples, taken to have two bytes each.
_LEAST_UNIT_BYTES, _MOST_UNIT_BYTES = 1 << 17, 1 << 22
MOST_MEMBERS_OF_A_UNIT = 256


def unit_bytes(total: int) -> int:
    """Return the size of the files that make one unit, among files of that size in all."""
    return min(max(total // FEWEST_UNITS, _LEAST_UNIT_BYTES), _MOST_UNIT_BYTES)


def in_units(members: Sequence[Member], most_members: int = MOST_MEMBERS_OF_A_UNIT) -> Iterator[tuple[Member, ...]]:
    """Yield runs of the members that are each about a unit in size."""
    run, size, most_bytes = list[Member](), 0, unit_bytes(sum(member.size for member in members))
    for member in members:
        if run and (size + member.size > most_bytes or len(run) == most_members):
            yield tuple(run)
            run, size = [], 0
        run.append(member)
        size += member.size
    if run:
        yield tuple(run)
