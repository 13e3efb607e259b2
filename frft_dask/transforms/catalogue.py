"""List the methods, choose one with its options checked, and make its plans."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from frft_dask.common.caching import ByteCache
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import InputError, suggest
from frft_dask.transforms.bases import library
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.transforms.convention import reduce_order
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.backend import Route
from frft_dask.transforms.fft.formula import Formula
from frft_dask.transforms.methods import fresnel, polyphase, shear, weighted
from frft_dask.transforms.methods.eigen import EigenPlan, HalfPlan, MatrixPlan, phases
from frft_dask.transforms.methods.lean import MOST_LEAN_SIGNALS, SHORTEST_LEAN, LeanShear
from frft_dask.transforms.methods.whole import Permutation

FFT_METHODS: dict[str, Callable[[Formula, float], Formula]] = {
    "shear": shear.rotated,
    "polyphase": polyphase.rotated,
    "ozaktas": polyphase.rotated,  # The paper's plain form gives the same numbers, with more work.
    "fresnel": fresnel.rotated,
    "weighted": weighted.rotated,
}
BASIS_METHODS = tuple(library.FAMILIES)
METHODS = (*FFT_METHODS, *(name for name in BASIS_METHODS if name != "givens"))
MAX_APPROX_ORDER = 100_000
LONGEST_MATRIX = 1024


class TransformPlan(Protocol):
    """A plan is one transform for one length, order and precision. It never changes, so threads share it."""

    @property
    def nbytes(self) -> int:
        """Return the memory of the plan's own tables."""

    @property
    def rows(self) -> int:
        """Return how many signals to give `apply` at once."""

    def apply(self, src: Array, dst: Array) -> None:
        """Transform the last axis of `src` into `dst`, which may be the same array."""


PLANS: ByteCache[TransformPlan] = ByteCache(128 << 20)


@dataclass(frozen=True)
class Method:
    """A method defines a transform, but for its length and order. `kind` is fourier, multi, cosine or sine."""

    name: str
    approx_order: int | None = None
    kind: str = "fourier"

    @property
    def has_a_basis(self) -> bool:
        """Tell whether the method works on an eigenbasis, and not by FFTs."""
        return self.name not in FFT_METHODS

    @property
    def is_unitary(self) -> bool:
        """Tell whether the method is unitary at real orders.

        The others drop what leaves the disc of the time-frequency plane.
        """
        return self.name not in ("polyphase", "ozaktas", "fresnel")

    def basis_key(self, n: int) -> BasisKey | None:
        """Return the key of the eigenbasis that signals of length `n` need, or None if they need none."""
        if self.name in FFT_METHODS or (n == 1 and self.kind == "cosine"):
            return None
        extended_length = {"cosine": 2 * n - 2, "sine": 2 * n + 2}.get(self.kind, n)
        return BasisKey(self.name, extended_length, self.approx_order)

    def check_fits(self, n: int) -> None:
        """Raise `TooLargeError` if signals of length `n` need an eigenbasis that this machine cannot build."""
        if key := self.basis_key(n):
            key.check_fits()

    def _formula(self, x: Formula, order: float) -> Formula:
        return x.dft(int(order)) if order.is_integer() else FFT_METHODS[self.name](x, order)

    def fft_plan(self, n: int, orders: Sequence[float], route: Route) -> Any:
        """Return one plan that gives a result for each of `orders`.

        None of them may be a permutation, and for a method with an eigenbasis all must be whole.
        """
        reduced = tuple(map(reduce_order, orders))

        def build() -> Any:
            x = Formula.input(n, route.dtype, route.lengths)
            return route.plan([self._formula(x, order) for order in reduced])

        return PLANS.get((self.name, n, reduced, route), build)

    def chained_plan(self, n: int, orders: Sequence[float], route: Route) -> TransformPlan:
        """Return a plan that applies one order after another, in one pass.

        Only for a method with an eigenbasis is that exactly the transform at their sum.
        """
        reduced = tuple(map(reduce_order, orders))

        def build() -> Any:
            x = Formula.input(n, route.dtype, route.lengths)
            for order in filter(None, reduced):
                x = FFT_METHODS[self.name](x, order) if order % 2 == 0 else self._formula(x, order)
            return route.plan([x])

        if n == 1 or not any(reduced):
            return Permutation(n, mirrored=False)
        return PLANS.get(("chained", self.name, n, reduced, route), build)

    def plan(self, n: int, order: Any, count: int, dtype: DType) -> TransformPlan:
        """Return the plan that suits `count` signals of length `n`.

        `order` is an array, with an entry for each eigenvector, where `kind` is multi.
        """
        key = self.basis_key(n)
        if isinstance(order, complex) and (key is None or not order.imag):
            order = order.real
        if not isinstance(order, np.ndarray | complex):
            order = reduce_order(order)
            powers_of_dft = self.kind == "fourier" and self.name != "krawtchouk"
            if order == 0 or key is None or (powers_of_dft and order.is_integer()):
                if is_permutation(order, n):
                    return Permutation(n, mirrored=order != 0)
                # A workflow's memory has been planned, and its tables serve one signal after another.
                is_used_once = n >= SHORTEST_LEAN and count <= MOST_LEAN_SIGNALS and not backend.is_decided()
                if is_used_once and (self.name == "shear" or order.is_integer()):
                    return LeanShear(order)
                return self.fft_plan(n, [order], Route.for_batch(n, count, dtype))
        assert key is not None
        basis = library.get(key, dtype)
        if self.kind in ("cosine", "sine"):
            parity = 1 if self.kind == "sine" else 0
            return HalfPlan.build(basis, parity, order, dtype)
        # A matrix for one order costs about as much to make as to apply to n signals.
        if n <= min(count, LONGEST_MATRIX) and not isinstance(order, np.ndarray):
            return PLANS.get((key, order, dtype), lambda: MatrixPlan.build(basis, phases(basis, order, dtype)))
        return EigenPlan(basis, phases(basis, order, dtype))


def is_permutation(order: float, n: int) -> bool:
    """Tell whether a method without an eigenbasis only copies or mirrors the samples at this order and length."""
    return n == 1 or order % 2 == 0


_PLAIN_METHODS = {name: Method(name) for name in METHODS}  # torch.compile can follow a table, but not a cache.


def choose(name: Any, approx_order: Any = None, kind: str = "fourier") -> Method:
    """Return the method of that name, in any letter case, or raise an `InputError` that says what is wrong."""
    if approx_order is None and kind == "fourier" and isinstance(name, str) and name in _PLAIN_METHODS:
        return _PLAIN_METHODS[name]
    if approx_order is not None:
        try:
            approx_order = operator.index(approx_order)
        except TypeError:
            raise InputError(f"approx_order is {approx_order!r}. Give an even whole number.") from None
    return _choose(str(name), approx_order, kind)


def _choose(name: str, approx_order: int | None, kind: str) -> Method:
    name = name.strip().lower()
    allowed = {"fourier": METHODS, "multi": BASIS_METHODS}.get(kind, ("candan",))
    if name not in allowed:
        if name in (*METHODS, *BASIS_METHODS):
            descriptions = {"fourier": "a transform of one order", "multi": "one order per eigenvector"}
            advice = "Use mfrft, or the method weighted. " if kind == "fourier" else ""
            raise InputError(
                f"The method {name} does not give {descriptions.get(kind, f'the {kind} transform')}. "
                f"{advice}Choose from: {', '.join(allowed)}."
            )
        raise InputError(f"There is no method '{name}'. {suggest(name, allowed)}")
    if approx_order is not None:
        if name != "candan":
            raise InputError(f"The method {name} takes no approx_order. Leave it out, or use the method candan.")
        if approx_order % 2 or not 2 <= approx_order <= MAX_APPROX_ORDER:
            raise InputError(
                f"approx_order is {approx_order}. Give an even number from 2 to {MAX_APPROX_ORDER}, "
                "or leave it out for the limit of infinite order."
            )
    return Method(name, approx_order, kind)
