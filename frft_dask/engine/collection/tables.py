"""Write each of a collection's tables as a Parquet dataset, from the rows that its units have left."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from frft_dask.engine.job.driver import Driver
from frft_dask.engine.work.tasks import Unit, Writer
from frft_dask.results.member_reader import checked_content
from frft_dask.results.names import as_shown
from frft_dask.results.row_files import JoinedTable, NamedSpan, parquet_of, row_loader
from frft_dask.storage.marks import TABLES
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.members.member_list import digest_of
from frft_dask.storage.results.ledger import Ledger

# A task holds one part, of some 40 MB. Files that sort last change only the last part, and only that is written again.
_ROWS_OF_A_PART, _MEMBERS_OF_A_PART = 1 << 17, 4096


class Part(NamedTuple):
    """A part is one file of a dataset. Its name sorts as its rows do, and changes when they do."""

    number: int
    name: str
    spans: list[NamedSpan]


@dataclass(frozen=True)
class WritePart:
    """This task joins the rows of one part, and writes them as a Parquet file."""

    joined: JoinedTable
    writer: Writer

    def __call__(self, part: Part) -> Unit:
        load = row_loader(partial(checked_content, self.writer.files))
        with self.writer.unit(part.number) as unit:
            rows = [self.joined.schema.empty_table(), *self.joined.parts(part.spans, load)]
            unit.draft({part.name: parquet_of(pa.concat_tables(rows).combine_chunks())})
        return unit


def _spans_by_part(spans: list[NamedSpan]) -> Iterator[list[NamedSpan]]:
    """Yield the spans of each part. A table without rows has one part, for its header."""
    batch: list[NamedSpan] = []
    rows = 0
    for name, span in spans:
        if not span.length:
            continue
        if rows >= _ROWS_OF_A_PART or len(batch) == _MEMBERS_OF_A_PART:
            yield batch
            batch, rows = [], 0
        batch.append((name, span))
        rows += span.length
    yield batch


def write_table(driver: Driver, inventory: Inventory, table: str, ledger: Ledger) -> None:
    """Bring a table's dataset up to date. `ledger` records its parts."""
    spans = [
        (as_shown(member.path), span)
        for member, record in inventory.done()
        for span in record.rows
        if span.table == table
    ]
    joined = JoinedTable(span.header for _, span in spans)
    files = driver.store.files
    folder = f"{TABLES}/{table}"
    header = joined.schema.to_string(show_schema_metadata=False)
    parts = [
        Part(number, f"part-{number:06}-{digest_of(header, batch)}.parquet", batch)
        for number, batch in enumerate(_spans_by_part(spans))
    ]
    recorded = {name for _, record in ledger.contents(ledger.done()) for name in record.get("files", ())}
    present = set(files.names(folder))
    kept = {part.name: part.number for part in parts if part.name in recorded & present}
    if recorded | present != kept.keys():
        ledger.forget_all(lambda number: number not in kept.values())
        files.remove_chosen(folder, lambda name: name not in kept)
    left = [part for part in parts if part.name not in kept]
    driver.phase("tabulating", WritePart(joined, Writer(files, ledger, driver.bases, f"{folder}/")), left, len(left))
