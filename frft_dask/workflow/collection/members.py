"""Opens one member of a collection, and binds the workflow to it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.formats.in_place.fetching import opened_member
from frft_dask.formats.recording import BadFileError, Recording, Stated, transposed
from frft_dask.formats.stacking_rule import Labels, in_sequence
from frft_dask.storage.access import Access, reaching
from frft_dask.storage.collected.roster import Member
from frft_dask.storage.files import Files
from frft_dask.storage.locations import join
from frft_dask.storage.places import files_at
from frft_dask.storage.plain_nodes import PlainArray
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.sources.source import Reader, Source
from frft_dask.storage.zarr_reading import Node
from frft_dask.workflow.binding import BoundInput, bound_to, opened_store
from frft_dask.workflow.dataflow.flow import OPTIONAL_DIMS, Flow
from frft_dask.workflow.program import Program, compiled
from frft_dask.workflow.schema import FILE_OPTIONS, Input
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.tables import given_steps

# These mean each member's own axes, whatever it calls them.
OWN_AXES: dict[bool, list[Any]] = {False: ["time"], True: ["y", "x"]}
_REMEMBERED_FORMS = 256


@dataclass(frozen=True)
class OpenFile(Source):
    """A file as `ingest` would store it."""

    read: Any = None

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        return 2 * self.stored_dtype.itemsize * int(np.prod(block))

    def reader(self) -> Reader:
        return self.read


@dataclass
class FileSurroundings(Surroundings):
    labels: dict[str, list[str]] = field(default_factory=dict)

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        text = np.dtypes.StringDType()
        return {dim: ((dim,), PlainArray.of(dim, np.array(each, text), (dim,))) for dim, each in self.labels.items()}


class OpenMember(NamedTuple):
    bound: BoundInput
    likeness: Any = None  # The same for members that differ in their values alone. None for a store.
    is_seekable: bool = True
    notes: tuple[str, ...] = ()
    check: Callable[[], None] = lambda: None
    recording: Recording | None = None  # None for a store.


def stated_in(given: Input) -> Stated:
    steps = given_steps(None, given.spacing, 2) if isinstance(given.spacing, tuple) or len(given.axes) == 2 else None
    options = {key: getattr(given, key) for key in FILE_OPTIONS}
    return Stated(given.sample_rate, steps and (steps[0], steps[1]), **options)  # type: ignore[arg-type]


def axes_in_the_file(found: Recording, axes: list[Any]) -> tuple[int, ...] | None:
    """Return the workflow's axes as indices of the file's own, or None if they count the axes as they are stored.

    They are the file's own where it leaves open which is time, or y and x. In a container, so are indices from 0 up,
    so that one index means the same in files that name their time and in files that do not.
    """
    if found.is_container and len(found.shape) > 1 and all(isinstance(axis, int) and axis >= 0 for axis in axes):
        return tuple(axes)
    indices = {name: axis for axis, name in found.names.items()}
    stated = [-2, -1] if axes == OWN_AXES[True] else [indices.get(axis, axis) for axis in axes]
    is_open = found.guessed_core and len(found.shape) >= len(axes) and (stated != [-1] or found.question)
    return tuple(stated) if is_open and all(isinstance(axis, int) for axis in stated) else None


def _takes_the_first(pick: Any) -> bool:
    return pick in (0, -1) if isinstance(pick, int) else bool(range(1)[slice(*pick)])


@dataclass(frozen=True)
class Opener:
    """It travels to the workers. `given` has its axes filled in."""

    root: str
    access: Access
    given: Input
    steps: tuple[Step, ...]
    labels: Labels = field(default_factory=dict)  # Where the files are stacked: the sequence that their channels get.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def files(self) -> Files:
        return files_at(self.root, self.access)

    @cached_property
    def options(self) -> Stated:
        return stated_in(self.given)

    @cached_property
    def _bound_alike(self) -> dict[Any, BoundInput]:
        return {}

    def _bound(self, source: Source, around: Surroundings, axes: list[Any]) -> BoundInput:
        dims, select = around.dims(), self.given.select or {}
        select = {dim: at for dim, at in select.items() if dim != "file"}
        select = {
            dim: at for dim, at in select.items() if dim in dims or not (dim in OPTIONAL_DIMS and _takes_the_first(at))
        }
        return bound_to(self.given.model_copy(update={"axes": axes, "select": select}), source, around, self.steps)

    def _store(self, member: Member) -> OpenMember:
        with reaching({self.root: self.access}):
            source, around = opened_store(self.given, join(self.root, member.path))
        taken, present, empty = fingerprint.survey(source, by_content=False)
        if empty or (taken["absent"] and self.given.missing_chunks == "error"):
            raise InputError(f"{source.url} has chunks that are empty or missing. Restore them.")
        source = replace(source, complete=taken["absent"] == 0, present=present if taken["absent"] else b"")
        axes, dims = self.given.axes, around.dims()
        if axes in OWN_AXES.values() and not set(axes) <= set(dims):
            axes = list(range(-len(axes), 0)) if len(axes) == 2 or "t" not in dims else ["t"]
        return OpenMember(self._bound(source, around, axes))

    def _recording(self, member: Member, stack: ExitStack) -> tuple[Recording, list[Any]]:
        """Also the axes of an item, once time, or y and x, come last."""
        found = stack.enter_context(opened_member(self.files, member, self.options, asks=False))
        axes, own = self.given.axes, list(range(-len(self.given.axes), 0))
        if stated := axes_in_the_file(found, axes):
            stack.close()
            return stack.enter_context(opened_member(self.files, member, replace(self.options, axes=stated))), own
        if len(found.core) < len(axes) or (len(found.core) > len(axes) and axes == OWN_AXES[False]):
            holds, wanted = ("signals", "images") if len(axes) == 2 else ("images", "signals")
            raise InputError(f"It holds {holds}, and the workflow is for {wanted}. Leave it out, or set input.axes.")
        if found.question:
            raise BadFileError(f"{join(self.root, member.path)}: {found.question}")
        return found, own if axes in OWN_AXES.values() else axes

    def _as_a_store(self, found: Recording, axes: list[Any]) -> BoundInput:
        dims, dtype = found.stored_dims(), found.dtype.newbyteorder("=")
        shape = tuple(found.shape[at] for at in found.order)
        labels = {dims[found.order.index(at)]: each for at, each in found.labels.items() if at not in found.core}
        array = PlainArray("", shape, dtype, dims, lambda _: np.empty(0), found.attrs)  # For its facts alone.
        # Any box is as cheap to read as another, so long as it holds whole items.
        chunks = (1,) * (len(shape) - len(found.core)) + (shape[-2:] if len(found.core) == 2 else (1,))
        source = OpenFile("", "", shape, dtype, chunks, chunks, dims, units=found.attrs.get("units") or None)
        return self._bound(source, FileSurroundings(array, labels=labels), axes)

    @contextmanager
    def opened(self, member: Member) -> Iterator[OpenMember]:
        """Raises InputError where it cannot be read, or does not suit the workflow's input."""
        if member.is_store:
            yield self._store(member)
            return
        with ExitStack() as stack:
            found, axes = self._recording(member, stack)
            found = in_sequence(found, self.labels) if self.labels else found
            likeness = repr((found.shape, found.dtype, found.core, found.names, found.labels, found.attrs))
            bound = remembered(self._bound_alike, likeness, lambda: self._as_a_store(found, axes))
            read = found.read if len(found.shape) == 1 else transposed(found, found.order).read
            source = bound.source.with_whole(replace(bound.source.whole, read=read))
            yield OpenMember(
                replace(bound, source=source), likeness, found.seekable, tuple(found.notes), found.check, found
            )

    def program(self, bound: BoundInput, budget: int) -> Program:
        def refuse(step: int | None, message: str) -> None:
            raise InputError(message if step is None else f"steps[{step}]: {message}")

        def prepare(step: Step, flow: Flow) -> Step:
            return step.for_member(flow, budget)

        return compiled(bound, self.steps, prepare, refuse)


def remembered(cache: dict[Any, Any], likeness: Any, make: Callable[[], Any]) -> Any:
    """What `make` gives, or gave for a member that was alike."""
    if (found := cache.get(likeness)) is None:
        found = make()
        if len(cache) >= _REMEMBERED_FORMS:
            cache.clear()
        cache.update({likeness: found} if likeness else {})
    return found
