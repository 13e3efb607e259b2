"""Takes an output's lease, and creates the result or readies it to be resumed."""

from dataclasses import replace
from typing import Any

from frft_dask.common.errors import InputError
from frft_dask.engine.job import lineage
from frft_dask.engine.job.preparation import Preparation
from frft_dask.storage.marks import INGEST_MARK, RESULT_MARK
from frft_dask.storage.results import lease
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import origins
from frft_dask.transforms.fft import backend
from frft_dask.workflow import labels


def _origin(manifest: dict[str, Any] | None) -> Any:
    return manifest and (manifest["id"], manifest["input"])


def _prepare(plan: Preparation, store: ResultStore, overwrite: bool, fft: set[str]) -> dict[str, Any]:
    """Create the result, unless it is there to resume. Returns its manifest."""
    store.tidy()  # First: from here on, a predecessor's renames fail.
    job, found = plan.job, store.inspect(overwrite)
    if _origin(found) != _origin(job.manifest if plan.resumes else None):
        raise InputError(f"Another job changed {job.output} just now. Run again.")
    if any(each.needs.kernel_ffts for each in job.program.steps):
        fft = (fft if job.program.fft_work else set()) | {backend.KERNELS}
    if any(each.needs.scipy_ffts for each in job.program.steps):
        fft = fft | {backend.SCIPY}
    if plan.resumes:
        manifest = job.manifest
        if store.damaged():
            manifest = store.describe(*labels.label(plan.checked, list(job.arrays)), manifest)
        if plan.redone:
            store.ledger(manifest).forget_all(plan.redone.__contains__)
        if plan.units_done >= len(job.grid) and plan.redone is None:
            return manifest
        # The units that are left may get another FFT than those that are done.
        earlier = manifest["attrs"][RESULT_MARK]["fft"].split("+") if plan.units_done else ()
        facts = lineage.after_resuming(manifest, fft, keeps_others=bool(plan.units_done) and plan.redone is None)
        return store.amend(manifest, facts | {"fft": "+".join(sorted({*earlier, *fft}))})
    arrays, constants = labels.label(plan.checked, list(job.arrays))
    mark = {
        "workflow": plan.checked.resolved(),
        "versions": lineage.versions(fft),
        "fft": "+".join(sorted(fft)),
        "notes": plan.notes,
    }
    group = plan.checked.bound.surroundings.group
    if group is not None and (listed := group.attrs.get(INGEST_MARK, {}).get(origins.KEY)):
        mark[origins.KEY] = listed
    return store.create(arrays, constants, {RESULT_MARK: mark, **labels.group_attributes(plan.checked)}, job.manifest)


def claim(plan: Preparation, overwrite: bool, fft: set[str]) -> tuple[Preparation, lease.Lease]:
    """Take the output's lease, and make the output ready for the job."""
    files = ResultStore.at(plan.job.output, plan.job.output_access).files
    holder = lease.current(files)
    lease.refuse_if_held(files, holder)
    held = lease.Lease.take(files, holder)
    try:
        with held.beating():
            job = replace(plan.job, manifest=_prepare(plan, ResultStore(held.files), overwrite, fft))
        return replace(plan, job=job, notes=plan.notes + held.notes), held
    except BaseException as error:
        held.release("failed" if isinstance(error, Exception) else "interrupted", str(error) or None)
        raise
