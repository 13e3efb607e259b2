"""Chirps as a table, with a row for each."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array


def field_columns(found: Mapping[str, Array], at: tuple[Array, ...], axis_names: Sequence[str]) -> dict[str, Array]:
    """The fields of the chirps `at` those indices. One with a further axis gets a column for each entry."""
    columns = {}
    for field, values in found.items():
        if (rows := values[at]).ndim == 1:
            columns[field] = rows
            continue
        names = {"track": range(rows.shape[1]), "principal_rates": (1, 2)}.get(field, axis_names)
        columns |= {f"{field}_{name}": column for name, column in zip(names, rows.T, strict=True)}
    return columns


class Tabular:
    """For a dataclass of the chirps' fields."""

    row_name = "chirp"
    snr_db: Any
    rate: Any

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each chirp: where it is in the batch, and its fields."""
        import pandas as pd

        found = {each.name: getattr(self, each.name) for each in fields(self)}  # type: ignore[arg-type]
        found = {name: values for name, values in found.items() if values is not None}
        if hasattr(self.snr_db, "dask") or getattr(self.snr_db, "chunks", None):
            import dask

            (found,) = dask.compute(found)  # Together, so that they share one search.
        at = np.nonzero(np.isfinite(np.asarray(found["snr_db"])))
        dims = getattr(self.snr_db, "dims", [*(f"dim_{axis}" for axis in range(len(at) - 1)), self.row_name])
        labels = getattr(self.snr_db, "indexes", {})
        places = {
            f"input_{dim}" if dim in found else dim: labels[dim][index] if dim in labels else index
            for dim, index in zip(dims, at, strict=True)
        }
        arrays = {name: np.asarray(values) for name, values in found.items()}
        return pd.DataFrame(places | field_columns(arrays, at, ("y", "x")))

    def _repr_html_(self) -> str | None:
        if getattr(self.snr_db, "chunks", None):
            return f"<pre>{type(self).__name__} of the shape {self.snr_db.shape}, not yet computed</pre>"
        table = self.to_pandas()
        return table.drop(columns=[name for name in table if str(name).startswith("track_")])._repr_html_()
