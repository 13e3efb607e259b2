"""Transforms of the form ``E diag(exp(-i k alpha)) E^T``, by real matrix products on the two halves."""

import math
from dataclasses import dataclass

import numpy as np

from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.grid import Array, DType, turns
from frft_dask.transforms.workspace import Scratch


def product(matrix: Array, columns: Array, out: Array | None = None) -> Array:
    """A real matrix times complex columns. ``matrix @ columns`` would copy the matrix to complex."""
    out = np.empty((len(matrix), columns.shape[1]), columns.dtype) if out is None else out
    np.matmul(matrix, columns.view(matrix.dtype), out=out.view(matrix.dtype))
    return out


def as_columns(src: Array, columns: Array) -> Array:
    """Copy the signals along the last axis of `src` into the columns of a matrix."""
    columns.reshape(-1, *src.shape[:-1])[...] = np.moveaxis(src, -1, 0)
    return columns


def from_columns(columns: Array, dst: Array) -> None:
    dst[...] = np.moveaxis(columns.reshape(-1, *dst.shape[:-1]), 0, -1)


def project(basis: Basis, src: Array, out: Array, spare: Array) -> Array:
    """Each signal's coefficients as a column of `out`: the even vectors', then the odd vectors'."""
    count = basis.fold.sizes[0]
    basis.fold.split(as_columns(src, out), spare[:count], spare[count:])
    product(basis.halves[0], spare[:count], out[:count])
    product(basis.halves[1], spare[count:], out[count:])
    return out


def synthesise(basis: Basis, coefficients: Array, dst: Array, spare: Array) -> None:
    """The inverse of `project`. It spoils `coefficients`."""
    count = basis.fold.sizes[0]
    product(basis.halves[0].T, coefficients[:count], spare[:count])
    product(basis.halves[1].T, coefficients[count:], spare[count:])
    basis.fold.join(spare[:count], spare[count:], coefficients)
    from_columns(coefficients, dst)


def phases(basis: Basis, orders: Array | float, dtype: DType) -> Array:
    """Each vector's eigenvalue, as a column, for one order or for one order per vector."""
    reduced = np.fmod(orders[basis.ranks()] if isinstance(orders, np.ndarray) else orders, 4)
    return turns(-np.concatenate(basis.indices) * reduced / 4).astype(dtype)[:, None]


def tile_rows(n: int) -> int:
    """Enough columns to amortise BLAS's packing of the matrix. Not a power of two, whose stride thrashes."""
    return max(120, (1 << 15) // n // 16 * 16 + 8)


def column_tiles(src: Array, dtype: DType, scratch: Scratch, count: int) -> list[Array]:
    """`count` scratch matrices with a column for each signal of `src`."""
    rows, n = math.prod(src.shape[:-1]), src.shape[-1]
    plain = Scratch(scratch.rows, False)
    return [plain(n, dtype, slot).tile((rows,)).reshape(n, rows) for slot in range(count)]


@dataclass(frozen=True)
class EigenPlan:
    basis: Basis
    eigenvalues: Array

    @property
    def nbytes(self) -> int:
        return self.eigenvalues.nbytes

    def rows(self, fftw: bool) -> int:
        return tile_rows(self.basis.fold.n)

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        coefficients, spare = column_tiles(src, self.eigenvalues.dtype, scratch, 2)
        project(self.basis, src, coefficients, spare)
        coefficients *= self.eigenvalues
        synthesise(self.basis, coefficients, dst, spare)


@dataclass(frozen=True)
class HalfPlan:
    """The fractional cosine or sine transform: one half of the basis of a signal's even or odd extension."""

    half: Array
    norms: Array
    eigenvalues: Array

    @classmethod
    def build(cls, basis: Basis, parity: int, order: float, dtype: DType) -> "HalfPlan":
        half = basis.halves[parity]
        norms = np.full(len(half), np.sqrt(2)) if parity else basis.fold.norms()
        eigenvalues = turns(-np.arange(len(half)) * order / 2)
        return cls(half, norms.astype(half.dtype)[:, None], eigenvalues.astype(dtype)[:, None])

    @property
    def nbytes(self) -> int:
        return self.eigenvalues.nbytes

    def rows(self, fftw: bool) -> int:
        return tile_rows(len(self.half))

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        columns, coefficients = column_tiles(src, self.eigenvalues.dtype, scratch, 2)
        as_columns(src, columns)
        columns *= self.norms
        product(self.half, columns, coefficients)
        coefficients *= self.eigenvalues
        product(self.half.T, coefficients, columns)
        columns *= self.norms
        from_columns(columns, dst)
