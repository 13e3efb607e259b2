"""Before a workflow's job runs, this looks at any earlier result, takes the lease, and readies the output."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any

from frft_dask.common.errors import InputError, OtherWorkflowError
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job.summary import Plan
from frft_dask.storage.marks import COLLECTION, RESULT_MARK
from frft_dask.storage.results import lease
from frft_dask.storage.results.progress import DoneCount
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.transforms.fft import backend
from frft_dask.version import __version__
from frft_dask.workflow import identity
from frft_dask.workflow.program import CheckedWorkflow

_LIBRARIES = ("numpy", "scipy", "zarr", "dask", "distributed")
Manifest = dict[str, Any]


def refuse_changes(output: str, changes: list[str]) -> None:
    if changes:
        listed = "".join(f"\n  - {line}" for line in changes)
        raise OtherWorkflowError(
            f"{output} holds the result of another workflow or input:{listed}\n"
            "Choose another output.path, or replace it with --overwrite."
        )


def earlier_result(store: ResultStore, overwrite: bool, of_a_collection: bool) -> Manifest | None:
    """Return the manifest of the result to go on from, if there is one."""
    manifest = store.inspect(overwrite)
    if manifest and (COLLECTION in manifest) != of_a_collection:
        refuse_changes(store.location, [f"the input was {'one array' if of_a_collection else 'a collection of files'}"])
    return manifest


def _installed_version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def take_lease(store: ResultStore) -> lease.Lease:
    """Take an output's lease, unless another job holds it."""
    holder = lease.current(store.files)
    lease.refuse_if_held(store.files, holder)
    return lease.Lease.take(store.files, holder)


@dataclass(frozen=True)
class Preparation(ABC):
    """A run that is about to begin. Making one reads metadata and listings, and writes nothing."""

    checked: CheckedWorkflow
    job: Any  # A `Job` with a `manifest`, which is final only once the output has been claimed.
    plan: Plan
    earlier: Manifest | None  # Of the result that it goes on from.
    closed: DoneCount | None  # Of a finished result with other revisions, which a run must not touch.
    look_at_the_input: Callable[[], Any]  # Raises on a worker that cannot see it.

    @abstractmethod
    def create(self, store: ResultStore, mark: dict[str, Any]) -> Manifest:
        """Replace whatever of ours is in the output by an empty result, with `mark` among its attributes."""

    @abstractmethod
    def resume(self, store: ResultStore) -> Manifest:
        """Bring the earlier result's description up to date."""

    def probe(self, pool: Pool) -> set[str]:
        """Check that the workers can do the job, and return what they will run its FFTs on."""
        steps = self.checked.program.steps
        ffts = pool.probe(self.look_at_the_input, self.checked.program)
        if any(each.needs.kernel_ffts for each in steps):
            ffts = (ffts if self.checked.program.fft_work else set()) | {backend.KERNELS}
        return ffts | {backend.SCIPY} if any(each.needs.scipy_ffts for each in steps) else ffts

    def _ready(self, store: ResultStore, overwrite: bool, ffts: set[str]) -> Manifest:
        store.tidy()  # First: from here on, a predecessor's renames fail.
        present, expected = store.inspect(overwrite), self.earlier
        if (present and (present["id"], present.get("input"))) != (
            expected and (expected["id"], expected.get("input"))
        ):
            raise InputError(f"Another job changed {store.location} just now. Run again.")
        if "attrs" not in self.job.manifest:  # The job has a new one.
            libraries = (*_LIBRARIES, "numba", "llvmlite") if backend.KERNELS in ffts else _LIBRARIES
            versions = {"frft_dask": __version__} | {name: _installed_version(name) for name in libraries}
            mark = {"workflow": self.checked.resolved(), "revisions": identity.revisions(self.checked)}
            return self.create(store, mark | {"versions": versions, "fft": "+".join(sorted(ffts))})
        manifest = self.resume(store)
        if self.plan.units_done >= self.plan.units_total:
            return manifest
        kept = manifest["attrs"][RESULT_MARK]["fft"].split("+") if self.plan.units_done else ()
        return store.amend(manifest, {"fft": "+".join(sorted({*kept, *ffts}))})

    def claim(self, pool: Pool, overwrite: bool) -> tuple[Any, lease.Lease]:
        """Check the pool's workers, and only then take the output. Return the job, ready to run, and its lease."""
        ffts = self.probe(pool)
        held = take_lease(ResultStore.at(self.job.output, self.job.output_access))
        try:
            with held.beating():
                return replace(self.job, manifest=self._ready(ResultStore(held.files), overwrite, ffts)), held
        except BaseException as error:
            held.release("failed" if isinstance(error, Exception) else "interrupted", str(error) or None)
            raise
