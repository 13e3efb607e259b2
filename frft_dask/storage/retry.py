"""Tries again after the storage errors that pass."""

import errno
import functools
import random
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_LASTING = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_LASTING_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG}
# In seconds, before each new try. A random fraction of it keeps many workers from trying at once.
_LONGEST_WAITS = (0.2, 0.4, 0.8, 1.6, 3.2, 6.4)
_GIVEN_UP = f"It was tried {len(_LONGEST_WAITS) + 1} times."


def _passing(error: OSError, denials_pass: bool) -> bool:
    lasting = isinstance(error, _LASTING) or error.errno in _LASTING_CODES
    lasting = lasting and not (denials_pass and isinstance(error, PermissionError))
    return not lasting and _GIVEN_UP not in getattr(error, "__notes__", ())


def retrying(call: Callable[P, T], denials_pass: bool = False) -> Callable[P, T]:
    """A plain loop, because tenacity leaves a `threading.local` as garbage on each call, which can hang Python 3.11."""

    @functools.wraps(call)
    def with_retries(*arguments: P.args, **options: P.kwargs) -> T:
        waits = iter(_LONGEST_WAITS)
        while True:
            try:
                return call(*arguments, **options)
            except OSError as error:
                if not _passing(error, denials_pass):
                    raise
                if (longest := next(waits, None)) is None:
                    error.add_note(_GIVEN_UP)  # So that a caller that retries does not begin again.
                    raise
            time.sleep(random.uniform(0, longest))

    return with_retries


def once_let_go(call: Callable[P, T]) -> Callable[P, T]:
    """For renaming and deleting. Windows denies those while a virus scanner or an indexer has the file open."""
    return retrying(call, denials_pass=True)
