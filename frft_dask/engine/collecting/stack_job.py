"""Computes a collection's reductions along `file`, before its members. They are arrays of the result's own group."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xxhash

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import RunError
from frft_dask.engine.collecting.tasks import MEMBERS_FAULTS, MemberWork, StackResults
from frft_dask.storage.collected.roster import Member, Roster
from frft_dask.storage.marks import RESULT_MARK, STACK
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.workflow import labels
from frft_dask.workflow.collection.across_files import likeness_in_a_stack, stacked
from frft_dask.workflow.planning.placement import Placement, Planner, as_a_source
from frft_dask.workflow.schema import Destination


def digest_of(members: Iterable[Member]) -> str:
    return xxhash.xxh3_64_hexdigest(repr([member[:3] for member in members]).encode())


@dataclass(frozen=True)
class CheckMember:
    """Gives a member with what it is like, or with None and the reason why it cannot be read."""

    work: MemberWork

    def __call__(self, member: Member) -> tuple[Member, str | None, str]:
        try:
            with self.work.opener.opened(member) as found:
                found.check()
                self.work.opener.program(found.bound, self.work.budget)
                return member, likeness_in_a_stack(found.bound), ""
        except MEMBERS_FAULTS as error:
            return member, None, str(error)


class Sorted(NamedTuple):
    alike: list[Member]
    reasons: dict[str, str]  # For each of the others, by its path.

    @classmethod
    def of(cls, members: Sequence[Member], checked: Iterable[tuple[Member, str | None, str]]) -> "Sorted":
        """The most common kind of member makes the stack."""
        answers = {member.path: answer for member, *answer in checked}
        kinds = Counter(kind for member in members if (kind := answers[member.path][0]))
        if not kinds:
            raise RunError(f"No file can be read. {answers[members[0].path][1]}")
        ((usual, _),) = kinds.most_common(1)
        unlike = "It is {}, and most files are {}, so it cannot be reduced along file with them. Leave it out."
        reasons = {path: why or unlike.format(kind, usual) for path, (kind, why) in answers.items() if kind != usual}
        return cls([member for member in members if member.path not in reasons], reasons)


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
        names = [roster.name_of(member.path) for member in members.alike]
        destination = Destination(path=STACK, compression=compression)
        planner = Planner(*stacked(work.opener, members.alike, names, work.budget), destination)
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

    def with_new_keys(self, roster: Roster) -> Roster:
        """For members that read the reductions. Those of another stack then count as not done."""

        def rekeyed(member: Member) -> Member:
            key = xxhash.xxh3_64_hexdigest(repr((member[:3], self.facts["id"])).encode())
            return member if member.is_gone else member._replace(key=key)

        return Roster(roster.root, tuple(map(rekeyed, roster.members)))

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
