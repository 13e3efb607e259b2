"""Which members are still to do, and the units that they make."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from frft_dask.engine.collecting.tasks import Assignment
from frft_dask.formats.in_place.fetching import may_be_shared
from frft_dask.storage.collected.inventory import Inventory
from frft_dask.storage.collected.roster import Member, Roster
from frft_dask.workflow.collection.members import Opener
from frft_dask.workflow.collection.plan import parts_wanted
from frft_dask.workflow.planning.units import FEWEST_UNITS, UnitLayout

# In bytes of the input: as for an array, 2^16 to 2^21 samples, taken to have two bytes each.
_LEAST_UNIT_BYTES, _MOST_UNIT_BYTES = 1 << 17, 1 << 22
MOST_MEMBERS_OF_A_UNIT = 256


def unit_bytes(total: int) -> int:
    return min(max(total // FEWEST_UNITS, _LEAST_UNIT_BYTES), _MOST_UNIT_BYTES)


@dataclass
class Backlog:
    """A member that failed is tried again. Of one that has been cut into parts, only the parts that are left."""

    unit_bytes: int
    whole: list[Member] = field(default_factory=list)
    large: list[Member] = field(default_factory=list)  # To be looked at, and perhaps cut.
    parts: list[tuple[Member, UnitLayout, int, int]] = field(default_factory=list)

    @classmethod
    def of(cls, roster: Roster, inventory: Inventory, opener: Opener) -> "Backlog":
        left = [member for member in roster.present if not inventory.is_whole(member)]
        found = cls(unit_bytes(sum(member.size for member in left)))
        for member in left:
            parts, latest = inventory.parts_of(member), inventory.latest(member)
            if latest and latest.layout and any(part and not part.reason for part in parts):
                layout = UnitLayout(*map(tuple, latest.layout))
                found.parts += [
                    (member, layout, at, len(parts)) for at, part in enumerate(parts) if not part or part.reason
                ]
            elif member.size > 2 * found.unit_bytes and may_be_shared(opener.files, member, opener.options):
                found.large.append(member)
            else:
                found.whole.append(member)
        return found

    def looked_at(self, member: Member, layout: UnitLayout | None, parts: int) -> None:
        self.parts += [(member, layout, at, parts) for at in range(parts)] if layout else []
        self.whole += [] if layout else [member]

    def _shared(self) -> Iterator[tuple[Member, ...]]:
        some, size = list[Member](), 0
        for member in self.whole:
            if some and (size + member.size > self.unit_bytes or len(some) == MOST_MEMBERS_OF_A_UNIT):
                yield tuple(some)
                some, size = [], 0
            some.append(member)
            size += member.size
        yield from [tuple(some)] * bool(some)

    def assignments(self, first: int) -> list[Assignment]:
        numbers = itertools.count(first)
        found = [Assignment(next(numbers), some) for some in self._shared()]
        return found + [Assignment(next(numbers), (member,), *rest) for member, *rest in self.parts]  # type: ignore[arg-type]

    def estimated_units(self) -> int:
        """Before the large members have been looked at."""
        return len(self.assignments(0)) + sum(
            max(parts_wanted(member.size), member.size // _MOST_UNIT_BYTES) for member in self.large
        )
