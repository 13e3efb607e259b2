"""Try a call again after a transient error of the storage."""

import errno
import functools
import random
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_PERMANENT = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_PERMANENT_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG}
# The longest wait before each new try, in seconds. Taking a random fraction keeps many workers from trying at once.
_LONGEST_WAITS = (0.2, 0.4, 0.8, 1.6, 3.2, 6.4)
_GIVEN_UP = f"It was tried {len(_LONGEST_WAITS) + 1} times."


def _is_worth_retrying(error: OSError, retry_denials: bool) -> bool:
    if _GIVEN_UP in getattr(error, "__notes__", ()):
        return False
    if retry_denials and isinstance(error, PermissionError):
        return True
    return not (isinstance(error, _PERMANENT) or error.errno in _PERMANENT_CODES)


def retrying(call: Callable[P, T], retry_denials: bool = False) -> Callable[P, T]:
    """Wrap `call` so that it is tried again after a transient OSError, with growing waits.

    With `retry_denials`, a PermissionError counts as transient. This is a plain loop, because tenacity leaves a
    `threading.local` as garbage on each call, which can hang Python 3.11.
    """

    @functools.wraps(call)
    def with_retries(*arguments: P.args, **options: P.kwargs) -> T:
        waits = iter(_LONGEST_WAITS)
        while True:
            try:
                return call(*arguments, **options)
            except OSError as error:
                if not _is_worth_retrying(error, retry_denials):
                    raise
                if (longest := next(waits, None)) is None:
                    error.add_note(_GIVEN_UP)  # So that a caller that retries does not begin again.
                    raise
            time.sleep(random.uniform(0, longest))

    return with_retries


def retrying_if_locked(call: Callable[P, T]) -> Callable[P, T]:
    """Wrap a call that opens, renames or deletes a file, so that it is also tried again after a denial.

    Windows denies those while a virus scanner or an indexer has the file open.
    """
    return retrying(call, retry_denials=True)
