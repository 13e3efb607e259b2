"""Decide whether this release may add to a result.

A step's revision is raised whenever it comes to compute or store something else. A result records the revisions that
it was begun with, and only a release with the same ones adds to it, so its units never differ in their making.
"""

from typing import Any

from frft_dask.common.errors import InputError
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.workflow import identity
from frft_dask.workflow.program import CheckedWorkflow


def differ(manifest: dict[str, Any], checked: CheckedWorkflow) -> bool:
    """Tell whether the result has another revision of any step that it shares with the workflow, or records none."""
    stored, current = manifest["attrs"][RESULT_MARK].get("revisions"), identity.revisions(checked)
    return stored is None or any(stored.get(name, revision) != revision for name, revision in current.items())


def _release_of(manifest: dict[str, Any]) -> str:
    return f"frft-dask {manifest['attrs'][RESULT_MARK]['versions']['frft_dask']}"


def refusal(manifest: dict[str, Any], output: str) -> InputError:
    """Return the error for a run that would add to a result with other revisions."""
    return InputError(
        f"{output} was begun by {_release_of(manifest)}, whose steps give other values than this release's, so this "
        "run cannot add to it. It still opens, exports and verifies. "
        "Continue with that release, choose another output, "
        "or compute all of it again with --overwrite."
    )


def note(manifest: dict[str, Any]) -> str:
    """Return the note for a run that finds such a result finished."""
    return f"This result was finished by {_release_of(manifest)}, and stays as it is. --overwrite computes it again."
