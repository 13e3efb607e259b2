"""Keep values in a least-recently-used cache that is bounded in bytes and safe under threads."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar


class Sized(Protocol):
    """A value can be cached if it tells its size in bytes."""

    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=Sized)

# Each entry counts for this many bytes more, so that many tiny ones are bounded too.
ENTRY_BYTES = 1024


class ByteCache(Generic[T]):
    """This cache holds up to `limit` bytes, and builds each value once, however many threads ask at the same time.

    The newest entry stays even where it alone exceeds the limit: its user holds it anyway, and
    would otherwise build it again for each block.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.nbytes = 0
        self._entries: OrderedDict[Hashable, T] = OrderedDict()
        self._building: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the value for `key`, calling `build` to make it if it is not cached."""
        with self._lock:
            if (value := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return value
            build_lock = self._building.setdefault(key, threading.Lock())
        with build_lock:
            try:
                if (value := self._entries.get(key)) is None:
                    self._drop_if_too_large()
                    value = build()
                    self._insert(key, value)
                return value
            finally:
                with self._lock:
                    self._building.pop(key, None)

    def clear(self) -> None:
        """Drop every entry."""
        with self._lock:
            self._entries.clear()
            self.nbytes = 0

    def _drop_if_too_large(self) -> None:
        """Drop an entry that alone exceeds the limit, so that it is freed before its successor is built."""
        with self._lock:
            if self.nbytes > self.limit:
                self._entries.clear()
                self.nbytes = 0

    def _insert(self, key: Hashable, value: T) -> None:
        with self._lock:
            if key in self._entries:
                return
            self._entries[key] = value
            self.nbytes += value.nbytes + ENTRY_BYTES
            while self.nbytes > self.limit and len(self._entries) > 1:
                self.nbytes -= self._entries.popitem(last=False)[1].nbytes + ENTRY_BYTES
