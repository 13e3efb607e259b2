"""Tells a folder that has been moved from another one, whose files may well have the same names, sizes and times.

For that a roster keeps digests of the content of a few members, its witnesses.
"""

import heapq
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import xxhash

from frft_dask.storage.files import Files
from frft_dask.storage.members.roster import Member, Roster, digest_of
from frft_dask.storage.places import files_at

# Together these bound what a run reads for it at 4 MiB.
_WITNESSES, _PIECES, _PIECE_BYTES = 16, 8, 32 << 10


def _pieces(files: Files, member: Member) -> list[tuple[str, int]]:
    """Return the file and the offset of each piece. They are spread over a file, or are the starts of a store's."""
    if member.is_store and not files.look(member.path):
        keys = heapq.nsmallest(_PIECES, (listed.key for listed in files.walk(member.path)), key=digest_of)
        return [(f"{member.path}/{key}", 0) for key in keys]
    samples = member.path.replace(".sigmf-meta", ".sigmf-data")
    size = listed.size if (listed := files.look(samples)) else 0
    return [(samples, start) for start in range(0, size, max(_PIECE_BYTES, size // _PIECES + 1))]


def _digest(files: Files, member: Member) -> str | None:
    """Return a digest of some of the member's content, or None where that cannot be read."""
    try:
        pieces = [files.read(key, slice(start, start + _PIECE_BYTES)) or b"" for key, start in _pieces(files, member)]
    except OSError:
        return None
    return xxhash.xxh3_64_hexdigest(b"".join(pieces)) if any(pieces) else None


def _digests(root: str, members: list[Member]) -> dict[str, str | None]:
    with ThreadPoolExecutor(_WITNESSES) as pool:
        digests = pool.map(partial(_digest, files_at(root)), members)
        return dict(zip((member.version for member in members), digests, strict=True))


def with_witnesses(roster: Roster) -> Roster:
    """Return the roster with witnesses among the members that are present. Only new ones are read."""
    chosen = heapq.nsmallest(_WITNESSES, roster.present, key=lambda member: member.version)
    digests = roster.witnesses | _digests(
        roster.root, [each for each in chosen if each.version not in roster.witnesses]
    )
    return replace(roster, witnesses={each.version: digest for each in chosen if (digest := digests[each.version])})


def has_moved(roster: Roster, root: str, listed: Iterable[Member]) -> bool:
    """Return whether the roster's folder is now at `root`: its witnesses have left, and are there unchanged."""
    if root == roster.root:
        return False
    facts = {member[:3] for member in listed}
    arrived = [member for member in roster.present if member.version in roster.witnesses and member[:3] in facts]
    if not arrived or not _digests(root, arrived).items() <= roster.witnesses.items():
        return False
    return not any(_digests(roster.root, arrived).values())
