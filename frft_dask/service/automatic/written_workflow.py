"""The workflow that `find` and `clean` leave in their folder, and go on with, whether it was edited or not."""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ruamel.yaml import YAML

from frft_dask.chirps.options import MAX_CHIRPS
from frft_dask.common.errors import InputError
from frft_dask.service.automatic import choices, stated_choices
from frft_dask.service.automatic.asked import Asked
from frft_dask.service.automatic.image_choices import for_images
from frft_dask.service.automatic.out_folder import OutFolder
from frft_dask.service.automatic.sampled import Sampled
from frft_dask.storage.own_folder import CLEANED, RESULT, WORKFLOW
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.document import yaml_text

_BACKGROUND, _BRIGHTNESS = "background", "brightness"
_EDITING = "Edit this file as you like: the same command then goes on from it."  # The reasons come before this comment.
_GROWTH_OF_MAX_CHIRPS = 4  # Each rise costs a run, and this reaches the limit from 4 in four.
_SEARCHES = ("remove_chirps", "find_chirps", "compress")


def choice_for(data: Sampled, asked: Asked, memory: int) -> choices.Choice:
    """Return the search for this input."""
    if data.bound.flow.images:
        asked.require_signals()
        return for_images(data, asked.removing, asked.background, memory)
    if asked.background:
        raise InputError(
            "--background is for images, and these are signals. Leave it out, or name y and x with --axes."
        )
    choices.check_band(data, asked.band)
    return stated_choices.for_signals(data, asked) or choices.for_signals(data, asked.band)


def _steps(choice: choices.Choice, asked: Asked) -> list[Any]:
    if asked.like:
        return [{"whiten": {"band": list(asked.band)}} if asked.band else "whiten", {"compress": choice.search}]
    steps, search = list[Any](), choice.search | asked.step_options()
    if choice.background:
        steps.append({"reduce": {"name": _BACKGROUND, "along": choice.background[0], "statistic": "median"}})
        if asked.removing:
            steps.append({"reduce": {"name": _BRIGHTNESS, "along": list(choice.background)}})
        steps.append({"divide": _BACKGROUND})
    if not asked.removing:
        return [*steps, {"find_chirps": search}]
    steps.append({"remove_chirps": {"name": "chirps", **search}})
    if choice.background:
        steps.append({"multiply": _BRIGHTNESS})
    merging = {f"merge_{key}": True for key in choice.cuts}
    return [*steps, {"save": {"name": CLEANED} | merging if merging else CLEANED}]


def _search_in(workflow: Any) -> tuple[str | None, dict[str, Any]]:
    """Return the kind and the options of a workflow's search. It may lack one, since users edit it."""
    entries = workflow.get("steps") if isinstance(workflow.get("steps"), list) else ()
    steps = {kind: options for entry in entries for kind, options in (entry if isinstance(entry, dict) else {}).items()}
    kind = next((kind for kind in _SEARCHES if kind in steps or kind in entries), None)
    return kind, steps[kind] if isinstance(steps.get(kind), dict) else {}


@dataclass(frozen=True)
class FolderWorkflow:
    """The folder's workflow.yaml, as one command sees it. `given` is the input that the command names."""

    folder: OutFolder
    given: dict[str, Any]
    asked: Asked

    @property
    def _flags(self) -> dict[str, Any]:
        """All that the command says, but for the files."""
        return {key: value for key, value in self.given.items() if key != "files"} | self.asked.as_plain_data()

    def _read(self) -> dict[str, Any]:
        return documents.read(self.folder.path / WORKFLOW).data

    def _rewrite(self, change: Callable[[Any], None], **facts: Any) -> None:
        """Change the file, and keep its comments."""
        yaml, text = YAML(), io.StringIO()
        yaml.width = 120
        change(workflow := yaml.load(self.folder.path / WORKFLOW))
        yaml.dump(workflow, text)
        self.folder.rewrite_workflow(text.getvalue(), facts)

    def _write(self, choice: choices.Choice) -> None:
        workflow = {"input": self.given | choice.cuts, "steps": _steps(choice, self.asked), "output": {"path": RESULT}}
        comments = "".join(f"# {line}\n" for line in (*choice.reasons, _EDITING))
        own_cap = None if self.asked.max_chirps else choice.search.get("max_chirps")
        facts = {"flags": self._flags, "files": self.given.get("files"), "own_max_chirps": own_cap}
        self.folder.write_workflow(comments + yaml_text(workflow), facts)

    def _agrees_with(self, workflow: dict[str, Any], first_flags: dict[str, Any]) -> bool:
        """Tell whether the command is the one that wrote a workflow, or says nothing against what that holds now."""
        kind, options = _search_in(workflow)
        if (kind == "remove_chirps") != self.asked.removing:
            return False
        if not self.folder.workflow_is_edited():
            return self._flags == first_flags
        held = workflow["input"] | options | {"like": options.get("replica")}
        return all(value in (held.get(key), first_flags.get(key)) for key, value in self._flags.items())

    def write_or_keep(self, choose: Callable[[], choices.Choice]) -> list[str]:
        """Write the workflow, or give an earlier one the files that are named now. Return its reasons."""
        if (text := self.folder.earlier_workflow()) is None:
            self._write(choice := choose())
            return choice.reasons
        workflow, facts, files = self._read(), self.folder.workflow_facts(), self.given.get("files")
        if "flags" not in facts or not isinstance(workflow.get("input"), dict):  # An earlier release wrote it.
            raise self.folder.refuse_other_workflow()
        if not self._agrees_with(workflow, facts["flags"]):
            raise self.folder.refuse_other_workflow()
        if files != facts.get("files") and files != workflow["input"].get("files"):
            if "files" not in workflow["input"]:
                raise self.folder.refuse_other_workflow()
            self._rewrite(lambda workflow: workflow["input"].update(files=files), files=files)
        if self.folder.workflow_is_edited():
            return [f"Going on from {WORKFLOW}, as it was edited."]
        return re.findall(r"^# (.*)", text.partition(f"# {_EDITING}")[0], re.M)

    def chose_max_chirps(self) -> bool:
        """Tell whether the search's `max_chirps` is the command's own choice, and not the user's."""
        own = self.folder.workflow_facts().get("own_max_chirps")
        return own is not None and own == _search_in(self._read())[1].get("max_chirps")

    def raise_max_chirps(self) -> int | None:
        """Raise it, and return the new value; or None where it is the user's, or at its limit."""
        if not self.chose_max_chirps() or (now := _search_in(self._read())[1]["max_chirps"]) == MAX_CHIRPS:
            return None
        higher = min(_GROWTH_OF_MAX_CHIRPS * now, MAX_CHIRPS)
        self._rewrite(lambda workflow: _search_in(workflow)[1].update(max_chirps=higher), own_max_chirps=higher)
        return higher
