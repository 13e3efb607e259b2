"""Keep track of what is skipped in a folder, so that the user is told about all of it."""

from collections import Counter, defaultdict

from frft_dask.common.errors import counted
from frft_dask.storage.members.member_list import natural_key

MOST_NAMED = 20  # This many names are shown for each reason. More would bury the rest of what a command says.
HIDDEN = "with a hidden name"


class Skipped:
    """This tally counts skipped files or folders by reason, such as "of unknown format", and keeps the first names."""

    def __init__(self) -> None:
        self._counts = Counter[tuple[str, str]]()
        self._names = defaultdict[tuple[str, str], list[str]](list)

    def add(self, reason: str, names: list[str], count: int | None = None, noun: str = "file") -> None:
        """Record names that were skipped for a reason. `count` is the full number, where `names` has only some."""
        self._counts[noun, reason] += len(names) if count is None else count
        kept = self._names[noun, reason]
        kept += names[: MOST_NAMED - len(kept)]

    def notes(self) -> list[str]:
        """Return a sentence for the user on each reason."""
        notes = []
        for (noun, reason), count in sorted(self._counts.items()):
            if count <= 0:
                continue
            names = sorted(self._names[noun, reason], key=natural_key)
            more = f" and {count - len(names):,} more" if count > len(names) else ""
            notes.append(f"Skipped {counted(count, noun)} {reason}: {', '.join(names)}{more}.")
        return notes
