"""Give a result's rows file by file, with the times and the channels that they have in those files."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.outputs.stored_steps import has_input_sampling, steps_before
from frft_dask.results.frames import frames_of
from frft_dask.results.member import MemberResult
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import read
from frft_dask.storage.sources.discovery import dimension_names
from frft_dask.workflow.labels import INPUT_SIZES

_KINDS = ("chirps", "matches")


@dataclass(frozen=True)
class SearchedPart:
    """This locates the part of one file or array that the step `name` searched, after `select` and any `crop`."""

    result: MemberResult
    name: str

    def _recorded_sizes(self) -> dict[str, int] | None:
        return self.result.root[f"{self.name}/snr_db"].attrs.get(INPUT_SIZES)

    def _input_sizes(self) -> dict[str, int]:
        """Return the input's size along each dimension. Only an index that counts from the end needs it."""
        if sizes := self._recorded_sizes():
            return sizes
        source = self.result.source()
        dims = dimension_names(source) if source is not None and source.shape else ()
        if not dims or not all(dims):
            raise InputError(
                f"{self.result.location} does not record its input's size, from whose end `select` or `crop` counts. "
                "Run the workflow again with --overwrite."
            )
        return dict(zip(map(str, dims), source.shape, strict=True))

    def _first_sample(self) -> int:
        """Return the index in the input of the first sample that is left after all crops."""
        steps = steps_before(self.result.workflow, self.name)
        crops = [options["ranges"] for kind, options in steps if kind == "crop" and options["ranges"]]
        ranges = [next(iter(crop.values())) if isinstance(crop, dict) else crop[0] for crop in crops]
        if all((start or 0) >= 0 for start, _ in ranges):
            return sum(start or 0 for start, _ in ranges)
        kept = range(self._samples())
        for start, stop in ranges:
            kept = kept[start:stop]
        return kept.start

    def _samples(self) -> int:
        """Return the length of the input, whose one axis of time is neither in the batch nor selected."""
        others = {dim.removeprefix("input_") for dim in self._batch()}
        return next(size for dim, size in self._input_sizes().items() if dim.removeprefix("input_") not in others)

    def _batch(self) -> list[str]:
        """List the input's batch dimensions, with those that `select` dropped."""
        input_options = self.result.workflow["input"]
        dims = list(self.result.table(self.name).dims)
        if input_options["frames"]:
            del dims[self.result.axes[0]]
        return list(dict.fromkeys([*dims, *(input_options.get("select") or ())]))

    def _sample_rate(self) -> float:
        options = self.result.options_of(self.result.table(self.name))
        return options.get("sample_rate") or self.result.workflow["input"]["sample_rate"]

    def delay(self) -> float:
        """Return the seconds from the start of the file to the time 0 of the table."""
        return self._first_sample() / self._sample_rate()

    def durations(self) -> list[float]:
        """Return the input's duration in seconds; or each file's, where `ingest` padded those to one length."""
        lengths = self.result.root.get(f"{self.name}/length")
        samples = [self._samples()] if lengths is None else np.ravel(read(lengths, ())).tolist()
        return [count / self._sample_rate() for count in samples]

    def channel_dimension(self) -> str | None:
        """Return the channels' dimension: `channel`, or else the only batch dimension besides `file`, or None."""
        batch = [dim for dim in self._batch() if dim != "file"]
        if "channel" in batch:
            return "channel"
        return batch[0] if len(batch) == 1 else None

    def channels(self, rows: pd.DataFrame) -> Array:
        """Return each row's channel, counted from 1."""
        if (dim := self.channel_dimension()) is None:
            return np.ones(len(rows), int)
        pick = (self.result.workflow["input"].get("select") or {}).get(dim, 0)
        first = pick if isinstance(pick, int) else (pick[0] or 0)
        if first < 0:
            if not self._recorded_sizes() and dim in rows and rows[dim].dtype.kind == "i":
                return rows[dim].to_numpy() + 1  # `select` gives channels without labels their indices in the file.
            first = max(0, first + self._input_sizes().get(dim, 1))  # A file with one channel has no such dimension.
        if dim not in self.result.table(self.name).dims:
            return np.full(len(rows), first + 1)
        column = f"{dim}_index" if f"{dim}_index" in rows else dim
        return rows[column].to_numpy() + first + 1


def _only_file(result: MemberResult, name: str) -> str:
    """Return the name of the one file that was ingested, or of the one that `select` took from a stack."""
    if (selected := result.root.get(f"{name}/file")) is not None and not selected.ndim:
        return str(selected[...])
    return next(iter(result.description.get("ingested_from", {}).get("files", ())), "")


class Sound(NamedTuple):
    """A sound holds one file's rows. Its `name` is empty if the input was an array that came from no known file."""

    name: str
    rows: pd.DataFrame
    part: SearchedPart
    position: int  # This is the file's index in a stack.

    @property
    def times(self) -> Array:
        """Return the start and the end of each row, in seconds from the start of the file."""
        return np.maximum(self.rows[["start_time", "end_time"]].to_numpy(float), 0) + self.part.delay()

    @property
    def channels(self) -> Array:
        """Return each row's channel, counted from 1."""
        return self.part.channels(self.rows)

    @property
    def has_channels(self) -> bool:
        """Tell whether the table has a dimension of channels."""
        return self.part.channel_dimension() in self.part.result.table(self.part.name).dims

    @property
    def duration(self) -> float:
        """Return the duration of the whole file, in seconds."""
        durations = self.part.durations()
        return durations[self.position if len(durations) > 1 else 0]


def checked_table_name(result: StoredResult, name: str | None, purpose: str) -> str:
    """Return the name of the table to use, after checking that its rows are in the time of a sound.

    `purpose` names what the table is wanted for, in the error for one of images.
    """
    name = result.top_level.table_name(name, *_KINDS)
    if len(result.top_level.axes) == 2:
        raise InputError(
            f"{purpose} is for chirps in sound, and these are in images. Export a .csv or a .parquet file."
        )
    if not has_input_sampling(result.top_level.workflow, name):
        raise InputError(
            f"'{name}' was found after a transform, so its times and frequencies are not those of the sound. "
            "Export a .csv or a .parquet file, or search before the transform."
        )
    return name


def _names_within(member: MemberResult) -> list[str]:
    """Return the names of a member's files. It has several if it is a stack."""
    if member.name:
        return [member.name]
    return member.file_names or [_only_file(member, member.table_name(None))]


def sound_names(result: StoredResult) -> list[str]:
    """Return the names of the files that are done."""
    return [name for member in result.members() for name in _names_within(member)]


def read_sounds(
    result: StoredResult, table: str, distinct: bool, wanted: Collection[str] | None = None
) -> Iterator[Sound]:
    """Yield a `Sound` for each file that is done, or for those of them that are `wanted`."""
    for member in result.members():
        names = _names_within(member)
        if wanted is not None and not any(name in wanted for name in names):
            continue
        rows = pd.concat(frames_of(member, member.table(table), distinct))
        part = SearchedPart(member, table)
        if len(rows) and (rows.get("time_unit", pd.Series([""])) != "s").any():
            what = f"{names[0]} has" if names[0] else "This result has"
            raise InputError(
                f"{what} no sample rate, so its times are not in seconds. Set input.sample_rate, and run again."
            )
        is_a_stack = not member.name and member.file_names
        by_name = dict(iter(rows.groupby("file"))) if is_a_stack else {names[0]: rows}
        for position, name in enumerate(names):
            if wanted is None or name in wanted:
                yield Sound(name, by_name.get(name, rows[:0]), part, position)
