"""Gather the notes that the format readers have made on many members."""

from collections import Counter

from frft_dask.storage.members.member_list import natural_key

_MOST_NOTES = 20


class MemberNotes:
    """This keeps each note once, with the number of members that have it, and the first of those."""

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._first: dict[str, str] = {}

    def add(self, names_by_note: dict[str, list[str]]) -> None:
        """Add some notes, each with the names of the members that have it."""
        for note, names in names_by_note.items():
            self._counts[note] += len(names)
            self._first[note] = min(names[0], self._first.get(note, names[0]), key=natural_key)

    def lines(self, total: int) -> list[str]:
        """Return the notes. Each names its members, unless all `total` of them have it."""
        lines = []
        for note in sorted(self._counts, key=lambda note: natural_key(self._first[note]))[:_MOST_NOTES]:
            count, name = self._counts[note], self._first[note]
            whose = f"{name} and {count - 1:,} more" if count > 1 else name
            lines.append(note if count == total else f"{whose}: {note}")
        if len(self._counts) > _MOST_NOTES:
            lines.append(f"... and {len(self._counts) - _MOST_NOTES:,} more notes.")
        return lines
