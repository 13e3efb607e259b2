"""A least-recently-used cache, bounded in bytes and safe under threads."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=Sized)

# Charged for each entry, so that many tiny ones are bounded too.
ENTRY_BYTES = 1024


class ByteCache(Generic[T]):
    """Builds each value once, however many threads ask at the same time.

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
        with self._lock:
            if (value := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return value
            gate = self._building.setdefault(key, threading.Lock())
        with gate:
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
        with self._lock:
            self._entries.clear()
            self.nbytes = 0

    def _drop_if_too_large(self) -> None:
        """An entry that alone exceeds the limit makes way before its successor is built, not after."""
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
