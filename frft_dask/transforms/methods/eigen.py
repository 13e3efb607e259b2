"""Compute transforms of the form ``E diag(exp(-i k alpha)) E^T``, by real matrix products on the two halves."""

import math
from dataclasses import dataclass

import numpy as np

from frft_dask.common.dtypes import Array, DType, frozen
from frft_dask.transforms.bases.basis import Basis, Fold
from frft_dask.transforms.convention import turns


def product(matrix: Array, columns: Array, out: Array | None = None) -> Array:
    """Multiply a real matrix by complex columns. ``matrix @ columns`` would copy the matrix to complex."""
    out = np.empty((len(matrix), columns.shape[1]), columns.dtype) if out is None else out
    np.matmul(matrix, columns.view(matrix.dtype), out=out.view(matrix.dtype))
    return out


def as_columns(src: Array, columns: Array) -> Array:
    """Copy the signals along the last axis of `src` into the columns of a matrix."""
    columns.reshape(-1, *src.shape[:-1])[...] = np.moveaxis(src, -1, 0)
    return columns


def from_columns(columns: Array, dst: Array) -> None:
    """Copy the columns of a matrix into the signals along the last axis of `dst`."""
    dst[...] = np.moveaxis(columns.reshape(-1, *dst.shape[:-1]), 0, -1)


def project(basis: Basis, src: Array, out: Array, spare: Array) -> Array:
    """Write each signal's coefficients as a column of `out`: the even vectors', then the odd vectors'."""
    count = basis.fold.sizes[0]
    basis.fold.split(as_columns(src, out), spare[:count], spare[count:])
    product(basis.halves[0], spare[:count], out[:count])
    product(basis.halves[1], spare[count:], out[count:])
    return out


def synthesise(basis: Basis, coefficients: Array, dst: Array, spare: Array) -> None:
    """Invert `project`, writing the signals to `dst`. This overwrites `coefficients`."""
    count = basis.fold.sizes[0]
    product(basis.halves[0].T, coefficients[:count], spare[:count])
    product(basis.halves[1].T, coefficients[count:], spare[count:])
    basis.fold.join(spare[:count], spare[count:], coefficients)
    from_columns(coefficients, dst)


def _eigenvalues(indices: Array, orders: Array | complex, dtype: DType) -> Array:
    """Return ``exp(-i index order pi/2)``, with a row for each index."""
    eigenvalues = turns(-indices * np.fmod(orders.real, 4) / 4)
    if np.iscomplexobj(orders):
        eigenvalues *= np.exp(indices * orders.imag * np.pi / 2)
    return eigenvalues.astype(dtype).reshape(len(indices), -1)


def phases(basis: Basis, orders: Array | complex, dtype: DType) -> Array:
    """Return each vector's eigenvalue, for one order or for one order per vector."""
    vector_orders = orders[basis.ranks()] if isinstance(orders, np.ndarray) else orders
    return _eigenvalues(np.concatenate(basis.indices), vector_orders, dtype)


def phases_for_each(basis: Basis, orders: Array, dtype: DType) -> Array:
    """Return each vector's eigenvalue, in a column for each of the signals' orders."""
    return _eigenvalues(np.concatenate(basis.indices)[:, None], orders, dtype)


def tile_rows(n: int) -> int:
    """Return how many signals to take at once: enough to amortise BLAS's packing of the matrix.

    It is not a power of two, whose stride thrashes the cache.
    """
    return max(120, (1 << 15) // n // 16 * 16 + 8)


def column_tiles(src: Array, dtype: DType, count: int) -> Array:
    """Return `count` scratch matrices with a column for each signal of `src`."""
    return np.empty((count, src.shape[-1], math.prod(src.shape[:-1])), dtype)


@dataclass(frozen=True)
class EigenPlan:
    """This plan projects signals on a basis, multiplies the coefficients by the eigenvalues, and sums them again."""

    basis: Basis
    eigenvalues: Array

    @property
    def nbytes(self) -> int:
        return self.eigenvalues.nbytes

    @property
    def rows(self) -> int:
        return tile_rows(self.basis.fold.n)

    def apply(self, src: Array, dst: Array) -> None:
        coefficients, spare = column_tiles(src, self.eigenvalues.dtype, 2)
        project(self.basis, src, coefficients, spare)
        coefficients *= self.eigenvalues
        synthesise(self.basis, coefficients, dst, spare)


@dataclass(frozen=True)
class MatrixPlan:
    """This plan holds one order as a complex matrix for each half.

    It takes as many operations as an `EigenPlan`, but no transposing.
    """

    fold: Fold
    matrices: tuple[Array, ...]

    @classmethod
    def build(cls, basis: Basis, eigenvalues: Array) -> "MatrixPlan":
        """Multiply out the basis and its eigenvalues into the two matrices."""
        parts = zip(basis.halves, np.split(eigenvalues, [basis.fold.sizes[0]]), strict=True)
        even, odd = (product(half.T, half * values) for half, values in parts)
        even[basis.fold.norms() == 1] /= 2  # `apply` counts a sample without a partner twice.
        return cls(basis.fold, (frozen(even, even.dtype), frozen(odd, odd.dtype)))

    @property
    def nbytes(self) -> int:
        return sum(matrix.nbytes for matrix in self.matrices)

    @property
    def rows(self) -> int:
        return max(256, (1 << 17) // self.fold.n)

    def apply(self, src: Array, dst: Array) -> None:
        # Each side, from the centre outward, gets a contiguous array, on which NumPy adds fastest.
        # A sample without a partner stands on both sides.
        fold = self.fold
        centre = fold.n // 2
        count = fold.sizes[0]
        right, left, spare = np.empty((3, *src.shape[:-1], count), dst.dtype)
        inner = fold.n - centre
        right[..., :inner], right[..., inner:] = src[..., centre:], src[..., :1]
        left[...] = src[..., centre + fold.lead - 1 :: -1]
        even, odd = np.add(right, left, out=spare), np.subtract(right, left, out=left)
        paired = slice(fold.lead, fold.lead + fold.pairs)
        np.matmul(even.reshape(-1, count), self.matrices[0], out=right.reshape(-1, count))
        np.matmul(odd.reshape(-1, count)[:, paired], self.matrices[1], out=spare.reshape(-1, count)[:, paired])
        even, odd = right, spare
        odd[..., : paired.start] = odd[..., paired.stop :] = 0
        dst[..., centre + fold.lead - 1 :: -1] = np.subtract(even, odd, out=left)
        dst[..., centre:] = np.add(even, odd, out=left)[..., :inner]


@dataclass(frozen=True)
class HalfPlan:
    """This plan gives the fractional cosine or sine transform.

    It uses one half of the basis of a signal's even or odd extension.
    """

    half: Array
    norms: Array
    eigenvalues: Array

    @classmethod
    def build(cls, basis: Basis, parity: int, order: complex, dtype: DType) -> "HalfPlan":
        """Return the plan of the cosine transform for `parity` 0, or of the sine transform for 1."""
        half = basis.halves[parity]
        norms = np.full(len(half), np.sqrt(2)) if parity else basis.fold.norms()
        return cls(half, norms.astype(half.dtype)[:, None], _eigenvalues(2 * np.arange(len(half)), order, dtype))

    @property
    def nbytes(self) -> int:
        return self.eigenvalues.nbytes

    @property
    def rows(self) -> int:
        return tile_rows(len(self.half))

    def apply(self, src: Array, dst: Array) -> None:
        columns, coefficients = column_tiles(src, self.eigenvalues.dtype, 2)
        as_columns(src, columns)
        columns *= self.norms
        product(self.half, columns, coefficients)
        coefficients *= self.eigenvalues
        product(self.half.T, coefficients, columns)
        columns *= self.norms
        from_columns(columns, dst)
