"""Pick out the parts of a workflow that shape its result, and tell how they differ from an earlier run's."""

import copy
from typing import Any

from frft_dask.workflow.program import CheckedWorkflow
from frft_dask.workflow.steps.chirps import FindChirps

# These keys do not shape the result. The input is known by its fingerprint, so both it and the result may move.
_IGNORED_KEYS = ("path", "files", "missing_chunks")
# This is like a step's revision, for all that comes before or between the steps: formats, frames, tiles and passes.
INPUT_REVISION = 1


def _without_ignored_keys(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in _IGNORED_KEYS}


def identity_of(checked: CheckedWorkflow) -> dict[str, Any]:
    """Return the workflow's identity: all that shapes its result, as a manifest stores it."""
    resolved = checked.resolved()
    steps = []
    for entry, step in zip(resolved["steps"], checked.steps, strict=True):
        steps.append({kind: options | step.content_digests() for kind, options in entry.items()})
    return {
        "input": _without_ignored_keys(resolved["input"]),
        "steps": steps,
        "output": _without_ignored_keys(resolved["output"]),
        "surroundings": [step.external_state() for step in checked.steps],
    }


def revisions(checked: CheckedWorkflow) -> dict[str, int]:
    """Return the revision of the input's reading, and of each kind of step in the workflow."""
    kinds = (entry.kind for entry in checked.workflow.steps)
    return {"input": INPUT_REVISION} | {kind: step.revision for kind, step in zip(kinds, checked.steps, strict=True)}


def with_more_chirps(old: dict[str, Any], checked: CheckedWorkflow) -> dict[str, Any]:
    """Return the stored identity `old`, with `max_chirps` raised wherever the workflow's is higher."""
    raised = copy.deepcopy(old)
    for entry, step in zip(raised["steps"], checked.steps, strict=False):
        for options in entry.values():
            if isinstance(step, FindChirps) and "max_chirps" in options:
                options["max_chirps"] = max(options["max_chirps"], step.max_chirps)
    return raised


def changes(old: dict[str, Any], checked: CheckedWorkflow) -> list[str]:
    """List, in words, how the workflow differs from the stored identity `old`.

    An option that the release which stored `old` did not have is no change while it is at its default.
    """
    new = identity_of(checked)
    chosen = checked.workflow.model_dump(by_alias=True, exclude_defaults=True)
    lines = _differences(old["input"], new["input"], chosen["input"], "input")
    if _kinds(old) != _kinds(new):
        lines.append(f"the steps were {_kinds(old)} and are now {_kinds(new)}")
    else:
        for j, step in enumerate(old["steps"]):
            lines += _differences(step, new["steps"][j], chosen["steps"][j], f"steps[{j}]")
        if not lines:  # A changed option would explain a changed behaviour, so that is reported only without one.
            for j, earlier in enumerate(old.get("surroundings", ())):
                lines += [f"steps[{j}]: {line}" for line in checked.steps[j].changes_since(earlier)]
    return lines + _differences(old["output"], new["output"], chosen["output"], "output")


def _kinds(identity: dict[str, Any]) -> str:
    return ", ".join(next(iter(step)) for step in identity["steps"])


def _differences(old: Any, new: Any, chosen: Any, place: str) -> list[str]:
    """List the values below `place` that differ. `chosen` is `new` without the keys that are at their defaults."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{place} was {old!r:.80} and is now {new!r:.80}"]
    chosen = chosen or {}
    lines = []
    for key in old | chosen:
        lines += _differences(old.get(key), new.get(key), chosen.get(key), f"{place}.{key}")
    return lines
