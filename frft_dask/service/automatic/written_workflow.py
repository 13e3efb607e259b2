"""The workflow that `find` and `clean` leave in their folder, and go on with."""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from frft_dask.arrays.chirp_functions import Band
from frft_dask.chirps.options import checked_band, switch
from frft_dask.common.errors import InputError
from frft_dask.outputs.cleaned_files import CLEANED
from frft_dask.service.automatic import choices
from frft_dask.service.automatic.out_folder import RESULT, OutFolder
from frft_dask.service.automatic.sampled import Sampled
from frft_dask.storage.own_folder import TABLE, WORKFLOW, WORKFLOW_MARK
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.document import yaml_text


class Asked(NamedTuple):
    """What the user has said of the search."""

    removing: bool
    band: Band
    cautious: bool

    @classmethod
    def checked(cls, removing: bool, band: Any, cautious: Any) -> "Asked":
        low, high = (end if math.isfinite(end) else None for end in checked_band(band))
        return cls(removing, None if low is high is None else (low, high), switch("cautious", cautious))


def choice_for(data: Sampled, asked: Asked) -> choices.Choice:
    if asked.band and data.bound.flow.images:
        raise InputError(
            "--band is for signals, and these are images. Leave it out, or name the time's axis with --axes."
        )
    return choices.for_images(data, asked.removing) if data.bound.flow.images else choices.for_signals(data, asked.band)


def _workflow_text(given: dict[str, Any], choice: choices.Choice, removing: bool) -> str:
    steps: list[Any] = [{"find_chirps": choice.search}]
    if removing:
        saving = {"name": CLEANED, "merge_frames": True} if choice.frames else CLEANED
        steps = [{"remove_chirps": {"name": "chirps", **choice.search}}, {"save": saving}]
    again = f"{WORKFLOW_MARK} --overwrite; frft-dask export {RESULT} {TABLE} --distinct"
    comments = "".join(f"# {line}\n" for line in (*choice.reasons, again))
    given = given | ({"frames": choice.frames} if choice.frames else {})
    return comments + yaml_text({"input": given, "steps": steps, "output": {"path": RESULT}})


def _without(given: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in given.items() if key not in keys}


def write_or_keep(
    given: dict[str, Any], choose: Callable[[], choices.Choice], asked: Asked, folder: OutFolder
) -> list[str]:
    """An earlier one is kept, whichever release chose it, and given the files that are named now.

    Returns the reasons for its choices.
    """
    if (text := folder.earlier_workflow()) is None:
        choice = choose()
        choice.search |= {} if asked.cautious else {"cautious": False}
        folder.write_workflow(_workflow_text(given, choice, asked.removing))
        return choice.reasons
    earlier = documents.read(folder.path / WORKFLOW).data
    with contextlib.suppress(KeyError, TypeError, IndexError, AttributeError):
        options = earlier["steps"][0]["remove_chirps" if asked.removing else "find_chirps"]
        if (
            _without(earlier["input"], "frames", "files") == _without(given, "files")
            and checked_band(options.get("band")) == checked_band(asked.band)
            and options.get("cautious", True) == asked.cautious
            and earlier["output"] == {"path": RESULT}
        ):
            if earlier["input"].get("files") != given.get("files"):
                comments = "".join(re.findall(r"^#.*\n", text, re.M))
                folder.write_workflow(comments + yaml_text(earlier | {"input": earlier["input"] | given}))
            return re.findall(r"^# (.*)", text.partition(f"# {WORKFLOW_MARK}")[0], re.M)
    raise folder.refuse_other_workflow()
