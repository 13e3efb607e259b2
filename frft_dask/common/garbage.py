"""Imports and the compiler make millions of lasting objects, which Python's collector would visit again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# New objects between two collections. Python's own number is 700.
_NEW_OBJECTS = 200_000


@contextmanager
def seldom_collecting() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], _NEW_OBJECTS), *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
