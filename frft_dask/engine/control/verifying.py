"""Checks every stored file of a result against its record, and drops the records of bad units."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from frft_dask.common import machine
from frft_dask.common.errors import counted
from frft_dask.common.facts import Facts, lines
from frft_dask.engine.control.oversight import own_plan
from frft_dask.storage.locations import locate
from frft_dask.storage.marks import COLLECTION, TABLES
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.members.records import group_of, groups_around, large_ledger, table_ledger, unsealed
from frft_dask.storage.members.roster import ROSTER, Member
from frft_dask.storage.results import lease
from frft_dask.storage.results.ledger import Ledger, faults_in
from frft_dask.storage.results.result_store import EMPTY_GROUP, STAGE, ResultStore

_FAULTS_SHOWN, _RECORDS_AT_ONCE = 20, 1000


@dataclass(frozen=True)
class Verdict(Facts):
    """What `verify` found."""

    units_total: int
    units_checked: int
    units_bad: int
    faults: list[str]

    @property
    def sound(self) -> bool:
        return not self.faults and self.units_checked == self.units_total

    def __str__(self) -> str:
        unsound = f"{self.units_bad:,} bad, and {self.units_total - self.units_checked:,} more not done."
        return lines(
            *self.faults[:_FAULTS_SHOWN],
            len(self.faults) > _FAULTS_SHOWN and f"... and {len(self.faults) - _FAULTS_SHOWN} more.",
            f"Checked {counted(self.units_checked, 'unit')}: "
            + ("all are sound." if self.sound else f"{unsound} Run the workflow again to mend it."),
        )


@dataclass
class _Audit:
    faults: list[str] = field(default_factory=list)
    checked: int = 0
    bad: int = 0

    def check(self, ledger: Ledger, noun: str, faults_of: Callable[[int, int], list[str]]) -> None:
        """Check each record of a ledger, and drop the bad ones."""
        records = ledger.done()
        with ThreadPoolExecutor(2 * machine.cores()) as pool:
            while some := list(islice(records, _RECORDS_AT_ONCE)):
                for record, faults in zip(some, pool.map(lambda record: faults_of(*record), some), strict=True):
                    self.checked, self.bad = self.checked + 1, self.bad + bool(faults)
                    if faults:
                        self.faults += [f"{noun} {record[0]}: {fault}" for fault in faults]
                        ledger.forget(*record)


def _faults_of_members(ledger: Ledger, owners: dict[tuple[int, str], Member], unit: int, spoiled: int) -> list[str]:
    """Check a unit's own files, and the groups of the members that no later unit has replaced."""
    ((_, content),) = ledger.contents(iter([(unit, spoiled)]))
    if unsealed(unit, content) is None:
        return ["its record is damaged"]
    faults = ledger.faults(unit, spoiled)
    for key, written in content.get("groups", {}).items():
        if member := owners.get((unit, key)):
            faults += faults_in(ledger.files, written, f"{group_of(member)}/")
    return faults


def _check_members(store: ResultStore, ledger: Ledger, inventory: Inventory, audit: _Audit) -> None:
    recorded = [
        (member, inventory.records[member.key])
        for member in inventory.roster.members
        if member.key in inventory.records
    ]
    owners = {(record.unit, member.key): member for member, record in recorded}
    audit.check(ledger, "unit", partial(_faults_of_members, ledger, owners))
    for member, record in recorded:
        if record.plan and not record.plan["is_apart"]:  # Moving checks those.
            own = Ledger(store.files, large_ledger(member))
            audit.check(own, f"{member.path}, unit", partial(own.faults, group=f"{group_of(member)}/"))
    for key in groups_around(inventory.roster.members) if not inventory.is_packed else ():
        if store.files.read(key) != EMPTY_GROUP:
            audit.faults.append(f"{key} is missing or altered")
    for table in store.files.names(f"{ledger.folder}/{TABLES}"):
        parts, of_parts = table_ledger(ledger, table), _Audit(audit.faults)
        of_parts.check(parts, f"{TABLES}/{table}, part", partial(parts.faults, group=f"{TABLES}/{table}/"))


def verify(output: str) -> Verdict:
    """Check the result at a path or URL."""
    store = ResultStore.at(locate(output))
    holder, manifest = lease.current(store.files), store.manifest()
    if manifest is None:
        raise store.without_records() if holder else store.not_a_result()
    audit, inventory, not_done = _Audit(store.check_description(manifest)), Inventory(store, manifest), 0
    if plan := own_plan(manifest):
        audit.check(ledger := store.ledger(plan), "unit", ledger.faults)
        not_done = plan["units_total"] - audit.checked
    for name in () if holder and holder.active else store.files.names(STAGE):  # A job removes them as it goes.
        for scratch in store.scratch_ledgers(name):
            _Audit(audit.faults).check(scratch, "scratch unit", scratch.faults)
    if COLLECTION in manifest:
        _check_members(store, store.ledger(manifest), inventory, audit)
        if inventory.lacks_its_roster:
            audit.faults.append(f"{ROSTER} is missing or altered")
        if audit.faults:
            store.mark_damaged()
        if left := len(inventory.left()) - len(inventory.failures()):
            audit.faults.append(f"Not done: {counted(left, 'file')}.")
    return Verdict(audit.checked + not_done, audit.checked, audit.bad, audit.faults)
