"""Formulas as a flat list of things to do, in which what they share is done once."""

from collections.abc import Sequence
from typing import NamedTuple

from frft_dask.transforms.fft.formula import Fft, Formula, Term


class RecipeLine(NamedTuple):
    """Either an FFT to compute, or the number of a result to give."""

    makes: Fft | int
    terms: tuple[Term, ...]
    spent: frozenset[Fft | None]  # The sources that no later line needs.


def _enter_sources(terms: tuple[Term, ...], sequence: dict[Fft | int, tuple[Term, ...]]) -> None:
    """Those that are not there yet, after their own. The FFTs of one sum come together, so they can share the cache."""
    missing = [source for source, _ in terms if source and source not in sequence]
    for source in missing:
        _enter_sources(source.terms, sequence)
    for source in missing:
        sequence.setdefault(source, source.terms)


def recipe(results: Sequence[Formula]) -> list[RecipeLine]:
    sequence: dict[Fft | int, tuple[Term, ...]] = {}
    for number, result in enumerate(results):
        _enter_sources(terms := result.rounded(), sequence)
        sequence[number] = terms
    last_user = {source: makes for makes, terms in sequence.items() for source, _ in terms}
    return [
        RecipeLine(makes, terms, frozenset(source for source, _ in terms if last_user[source] == makes))
        for makes, terms in sequence.items()
    ]
