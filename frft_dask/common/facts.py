"""Provide the base class of the summaries that the service's functions return, and lines of text that they share."""

import html
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any


class Facts(Mapping[str, Any]):
    """A dataclass with this base can also be read as a mapping, and shows its `__str__` in a notebook.

    That `__str__` should say what the command line would print.
    """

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


def join_lines(*texts: Any) -> str:
    """Join texts into one, a line for each, and skip those that are empty or false."""
    return "\n".join(filter(None, texts))


def failure_lines(count: int, reasons: Mapping[str, str]) -> list[str]:
    """Return lines that report the `count` failed members of a collection. `reasons` may cover only the first few."""
    if not count:
        return []
    report = [f"Failed, and to be tried again by the next run: {count:,} file{'s' if count > 1 else ''}."]
    report += [f"  {name}: {reason}" for name, reason in reasons.items()]
    if count > len(reasons):
        report.append(f"  ... and {count - len(reasons):,} more.")
    return report


def filled_note(count: int) -> str:
    """Return the note that `count` items reached `max_chirps`."""
    return f"Signals or images that reached max_chirps, and so may hold more chirps: {count:,}."
