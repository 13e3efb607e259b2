"""What a run reports when it ends."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, eq=False)
class Summary(Mapping[str, Any]):
    """Its fields can also be read as keys."""

    output: str
    units_total: int
    units_computed: int
    units_skipped: int
    basis_builds: int
    basis_loads: int
    nan_signals: int
    """Signals, frames or images of the whole input that hold NaN or infinity."""
    missing_chunks: int | None
    """Chunks or shards that the input lacks; None where its store cannot be listed."""
    seconds: float
    notes: tuple[str, ...]

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))
