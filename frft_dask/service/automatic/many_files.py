"""The input and the choices of `find` and `clean`, for files that are read in place."""

import contextlib
import math
import os
from collections.abc import Sequence
from typing import Any

from frft_dask.common.errors import InputError, counted
from frft_dask.formats.recording import Recording, Stated
from frft_dask.formats.stacking_rule import difference
from frft_dask.service.automatic.choices import Choice
from frft_dask.service.automatic.image_choices import FRAMES_OF_A_TRIAL, stack_axis
from frft_dask.service.automatic.sampled import Sampled, looks_like_images
from frft_dask.service.automatic.written_workflow import Asked, choice_for
from frft_dask.storage.collected.roster import Member
from frft_dask.storage.locations import as_text, is_local, join
from frft_dask.workflow.any_input import check_any
from frft_dask.workflow.collection.across_files import stack_of, stacking_facts
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.collection.members import OWN_AXES, OpenMember
from frft_dask.workflow.schema import FILE_OPTIONS

_TRIED_MEMBERS = 3


def _checked(given: dict[str, Any]) -> CheckedCollection:
    checked = check_any({"input": given, "steps": ["find_chirps"]}, writes=False, keep=True)
    assert isinstance(checked, CheckedCollection)
    return checked


def _looks_like_images(checked: CheckedCollection) -> bool:
    """For arrays that do not say what they hold."""
    with checked.opener.opened(checked.tried[0].member) as (bound, *_):
        whole = Recording(bound.source.shape, bound.source.dtype, bound.source.reader(), ())
        return bound.flow.step_units == (None,) and looks_like_images(whole)


class InPlace:
    """`given` is the workflow's input."""

    def __init__(self, names: Sequence[str], options: Stated) -> None:
        files = [as_text(os.path.abspath(os.path.expanduser(each))) if is_local(each) else each for each in names]
        stated = {key: getattr(options, key) for key in ("axes", "sample_rate", "spacing", *FILE_OPTIONS)}
        self.given = {"files": files} | {k: list(v) if isinstance(v, tuple) else v for k, v in stated.items() if v}
        self._checked = _checked(self.given)
        if not options.axes and self._checked.listing.images is None and _looks_like_images(self._checked):
            self.given["axes"] = OWN_AXES[True]
            self._checked = _checked(self.given)
        self.given.setdefault("axes", self._checked.opener.given.axes)

    @property
    def holds_images(self) -> bool:
        return len(self.given["axes"]) == 2

    def locations(self) -> list[str]:
        """Return the path or URL of each member."""
        return [join(self._checked.listing.root, member.path) for member in self._checked.members()]

    def what_it_is(self) -> str:
        kind = "images" if self.holds_images else "signals"
        return f"Taken as a collection of {kind}: {counted(self._checked.listing.count, 'file')}, read in place."

    def _as_a_stack(self, member: Member, opened: OpenMember) -> Sampled:
        """For the background of files that hold one image each: some that are like this one."""
        checked, alike = self._checked, []
        for other in checked.listing.sample:
            with contextlib.suppress(InputError), checked.opener.opened(other) as found:
                found.check()
                if not difference(stacking_facts(found), stacking_facts(opened), may_pad=False):
                    alike.append(other)
        alike = alike[:: max(1, len(alike) // FRAMES_OF_A_TRIAL)] or [member]
        stack = stack_of(checked.opener, opened.bound, alike)
        return Sampled(self.given, stack, max(1, checked.listing.count // len(alike)))

    def choice(self, asked: Asked, memory: int) -> Choice:
        """By the largest of the sampled members, with as much room as any of a few needs."""
        checked, found, refusals = self._checked, list[Choice](), list[InputError]()
        for member, *_ in sorted(checked.tried, key=lambda each: -math.prod(each.bound.source.shape)):
            try:
                with checked.opener.opened(member) as opened:
                    bound = opened.bound
                    is_a_frame = asked.background and bound.flow.images and stack_axis(bound.flow) is None
                    data = (
                        self._as_a_stack(member, opened)
                        if is_a_frame
                        else Sampled(self.given, bound, checked.listing.count)
                    )
                    found.append(choice_for(data, asked, memory))
            except InputError as error:
                refusals.append(error)
            if len(found) == _TRIED_MEMBERS or (found and found[0].search.get("search") == "screened"):
                break
        if not found:
            raise refusals[0]
        kinds = [(each.frames, each.tiles, each.search.get("search")) for each in found]
        alike = [each for each, kind in zip(found, kinds, strict=True) if kind == kinds[0]]
        choice = max(alike, key=lambda each: each.search["max_chirps"])
        if choice.frames:
            choice.frames["shrink"] = True
        if self.holds_images:
            choice.search.setdefault("shared", "colour")  # A grey image has no such axis, and is searched alone.
        return choice
