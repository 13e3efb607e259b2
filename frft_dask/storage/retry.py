"""Tries again after the storage errors that pass."""

import asyncio
import errno
import functools
import random
import time
from collections.abc import Awaitable, Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_LASTING = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_LASTING_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG}
# In seconds, before each new try. A random share of it keeps many workers from trying at once.
_LONGEST_WAITS = (0.2, 0.4, 0.8, 1.6, 3.2, 6.4)
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp")


def is_storage_error(error: BaseException) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith(_NETWORK_LIBRARIES)


def _passing(error: BaseException) -> bool:
    lasting = isinstance(error, _LASTING) or getattr(error, "errno", None) in _LASTING_CODES
    return is_storage_error(error) and not lasting and "Credentials" not in type(error).__name__


def patiently(call: Callable[P, T]) -> Callable[P, T]:
    """A plain loop, because tenacity leaves a `threading.local` as garbage on each call, which can hang Python 3.11."""

    @functools.wraps(call)
    def with_retries(*arguments: P.args, **options: P.kwargs) -> T:
        for longest_wait in _LONGEST_WAITS:
            try:
                return call(*arguments, **options)
            except Exception as error:
                if not _passing(error):
                    raise
            time.sleep(random.uniform(0, longest_wait))
        return call(*arguments, **options)

    return with_retries


async def awaited_patiently(call: Callable[[], Awaitable[T]]) -> T:
    for longest_wait in _LONGEST_WAITS:
        try:
            return await call()
        except Exception as error:
            if not _passing(error):
                raise
        await asyncio.sleep(random.uniform(0, longest_wait))
    return await call()
