"""Hands out eigenbases: each is built once in a process and serves every order."""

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
    build: Callable[..., Basis]
    # The peak memory of a build, in multiples of the finished basis.
    effort: int


FAMILIES = {
    "candan": Family(candan.build, 3),
    "pei": Family(pei.build, 5),
    "krawtchouk": Family(krawtchouk.build, 3),
    "givens": Family(givens.build, 6),
}


class BasisKey(NamedTuple):
    method: str
    n: int
    approx_order: int | None = None

    @property
    def nbytes(self) -> int:
        """Two halves of about n/2 by n/2 in double precision."""
        return 16 * (self.n // 2 + 1) ** 2

    @property
    def build_bytes(self) -> int:
        return FAMILIES[self.method].effort * self.nbytes

    def check_fits(self) -> None:
        # Small ones skip the look at the machine, which costs more than using them.
        if self.build_bytes > 64 << 20 and self.build_bytes > machine.memory():
            raise TooLargeError(
                f"The {self.method} eigenbasis for length {self.n} takes {size_text(self.nbytes)}, and "
                f"{size_text(self.build_bytes)} to build, but this machine has {size_text(machine.memory())}. "
                "The methods shear (exact inverse) and polyphase need no basis. Or cut the signal into frames."
            )

    def build(self) -> Basis:
        self.check_fits()
        options = () if self.method != "candan" else (self.approx_order,)
        # LAPACK rounds differently on each number of threads, and a run takes a basis from wherever it finds one.
        with one_blas_thread():
            return FAMILIES[self.method].build(self.n, *options)


CACHE: ByteCache[Basis] = ByteCache(2 << 30)
_supplier: ContextVar[Callable[[BasisKey], Basis]] = ContextVar("supplier", default=BasisKey.build)


@contextmanager
def supplied_by(supplier: Callable[[BasisKey], Basis]) -> Iterator[None]:
    """Within this, a basis that the process lacks comes from `supplier` instead of being built."""
    token = _supplier.set(supplier)
    try:
        yield
    finally:
        _supplier.reset(token)


def get(key: BasisKey, dtype: DType | None = None) -> Basis:
    """The basis in double precision, or in single where `dtype` is complex64."""
    if dtype == np.complex64:
        return CACHE.get((key, "single"), lambda: get(key).astype(np.dtype(np.float32)))
    return CACHE.get(key, lambda: _supplier.get()(key))
