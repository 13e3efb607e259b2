"""Counts the members of a collection and samples them, in memory that does not follow their number."""

import heapq
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import xxhash

from frft_dask.common.errors import InputError
from frft_dask.formats.in_place.walking import IMAGES, SIGNALS, Walk
from frft_dask.storage.collected.roster import Member

_SAMPLED = 64


@dataclass
class _Sort:
    count: int = 0
    size: int = 0
    # Those whose paths hash highest: a fair sample, which hardly changes as members are added.
    sample: list[tuple[int, Member]] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)


@dataclass(frozen=True)
class Listing:
    root: str
    count: int
    size: int
    sample: list[Member]
    members: list[Member] | None  # Where they were to be kept.
    images: bool | None  # Whether it is of images, if the endings tell.
    notes: tuple[str, ...]


def listed(begin: Callable[[], Walk], images: bool | None, keep: bool, overlaps: bool) -> Listing:
    """`images` is what the workflow asks for, if it says. `overlaps`: whether the walk may give a member twice."""
    sorts, seen = defaultdict[str, _Sort](_Sort), set[str]()
    try:
        for member, name in (walk := begin()):
            if member.path in seen:
                continue
            seen.update([member.path] * overlaps)
            sort = sorts[name]
            sort.count, sort.size = sort.count + 1, sort.size + member.size
            entry = (xxhash.xxh3_64_intdigest(member.path.encode(errors="replace")), member)
            heapq.heappush(sort.sample, entry) if len(sort.sample) < _SAMPLED else heapq.heappushpop(sort.sample, entry)
            sort.members += [member] * keep
    except OSError as error:
        raise InputError(f"The files cannot be listed: {error}. Check the access rights.") from None
    if images is None and (SIGNALS in sorts or IMAGES in sorts):
        images = sorts.get(IMAGES, _Sort()).count > sorts.get(SIGNALS, _Sort()).count
    if images is not None and len(sorts) > 1 and (others := sorts.pop(name := SIGNALS if images else IMAGES, None)):
        reason = f"of {name}, since this collection is of {IMAGES if images else SIGNALS}"
        walk.skipped.add(reason, [member.path for _, member in others.sample], others.count)
    taken = sorts.values()
    sample = [member for _, member in heapq.nlargest(_SAMPLED, (each for sort in taken for each in sort.sample))]
    members = [member for sort in taken for member in sort.members] if keep else None
    count, size = sum(sort.count for sort in taken), sum(sort.size for sort in taken)
    return Listing(walk.root, count, size, sample, members, images, tuple(walk.skipped.notes()))
