"""Read and write whole files in an object store.

A request may arrive long after it was sent, and even twice. So every write is conditional. It creates a key that is
absent, or it replaces the version that was seen before the guard was asked. Either way, the store refuses it once a
successor has written that key; and if it lands earlier, the successor replaces it.
"""

import contextlib
import errno
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from frft_dask.common.errors import InputError
from frft_dask.storage.access import Access
from frft_dask.storage.files import WHOLE, Content, Drafts, FileInfo, Files, KeyFilter, parts
from frft_dask.storage.locations import join
from frft_dask.storage.retry import retrying
from frft_dask.storage.services.connecting import connect
from frft_dask.storage.services.failures import as_os_error, lacks_credentials
from frft_dask.storage.services.service import PAGE_KEYS, Page, Service

T = TypeVar("T")
_UPLOADS_AT_ONCE = 8
# A write is refused only because another has just landed, such as an earlier try of its own.
_CONTESTED_WRITES = 8
# After a denial, credentials are looked up again at most this often. A bucket that may not be listed denies every
# absent key, and a look-up can take seconds.
_CREDENTIAL_LOOKUP_SECONDS = 10.0


class ObjectFiles(Files):
    """These files lie behind a URL. The connection is made at the first request, and again after unpickling."""

    quick_listing = 2 * PAGE_KEYS
    poll_seconds = 2.0

    def __init__(self, location: str, access: Access) -> None:
        super().__init__(location)
        self._access = access
        self._service: Service | None = None
        self._last_credential_lookup = -math.inf

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_service": None, "_last_credential_lookup": -math.inf}

    def _connected(self) -> Service:
        self._service = self._service or connect(self.location, self._access)
        return self._service

    def _path(self, key: str) -> str:
        root = self._request(lambda service: service.root)
        return join(root, key) if root else key

    def _with_any_credentials(self, request: Callable[[Service], T]) -> T:
        """Make a request, and repeat it anonymously if no credentials are found and the settings leave that open."""
        try:
            return request(self._connected())
        except Exception as error:
            if not lacks_credentials(error) or self._access.anonymous is not None:
                raise
        self._service = connect(self.location, self._access._replace(anonymous=True))
        return request(self._service)

    def _request_once(self, request: Callable[[Service], T]) -> T:
        """Make a request, and raise any error of the service's library as an OSError.

        So a failed request is never taken for damaged data.
        """
        try:
            return self._with_any_credentials(request)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise as_os_error(error, bool(self._service and self._service.anonymous)) from None

    @retrying
    def _request(self, request: Callable[[Service], T]) -> T:
        """Make a request with retries. If it was denied for want of credentials, look for those again."""
        try:
            return self._request_once(request)
        except PermissionError:
            service = self._service
            now = time.monotonic()
            fell_back_to_anonymous = service and service.anonymous and self._access.anonymous is None
            is_too_soon = now - self._last_credential_lookup < _CREDENTIAL_LOOKUP_SECONDS
            if not (service and fell_back_to_anonymous) or is_too_soon:
                raise
        # The look-up of credentials may have failed only that once. fsspec's cached instance never repeats it.
        type(service.fs).clear_instance_cache()
        self._service = None
        try:
            return self._request_once(request)
        finally:
            self._last_credential_lookup = now

    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        with contextlib.suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return self._request(lambda service: service.get(self._path(key), span))
        return None

    def look(self, key: str) -> FileInfo | None:
        with contextlib.suppress(FileNotFoundError):
            listed = self._request(lambda service: service.look(self._path(key)))
            return None if listed is None or self._is_folder_marker(listed) else listed
        return None

    def _put(self, key: str, content: bytes, replaced: FileInfo | None) -> bool:
        return self._request(lambda service: service.put(self._path(key), content, replaced))

    def _write(self, key: str, content: Content, seen: FileInfo | None = None) -> None:
        """Create a key, or replace the version `seen`. If the store refuses, look at what it holds and try again."""
        whole = b"".join(parts(content))
        for _ in range(_CONTESTED_WRITES):
            if seen:
                self.guard.check_now()
            else:
                self.guard.check_if_due()
            if self._put(key, whole, seen):
                return
            seen = self.look(key)
        raise OSError(errno.EBUSY, f"Something else keeps writing {join(self.location, key)}")

    def write(self, key: str, content: Content) -> None:
        self._write(key, content, self.look(key))

    def draft(self, contents: Mapping[str, Content]) -> Drafts:
        """Upload the files at once, and return no drafts: an object appears whole or not at all.

        Most of these files are new, so none is looked up first.
        """
        self._request(lambda service: None)  # Connects here, because fsspec would do so again in each thread.
        with ThreadPoolExecutor(_UPLOADS_AT_ONCE) as pool:
            list(pool.map(self._write, contents, contents.values()))
        return {}

    def draft_folder(self, key: str, contents: Mapping[str, Content]) -> Drafts:
        self.remove(key)
        *others, last = ((f"{key}/{name}", content) for name, content in contents.items())
        self.draft(dict(others))
        return self.draft(dict([last]))

    def publish(self, drafts: Drafts) -> None:
        pass

    def discard(self, drafts: Drafts) -> None:
        pass

    def create(self, key: str, content: bytes) -> bool:
        self._put(key, content, None)
        # An earlier try may have landed although its answer was lost.
        return self.read(key) == content

    def enforces_creation(self, key: str, content: bytes) -> bool:
        if not self._connected().conditional or self._put(key, content, None):
            return False
        self._put(key, content, self.look(key))  # A service may take one kind of condition, and not the other.
        return self._connected().fences

    def remove(self, key: str) -> None:
        def everything() -> Iterator[FileInfo]:
            file = self.look(key)
            return itertools.chain([file] if file else [], self._files_below(key))

        self._remove(everything)
        self._request(lambda service: service.prune(self._path(key)))

    def remove_chosen(self, folder: str, chosen: KeyFilter) -> None:
        start = len(self._prefix(folder))
        self._remove(lambda: (listed for listed in self._files_below(folder) if chosen(listed.key[start:])))

    @retrying
    def _remove(self, listing: Callable[[], Iterator[FileInfo]]) -> None:
        """Delete the files that `listing` gives, and list again to check.

        A service may answer that all is well, and delete nothing.
        """
        files = listing()
        has_deleted = False
        while batch := list(itertools.islice(files, PAGE_KEYS)):
            self.guard.check_now()
            self._request(lambda service: service.delete(batch))
            has_deleted = True
        if has_deleted and (survivor := next(listing(), None)):
            raise OSError(errno.EBUSY, f"{survivor.key} is still there after it was deleted. Check the right to delete")

    def _prefix(self, key: str) -> str:
        return f"{path}/" if (path := self._path(key)) else ""

    def _page(self, key: str, token: Any, deep: bool) -> Page:
        return self._request(lambda service: service.page(self._prefix(key), token, deep))

    def _pages(self, key: str, deep: bool) -> Iterator[Page]:
        try:
            page = self._page(key, None, deep)
            yield page
        except FileNotFoundError:
            return
        while page.token:
            page = self._page(key, page.token, deep)
            yield page

    def _files_below(self, key: str) -> Iterator[FileInfo]:
        return (listed for page in self._pages(key, deep=True) for listed in page.files)

    def names(self, key: str = "") -> list[str]:
        start = len(self._prefix(key))
        names = []
        for page in self._pages(key, deep=False):
            paths = (*page.folders, *(listed.key for listed in page.files))
            names += [path[start:].strip("/") for path in paths]
        return list(dict.fromkeys(filter(None, names)))

    def walk(self, key: str = "", entered: KeyFilter | None = None) -> Iterator[FileInfo]:
        start = len(self._prefix(key))
        files = (listed for listed in self._files_below(key) if not self._is_folder_marker(listed))
        return (FileInfo(listed.key[start:], *listed[1:]) for listed in files)

    def _is_folder_marker(self, listed: FileInfo) -> bool:
        """Tell whether an entry only stands for a folder. Azure Data Lake lists those as empty files with no slash."""
        if listed.size or listed.key.endswith("/"):
            return False
        page = self._request(lambda service: service.page(f"{listed.key}/", None, False))
        return bool(page.files or page.folders)

    def hides_absence(self) -> bool:
        try:
            next(self._pages("", deep=False), None)
        except PermissionError:
            return True
        return False
