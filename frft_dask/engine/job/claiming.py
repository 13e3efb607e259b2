"""Takes an output's lease, and creates the result or readies it to be resumed."""

from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from typing import Any, TypeVar

from frft_dask.common.errors import InputError
from frft_dask.engine.job.preparation import Preparation
from frft_dask.storage.access import Access
from frft_dask.storage.marks import INGEST_MARK, RESULT_MARK
from frft_dask.storage.results import lease
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import origins
from frft_dask.transforms.fft import backend
from frft_dask.version import __version__
from frft_dask.workflow import identity, labels, ome_metadata
from frft_dask.workflow.program import Program

T = TypeVar("T")
_LIBRARIES = ("numpy", "scipy", "zarr", "dask", "distributed")


def _origin(manifest: dict[str, Any] | None) -> Any:
    return manifest and (manifest["id"], manifest.get("input"))


def ffts_of(program: Program, chosen: set[str]) -> set[str]:
    """With what some steps use, whatever has been `chosen` for the transforms."""
    if any(each.needs.kernel_ffts for each in program.steps):
        chosen = (chosen if program.fft_work else set()) | {backend.KERNELS}
    return chosen | {backend.SCIPY} if any(each.needs.scipy_ffts for each in program.steps) else chosen


def amended(store: ResultStore, manifest: dict[str, Any], fft: set[str], keeps_units: bool) -> dict[str, Any]:
    """Record the FFTs of a run that is about to add units, beside those of the units that stay."""
    earlier = manifest["attrs"][RESULT_MARK]["fft"].split("+") if keeps_units else ()
    return store.amend(manifest, {"fft": "+".join(sorted({*earlier, *fft}))})


def _installed_version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def new_mark(checked: identity.Checked, fft: set[str], notes: tuple[str, ...]) -> dict[str, Any]:
    """Return what a new result says of its making, in its group's attributes."""
    libraries = (*_LIBRARIES, "numba", "llvmlite") if backend.KERNELS in fft else _LIBRARIES
    return {
        "workflow": checked.resolved(),
        "revisions": identity.revisions(checked),
        "versions": {"frft_dask": __version__} | {name: _installed_version(name) for name in libraries},
        "fft": "+".join(sorted(fft)),
        "notes": notes,
    }


def _prepare(plan: Preparation, store: ResultStore, overwrite: bool, fft: set[str]) -> dict[str, Any]:
    """Create the result, unless it is there to resume. Returns its manifest."""
    store.tidy()  # First: from here on, a predecessor's renames fail.
    job, checked, found = plan.job, plan.checked, store.inspect(overwrite or plan.replaces)
    if _origin(found) != _origin(plan.growth.earlier if plan.growth else job.manifest if plan.resumes else None):
        raise InputError(f"Another job changed {job.output} just now. Run again.")
    fft = ffts_of(job.program, fft)
    if plan.resumes:
        manifest = job.manifest
        if plan.growth:
            manifest = plan.growth.carry_over(store, checked, job.placement.arrays, manifest)
        elif store.damaged():
            manifest = store.describe(
                *labels.label(checked.bound, checked.program, list(job.placement.arrays)), manifest
            )
        if plan.units_done >= plan.units_total:
            return manifest
        return amended(store, manifest, fft, bool(plan.units_done))
    arrays, constants = labels.label(checked.bound, checked.program, list(job.placement.arrays))
    mark = new_mark(checked, fft, plan.notes)
    if checked.bound.axes != checked.bound.whole_axes:
        mark["axes"] = list(checked.bound.axes)
    group = plan.checked.bound.surroundings.group
    if group is not None and (listed := group.attrs.get(INGEST_MARK, {}).get(origins.KEY)):
        mark[origins.KEY] = listed
    attrs = {RESULT_MARK: mark, **ome_metadata.group_attributes(checked.bound, checked.program, arrays)}
    return store.create(arrays, constants, attrs, job.manifest)


def under_a_lease(output: str, access: Access, prepare: Callable[[ResultStore], T]) -> tuple[T, lease.Lease]:
    """Take the output's lease, and make the output ready for a job."""
    files = ResultStore.at(output, access).files
    holder = lease.current(files)
    lease.refuse_if_held(files, holder)
    held = lease.Lease.take(files, holder)
    try:
        with held.beating():
            return prepare(ResultStore(held.files)), held
    except BaseException as error:
        held.release("failed" if isinstance(error, Exception) else "interrupted", str(error) or None)
        raise


def claim(plan: Preparation, overwrite: bool, fft: set[str]) -> tuple[Preparation, lease.Lease]:
    job = plan.job
    manifest, held = under_a_lease(job.output, job.output_access, lambda store: _prepare(plan, store, overwrite, fft))
    return replace(plan, job=replace(job, manifest=manifest), notes=plan.notes + held.notes), held
