"""Opens one member of a collection, and binds the workflow to it."""

import errno
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.clocks import with_the_names_start
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.fetching import opened_member
from frft_dask.formats.recording import BadFileError, Recording, Stated, transposed
from frft_dask.formats.stacking_rule import Labels, in_sequence
from frft_dask.storage.access import Access, reaching
from frft_dask.storage.files import Files, StoreError
from frft_dask.storage.locations import is_local, join
from frft_dask.storage.members.roster import Member
from frft_dask.storage.places import files_at
from frft_dask.storage.plain_nodes import PlainArray
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.sources.source import Reader, Source, UnreadableError
from frft_dask.storage.zarr_reading import Node
from frft_dask.workflow.binding import BoundInput, bound_to, opened_store
from frft_dask.workflow.dataflow.flow import OPTIONAL_DIMS, Flow
from frft_dask.workflow.program import Program, compiled
from frft_dask.workflow.schema import FILE_OPTIONS, Input
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.tables import given_steps

# These mean each member's own axes, whatever it calls them.
OWN_AXES: dict[bool, list[Any]] = {False: ["time"], True: ["y", "x"]}
# What may be one member's fault. `Opener.reason` tells whether it is.
MEMBERS_FAULTS = (InputError, UnreadableError)
CHANGED = "It changed while it was read. Run again once it is still."
# With these a disk or the machine fails, whichever file is read.
_CODES_OF_THE_SYSTEM = {errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.ESTALE, errno.ENOTCONN}
_REMEMBERED_FORMS = 256
_PIXELS_OF_A_BAND = 1 << 18  # The planner takes an image's rows to come in bands of this size, as a TIFF's strips do.


class SourceOfFiles(Source):
    """A source whose files are open only while it is `reading`."""

    def _read_once(self, region: Box) -> Array:
        with self.reading() as read:
            return read(region)

    def reader(self) -> Reader:
        return self._read_once


@dataclass(frozen=True)
class FileSource(SourceOfFiles):
    """A file as `ingest` would store it. Once it has been closed, it is opened again for each unit."""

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
            if (source := opened.bound.source.whole).shape != self.shape:
                raise InputError(CHANGED)
            yield source.read


def closed(bound: BoundInput) -> BoundInput:
    """Return a member's input as it may travel, and be read after its file has been closed."""
    if not isinstance(whole := bound.source.whole, FileSource):
        return bound
    return replace(bound, source=bound.source.with_whole(replace(whole, read=None)))


@dataclass
class FileSurroundings(Surroundings):
    labels: dict[str, list[str]] = field(default_factory=dict)

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        text = np.dtypes.StringDType()
        return {dim: ((dim,), PlainArray.of(dim, np.array(each, text), (dim,))) for dim, each in self.labels.items()}


class OpenMember(NamedTuple):
    """A member with the workflow's input bound to it."""

    bound: BoundInput
    layout: str | None = None  # The same for files that differ in their values alone.
    recording: Recording | None = None  # None for a store.

    @property
    def is_seekable(self) -> bool:
        return self.recording is None or self.recording.seekable

    @property
    def notes(self) -> list[str]:
        return self.recording.notes if self.recording else []

    def check(self) -> None:
        """Make the format's costly test of the whole file, if it has one."""
        if self.recording:
            self.recording.check()


def stated_in(given: Input, memory: float = math.inf) -> Stated:
    """Return what the workflow's input says to the readers of files."""
    steps = given_steps(None, given.spacing, 2) if isinstance(given.spacing, tuple) or len(given.axes) == 2 else None
    options = {key: getattr(given, key) for key in FILE_OPTIONS}
    return Stated(given.sample_rate, steps and (steps[0], steps[1]), memory=memory, **options)  # type: ignore[arg-type]


def axes_in_the_file(recording: Recording, axes: list[Any]) -> tuple[int, ...] | None:
    """Return the workflow's axes as indices of the file's own, or None if they count the axes as they are stored.

    They are the file's own where it leaves open which is time, or y and x. In a container, so are indices from 0 up,
    so that one index means the same in files that name their time and in files that do not.
    """
    rank = len(recording.shape)
    if recording.is_container and rank > 1 and all(isinstance(axis, int) and axis >= 0 for axis in axes):
        return tuple(axes)
    indices = {name: axis for axis, name in recording.names.items()}
    stated = [-2, -1] if axes == OWN_AXES[True] else [indices.get(axis, axis) for axis in axes]
    is_open = recording.guessed_core and rank >= len(axes) and (stated != [-1] or recording.question)
    return tuple(stated) if is_open and all(isinstance(axis, int) for axis in stated) else None


def _takes_the_first(pick: Any) -> bool:
    return pick in (0, -1) if isinstance(pick, int) else bool(range(1)[slice(*pick)])


@dataclass(frozen=True)
class Opener:
    """Opens the members below `root`. It travels to the workers."""

    root: str
    access: Access
    given: Any  # The workflow's `Input`, with its axes filled in. Without one, each file is taken as `options` say.
    options: Stated
    steps: tuple[Step, ...] = ()
    labels: Labels = field(default_factory=dict)  # Where the files are stacked: the sequence that their channels get.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("files", "_bound_alike")}

    @cached_property
    def files(self) -> Files:
        return files_at(self.root, self.access)

    @cached_property
    def _bound_alike(self) -> dict[Any, BoundInput]:
        return {}

    def within(self, memory: int) -> "Opener":
        """Return an opener that refuses the files whose decoding takes more than `memory`."""
        return replace(self, options=replace(self.options, memory=memory))

    def reason(self, member: Member, error: BaseException) -> str:
        """Return why the member is set aside. Where the cause lies in the store or the machine, raise that instead."""
        cause: BaseException | None = error
        while cause:
            if isinstance(cause, StoreError) or getattr(cause, "errno", None) in _CODES_OF_THE_SYSTEM:
                raise cause from None
            cause = cause.__cause__ or cause.__context__
        if is_local(self.root) and not self.files.names():
            raise StoreError(f"{self.root} has gone, or cannot be seen from this worker")
        url, text = join(self.root, member.path), str(error)
        return f"It {text.removeprefix(f'{url} ')}" if text.startswith(f"{url} ") else text.removeprefix(f"{url}: ")

    def check_still(self, member: Member) -> None:
        """Refuse a local file that has changed since it was listed. Any other change shows in the next listing."""
        is_plain = is_local(self.root) and not member.is_store and member.stamp.isdecimal()
        if is_plain and ((now := self.files.look(member.path)) is None or (now.size, now.stamp) != member[1:3]):
            raise InputError(CHANGED)

    def _bound(self, source: Source, around: Surroundings, axes: list[Any]) -> BoundInput:
        if self.given is None:
            stated = {"sample_rate": self.options.sample_rate} if len(axes) == 1 else {"spacing": self.options.spacing}
            return bound_to(Input.model_construct(axes=axes, **stated), source, around, ())
        dims, select = around.dims(), self.given.select or {}
        select = {dim: at for dim, at in select.items() if dim != "file"}
        select = {
            dim: at for dim, at in select.items() if dim in dims or not (dim in OPTIONAL_DIMS and _takes_the_first(at))
        }
        return bound_to(self.given.model_copy(update={"axes": axes, "select": select}), source, around, self.steps)

    def _store(self, member: Member) -> OpenMember:
        with reaching({self.root: self.access}):
            source, around = opened_store(self.given, join(self.root, member.path))
        taken, source, empty = fingerprint.survey(source, by_content=False)
        if empty or (taken["absent"] and self.given.missing_chunks == "error"):
            raise InputError(f"{source.url} has chunks that are empty or missing. Restore them.")
        axes, dims = self.given.axes, around.dims()
        if axes in OWN_AXES.values() and not set(axes) <= set(dims):
            axes = list(range(-len(axes), 0)) if len(axes) == 2 or "t" not in dims else ["t"]
        bound = self._bound(source, around, axes)
        if self.options.time_format:
            clock, _ = with_the_names_start(bound.clock, join(self.root, member.path), self.options.time_format)
            bound = replace(bound, clock=clock)
        return OpenMember(bound)

    def _recording(self, member: Member, stack: ExitStack) -> tuple[Recording, list[Any]]:
        """Return the open file, and the axes of an item once time, or y and x, come last."""
        recording = stack.enter_context(opened_member(self.files, member, self.options, asks=self.given is None))
        if self.given is None:
            return recording, list(range(-len(recording.core), 0))
        axes, own = self.given.axes, list(range(-len(self.given.axes), 0))
        if stated := axes_in_the_file(recording, axes):
            stack.close()
            return stack.enter_context(opened_member(self.files, member, replace(self.options, axes=stated))), own
        url, rank = join(self.root, member.path), len(recording.core)
        if rank < len(axes) or (rank > len(axes) and axes == OWN_AXES[False]):
            holds, wanted = ("signals", "images") if len(axes) == 2 else ("images", "signals")
            raise BadFileError(f"{url}: It holds {holds}, where {wanted} are wanted. Leave it out, or state the axes.")
        if recording.question:
            raise BadFileError(f"{url}: {recording.question}")
        return recording, own if axes in OWN_AXES.values() else axes

    def _as_a_store(self, recording: Recording, axes: list[Any]) -> BoundInput:
        dims, dtype, order = recording.stored_dims(), recording.dtype.newbyteorder("="), recording.order
        shape, attrs = tuple(recording.shape[at] for at in order), recording.attrs
        labels = {dims[order.index(at)]: names for at, names in recording.labels.items() if at not in recording.core}
        array = PlainArray("", shape, dtype, dims, lambda _: np.empty(0), attrs)  # For its facts alone.
        chunks = (1,) * len(shape)  # Any stretch of a signal is as cheap to read as another.
        if len(recording.core) == 2:
            chunks = (*chunks[:-2], min(shape[-2], max(1, _PIXELS_OF_A_BAND // shape[-1])), shape[-1])
        source = FileSource("", "", shape, dtype, chunks, chunks, dims, units=attrs.get("units") or None)
        source = replace(source, opener=self, decoding_bytes=recording.decoding_bytes)
        return self._bound(source, FileSurroundings(array, labels=labels), axes)

    @contextmanager
    def opened(self, member: Member) -> Iterator[OpenMember]:
        """Open a member. This raises an InputError where it cannot be read, or does not suit the workflow's input."""
        if member.is_store:
            yield self._store(member)
            return
        with ExitStack() as stack:
            file, axes = self._recording(member, stack)
            file = in_sequence(file, self.labels) if self.labels else file
            layout = repr((file.shape, file.dtype, file.core, file.names, file.labels, file.attrs, file.decoding_bytes))
            bound = remembered(self._bound_alike, layout, lambda: self._as_a_store(file, axes))
            read = file.read if len(file.shape) == 1 else transposed(file, file.order).read
            whole = replace(bound.source.whole, member=member, read=read)
            yield OpenMember(replace(bound, source=bound.source.with_whole(whole)), layout, file)

    def program(self, bound: BoundInput, budget: int) -> Program:
        """Return the steps as they suit this member, or raise an InputError."""

        def refuse(step: int | None, message: str) -> None:
            raise InputError(message if step is None else f"steps[{step}]: {message}")

        def prepare(step: Step, flow: Flow) -> Step:
            return step.for_member(flow, budget)

        return compiled(bound, self.steps, prepare, refuse)


def remembered(cache: dict[Any, Any], layout: str | None, make: Callable[[], Any]) -> Any:
    """Return what `make` gives, or gave for a member of the same layout."""
    if (value := cache.get(layout)) is None:
        value = make()
        if len(cache) >= _REMEMBERED_FORMS:
            cache.clear()
        if layout:
            cache[layout] = value
    return value
