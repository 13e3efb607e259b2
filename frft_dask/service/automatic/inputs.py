"""Open the input of `find` and `clean`, which is one Zarr store or a collection, and choose the search for it."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from frft_dask.common.errors import InputError, counted
from frft_dask.formats.listing.patterns import InputPattern
from frft_dask.formats.recording import ReaderOptions, Recording
from frft_dask.formats.stacking_rule import stacking_difference
from frft_dask.service.automatic.choices import Choice
from frft_dask.service.automatic.image_choices import FRAMES_OF_A_TRIAL, stack_axis
from frft_dask.service.automatic.search_flags import SearchFlags
from frft_dask.service.automatic.trial_input import TrialInput, looks_like_images
from frft_dask.service.automatic.written_workflow import choice_for
from frft_dask.storage.locations import as_text, is_local, join, locate
from frft_dask.storage.members.member_list import Member
from frft_dask.storage.places import files_at
from frft_dask.storage.sources.discovery import plate_wells
from frft_dask.storage.zarr_reading import open_node
from frft_dask.storage.zarr_store import METADATA_FILES
from frft_dask.workflow.any_input import check_any
from frft_dask.workflow.collection.across_files import stack_of
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.collection.members import OWN_AXES, OpenMember
from frft_dask.workflow.collection.stacking import examine, examine_open_member
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.schema import FILE_OPTIONS

_TRIED_MEMBERS = 3


def _as_yaml(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that are set, with lists in place of tuples."""
    return {key: list(value) if isinstance(value, tuple) else value for key, value in options.items() if value}


def _items_in_words(flow: Flow) -> str:
    count = math.prod(axis.size for axis in flow.batch if axis.name != "colour")
    noun, parts = ("image", "pixels") if flow.images else ("signal", "samples")
    words = f"Read as {counted(count, noun)} of {' by '.join(f'{size:,}' for size in flow.item_shape)} {parts}."
    return f"{words} Use --axes to change that." if count > 1 and not flow.images else words


class OneStore:
    """This input is a Zarr store that is named alone. `input_keys` is the workflow's `input`."""

    def __init__(self, name: str, options: ReaderOptions) -> None:
        for flag in ("dtype", "delimiter", "decimal", "time_format", "iq"):
            if getattr(options, flag) and not isinstance(getattr(options, flag), tuple):
                raise InputError(f"--{flag.replace('_', '-')} is for files, and {name} is a Zarr store. Leave it out.")
        user_options = {key: getattr(options, key) for key in ("axes", "sample_rate", "spacing", "iq")}
        self._data = TrialInput.from_keys(
            {"path": as_text(locate(name))} | _as_yaml({"array": options.variable} | user_options)
        )
        self.input_keys = self._data.input_keys
        self.members: dict[str, str] = {}

    def describe(self) -> str:
        """Return a sentence that tells the user how the array is taken."""
        return _items_in_words(self._data.bound.flow)

    def choice(self, flags: SearchFlags, memory: int) -> Choice:
        """Return the search that suits the array. `memory` is that of one thread."""
        return choice_for(self._data, flags, memory)


def _check_collection(input_keys: dict[str, Any], memory: int) -> CheckedCollection:
    checked = check_any({"input": input_keys, "steps": ["find_chirps"]}, writes=False, memory=memory, keep=True)
    assert isinstance(checked, CheckedCollection)
    return checked


def _looks_like_images(checked: CheckedCollection) -> bool:
    """Tell whether the first sampled member is an array that does not say what it holds, and looks like images."""
    with checked.opener.opened(checked.tried[0].member) as (bound, *_):
        whole = Recording(bound.source.shape, bound.source.dtype, bound.source.reader(), ())
        return bound.flow.step_units == (None,) and looks_like_images(whole)


class Collection:
    """This input is made of files, folders, patterns or several stores.

    `input_keys` is the workflow's `input`, and `members` has the path or URL of each member, by its name.
    """

    def __init__(self, names: Sequence[str], options: ReaderOptions, memory: int) -> None:
        files = [as_text(os.path.abspath(os.path.expanduser(name))) if is_local(name) else name for name in names]
        user_options = {key: getattr(options, key) for key in ("axes", "sample_rate", "spacing", *FILE_OPTIONS)}
        self.input_keys = {"files": files} | _as_yaml(user_options)
        self._checked = _check_collection(self.input_keys, memory)
        if not options.axes and self._checked.listing.images is None and _looks_like_images(self._checked):
            self.input_keys["axes"] = OWN_AXES[True]
            self._checked = _check_collection(self.input_keys, memory)
        self.input_keys.setdefault("axes", self._checked.opener.input_options.axes)
        self.members = {
            member.path: join(self._checked.listing.root, member.path) for member in self._checked.members()
        }

    @property
    def holds_images(self) -> bool:
        """Tell whether the members hold images rather than signals."""
        return len(self.input_keys["axes"]) == 2

    def describe(self) -> str:
        """Return a sentence that tells the user how the files are taken."""
        if len(self.members) == 1:
            return _items_in_words(self._checked.bound.flow)
        return f"Read as {counted(len(self.members), 'file')} of {'images' if self.holds_images else 'signals'}."

    def _as_a_stack(self, member: Member, opened: OpenMember) -> TrialInput:
        """Return a stack of some members that are like this one, for the background of files with one image each."""
        checked = self._checked
        examined = examine_open_member(member, opened)
        others = (examine(checked.opener, other) for other in checked.listing.sample)
        alike = [
            other
            for other in others
            if other.facts and not stacking_difference(other.facts, examined.facts, may_pad=False)
        ]
        alike = alike[:: max(1, len(alike) // FRAMES_OF_A_TRIAL)] or [examined]
        stack = stack_of(checked.opener, opened.bound, alike)
        return TrialInput(self.input_keys, stack, max(1, checked.listing.count // len(alike)))

    def choice(self, flags: SearchFlags, memory: int) -> Choice:
        """Return the search that suits the largest sampled member, with the highest `max_chirps` that a few need."""
        checked = self._checked
        choices: list[Choice] = []
        refusals: list[InputError] = []
        for member, *_ in sorted(checked.tried, key=lambda tried: -math.prod(tried.bound.source.shape)):
            try:
                with checked.opener.opened(member) as opened:
                    bound = opened.bound
                    is_a_frame = flags.background and bound.flow.images and stack_axis(bound.flow) is None
                    if is_a_frame:
                        data = self._as_a_stack(member, opened)
                    else:
                        data = TrialInput(self.input_keys, bound, checked.listing.count)
                    choices.append(choice_for(data, flags, memory))
            except InputError as error:
                refusals.append(error)
            if len(choices) == _TRIED_MEMBERS or (choices and choices[0].search.get("search") == "screened"):
                break
        if not choices:
            raise refusals[0]
        kinds = [(candidate.frames, candidate.tiles, candidate.search.get("search")) for candidate in choices]
        alike = [candidate for candidate, kind in zip(choices, kinds, strict=True) if kind == kinds[0]]
        choice = max(alike, key=lambda candidate: candidate.search.get("max_chirps", 0))
        if choice.frames:
            choice.frames["shrink"] = True
        if self.holds_images:
            choice.search.setdefault("shared", "colour")  # A grey image has no such axis, and is searched alone.
        return choice


def _is_one_store(name: str) -> bool:
    """Tell whether a name is that of a Zarr store which is no plate."""
    wanted = InputPattern.parse(name, Path.cwd())
    if not wanted.name:
        return False
    with contextlib.suppress(OSError):  # Listing the files then says what is wrong.
        files = files_at(wanted.base)
        if name.lower().endswith(".zip") or any(files.look(f"{wanted.name}/{mark}") for mark in METADATA_FILES):
            return not plate_wells(open_node(locate(name)))
    return False


def open_input(names: Sequence[str], options: ReaderOptions, memory: int) -> OneStore | Collection:
    """Return the input that the names make: one Zarr store if that is named alone, and otherwise a collection."""
    if len(names) == 1 and _is_one_store(names[0]):
        return OneStore(names[0], options)
    return Collection(names, options, memory)
