"""Turn the errors of the services' libraries into the OSErrors that the rest of the code knows."""

import errno
import re
from http import HTTPStatus

from frft_dask.storage.files import CredentialsError, StoreError

_SIGNATURE = re.compile(r"(?<=[?&])(sig|[\w-]*(?:signature|token|credential))=[^&\s'\"]+", re.I)
# botocore and azure-identity say this when none of their sources has a credential.
_NO_CREDENTIALS = ("Unable to locate credentials", "DefaultAzureCredential failed to retrieve a token")
_BAD_SETUP = re.compile("Credential|Profile|Authentication|SSO|NoRegion")
# The codes with which S3 and Azure refuse the credentials themselves, whatever file is asked for.
_BAD_CREDENTIALS = re.compile(
    "ExpiredToken|InvalidToken|TokenRefresh|InvalidAccessKey|SignatureDoes|AuthenticationFailed"
)


def status_of(error: BaseException) -> int | None:
    """Return the HTTP status behind an error, or None. s3fs keeps botocore's error as the cause of its own."""
    for candidate in (error, error.__cause__):
        response = getattr(candidate, "response", None)
        if isinstance(response, dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status_code", "status", "code"):  # Azure, aiohttp and gcsfs each use one of these names.
            status = getattr(candidate, name, None)
            if isinstance(status, int):
                return status
    return None


def lacks_credentials(error: BaseException) -> bool:
    """Tell whether an error says that no credentials were found at all."""
    return any(words in str(error) for words in _NO_CREDENTIALS)


def as_os_error(error: Exception, anonymous: bool) -> OSError:
    """Return a library's error as a plain OSError of the fitting kind, which can be pickled and holds no signed URL."""
    status = status_of(error)
    text = _SIGNATURE.sub(r"\1=...", str(error).strip().rstrip("."))
    denied = status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN) or text.startswith("Forbidden")  # From gcsfs.
    is_bad_login = _BAD_CREDENTIALS.search(f"{error} {error.__cause__}") or _BAD_SETUP.search(type(error).__name__)
    if denied or is_bad_login or isinstance(error, PermissionError):
        kind = CredentialsError if is_bad_login or status == HTTPStatus.UNAUTHORIZED else PermissionError
        return kind(f"{text} (the request was anonymous)" if anonymous else text)
    if status == HTTPStatus.NOT_FOUND or isinstance(error, FileNotFoundError):
        return FileNotFoundError(text)
    if isinstance(error, IsADirectoryError | NotADirectoryError):
        return type(error)(text)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
        return OSError(error.errno, text)
    return StoreError(text if isinstance(error, OSError) and text else f"{type(error).__name__}: {text}")
