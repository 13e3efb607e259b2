"""Computes a collection's reductions along `file`, before its members. They are arrays of the result's own group."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from frft_dask.common.boxes import Shape
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import RunError
from frft_dask.engine.collecting.tasks import MEMBERS_FAULTS, MemberWork, StackResults
from frft_dask.formats.stacking_rule import Difference, Labels, StackingFacts, difference
from frft_dask.storage.collected.inventory import Inventory
from frft_dask.storage.collected.roster import Member, Roster, key_from
from frft_dask.storage.marks import RESULT_MARK, STACK
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.workflow import labels
from frft_dask.workflow.collection.across_files import stacked, stacking_facts
from frft_dask.workflow.planning.placement import Placement, Planner, as_a_source
from frft_dask.workflow.schema import Destination


def digest_of(members: Iterable[Member]) -> str:
    return key_from([(member.path, member.version) for member in members])


@dataclass(frozen=True)
class CheckMember:
    """Gives a member with what the rule of stacking compares of it, or with the reason why it cannot be read."""

    work: MemberWork

    def __call__(self, member: Member) -> tuple[Member, StackingFacts | str]:
        try:
            with self.work.opener.opened(member) as found:
                found.check()
                self.work.opener.program(found.bound, self.work.budget)
                return member, stacking_facts(found)
        except MEMBERS_FAULTS as error:
            return member, str(error)


def _reason_against(member: Member, own: StackingFacts, stack: StackingFacts) -> str | None:
    unlike = difference(own, stack, may_pad=False)
    if unlike is None and member.is_store and own.labels != stack.labels:  # Only a file's channels can be reordered.
        unlike = Difference("sequence of labels", str(own.labels), str(stack.labels))
    return unlike and (
        f"Its {unlike.what} is {unlike.own}, and that of most files {unlike.theirs}, "
        "so it cannot be reduced along file with them. Leave it out."
    )


class Sorted(NamedTuple):
    """The members that make the stack, and why the others do not."""

    alike: list[Member]
    reasons: dict[str, str]  # For each of the others, by its path.
    model: Member  # The first of the most precise type.
    labels: Labels  # The first one's.

    @classmethod
    def of(cls, members: Sequence[Member], checked: Iterable[tuple[Member, StackingFacts | str]]) -> "Sorted":
        """The largest group of members that go together makes the stack."""
        answers = {member.path: answer for member, answer in checked}
        facts = {path: answer for path, answer in answers.items() if isinstance(answer, StackingFacts)}
        reasons = {path: answer for path, answer in answers.items() if isinstance(answer, str)}
        if not (readable := [member for member in members if member.path in facts]):
            raise RunError(f"No file can be read. {reasons[members[0].path]}")
        groups_by_shape = defaultdict[Shape, list[list[Member]]](list)
        for member in readable:
            own = facts[member.path]
            groups = groups_by_shape[own.shape]
            fitting = (group for group in groups if not _reason_against(member, own, facts[group[0].path]))
            if group := next(fitting, None):
                group.append(member)
            else:
                groups.append([member])
        alike = max((group for groups in groups_by_shape.values() for group in groups), key=len)
        first, joined = facts[alike[0].path], set(alike)
        for member in (member for member in readable if member not in joined):
            reasons[member.path] = _reason_against(member, facts[member.path], first) or "It is unlike most files."
        return cls(alike, reasons, max(alike, key=lambda member: facts[member.path].dtype.itemsize), first.labels)

    def in_its_sequence(self, work: MemberWork) -> MemberWork:
        """Return the work with an opener that gives every member's channels in the stack's sequence."""
        return replace(work, opener=replace(work.opener, labels=self.labels))


@dataclass(frozen=True)
class StackJob:
    """`facts` is what the manifest keeps of it."""

    planner: Planner
    placement: Placement
    facts: dict[str, Any]
    members: Sorted

    @classmethod
    def of(
        cls, work: MemberWork, roster: Roster, members: Sorted, earlier: dict[str, Any], compression: str
    ) -> "StackJob":
        destination = Destination(path=STACK, compression=compression)
        planner = Planner(*stacked(work.opener, members.model, members.alike, work.budget), destination)
        if earlier.get("id") == (name := f"{STACK}-{digest_of(members.alike)}"):
            placement = planner.as_before(work.budget, earlier["cut_from"], earlier["layouts"])
        else:
            placement = planner.afresh(work.budget)
        facts = {"id": name, "layouts": placement.layouts(), "cut_from": placement.cut_from}
        return cls(
            planner,
            placement,
            facts | {"units_total": placement.units_total, "listed": digest_of(roster.present)},
            members,
        )

    def with_new_keys(self, roster: Roster, inventory: Callable[[], Inventory], is_read_by_steps: bool) -> Roster:
        """Return the roster with this stack in the keys of the members whose fate hangs on it.

        Those are the ones that it leaves out, and all of them if a step reads it. They then count as not done.
        """

        def rekeyed(member: Member) -> Member:
            hangs_on_it = is_read_by_steps or member.path in self.members.reasons
            key = f"{member.version}-{key_from(self.facts['id'])}" if hangs_on_it else member.version
            return member if member.is_gone else member.succeeded_by(key, lambda old: inventory().is_whole(old))

        return replace(roster, members=tuple(map(rekeyed, roster.members)))

    def described(self, store: ResultStore, manifest: dict[str, Any]) -> dict[str, Any]:
        """Makes its arrays, unless they are there. Returns the new manifest."""
        earlier = manifest.get(STACK, {}).get("id")
        is_listed = manifest.get(STACK, {}).get("listed") == self.facts["listed"]
        if earlier == self.facts["id"] and is_listed and not store.damaged():
            return manifest
        arrays, constants = labels.label(self.planner.bound, self.planner.program, list(self.placement.arrays))
        names = {each.name for each in (*arrays, *(constant.stored for constant in constants))}
        entries = sorted({*manifest["entries"], *names})
        attrs = manifest["attrs"] | {RESULT_MARK: manifest["attrs"][RESULT_MARK] | {"entries": entries}}
        manifest = manifest | {"entries": entries, "attrs": attrs}
        if earlier != self.facts["id"]:
            # From here on the result has no stack, and these entries are ours, even if this is cut short.
            manifest = store.enlarge([], [], {key: value for key, value in manifest.items() if key != STACK})
            store.remove_other_ledgers(manifest)
            for name in names:
                store.files.remove(name)
        return store.enlarge(arrays, constants, manifest | {STACK: self.facts})

    def fitted(self, pending: Array, budget: int) -> Placement:
        left = [float(pending[each.numbers.start : each.numbers.stop].mean()) for each in self.placement.passes]
        return self.placement.fitted(budget, left)

    def results(self, **place: Any) -> StackResults:
        sources = {array.name: replace(as_a_source(array), **place) for array in self.placement.arrays}
        return StackResults(
            sources, {member.path: at for at, member in enumerate(self.members.alike)}, self.members.reasons
        )
