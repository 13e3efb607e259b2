"""Give one member's table as pandas frames, read from its arrays."""

from collections.abc import Iterator

import pandas as pd

from frft_dask.common.boxes import Box, split, whole_of
from frft_dask.results.distinct import DistinctRows
from frft_dask.results.member import MemberResult
from frft_dask.results.table_group import Columns, TableGroup


def _frame(columns: Columns) -> pd.DataFrame:
    return pd.DataFrame(
        {name: pd.array(values, "string") if values.dtype == object else values for name, values in columns.items()}
    )


def frames_of(
    result: MemberResult, table: TableGroup, distinct: bool, within: Box | None = None
) -> Iterator[pd.DataFrame]:
    """Yield at least one frame, for a box of the batch or all of it. The first columns are the indices in the batch."""
    if within is None:
        within = whole_of(table.grid.shape)
    chooser = DistinctRows(result, table)
    if not (distinct and chooser.changes_rows):
        yield from (_frame(table.columns(box)) for box in split(within, table.step))
        return
    for box in split(within, chooser.step):
        parts = [_frame(table.columns(part)) for part in split(box, table.step)]
        rows = chooser.keep([row for part in parts for row in part.to_dict("records")], box, within)
        yield pd.DataFrame(rows, columns=parts[0].columns).astype(parts[0].dtypes)
