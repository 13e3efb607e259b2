"""Claim a job's output before it runs: look at any earlier result, take the lease, and make the output ready."""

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
    """Raise an OtherWorkflowError that lists the `changes` from the result in `output`, if there are any."""
    if changes:
        listed = "".join(f"\n  - {line}" for line in changes)
        raise OtherWorkflowError(
            f"{output} holds the result of another workflow or input:{listed}\n"
            "Choose another output.path, or replace it with --overwrite."
        )


def earlier_result(store: ResultStore, overwrite: bool, of_a_collection: bool) -> Manifest | None:
    """Return the manifest of the result to resume, if there is one."""
    manifest = store.manifest_to_resume(overwrite)
    if manifest and (COLLECTION in manifest) != of_a_collection:
        refuse_changes(store.location, [f"the input was {'one array' if of_a_collection else 'a collection of files'}"])
    return manifest


def _installed_version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _id_and_input(manifest: Manifest | None) -> object:
    return manifest and (manifest["id"], manifest.get("input"))


def take_lease(store: ResultStore) -> lease.Lease:
    """Take an output's lease, unless another job holds it."""
    holder = lease.current(store.files)
    lease.refuse_if_held(store.files, holder)
    return lease.Lease.take(store.files, holder)


@dataclass(frozen=True)
class Preparation(ABC):
    """A preparation describes a run that is about to begin.

    Making one reads metadata and listings, and writes nothing.
    """

    checked: CheckedWorkflow
    job: Any  # A `Job` with a `manifest`, which is final only once the output has been claimed.
    plan: Plan
    earlier: Manifest | None  # The manifest of the result that it resumes.
    closed: DoneCount | None  # The counts of a finished result with other revisions, which a run must not touch.
    look_at_the_input: Callable[[], Any]  # This raises on a worker that cannot see the input.

    @abstractmethod
    def create(self, store: ResultStore, mark: dict[str, Any]) -> Manifest:
        """Replace whatever of ours is in the output by an empty result, and return its manifest.

        `mark` is stored among the result's attributes.
        """

    @abstractmethod
    def resume(self, store: ResultStore) -> Manifest:
        """Bring the earlier result's metadata up to date, and return its manifest."""

    def probe(self, pool: Pool) -> set[str]:
        """Check that the workers can do the job, and return the names of the FFT backends that they will use."""
        steps = self.checked.program.steps
        ffts = pool.probe(self.look_at_the_input, self.checked.program)
        if any(step.needs.kernel_ffts for step in steps):
            ffts = (ffts if self.checked.program.fft_work else set()) | {backend.KERNELS}
        if any(step.needs.scipy_ffts for step in steps):
            ffts = ffts | {backend.SCIPY}
        return ffts

    def _create_or_resume(self, store: ResultStore, overwrite: bool, ffts: set[str]) -> Manifest:
        """Create or resume the result while the lease is held, and return its manifest."""
        store.tidy()  # This comes first: from here on, a predecessor's renames fail.
        if _id_and_input(store.manifest_to_resume(overwrite)) != _id_and_input(self.earlier):
            raise InputError(f"Another job changed {store.location} just now. Run again.")
        if "attrs" not in self.job.manifest:  # Only a stored manifest has those, so the result is new.
            libraries = (*_LIBRARIES, "numba", "llvmlite") if backend.KERNELS in ffts else _LIBRARIES
            versions = {"frft_dask": __version__} | {name: _installed_version(name) for name in libraries}
            mark = {"workflow": self.checked.resolved(), "revisions": identity.revisions(self.checked)}
            return self.create(store, mark | {"versions": versions, "fft": "+".join(sorted(ffts))})
        manifest = self.resume(store)
        if self.plan.units_done >= self.plan.units_total:
            return manifest
        earlier_ffts = manifest["attrs"][RESULT_MARK]["fft"].split("+") if self.plan.units_done else ()
        return store.amend(manifest, {"fft": "+".join(sorted({*earlier_ffts, *ffts}))})

    def claim(self, pool: Pool, overwrite: bool) -> tuple[Any, lease.Lease]:
        """Check the pool's workers, and only then take the output. Return the job, ready to run, and its lease."""
        ffts = self.probe(pool)
        held = take_lease(ResultStore.at(self.job.output, self.job.output_access))
        try:
            with held.beating():
                manifest = self._create_or_resume(ResultStore(held.files), overwrite, ffts)
                return replace(self.job, manifest=manifest), held
        except BaseException as error:
            held.release("failed" if isinstance(error, Exception) else "interrupted", str(error) or None)
            raise
