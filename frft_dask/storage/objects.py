"""Files in an object store.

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
from frft_dask.storage.files import WHOLE, Choice, Content, Drafts, Files, Listed, parts
from frft_dask.storage.locations import join
from frft_dask.storage.retry import retrying
from frft_dask.storage.services.connecting import connect
from frft_dask.storage.services.failures import as_os_error, lacks_credentials
from frft_dask.storage.services.service import PAGE_KEYS, Page, Service

T = TypeVar("T")
_UPLOADS_AT_ONCE = 8
# A write is refused only because another has just landed, such as an earlier try of its own.
_CONTESTED_WRITES = 8
# A bucket that may not be listed denies every absent key, and a look-up of credentials can take seconds.
_LOOK_AGAIN_SECONDS = 10.0


class ObjectFiles(Files):
    quick_listing = 2 * PAGE_KEYS
    poll_seconds = 2.0

    def __init__(self, location: str, access: Access) -> None:
        super().__init__(location)
        self._access = access
        self._service: Service | None = None
        self._looked_again = -math.inf  # When credentials were last looked for anew.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_service": None, "_looked_again": -math.inf}

    def _connected(self) -> Service:
        self._service = self._service or connect(self.location, self._access)
        return self._service

    def _path(self, key: str) -> str:
        root = self._ask(lambda service: service.root)
        return join(root, key) if root else key

    def _with_any_credentials(self, request: Callable[[Service], T]) -> T:
        try:
            return request(self._connected())
        except Exception as error:
            if not lacks_credentials(error) or self._access.anonymous is not None:
                raise
        self._service = connect(self.location, self._access._replace(anonymous=True))
        return request(self._service)

    def _ask_once(self, request: Callable[[Service], T]) -> T:
        """Whatever a service's library raises comes out as an OSError, so that it never passes for damaged data."""
        try:
            return self._with_any_credentials(request)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise as_os_error(error, bool(self._service and self._service.anonymous)) from None

    @retrying
    def _ask(self, request: Callable[[Service], T]) -> T:
        try:
            return self._ask_once(request)
        except PermissionError:
            service, now = self._service, time.monotonic()
            went_without = service and service.anonymous and self._access.anonymous is None
            if not (service and went_without) or now - self._looked_again < _LOOK_AGAIN_SECONDS:
                raise
        # The look-up of credentials may have failed only that once. fsspec's cached instance never repeats it.
        type(service.fs).clear_instance_cache()
        self._service = None
        try:
            return self._ask_once(request)
        finally:
            self._looked_again = now

    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        with contextlib.suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return self._ask(lambda service: service.get(self._path(key), span))
        return None

    def look(self, key: str) -> Listed | None:
        with contextlib.suppress(FileNotFoundError):
            listed = self._ask(lambda service: service.look(self._path(key)))
            return None if listed is None or self._is_a_marker(listed) else listed
        return None

    def _put(self, key: str, content: bytes, replaced: Listed | None) -> bool:
        return self._ask(lambda service: service.put(self._path(key), content, replaced))

    def _write(self, key: str, content: Content, seen: Listed | None = None) -> None:
        whole = b"".join(parts(content))
        for _ in range(_CONTESTED_WRITES):
            self.guard.check_now() if seen else self.guard.check_if_due()
            if self._put(key, whole, seen):
                return
            seen = self.look(key)
        raise OSError(errno.EBUSY, f"Something else keeps writing {join(self.location, key)}")

    def write(self, key: str, content: Content) -> None:
        self._write(key, content, self.look(key))

    def draft(self, contents: Mapping[str, Content]) -> Drafts:
        """An object appears whole or not at all, so it needs no draft. Most of these are new, so none is looked for."""
        self._ask(lambda service: None)  # Connects here, because fsspec would do so anew in each thread.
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
        def everything() -> Iterator[Listed]:
            return itertools.chain(filter(None, [self.look(key)]), self._below(key))

        self._remove(everything)
        self._ask(lambda service: service.prune(self._path(key)))

    def remove_chosen(self, folder: str, chosen: Choice) -> None:
        start = len(self._prefix(folder))
        self._remove(lambda: (each for each in self._below(folder) if chosen(each.key[start:])))

    @retrying
    def _remove(self, listing: Callable[[], Iterator[Listed]]) -> None:
        """A service may answer that all is well, and delete nothing. Only a second listing tells."""
        found, any_found = listing(), False
        while some := list(itertools.islice(found, PAGE_KEYS)):
            self.guard.check_now()
            self._ask(lambda service: service.delete(some))
            any_found = True
        if any_found and (left := next(listing(), None)):
            raise OSError(errno.EBUSY, f"{left.key} is still there after it was deleted. Check the right to delete")

    def _prefix(self, key: str) -> str:
        return f"{path}/" if (path := self._path(key)) else ""

    def _page(self, key: str, token: Any, deep: bool) -> Page:
        return self._ask(lambda service: service.page(self._prefix(key), token, deep))

    def _pages(self, key: str, deep: bool) -> Iterator[Page]:
        try:
            yield (page := self._page(key, None, deep))
        except FileNotFoundError:
            return
        while page.token:
            yield (page := self._page(key, page.token, deep))

    def _below(self, key: str) -> Iterator[Listed]:
        return (each for page in self._pages(key, deep=True) for each in page.files)

    def names(self, key: str = "") -> list[str]:
        start, found = len(self._prefix(key)), []
        for page in self._pages(key, deep=False):
            found += [path[start:].strip("/") for path in (*page.folders, *(each.key for each in page.files))]
        return list(dict.fromkeys(filter(None, found)))

    def walk(self, key: str = "", entered: Choice | None = None) -> Iterator[Listed]:
        start = len(self._prefix(key))
        return (Listed(each.key[start:], *each[1:]) for each in self._below(key) if not self._is_a_marker(each))

    def _is_a_marker(self, listed: Listed) -> bool:
        """Tell whether it only stands for a folder. Azure Data Lake lists those as empty files, without a slash."""
        if listed.size or listed.key.endswith("/"):
            return False
        return bool(self._ask(lambda service: service.page(f"{listed.key}/", None, False))[:2] != ([], []))

    def hides_absence(self) -> bool:
        try:
            next(self._pages("", deep=False), None)
        except PermissionError:
            return True
        return False
