"""Write the workflow that `find` and `clean` leave in their folder, and resume it, whether it was edited or not."""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ruamel.yaml import YAML

from frft_dask.chirps.options import MAX_CHIRPS
from frft_dask.common.errors import InputError
from frft_dask.service.automatic import choices, flag_choices
from frft_dask.service.automatic.image_choices import for_images
from frft_dask.service.automatic.out_folder import OutFolder
from frft_dask.service.automatic.search_flags import SearchFlags
from frft_dask.service.automatic.trial_input import TrialInput
from frft_dask.storage.own_folder import CLEANED, RESULT, WORKFLOW
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.document import yaml_text

_BACKGROUND, _BRIGHTNESS = "background", "brightness"
# The reasons come before this comment.
_EDITING = "Edit this file as you like: the same command then continues from it."
_GROWTH_OF_MAX_CHIRPS = 4  # Each rise costs a run, and this reaches the limit from 4 in four.
_SEARCHES = ("remove_chirps", "find_chirps", "compress")


def choice_for(data: TrialInput, flags: SearchFlags, memory: int) -> choices.Choice:
    """Return the search for this input."""
    if data.bound.flow.images:
        flags.require_signals()
        return for_images(data, flags.removing, flags.background, memory)
    if flags.background:
        raise InputError(
            "--background is for images, and these are signals. Leave it out, or name y and x with --axes."
        )
    choices.check_band(data, flags.band)
    return flag_choices.for_signals(data, flags) or choices.for_signals(data, flags.band)


def _steps(choice: choices.Choice, flags: SearchFlags) -> list[Any]:
    """Return the workflow's steps for a choice, as its YAML lists them."""
    if flags.like:
        whiten = {"whiten": {"band": list(flags.band)}} if flags.band else "whiten"
        return [whiten, {"compress": choice.search}]
    steps: list[Any] = []
    search = choice.search | flags.step_options()
    if choice.background:
        steps.append({"reduce": {"name": _BACKGROUND, "along": choice.background[0], "statistic": "median"}})
        if flags.removing:
            steps.append({"reduce": {"name": _BRIGHTNESS, "along": list(choice.background)}})
        steps.append({"divide": _BACKGROUND})
    if not flags.removing:
        return [*steps, {"find_chirps": search}]
    steps.append({"remove_chirps": {"name": "chirps", **search}})
    if choice.background:
        steps.append({"multiply": _BRIGHTNESS})
    merging = {f"merge_{key}": True for key in choice.cuts}
    if merging:
        return [*steps, {"save": {"name": CLEANED} | merging}]
    return [*steps, {"save": CLEANED}]


def _search_in(workflow: Any) -> tuple[str | None, dict[str, Any]]:
    """Return the kind and the options of a workflow's search. It may lack one, since users edit it."""
    entries = workflow.get("steps")
    if not isinstance(entries, list):
        return None, {}
    options_by_kind: dict[str, Any] = {}
    for entry in entries:
        if isinstance(entry, dict):
            options_by_kind.update(entry.items())
    for kind in _SEARCHES:
        if kind in options_by_kind or kind in entries:  # A step without options may be a bare name.
            options = options_by_kind.get(kind)
            return kind, options if isinstance(options, dict) else {}
    return None, {}


def _search_options(workflow: Any) -> dict[str, Any]:
    _, options = _search_in(workflow)
    return options


@dataclass(frozen=True)
class FolderWorkflow:
    """This is the folder's workflow.yaml, as one command sees it. `input_keys` is the input that the command names."""

    folder: OutFolder
    input_keys: dict[str, Any]
    flags: SearchFlags

    @property
    def _command_options(self) -> dict[str, Any]:
        """Return all that the command says, except the files."""
        return {key: value for key, value in self.input_keys.items() if key != "files"} | self.flags.as_plain_data()

    def _read(self) -> dict[str, Any]:
        return documents.read(self.folder.path / WORKFLOW).data

    def _rewrite(self, change: Callable[[Any], None], **facts: Any) -> None:
        """Change the file, and keep its comments."""
        yaml, text = YAML(), io.StringIO()
        yaml.width = 120
        workflow = yaml.load(self.folder.path / WORKFLOW)
        change(workflow)
        yaml.dump(workflow, text)
        self.folder.rewrite_workflow(text.getvalue(), facts)

    def _write(self, choice: choices.Choice) -> None:
        workflow = {
            "input": self.input_keys | choice.cuts,
            "steps": _steps(choice, self.flags),
            "output": {"path": RESULT},
        }
        comments = "".join(f"# {line}\n" for line in (*choice.reasons, _EDITING))
        chosen_cap = None if self.flags.max_chirps else choice.search.get("max_chirps")
        facts = {"flags": self._command_options, "files": self.input_keys.get("files"), "own_max_chirps": chosen_cap}
        self.folder.write_workflow(comments + yaml_text(workflow), facts)

    def _agrees_with(self, workflow: dict[str, Any], first_flags: dict[str, Any]) -> bool:
        """Tell whether the command is the one that wrote a workflow, or says nothing against what that holds now."""
        kind, options = _search_in(workflow)
        if (kind == "remove_chirps") != self.flags.removing:
            return False
        if not self.folder.workflow_is_edited():
            return self._command_options == first_flags
        in_the_workflow = workflow["input"] | options | {"like": options.get("replica")}
        return all(
            value in (in_the_workflow.get(key), first_flags.get(key)) for key, value in self._command_options.items()
        )

    def write_or_keep(self, choose: Callable[[], choices.Choice]) -> list[str]:
        """Write the workflow, or give an earlier one the files that are named now. Return its reasons."""
        if (text := self.folder.earlier_workflow()) is None:
            choice = choose()
            self._write(choice)
            return choice.reasons
        workflow = self._read()
        facts = self.folder.workflow_facts()
        files = self.input_keys.get("files")
        if "flags" not in facts or not isinstance(workflow.get("input"), dict):  # An earlier release wrote it.
            raise self.folder.refuse_other_workflow()
        if not self._agrees_with(workflow, facts["flags"]):
            raise self.folder.refuse_other_workflow()
        if files != facts.get("files") and files != workflow["input"].get("files"):
            if "files" not in workflow["input"]:
                raise self.folder.refuse_other_workflow()
            self._rewrite(lambda workflow: workflow["input"].update(files=files), files=files)
        if self.folder.workflow_is_edited():
            return [f"Using your edited {WORKFLOW}."]
        reason_comments, _, _ = text.partition(f"# {_EDITING}")
        return re.findall(r"^# (.*)", reason_comments, re.M)

    def chose_max_chirps(self) -> bool:
        """Tell whether the search's `max_chirps` is the command's own choice, and not the user's."""
        chosen = self.folder.workflow_facts().get("own_max_chirps")
        return chosen is not None and chosen == _search_options(self._read()).get("max_chirps")

    def raise_max_chirps(self) -> int | None:
        """Raise the search's `max_chirps` and return it. Return None where it is the user's, or at its limit."""
        if not self.chose_max_chirps():
            return None
        current = _search_options(self._read())["max_chirps"]
        if current == MAX_CHIRPS:
            return None
        higher = min(_GROWTH_OF_MAX_CHIRPS * current, MAX_CHIRPS)
        self._rewrite(lambda workflow: _search_options(workflow).update(max_chirps=higher), own_max_chirps=higher)
        return higher
