"""Keep what is known of the input's dimensions: their sizes, what `select` kept, their labels and their padding."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from frft_dask.common.dtypes import Array
from frft_dask.storage.sources.axis_labels import Labels


@dataclass(frozen=True, eq=False)
class InputAxes:
    """This describes the input's dimensions as they were before any step. Each mapping goes by their names."""

    sizes: dict[str, int] = field(default_factory=dict)  # The sizes before `select`, in the input's order.
    kept: dict[str, range] = field(default_factory=dict)  # The indices that `select` leaves.
    dropped: frozenset[str] = frozenset()  # The dimensions of which `select` takes one index.
    unnamed: frozenset[str] = frozenset()  # The dimensions that the input itself gives no name.
    file_sizes: dict[str, Array] = field(default_factory=dict)  # Each file's own size, in a stack of unequal ones.
    read_labels: Callable[[str], dict[str, Labels]] | None = None

    def labels(self, dim: str) -> dict[str, Labels]:
        """Read the labels of the whole input along `dim`."""
        assert self.read_labels, "Arrays are matched by the process that opened the input."
        return self.read_labels(dim)

    def __getstate__(self) -> dict[str, Any]:
        """Leave `read_labels` out of a pickle, since it holds the open store with any credentials."""
        return vars(self) | {"read_labels": None}
