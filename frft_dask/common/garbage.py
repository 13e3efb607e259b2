"""Make Python's garbage collector run less often during imports and compilation.

Those make millions of lasting objects, which the collector would visit again and again.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# New objects between two collections.
_SELDOM = 200_000
_USUAL = gc.get_threshold()


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Collect garbage seldom within this context, unless the program has set thresholds of its own."""
    has_usual_thresholds = gc.get_threshold() == _USUAL and _USUAL[0] > 0
    if has_usual_thresholds:
        gc.set_threshold(_SELDOM)
    try:
        yield
    finally:
        if has_usual_thresholds:
            collect_as_usual()


def collect_as_usual() -> None:
    """Restore the usual thresholds. Call this before long work, in which a few cycles may hold large arrays."""
    if gc.get_threshold()[0] == _SELDOM:
        gc.set_threshold(*_USUAL)
