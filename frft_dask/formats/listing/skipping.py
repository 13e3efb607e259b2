"""Keeps account of what is skipped in a folder, so that none of it is skipped in silence."""

from collections import Counter, defaultdict

from frft_dask.common.errors import counted
from frft_dask.storage.members.roster import natural

MOST_NAMED = 20  # For each reason. More would bury the rest of what a command says.
HIDDEN = "with a hidden name"


class Skipped:
    """Counts files or folders by the reason, such as "of unknown format", and keeps the first names."""

    def __init__(self) -> None:
        self._counts = Counter[tuple[str, str]]()
        self._names = defaultdict[tuple[str, str], list[str]](list)

    def add(self, reason: str, names: list[str], count: int | None = None, noun: str = "file") -> None:
        """`count` is their number, where `names` has only some."""
        self._counts[noun, reason] += len(names) if count is None else count
        kept = self._names[noun, reason]
        kept += names[: MOST_NAMED - len(kept)]

    def notes(self) -> list[str]:
        notes = []
        for (noun, reason), count in sorted((+self._counts).items()):
            names = sorted(self._names[noun, reason], key=natural)
            more = f" and {count - len(names):,} more" if count > len(names) else ""
            notes.append(f"Skipped {counted(count, noun)} {reason}: {', '.join(names)}{more}.")
        return notes
