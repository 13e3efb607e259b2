"""Open one member of a collection, and bind the workflow to it."""

import errno
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.clocks import with_start_from_name
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.fetching import open_member_file
from frft_dask.formats.recording import BadFileError, ReaderOptions, Recording, label_array, transposed
from frft_dask.formats.stacking_rule import Labels, reorder_channels
from frft_dask.storage.access import Access, using_access_rules
from frft_dask.storage.files import Files, StoreError
from frft_dask.storage.locations import is_local, join
from frft_dask.storage.members.member_list import Member
from frft_dask.storage.places import files_at
from frft_dask.storage.plain_nodes import PlainArray
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.sources.source import Reader, Source, UnreadableError
from frft_dask.storage.zarr_reading import Node
from frft_dask.workflow.binding import BoundInput, bind_source, open_input_store
from frft_dask.workflow.dataflow.flow import OPTIONAL_DIMS, Flow
from frft_dask.workflow.program import Program, compile_program
from frft_dask.workflow.schema import FILE_OPTIONS, Input
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.tables import explicit_spacing

# These names mean each member's own axes, whatever it calls them. The key tells whether it holds images.
OWN_AXES: dict[bool, list[Any]] = {False: ["time"], True: ["y", "x"]}
# These errors may be one member's fault. `Opener.reason` tells whether one is.
MEMBER_ERRORS = (InputError, UnreadableError)
CHANGED_MESSAGE = "It changed while it was read. Run again once it has stopped changing."
# These codes mean that a disk or the machine fails, whichever file is read.
_SYSTEM_ERRNOS = {errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.ESTALE, errno.ENOTCONN}
_MOST_CACHED_LAYOUTS = 256
_PIXELS_OF_A_BAND = 1 << 18  # The planner takes an image's rows to come in bands of this size, as a TIFF's strips do.


class SourceOfFiles(Source):
    """This source keeps its files open only within `reading`. Its plain reader opens them for each read."""

    def _read_once(self, region: Box) -> Array:
        with self.reading() as read:
            return read(region)

    def reader(self) -> Reader:
        return self._read_once


@dataclass(frozen=True)
class FileSource(SourceOfFiles):
    """This source gives a file's samples as `ingest` would store them.

    Once the file has been closed, it is opened again for each unit.
    """

    opener: Any = None
    member: Any = None
    decoding_bytes: int = 0
    read: Any = field(default=None, compare=False)

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        return self.decoding_bytes + 2 * self.stored_dtype.itemsize * math.prod(block)

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        if self.read:
            yield self.read
            return
        with self.opener.opened(self.member) as opened:
            source = opened.bound.source.whole
            if source.shape != self.shape:
                raise InputError(CHANGED_MESSAGE)
            yield source.read


def without_open_file(bound: BoundInput) -> BoundInput:
    """Return a member's input without its open file, so that it can be pickled, and read after that is closed."""
    whole = bound.source.whole
    if not isinstance(whole, FileSource):
        return bound
    return replace(bound, source=bound.source.with_whole(replace(whole, read=None)))


@dataclass
class FileSurroundings(Surroundings):
    """This gives a file its coordinates, which are the `labels` of its channels and other batch dimensions."""

    labels: dict[str, list[Any]] = field(default_factory=dict)

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        return {
            dim: ((dim,), PlainArray.from_values(dim, label_array(names), (dim,))) for dim, names in self.labels.items()
        }


class OpenMember(NamedTuple):
    """An open member is a file or a store with the workflow's input bound to it."""

    bound: BoundInput
    layout: str | None = None  # A key that is equal for files that differ in their values alone.
    recording: Recording | None = None  # None for a store.

    @property
    def is_seekable(self) -> bool:
        """Tell whether any part of the member can be read without the rest."""
        return self.recording is None or self.recording.seekable

    @property
    def notes(self) -> list[str]:
        """Return what the file's reader has noted for the user."""
        return self.recording.notes if self.recording else []

    def check(self) -> None:
        """Make the format's costly test of the whole file, if it has one."""
        if self.recording:
            self.recording.check()


def reader_options(options: Input, memory: float = math.inf) -> ReaderOptions:
    """Return the options for the readers of files, from those of the workflow's input."""
    is_for_images = isinstance(options.spacing, tuple) or len(options.axes) == 2
    steps = explicit_spacing(None, options.spacing, 2) if is_for_images else None
    spacing = (steps[0], steps[1]) if steps else None
    file_options = {key: getattr(options, key) for key in FILE_OPTIONS}
    return ReaderOptions(options.sample_rate, spacing, memory=memory, **file_options)


def axes_in_the_file(recording: Recording, axes: list[Any]) -> tuple[int, ...] | None:
    """Return the workflow's axes as indices of the file's own, or None if they count the axes as they are stored.

    They are the file's own where it leaves open which is time, or y and x. In a container, so are indices from 0 up,
    so that one index means the same in files that name their time and in files that do not.
    """
    rank = len(recording.shape)
    if recording.is_container and rank > 1 and all(isinstance(axis, int) and axis >= 0 for axis in axes):
        return tuple(axes)
    indices = {name: axis for axis, name in recording.names.items()}
    file_axes = [-2, -1] if axes == OWN_AXES[True] else [indices.get(axis, axis) for axis in axes]
    is_left_open = recording.guessed_core and rank >= len(axes) and (file_axes != [-1] or recording.question)
    return tuple(file_axes) if is_left_open and all(isinstance(axis, int) for axis in file_axes) else None


def _takes_the_first(pick: Any) -> bool:
    """Tell whether an index or a range of `select` keeps the only entry of a dimension of size 1."""
    return pick in (0, -1) if isinstance(pick, int) else bool(range(1)[slice(*pick)])


@dataclass(frozen=True)
class Opener:
    """An opener opens the members below `root`, and binds the workflow to each. It is pickled for the workers."""

    root: str
    access: Access
    input_options: (
        Any  # The workflow's `Input`, with its axes filled in. Without one, each file is taken as `options` say.
    )
    options: ReaderOptions
    steps: tuple[Step, ...] = ()
    labels: Labels = field(default_factory=dict)  # If the files are stacked, their channels are put in this order.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("files", "_bound_alike")}

    @cached_property
    def files(self) -> Files:
        """Return the access to the files below `root`."""
        return files_at(self.root, self.access)

    @cached_property
    def _bound_alike(self) -> dict[Any, BoundInput]:
        """Return the cache of bound inputs, by the layout of their files."""
        return {}

    def within(self, memory: int) -> "Opener":
        """Return an opener that refuses the files whose decoding takes more than `memory`."""
        return replace(self, options=replace(self.options, memory=memory))

    def reason(self, member: Member, error: BaseException) -> str:
        """Return why the member failed. Where the cause lies in the store or the machine, raise that instead."""
        cause: BaseException | None = error
        while cause:
            if isinstance(cause, StoreError) or getattr(cause, "errno", None) in _SYSTEM_ERRNOS:
                raise cause from None
            cause = cause.__cause__ or cause.__context__
        if is_local(self.root) and not self.files.names():
            raise StoreError(f"{self.root} no longer exists, or cannot be reached from this worker")
        url = join(self.root, member.path)
        text = str(error)
        if text.startswith(f"{url} "):
            return "It " + text.removeprefix(f"{url} ")
        return text.removeprefix(f"{url}: ")

    def check_unchanged(self, member: Member) -> None:
        """Refuse a local file that has changed since it was listed. Any other change shows in the next listing."""
        is_plain = is_local(self.root) and not member.is_store and member.stamp.isdecimal()
        if not is_plain:
            return
        now = self.files.look(member.path)
        if now is None or (now.size, now.stamp) != (member.size, member.stamp):
            raise InputError(CHANGED_MESSAGE)

    def _bind(self, source: Source, surroundings: Surroundings, axes: list[Any]) -> BoundInput:
        if self.input_options is None:
            sampling = (
                {"sample_rate": self.options.sample_rate} if len(axes) == 1 else {"spacing": self.options.spacing}
            )
            return bind_source(Input.model_construct(axes=axes, **sampling), source, surroundings, ())
        dims = surroundings.dims()
        select = {}
        for dim, pick in (self.input_options.select or {}).items():
            # The listing has selected the files. A member that lacks `channel` or `colour` has just the first of them.
            is_met_already = dim == "file" or (dim not in dims and dim in OPTIONAL_DIMS and _takes_the_first(pick))
            if not is_met_already:
                select[dim] = pick
        options = self.input_options.model_copy(update={"axes": axes, "select": select})
        return bind_source(options, source, surroundings, self.steps)

    def _open_store(self, member: Member) -> OpenMember:
        with using_access_rules({self.root: self.access}):
            source, surroundings = open_input_store(self.input_options, join(self.root, member.path))
        surveyed, source, empty = fingerprint.survey(source, by_content=False)
        if empty or (surveyed["absent"] and self.input_options.missing_chunks == "error"):
            raise InputError(f"{source.url} has chunks that are empty or missing. Restore them.")
        axes = self.input_options.axes
        dims = surroundings.dims()
        if axes in OWN_AXES.values() and not set(axes) <= set(dims):
            axes = ["t"] if len(axes) == 1 and "t" in dims else list(range(-len(axes), 0))
        bound = self._bind(source, surroundings, axes)
        if self.options.time_format:
            clock, _ = with_start_from_name(bound.clock, join(self.root, member.path), self.options.time_format)
            bound = replace(bound, clock=clock)
        return OpenMember(bound)

    def _open_file(self, member: Member, stack: ExitStack) -> tuple[Recording, list[Any]]:
        """Return the open file, and the axes of an item once time, or y and x, come last."""
        recording = stack.enter_context(
            open_member_file(self.files, member, self.options, asks=self.input_options is None)
        )
        if self.input_options is None:
            return recording, list(range(-len(recording.core), 0))
        axes = self.input_options.axes
        last_axes = list(range(-len(axes), 0))
        if file_axes := axes_in_the_file(recording, axes):
            stack.close()
            options = replace(self.options, axes=file_axes)
            return stack.enter_context(open_member_file(self.files, member, options)), last_axes
        url = join(self.root, member.path)
        rank = len(recording.core)
        if rank < len(axes) or (rank > len(axes) and axes == OWN_AXES[False]):
            holds, wanted = ("signals", "images") if len(axes) == 2 else ("images", "signals")
            raise BadFileError(f"{url}: It holds {holds}, where {wanted} are wanted. Leave it out, or state the axes.")
        if recording.question:
            raise BadFileError(f"{url}: {recording.question}")
        return recording, last_axes if axes in OWN_AXES.values() else axes

    def _bind_file(self, recording: Recording, axes: list[Any]) -> BoundInput:
        """Bind a file as if `ingest` had stored it.

        The result has no reader yet, so it suits any file of its layout.
        """
        order = recording.order
        dims = recording.stored_dims()
        shape = tuple(recording.shape[axis] for axis in order)
        dtype = recording.dtype.newbyteorder("=")
        labels = {
            dims[order.index(axis)]: names for axis, names in recording.labels.items() if axis not in recording.core
        }
        array = PlainArray("", shape, dtype, dims, lambda _: np.empty(0), recording.attrs)  # Only its metadata is read.
        chunks = (1,) * len(shape)  # Any stretch of a signal is as cheap to read as another.
        if len(recording.core) == 2:
            height, width = shape[-2:]
            chunks = (*chunks[:-2], min(height, max(1, _PIXELS_OF_A_BAND // width)), width)
        source = FileSource("", "", shape, dtype, chunks, chunks, dims, units=recording.attrs.get("units") or None)
        source = replace(source, opener=self, decoding_bytes=recording.decoding_bytes)
        return self._bind(source, FileSurroundings(array, labels=labels), axes)

    @contextmanager
    def opened(self, member: Member) -> Iterator[OpenMember]:
        """Open a member. This raises an InputError where it cannot be read, or does not suit the workflow's input."""
        if member.is_store:
            yield self._open_store(member)
            return
        with ExitStack() as stack:
            file, axes = self._open_file(member, stack)
            if self.labels:
                file = reorder_channels(file, self.labels)
            layout = repr((file.shape, file.dtype, file.core, file.names, file.labels, file.attrs, file.decoding_bytes))
            bound = cached_by_layout(self._bound_alike, layout, lambda: self._bind_file(file, axes))
            read = file.read if len(file.shape) == 1 else transposed(file, file.order).read
            whole = replace(bound.source.whole, member=member, read=read)
            yield OpenMember(replace(bound, source=bound.source.with_whole(whole)), layout, file)

    def program(self, bound: BoundInput, budget: int) -> Program:
        """Return the program of the steps for one member, or raise an InputError if they do not suit it."""

        def refuse(step: int | None, message: str) -> None:
            raise InputError(message if step is None else f"steps[{step}]: {message}")

        def prepare(step: Step, flow: Flow) -> Step:
            return step.for_member(flow, budget)

        return compile_program(bound, self.steps, prepare, refuse)


def cached_by_layout(cache: dict[Any, Any], layout: str | None, make: Callable[[], Any]) -> Any:
    """Return what `make` gives, or from `cache` what it gave for a member of the same layout."""
    if (value := cache.get(layout)) is None:
        value = make()
        if len(cache) >= _MOST_CACHED_LAYOUTS:
            cache.clear()
        if layout:
            cache[layout] = value
    return value
