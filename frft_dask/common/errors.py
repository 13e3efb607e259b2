"""Define the errors that users meet, and help to word them. Each message names the cause and the cure."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The request was refused, and nothing was changed. The command line exits with 2."""


class TooLargeError(InputError, MemoryError):
    """The request was refused because it would not fit in memory."""


class OtherWorkflowError(InputError):
    """The output holds the result of another workflow or input."""


class MissingLibraryError(InputError):
    """The request needs an extra that is not installed."""


class RunError(RuntimeError):
    """A run stopped before its end. Finished units are kept. The command line exits with 1."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the one of `choices` nearest to `word`, or lists them all if none is near."""
    known = list(choices)
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(known)}."


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or the plural, such as '1,200 files'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size_text(count: float) -> str:
    """Return a number of bytes as text in binary units, such as '1.5 GiB'."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} PiB"
