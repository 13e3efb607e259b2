"""Check every stored file of a result against its record, and drop the records of bad units."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from frft_dask.common import machine
from frft_dask.common.errors import counted
from frft_dask.common.facts import Facts, join_lines
from frft_dask.engine.control.oversight import root_plan
from frft_dask.storage.locations import locate
from frft_dask.storage.marks import COLLECTION, TABLES
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.members.member_list import MEMBER_LIST, Member
from frft_dask.storage.members.records import group_of, large_ledger, parent_group_keys, table_ledger, unsealed
from frft_dask.storage.results import lease
from frft_dask.storage.results.ledger import Ledger, faults_in
from frft_dask.storage.results.result_store import EMPTY_GROUP, STAGE, ResultStore

_FAULTS_SHOWN = 20
_RECORDS_AT_ONCE = 1000


@dataclass(frozen=True)
class Verdict(Facts):
    """A verdict holds what `verify` found: the counts of units, and each fault in words."""

    units_total: int
    units_checked: int
    units_bad: int
    faults: list[str]

    @property
    def sound(self) -> bool:
        """Tell whether every unit is done, and none has a fault."""
        return not self.faults and self.units_checked == self.units_total

    def __str__(self) -> str:
        unsound = f"{self.units_bad:,} bad, and {self.units_total - self.units_checked:,} more not done."
        return join_lines(
            *self.faults[:_FAULTS_SHOWN],
            len(self.faults) > _FAULTS_SHOWN and f"... and {len(self.faults) - _FAULTS_SHOWN} more.",
            f"Checked {counted(self.units_checked, 'unit')}: "
            + ("all are intact." if self.sound else f"{unsound} Run the workflow again to repair it."),
        )


@dataclass
class _Audit:
    """An audit gathers the faults of the records that it checks, and counts those records."""

    faults: list[str] = field(default_factory=list)
    checked: int = 0
    bad: int = 0

    def check(self, ledger: Ledger, noun: str, faults_of: Callable[[int, int], list[str]]) -> None:
        """Check each record of a ledger, and drop the bad ones."""
        records = ledger.done()
        with ThreadPoolExecutor(2 * machine.cores()) as pool:
            while batch := list(islice(records, _RECORDS_AT_ONCE)):
                faults_by_record = pool.map(lambda record: faults_of(*record), batch)
                for (unit, spoiled), faults in zip(batch, faults_by_record, strict=True):
                    self.checked += 1
                    if faults:
                        self.bad += 1
                        self.faults += [f"{noun} {unit}: {fault}" for fault in faults]
                        ledger.forget(unit, spoiled)


def _faults_of_members(ledger: Ledger, owners: dict[tuple[int, str], Member], unit: int, spoiled: int) -> list[str]:
    """Return the faults of a unit's own files, and of the groups of the members that no later unit has replaced."""
    ((_, content),) = ledger.contents(iter([(unit, spoiled)]))
    if unsealed(unit, content) is None:
        return ["its record is damaged"]
    faults = ledger.faults(unit, spoiled)
    for key, written in content.get("groups", {}).items():
        if member := owners.get((unit, key)):
            faults += faults_in(ledger.files, written, f"{group_of(member)}/")
    return faults


def _check_members(store: ResultStore, ledger: Ledger, inventory: Inventory, audit: _Audit) -> None:
    """Check a collection's units, its large members' own units, the groups that hold them, and its tables."""
    recorded = [
        (member, inventory.records[member.key])
        for member in inventory.member_list.members
        if member.key in inventory.records
    ]
    owners = {(record.unit, member.key): member for member, record in recorded}
    audit.check(ledger, "unit", partial(_faults_of_members, ledger, owners))
    for member, record in recorded:
        if record.plan and not record.plan["is_apart"]:  # Units that lie apart are checked when they are moved.
            member_ledger = Ledger(store.files, large_ledger(member))
            audit.check(
                member_ledger, f"{member.path}, unit", partial(member_ledger.faults, group=f"{group_of(member)}/")
            )
    if not inventory.is_packed:
        for key in parent_group_keys(inventory.member_list.members):
            if store.files.read(key) != EMPTY_GROUP:
                audit.faults.append(f"{key} is missing or altered")
    for table in store.files.names(f"{ledger.folder}/{TABLES}"):
        parts = table_ledger(ledger, table)
        # A separate audit adds to the faults, but not to the counts of units.
        _Audit(audit.faults).check(parts, f"{TABLES}/{table}, part", partial(parts.faults, group=f"{TABLES}/{table}/"))


def verify(output: str) -> Verdict:
    """Check the result at a path or URL, drop the records of its bad units, and return the verdict."""
    store = ResultStore.at(locate(output))
    holder = lease.current(store.files)
    manifest = store.manifest()
    if manifest is None:
        raise store.missing_records_error() if holder else store.not_a_result_error()
    audit = _Audit(store.check_metadata(manifest))
    inventory = Inventory(store, manifest)
    not_done = 0
    if plan := root_plan(manifest):
        ledger = store.ledger(plan)
        audit.check(ledger, "unit", ledger.faults)
        not_done = plan["units_total"] - audit.checked
    if not (holder and holder.active):  # A running job removes scratch arrays as it goes.
        for name in store.files.names(STAGE):
            for scratch in store.scratch_ledgers(name):
                _Audit(audit.faults).check(scratch, "scratch unit", scratch.faults)
    if COLLECTION in manifest:
        _check_members(store, store.ledger(manifest), inventory, audit)
        if inventory.lacks_member_list:
            audit.faults.append(f"{MEMBER_LIST} is missing or altered")
        if audit.faults:
            store.mark_damaged()
        if left := len(inventory.left()) - len(inventory.failures()):
            audit.faults.append(f"Not done: {counted(left, 'file')}.")
    return Verdict(audit.checked + not_done, audit.checked, audit.bad, audit.faults)
