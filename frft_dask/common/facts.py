"""The base of what the functions return: fields that can also be read as keys, and words for people."""

import html
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any


class Facts(Mapping[str, Any]):
    """For a dataclass whose `__str__` says what the command line would."""

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(list(iter(self)))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def lines(*each: Any) -> str:
    """Without those that are empty or false."""
    return "\n".join(filter(None, each))


def failure_lines(count: int, reasons: Mapping[str, str]) -> list[str]:
    """For the members of a collection that were set aside. `reasons` may be of only the first."""
    if not count:
        return []
    more = [f"  ... and {count - len(reasons):,} more."] * (count > len(reasons))
    head = f"Set aside, to be tried again by the next run: {count:,} file{'s' * (count > 1)}."
    return [head, *(f"  {name}: {reason}" for name, reason in reasons.items()), *more]


def filled_note(count: int) -> str:
    return f"Signals or images that filled max_chirps, and so may hold more chirps: {count:,}."
