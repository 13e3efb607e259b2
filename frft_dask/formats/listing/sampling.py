"""Counts the members of a collection and samples them, in memory that does not follow their number."""

import heapq
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import xxhash

from frft_dask.common.errors import InputError
from frft_dask.formats.listing.patterns import Wanted
from frft_dask.formats.listing.skipping import Skipped
from frft_dask.formats.listing.walking import IMAGES, NAMED, SIGNALS, Walk, kind_of
from frft_dask.formats.recording import Stated
from frft_dask.storage.members.roster import Member

_SAMPLED = 64
_STORES = "stores"


@dataclass
class _Sort:
    count: int = 0
    size: int = 0
    # Those whose paths hash highest: a fair sample, which hardly changes as members are added.
    sample: list[tuple[int, Member]] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [member.path for _, member in self.sample]

    def add(self, member: Member, keep: bool) -> None:
        self.count, self.size = self.count + 1, self.size + member.size
        entry = (xxhash.xxh3_64_intdigest(member.path.encode(errors="replace")), member)
        (heapq.heappush if len(self.sample) < _SAMPLED else heapq.heappushpop)(self.sample, entry)
        if keep:
            self.members.append(member)


@dataclass(frozen=True)
class Listing:
    root: str
    count: int
    size: int
    sample: list[Member]
    members: list[Member] | None  # Where they were to be kept.
    images: bool | None  # Whether it is of images, if the endings tell.
    notes: tuple[str, ...]

    def require_members(self, wanted: Sequence[Wanted]) -> None:
        if not self.count:
            named = ", ".join(map(str, wanted[:3])) + (", ..." if len(wanted) > 3 else "")
            refusal = f"{named}: no recording, image or Zarr store is there. Check the path and the endings."
            raise InputError("\n".join([refusal, *self.notes]))


def _sort_out_kinds(sorts: dict[str, _Sort], skipped: Skipped) -> None:
    """Keep the files that were named, and those of the commonest kind. Zarr stores need no copying."""
    if stores := sorts.pop(_STORES, None):
        skipped.add("in Zarr already", stores.names, stores.count, noun="store")
    most = max((sort.count for kind, sort in sorts.items() if kind != NAMED), default=0)
    for kind in [kind for kind, sort in sorts.items() if kind != NAMED and sort.count < most]:
        skipped.add("of another kind than the rest", sorts[kind].names, sorts.pop(kind).count)


def listed(
    wanted: Sequence[Wanted], options: Stated, output: str, images: bool | None, keep: bool, to_copy: bool = False
) -> Listing:
    """List the members. `images` is what the user asks for, if that is said. With `keep`, all members are held.

    Files that are `to_copy` into one array must be of one kind, such as sound, lossy sound or pictures.
    """
    overlaps = len(wanted) > 1 or ".sigmf-" in wanted[0].pattern  # The walk may then give a member twice.
    sorts, seen = defaultdict[str, _Sort](_Sort), set[str]()
    try:
        for member, name in (walk := Walk(wanted, options, output)):
            if member.path in seen:
                continue
            if overlaps:
                seen.add(member.path)
            if to_copy and (member.is_store or name != NAMED):
                name = _STORES if member.is_store else str(kind_of(os.path.splitext(member.path)[1].lower(), options))
            sorts[name].add(member, keep)
    except OSError as error:
        raise InputError(f"The files cannot be listed: {error}. Check the access rights.") from None
    if to_copy:
        _sort_out_kinds(sorts, walk.skipped)
    if images is None and (SIGNALS in sorts or IMAGES in sorts):
        images = sorts.get(IMAGES, _Sort()).count > sorts.get(SIGNALS, _Sort()).count
    if images is not None and len(sorts) > 1 and (others := sorts.pop(name := SIGNALS if images else IMAGES, None)):
        walk.skipped.add(
            f"of {name}, since this collection is of {IMAGES if images else SIGNALS}", others.names, others.count
        )
    taken = sorts.values()
    sample = [member for _, member in heapq.nlargest(_SAMPLED, (each for sort in taken for each in sort.sample))]
    members = [member for sort in taken for member in sort.members] if keep else None
    count, size = sum(sort.count for sort in taken), sum(sort.size for sort in taken)
    return Listing(walk.root, count, size, sample, members, images, tuple(walk.skipped.notes()))
