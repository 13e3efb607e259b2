"""Flatten formulas into a list of steps, in which what they share is computed once."""

from collections.abc import Sequence
from typing import NamedTuple

from frft_dask.transforms.fft.formula import Fft, Formula, Term


class RecipeLine(NamedTuple):
    """A line sums its terms, and then either takes an FFT of the sum or gives it as the result of that number."""

    output: Fft | int
    terms: tuple[Term, ...]
    last_used: frozenset[Fft | None]  # The sources that no later line needs.


def _add_sources(terms: tuple[Term, ...], sequence: dict[Fft | int, tuple[Term, ...]]) -> None:
    """Add to `sequence` the FFTs that `terms` need and that it lacks, after their own sources.

    The FFTs of one sum come together, so that they can share the cache.
    """
    missing = [source for source, _ in terms if source and source not in sequence]
    for source in missing:
        _add_sources(source.terms, sequence)
    for source in missing:
        sequence.setdefault(source, source.terms)


def recipe(results: Sequence[Formula]) -> list[RecipeLine]:
    """Return the lines that compute `results`, each after those that it needs."""
    sequence: dict[Fft | int, tuple[Term, ...]] = {}
    for number, result in enumerate(results):
        terms = result.rounded()
        _add_sources(terms, sequence)
        sequence[number] = terms
    last_user = {source: output for output, terms in sequence.items() for source, _ in terms}
    lines = []
    for output, terms in sequence.items():
        last_used = frozenset(source for source, _ in terms if last_user[source] == output)
        lines.append(RecipeLine(output, terms, last_used))
    return lines
