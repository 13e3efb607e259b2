"""Turn the fields of chirps into a table with a row for each chirp."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array


def field_columns(
    arrays: Mapping[str, Array], indices: tuple[Array, ...], axis_names: Sequence[str]
) -> dict[str, Array]:
    """Return a column for each field, with the chirps at `indices`.

    A field with a further axis gets a column for each entry of that axis.
    """
    columns = {}
    for field, values in arrays.items():
        rows = values[indices]
        if rows.ndim == 1:
            columns[field] = rows
            continue
        names = {"track": range(rows.shape[1]), "principal_rates": (1, 2)}.get(field, axis_names)
        columns |= {f"{field}_{name}": column for name, column in zip(names, rows.T, strict=True)}
    return columns


class Tabular:
    """This mixin lets a dataclass of chirps' fields be shown as a table."""

    row_name = "chirp"
    snr_db: Any
    rate: Any

    def to_pandas(self) -> Any:
        """Return a `pandas.DataFrame` with a row for each chirp: where it is in the batch, and its fields."""
        import pandas as pd

        by_name = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        by_name = {name: values for name, values in by_name.items() if values is not None}
        if hasattr(self.snr_db, "dask") or getattr(self.snr_db, "chunks", None):
            import dask

            (by_name,) = dask.compute(by_name)  # They are computed together, to share one search.
        indices = np.nonzero(np.isfinite(np.asarray(by_name["snr_db"])))
        dims = getattr(self.snr_db, "dims", [*(f"dim_{axis}" for axis in range(len(indices) - 1)), self.row_name])
        labels = getattr(self.snr_db, "indexes", {})
        places = {}
        for dim, index in zip(dims, indices, strict=True):
            column = f"input_{dim}" if dim in by_name else dim
            places[column] = labels[dim][index] if dim in labels else index
        arrays = {name: np.asarray(values) for name, values in by_name.items()}
        return pd.DataFrame(places | field_columns(arrays, indices, ("y", "x")))

    def _repr_html_(self) -> str | None:
        if getattr(self.snr_db, "chunks", None):
            return f"<pre>{type(self).__name__} of the shape {self.snr_db.shape}, not yet computed</pre>"
        table = self.to_pandas()
        return table.drop(columns=[name for name in table if str(name).startswith("track_")])._repr_html_()
