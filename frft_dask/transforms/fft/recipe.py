"""Formulas as a flat list of things to do, in which what they share is done once."""

from collections.abc import Sequence
from typing import NamedTuple

from frft_dask.transforms.fft.formula import Fft, Formula, Term


class RecipeLine(NamedTuple):
    """Either an FFT to compute, or the number of a result to give."""

    makes: Fft | int
    terms: tuple[Term, ...]
    spent: frozenset[Fft | None]  # The sources that no later line needs.


def _enter(makes: Fft | int, terms: tuple[Term, ...], sequence: dict[Fft | int, tuple[Term, ...]]) -> None:
    """After whatever it needs that is not there yet."""
    for source, _ in terms:
        if source and source not in sequence:
            _enter(source, source.terms, sequence)
    sequence[makes] = terms


def recipe(results: Sequence[Formula]) -> list[RecipeLine]:
    sequence: dict[Fft | int, tuple[Term, ...]] = {}
    for number, result in enumerate(results):
        _enter(number, result.rounded(), sequence)
    last_user = {source: makes for makes, terms in sequence.items() for source, _ in terms}
    return [
        RecipeLine(makes, terms, frozenset(source for source, _ in terms if last_user[source] == makes))
        for makes, terms in sequence.items()
    ]
