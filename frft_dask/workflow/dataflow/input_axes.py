"""What is known of the input's dimensions beyond their sizes: what `select` kept, their labels and their padding."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from frft_dask.common.dtypes import Array
from frft_dask.storage.sources.axis_labels import Labels


@dataclass(frozen=True, eq=False)
class InputAxes:
    """Each mapping goes by the name of a dimension."""

    sizes: dict[str, int] = field(default_factory=dict)  # Before `select`, in the input's sequence.
    kept: dict[str, range] = field(default_factory=dict)  # The indices that `select` leaves.
    dropped: frozenset[str] = frozenset()  # Those of which `select` takes one index.
    unnamed: frozenset[str] = frozenset()  # Those that the input itself gives no name.
    file_sizes: dict[str, Array] = field(default_factory=dict)  # Each file's own size, in a stack of unequal ones.
    read_labels: Callable[[str], dict[str, Labels]] | None = None

    def labels(self, dim: str) -> dict[str, Labels]:
        """Read the labels of the whole input along `dim`."""
        assert self.read_labels, "Arrays are matched by the process that opened the input."
        return self.read_labels(dim)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the way to the labels, which holds the open store with any credentials."""
        return vars(self) | {"read_labels": None}
