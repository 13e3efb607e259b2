"""Check a workflow, whether its input is one array or a collection."""

import contextlib
from collections.abc import Sequence

from frft_dask.common import machine
from frft_dask.storage.sources.discovery import IsAPlateError
from frft_dask.workflow.program import CheckedWorkflow, WorkflowLike, check_one_array, parse_workflow


def check_any(
    source: WorkflowLike,
    overrides: Sequence[str] = (),
    writes: bool = True,
    memory: int | None = None,
    keep: bool = False,
) -> CheckedWorkflow:
    """Check a workflow as `program.check` does, but accept a collection too.

    With `keep`, the listing that the check makes also keeps all the collection's members, so they are listed once.
    """
    parsed = parse_workflow(source, overrides, writes)
    memory = memory or machine.memory() // 2
    if not parsed.input.files:
        with contextlib.suppress(IsAPlateError):  # A plate is a collection of images.
            return check_one_array(parsed, memory)
    # This import loads the readers of every format, which a run on one array does without.
    from frft_dask.workflow.collection.checking import check_collection

    return check_collection(parsed, memory, keep)
