"""Checks a workflow on an array or on a collection."""

import contextlib
from collections.abc import Sequence

from frft_dask.common import machine
from frft_dask.storage.sources.discovery import IsAPlateError
from frft_dask.workflow.program import CheckedWorkflow, WorkflowLike, of_an_array, parsed


def check_any(
    source: WorkflowLike,
    overrides: Sequence[str] = (),
    writes: bool = True,
    memory: int | None = None,
    keep: bool = False,
) -> CheckedWorkflow:
    """As `check`. With `keep`, the list of a collection's members is kept from the same listing."""
    found, memory = parsed(source, overrides, writes), memory or machine.memory() // 2
    if not found.given.files:
        with contextlib.suppress(IsAPlateError):
            return of_an_array(found, memory)
    # It loads the readers of every format, which a run on one array does without.
    from frft_dask.workflow.collection.checking import of_a_collection

    return of_a_collection(found, memory, keep)
