"""Count the members of a collection and draw a sample of them, in memory that does not grow with their number."""

import heapq
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import xxhash

from frft_dask.common.errors import InputError
from frft_dask.formats.listing.patterns import InputPattern
from frft_dask.formats.listing.skipping import Skipped
from frft_dask.formats.listing.walking import IMAGES, NAMED, SIGNALS, Walk, kind_of
from frft_dask.formats.recording import ReaderOptions
from frft_dask.storage.members.member_list import Member

_SAMPLE_SIZE = 64
_STORES = "stores"


@dataclass
class _Tally:
    """A tally counts and samples the members of one kind."""

    count: int = 0
    size: int = 0
    # The members whose paths hash highest are a fair sample, which hardly changes as members are added.
    sample: list[tuple[int, Member]] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [member.path for _, member in self.sample]

    def add(self, member: Member, keep: bool) -> None:
        self.count += 1
        self.size += member.size
        entry = (xxhash.xxh3_64_intdigest(member.path.encode(errors="replace")), member)
        if len(self.sample) < _SAMPLE_SIZE:
            heapq.heappush(self.sample, entry)
        else:
            heapq.heappushpop(self.sample, entry)
        if keep:
            self.members.append(member)


@dataclass(frozen=True)
class Listing:
    """A listing gives a collection's root folder, the count and total bytes of its members, and a sample of them."""

    root: str
    count: int
    size: int
    sample: list[Member]
    members: list[Member] | None  # This has all members, if the caller asked to keep them.
    images: bool | None  # True for images and False for signals, if the caller or the suffixes say which.
    notes: tuple[str, ...]

    def require_members(self, wanted: Sequence[InputPattern]) -> None:
        """Raise if the listing is empty, and say what was asked for and what was skipped."""
        if not self.count:
            named = ", ".join(map(str, wanted[:3])) + (", ..." if len(wanted) > 3 else "")
            refusal = f"{named}: no recording, image or Zarr store was found. Check the path and the file extensions."
            raise InputError("\n".join([refusal, *self.notes]))


def _keep_commonest_kind(tallies: dict[str, _Tally], skipped: Skipped) -> None:
    """Keep only the files that the user named and those of the commonest kind. Zarr stores need no copying."""
    if stores := tallies.pop(_STORES, None):
        skipped.add("in Zarr already", stores.names, stores.count, noun="store")
    most = max((tally.count for kind, tally in tallies.items() if kind != NAMED), default=0)
    for kind in [kind for kind, tally in tallies.items() if kind != NAMED and tally.count < most]:
        rare = tallies.pop(kind)
        skipped.add("of another kind than the rest", rare.names, rare.count)


def list_members(
    wanted: Sequence[InputPattern],
    options: ReaderOptions,
    output: str,
    images: bool | None,
    keep: bool,
    to_copy: bool = False,
) -> Listing:
    """List the members that the patterns select, leaving out the location `output`.

    `images` says whether the user wants images or signals; with None, the majority decides. With `keep`, the listing
    holds all members and not only a sample. Files that are `to_copy` into one array must be of one kind, such as sound,
    lossy sound or pictures.
    """
    overlaps = len(wanted) > 1 or ".sigmf-" in wanted[0].pattern  # The walk may then give a member twice.
    tallies = defaultdict[str, _Tally](_Tally)
    seen = set[str]()
    try:
        walk = Walk(wanted, options, output)
        for member, category in walk:
            if member.path in seen:
                continue
            if overlaps:
                seen.add(member.path)
            if to_copy and member.is_store:
                category = _STORES
            elif to_copy and category != NAMED:
                category = str(kind_of(os.path.splitext(member.path)[1].lower(), options))
            tallies[category].add(member, keep)
    except OSError as error:
        raise InputError(f"The files cannot be listed: {error}. Check the permissions.") from None
    if to_copy:
        _keep_commonest_kind(tallies, walk.skipped)
    if images is None and (SIGNALS in tallies or IMAGES in tallies):
        images = tallies.get(IMAGES, _Tally()).count > tallies.get(SIGNALS, _Tally()).count
    if images is not None and len(tallies) > 1:
        kept, dropped = (IMAGES, SIGNALS) if images else (SIGNALS, IMAGES)
        if others := tallies.pop(dropped, None):
            walk.skipped.add(f"of {dropped}, since this collection is of {kept}", others.names, others.count)
    taken = tallies.values()
    hashed_members = (entry for tally in taken for entry in tally.sample)
    sample = [member for _, member in heapq.nlargest(_SAMPLE_SIZE, hashed_members)]
    members = [member for tally in taken for member in tally.members] if keep else None
    count = sum(tally.count for tally in taken)
    size = sum(tally.size for tally in taken)
    return Listing(walk.root, count, size, sample, members, images, tuple(walk.skipped.notes()))
