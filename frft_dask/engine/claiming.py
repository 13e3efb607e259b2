"""Takes an output's lease, and creates the result or readies it to be resumed."""

from dataclasses import replace
from importlib import metadata
from typing import Any

from frft_dask.engine.preparation import Preparation
from frft_dask.errors import InputError
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.results import lease
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.transforms.fft import backend
from frft_dask.version import __version__
from frft_dask.workflow import labels

_LIBRARIES = ("numpy", "scipy", "zarr", "dask", "distributed")
_UNFENCED = (
    "The output's service does not enforce conditional writes, so it cannot refuse a late write of an earlier job. "
    "Run one job at a time on it, and `frft-dask verify` after replacing one that was cut short."
)


def _lineage(manifest: dict[str, Any] | None) -> Any:
    return manifest and (manifest["id"], manifest["input"])


def _prepare(plan: Preparation, store: ResultStore, overwrite: bool, fft: set[str]) -> dict[str, Any]:
    """Create the result, unless it is there to resume. Returns its manifest."""
    store.tidy()  # First: from here on, a predecessor's renames fail.
    job, found = plan.job, store.inspect(overwrite)
    if _lineage(found) != _lineage(job.manifest if plan.resumes else None):
        raise InputError(f"Another job changed {job.output} just now. Run again.")
    if any(each.needs.kernel_ffts for each in job.program.steps):
        fft = (fft if job.program.fft_work else set()) | {backend.KERNELS}
    if any(each.needs.scipy_ffts for each in job.program.steps):
        fft = fft | {backend.SCIPY}
    if plan.resumes:
        manifest = job.manifest
        if store.damaged():
            manifest = store.describe(*labels.label(plan.checked, list(job.arrays)), manifest)
        if plan.units_done >= len(job.grid):
            return manifest
        # The units that are left may get another FFT than those that are done.
        earlier = manifest["attrs"][RESULT_MARK]["fft"].split("+") if plan.units_done else ()
        return store.amend(manifest, {"fft": "+".join(sorted({*earlier, *fft}))})
    arrays, constants = labels.label(plan.checked, list(job.arrays))
    libraries = (*_LIBRARIES, *(["numba", "llvmlite"] if backend.KERNELS in fft else []))
    versions = {"frft_dask": __version__} | {name: _version(name) for name in libraries}
    mark = {
        "workflow": plan.checked.resolved(),
        "versions": versions,
        "fft": "+".join(sorted(fft)),
        "notes": plan.notes,
    }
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
        return replace(plan, job=job, notes=plan.notes + (() if held.enforced else (_UNFENCED,))), held
    except BaseException as error:
        held.release("failed" if isinstance(error, Exception) else "interrupted", str(error) or None)
        raise


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None
