"""Imports and the compiler make millions of lasting objects, which Python's collector would visit again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# New objects between two collections.
_SELDOM = 200_000
_USUAL = gc.get_threshold()


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Unless the program has chosen a pace of its own."""
    if is_ours := gc.get_threshold() == _USUAL and _USUAL[0] > 0:
        gc.set_threshold(_SELDOM)
    try:
        yield
    finally:
        if is_ours:
            collect_as_usual()


def collect_as_usual() -> None:
    """Before long work, in which a few objects in a cycle may hold large arrays."""
    if gc.get_threshold()[0] == _SELDOM:
        gc.set_threshold(*_USUAL)
