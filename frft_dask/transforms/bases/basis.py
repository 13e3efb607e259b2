"""Hold an eigenbasis, and fold signals into their even and odd halves."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array, DType, frozen


class Fold(NamedTuple):
    """A fold pairs each sample with its mirror image. Coordinates run outward from the centre.

    The even half holds the centre sample, if there is one, then the pairs' sums, then sample 0 if it
    has no partner. The odd half holds the pairs' differences, right minus left.
    """

    n: int
    between: bool = False  # An even length is mirrored between its two middle samples.

    @property
    def lead(self) -> int:
        """Return the number of centre samples, 1 or 0, that come before the pairs in the even half."""
        return 0 if self.between and self.n % 2 == 0 else 1

    @property
    def pairs(self) -> int:
        """Return the number of pairs of samples."""
        return (self.n - self.lead) // 2

    @property
    def sizes(self) -> tuple[int, int]:
        """Return the lengths of the even half and of the odd half."""
        return self.n - self.pairs, self.pairs

    def norms(self) -> Array:
        """Return the length of each even coordinate's pattern of ones: 1 for a lone sample, sqrt 2 for a pair."""
        norms = np.ones(self.sizes[0])
        norms[self.lead : self.lead + self.pairs] = np.sqrt(2)
        return norms

    def _sides(self, x: Array) -> tuple[Array, Array]:
        centre = self.n // 2
        return x[centre + self.lead :], x[centre - self.pairs : centre][::-1]

    def split(self, x: Array, even: Array, odd: Array) -> None:
        """Write the unscaled sums and differences along the first axis of `x` into `even` and `odd`."""
        right, left = self._sides(x)
        stop = self.lead + self.pairs
        # NumPy copies backward quickly, but adds backward slowly.
        odd[...] = left
        np.add(right, odd, out=even[self.lead : stop])
        np.subtract(right, odd, out=odd)
        even[: self.lead] = x[self.n // 2]
        even[stop:] = x[0]

    def join(self, even: Array, odd: Array, x: Array) -> None:
        """Write the transpose of `split` into `x`. This overwrites `odd`."""
        right, left = self._sides(x)
        stop = self.lead + self.pairs
        np.add(even[self.lead : stop], odd, out=right)
        left[...] = np.subtract(even[self.lead : stop], odd, out=odd)
        if self.lead:
            x[self.n // 2] = even[0]
        if stop < len(even):
            x[0] = even[-1]


@dataclass(frozen=True)
class Basis:
    """A basis holds its even and its odd eigenvectors apart.

    ``halves[p][j]`` holds, from the centre outward, the eigenvector of index ``indices[p][j]``.
    """

    fold: Fold
    halves: tuple[Array, Array]
    indices: tuple[Array, Array]

    @classmethod
    def from_blocks(cls, fold: Fold, even: Array, odd: Array, indices: tuple[Array, Array] | None = None) -> "Basis":
        """Make a basis of orthogonal matrices whose columns are eigenvectors in the halves' orthonormal coordinates."""
        halves = []
        for block, norms in ((even, fold.norms()), (odd, np.sqrt(2))):
            stopping.check()
            rows = np.divide(block.T, norms, order="C")
            _orient(rows)
            rows.flags.writeable = False
            halves.append(rows)
        even_indices, odd_indices = indices or (2 * np.arange(len(even)), 2 * np.arange(len(odd)) + 1)
        return cls(fold, (halves[0], halves[1]), (frozen(even_indices, np.int64), frozen(odd_indices, np.int64)))

    @property
    def nbytes(self) -> int:
        """Return the memory that the vectors take."""
        return sum(half.nbytes for half in self.halves)

    def astype(self, dtype: DType) -> "Basis":
        """Return the basis in another precision, with its negligible entries set to 0."""
        even, odd = (frozen(half, dtype) for half in self.halves)
        # Subnormal numbers slow a matrix product, and these entries are far below rounding.
        for half in (even, odd):
            half.flags.writeable = True
            half[np.abs(half) < 1e-20] = 0
            half.flags.writeable = False
        return Basis(self.fold, (even, odd), self.indices)

    def ranks(self) -> Array:
        """Return for the even vectors, and then the odd ones, the place of each in ascending order of index."""
        return np.argsort(np.argsort(np.concatenate(self.indices), kind="stable"))

    def dense(self) -> tuple[Array, Array]:
        """Return the vectors as the columns of a matrix, and their indices, in ascending order."""
        n = self.fold.n
        count, pairs = self.fold.sizes
        ranks = self.ranks()
        even, odd = np.zeros((count, n)), np.zeros((pairs, n))
        even[:, ranks[:count]] = self.halves[0].T
        odd[:, ranks[count:]] = self.halves[1].T
        vectors = np.empty((n, n))
        self.fold.join(even, odd, vectors)
        return vectors, np.sort(np.concatenate(self.indices))


def _orient(rows: Array) -> None:
    """Make the outermost lobe of each vector positive, as that of a Hermite-Gauss function is."""
    for start in range(0, len(rows), 256):
        block = rows[start : start + 256]
        magnitudes = np.abs(block[:, ::-1])
        # The fraction is irregular, so that no ratio of two entries meets it exactly.
        outermost = np.argmax(magnitudes > 0.0371 * magnitudes.max(axis=1, keepdims=True), axis=1)
        block *= np.sign(block[np.arange(len(block)), -1 - outermost])[:, None]
