"""Hand out eigenbases. Each is built once in a process and serves every order."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from frft_dask.common import machine
from frft_dask.common.caching import ByteCache
from frft_dask.common.dtypes import DType
from frft_dask.common.errors import TooLargeError, size_text
from frft_dask.common.one_core import one_blas_thread
from frft_dask.transforms.bases import candan, givens, krawtchouk, pei
from frft_dask.transforms.bases.basis import Basis


class Family(NamedTuple):
    """A family says how one kind of eigenbasis is built, and how much memory that takes."""

    build: Callable[..., Basis]
    peak_memory: int  # While it is built, in multiples of the finished basis.


FAMILIES = {
    "candan": Family(candan.build, 3),
    "pei": Family(pei.build, 5),
    "krawtchouk": Family(krawtchouk.build, 3),
    "givens": Family(givens.build, 6),
}


class BasisKey(NamedTuple):
    """A key names one eigenbasis, and can size it or build it."""

    method: str
    n: int
    approx_order: int | None = None

    @property
    def nbytes(self) -> int:
        """Return the size of the basis, which is two halves of about n/2 by n/2 in double precision."""
        return 16 * (self.n // 2 + 1) ** 2

    @property
    def build_bytes(self) -> int:
        """Return the peak memory of building the basis."""
        return FAMILIES[self.method].peak_memory * self.nbytes

    def check_fits(self) -> None:
        """Raise `TooLargeError` if building the basis would take more memory than this machine has."""
        # Small ones skip the look at the machine, which costs more than using them.
        if self.build_bytes > 64 << 20 and self.build_bytes > machine.memory():
            raise TooLargeError(
                f"The {self.method} eigenbasis for length {self.n} takes {size_text(self.nbytes)}, and "
                f"{size_text(self.build_bytes)} to build, but this machine has {size_text(machine.memory())}. "
                "The methods shear (exact inverse) and polyphase need no basis. Or cut the signal into frames."
            )

    def build(self) -> Basis:
        """Compute the basis in double precision, without looking in the cache."""
        self.check_fits()
        options = (self.approx_order,) if self.method == "candan" else ()
        # LAPACK rounds differently on each number of threads, and a run takes a basis from wherever it finds one.
        with one_blas_thread():
            return FAMILIES[self.method].build(self.n, *options)


CACHE: ByteCache[Basis] = ByteCache(2 << 30)
_supplier: ContextVar[Callable[[BasisKey], Basis]] = ContextVar("supplier", default=BasisKey.build)


@contextmanager
def supplied_by(supplier: Callable[[BasisKey], Basis]) -> Iterator[None]:
    """Within this context, take a basis that the process lacks from `supplier` instead of building it."""
    token = _supplier.set(supplier)
    try:
        yield
    finally:
        _supplier.reset(token)


def get(key: BasisKey, dtype: DType | None = None) -> Basis:
    """Return the cached basis in double precision, or in single where `dtype` is complex64."""
    if dtype == np.complex64:
        return CACHE.get((key, "single"), lambda: get(key).astype(np.dtype(np.float32)))
    return CACHE.get(key, lambda: _supplier.get()(key))
