"""The parts of a workflow that shape its result, and how they differ from those of an earlier run."""

import copy
from typing import Any

from frft_dask.workflow.program import CheckedWorkflow
from frft_dask.workflow.steps.chirps import FindChirps

# The input is known by its fingerprint, so both it and the result may move.
_NO_PART = ("path", "files", "missing_chunks")
# As a step's revision, for all that comes before the steps or between them: formats, frames, tiles and passes.
INPUT_REVISION = 1


def of(checked: CheckedWorkflow) -> dict[str, Any]:
    resolved = checked.resolved()
    given, output = (
        {key: value for key, value in resolved[part].items() if key not in _NO_PART} for part in ("input", "output")
    )
    steps = [
        {kind: options | step.known_by_content() for kind, options in entry.items()}
        for entry, step in zip(resolved["steps"], checked.steps, strict=True)
    ]
    return {"input": given, "steps": steps, "output": output, "surroundings": [s.surroundings() for s in checked.steps]}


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
    """In words. An option that the release which stored `old` did not have is no change while it is at its default."""
    new, chosen = of(checked), checked.workflow.model_dump(by_alias=True, exclude_defaults=True)
    found = _differences(old["input"], new["input"], chosen["input"], "input")
    if _kinds(old) != _kinds(new):
        found.append(f"the steps were {_kinds(old)} and are now {_kinds(new)}")
    else:
        for j, step in enumerate(old["steps"]):
            found += _differences(step, new["steps"][j], chosen["steps"][j], f"steps[{j}]")
        # A changed option explains a changed behaviour, so that is said first.
        for j, earlier in enumerate(() if found else old.get("surroundings", ())):
            found += [f"steps[{j}]: {line}" for line in checked.steps[j].changes_since(earlier)]
    return found + _differences(old["output"], new["output"], chosen["output"], "output")


def _kinds(identity: dict[str, Any]) -> str:
    return ", ".join(next(iter(step)) for step in identity["steps"])


def _differences(old: Any, new: Any, chosen: Any, place: str) -> list[str]:
    """`chosen` is `new` without the keys that are at their defaults."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{place} was {old!r:.80} and is now {new!r:.80}"]
    chosen = chosen or {}
    return [
        line
        for key in old | chosen
        for line in _differences(old.get(key), new.get(key), chosen.get(key), f"{place}.{key}")
    ]
