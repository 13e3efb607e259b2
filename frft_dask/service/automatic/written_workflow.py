"""The workflow that `find` and `clean` leave in their folder, and go on with."""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from frft_dask.arrays.chirps import Band
from frft_dask.chirps.options import MAX_CHIRPS, checked_band, switch
from frft_dask.common.errors import InputError
from frft_dask.service.automatic import choices
from frft_dask.service.automatic.image_choices import for_images
from frft_dask.service.automatic.out_folder import OutFolder
from frft_dask.service.automatic.sampled import Sampled
from frft_dask.storage.own_folder import CLEANED, RESULT, TABLE, WORKFLOW
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.document import yaml_text

_BACKGROUND, _BRIGHTNESS = "background", "brightness"
_AFTER_A_CHANGE = f"After a change: frft-dask run {WORKFLOW}"  # The comments before this one are the reasons.
_GROWTH_OF_MAX_CHIRPS = 4  # Each rise costs a run, and this reaches the limit from 4 in four.


class Asked(NamedTuple):
    """What the user has said of the search."""

    removing: bool
    band: Band
    cautious: bool
    background: bool = False

    @classmethod
    def checked(cls, removing: bool, band: Any, cautious: Any, background: Any) -> "Asked":
        low, high = (end if math.isfinite(end) else None for end in checked_band(band))
        band = None if low is high is None else (low, high)
        return cls(removing, band, switch("cautious", cautious), switch("background", background))


def choice_for(data: Sampled, asked: Asked, memory: int) -> choices.Choice:
    if asked.band and data.bound.flow.images:
        raise InputError(
            "--band is for signals, and these are images. Leave it out, or name the time's axis with --axes."
        )
    if data.bound.flow.images:
        return for_images(data, asked.removing, asked.background, memory)
    if asked.background:
        raise InputError(
            "--background is for images, and these are signals. Leave it out, or name y and x with --axes."
        )
    return choices.for_signals(data, asked.band)


def _workflow_text(given: dict[str, Any], choice: choices.Choice, removing: bool) -> str:
    cuts = {key: value for key, value in (("frames", choice.frames), ("tiles", choice.tiles)) if value}
    steps: list[Any] = []
    if choice.background:
        steps.append({"reduce": {"name": _BACKGROUND, "along": choice.background[0], "statistic": "median"}})
        if removing:
            steps.append({"reduce": {"name": _BRIGHTNESS, "along": list(choice.background)}})
        steps.append({"divide": _BACKGROUND})
    if removing:
        steps.append({"remove_chirps": {"name": "chirps", **choice.search}})
        steps += [{"multiply": _BRIGHTNESS}] if choice.background else []
        steps.append({"save": {"name": CLEANED} | {f"merge_{key}": True for key in cuts} if cuts else CLEANED})
    else:
        steps.append({"find_chirps": choice.search})
    again = f"{_AFTER_A_CHANGE} --overwrite; frft-dask export {RESULT} {TABLE} --distinct"
    comments = "".join(f"# {line}\n" for line in (*choice.reasons, again))
    return comments + yaml_text({"input": given | cuts, "steps": steps, "output": {"path": RESULT}})


def _without(given: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in given.items() if key not in keys}


def _search_in(workflow: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of its search."""
    steps = {kind: options for step in workflow["steps"] for kind, options in step.items()}
    kind = "remove_chirps" if "remove_chirps" in steps else "find_chirps"
    return kind, steps[kind]


def _rewrite(folder: OutFolder, workflow: dict[str, Any]) -> None:
    comments = re.findall(r"^#.*\n", (folder.path / WORKFLOW).read_text("utf-8"), re.M)
    folder.write_workflow("".join(comments) + yaml_text(workflow))


def raise_max_chirps(folder: OutFolder) -> int | None:
    """Raise it in the folder's workflow, and return the new value; or None where it is at its limit."""
    workflow = documents.read(folder.path / WORKFLOW).data
    _, options = _search_in(workflow)
    if options["max_chirps"] == MAX_CHIRPS:
        return None
    options["max_chirps"] = min(_GROWTH_OF_MAX_CHIRPS * options["max_chirps"], MAX_CHIRPS)
    _rewrite(folder, workflow)
    return options["max_chirps"]


def write_or_keep(
    given: dict[str, Any], choose: Callable[[], choices.Choice], asked: Asked, folder: OutFolder
) -> list[str]:
    """Write the workflow, or give an earlier one the files that are named now. Return the reasons for its choices."""
    if (text := folder.earlier_workflow()) is None:
        choice = choose()
        choice.search |= {} if asked.cautious else {"cautious": False}
        folder.write_workflow(_workflow_text(given, choice, asked.removing))
        return choice.reasons
    earlier = documents.read(folder.path / WORKFLOW).data
    with contextlib.suppress(KeyError, TypeError, IndexError, AttributeError):
        kind, options = _search_in(earlier)
        if (
            _without(earlier["input"], "frames", "tiles", "files") == _without(given, "files")
            and (kind == "remove_chirps") == asked.removing
            and ("reduce" in earlier["steps"][0]) == asked.background
            and checked_band(options.get("band")) == checked_band(asked.band)
            and options.get("cautious", True) == asked.cautious
            and earlier["output"] == {"path": RESULT}
        ):
            if earlier["input"].get("files") != given.get("files"):
                _rewrite(folder, earlier | {"input": earlier["input"] | given})
            return re.findall(r"^# (.*)", text.partition(f"# {_AFTER_A_CHANGE}")[0], re.M)
    raise folder.refuse_other_workflow()
