"""Tell a folder that has been moved from another one, whose files may well have the same names, sizes and times.

For that, the member list keeps digests of the content of a few members, which are called its witnesses.
"""

import heapq
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import xxhash

from frft_dask.storage.files import Files
from frft_dask.storage.members.member_list import Member, MemberList, digest_of
from frft_dask.storage.places import files_at

# Together these limit what a run reads for the digests to 4 MiB.
_WITNESSES = 16
_PIECES = 8
_PIECE_BYTES = 32 << 10


def _pieces(files: Files, member: Member) -> list[tuple[str, int]]:
    """Return the file and the offset of each piece to read.

    The pieces are spread over a file, or are the starts of some files of a store.
    """
    if member.is_store and not files.look(member.path):
        keys = heapq.nsmallest(_PIECES, (listed.key for listed in files.walk(member.path)), key=digest_of)
        return [(f"{member.path}/{key}", 0) for key in keys]
    samples = member.path.replace(".sigmf-meta", ".sigmf-data")
    listed = files.look(samples)
    size = listed.size if listed else 0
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


def with_witnesses(member_list: MemberList) -> MemberList:
    """Return the member list with witnesses among the members that are present. Only new witnesses are read."""
    chosen = heapq.nsmallest(_WITNESSES, member_list.present, key=lambda member: member.version)
    unread = [member for member in chosen if member.version not in member_list.witnesses]
    digests = member_list.witnesses | _digests(member_list.root, unread)
    witnesses = {}
    for member in chosen:
        if digest := digests[member.version]:
            witnesses[member.version] = digest
    return replace(member_list, witnesses=witnesses)


def has_moved(member_list: MemberList, root: str, listed: Iterable[Member]) -> bool:
    """Tell whether the member list's folder is now at `root`: its witnesses have left, and are there unchanged."""
    if root == member_list.root:
        return False
    listed_files = {(member.path, member.size, member.stamp) for member in listed}
    witnesses = (member for member in member_list.present if member.version in member_list.witnesses)
    arrived = [member for member in witnesses if (member.path, member.size, member.stamp) in listed_files]
    if not arrived or not _digests(root, arrived).items() <= member_list.witnesses.items():
        return False
    return not any(_digests(member_list.root, arrived).values())
