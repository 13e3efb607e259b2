"""Tries again after the storage errors that pass."""

import errno

from tenacity import retry, retry_if_exception, stop_after_attempt, wait_random_exponential

_LASTING = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_LASTING_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG}
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp")


def is_storage_error(error: BaseException) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith(_NETWORK_LIBRARIES)


def _passing(error: BaseException) -> bool:
    lasting = isinstance(error, _LASTING) or getattr(error, "errno", None) in _LASTING_CODES
    return is_storage_error(error) and not lasting and "Credentials" not in type(error).__name__


patiently = retry(
    retry=retry_if_exception(_passing),
    stop=stop_after_attempt(7),
    wait=wait_random_exponential(multiplier=0.2, max=8),
    reraise=True,
)
