"""A result store: whether it is ours, its creation and its replacement."""

import json
import os
import uuid
from collections.abc import Sequence
from typing import Any

import xxhash
import zarr

from frft_dask.common.errors import InputError
from frft_dask.storage import locations
from frft_dask.storage.access import Access
from frft_dask.storage.files import Files
from frft_dask.storage.marks import COLLECTION, DISTRUSTED, FORMAT_VERSION, LITTER, MANIFEST_VERSION, RESULT_MARK
from frft_dask.storage.places import files_at
from frft_dask.storage.results.lease import JOB
from frft_dask.storage.results.ledger import Ledger, digests
from frft_dask.storage.zarr_reading import quietly
from frft_dask.storage.zarr_store import FileStore
from frft_dask.storage.zarr_writing import Constant, StoredArray, descriptions, group_metadata

MANIFEST = f"{JOB}/manifest.json"
DRAFTS = f"{JOB}/drafts"
STAGE = f"{JOB}/stage"
SCRATCH_RECORDS = "done"  # Beside the arrays of each pass in there.
UNITS = f"{JOB}/units"  # The rows and the forms of a collection's members.
LARGE = f"{JOB}/large"  # For each large member, the records of its units, and its arrays while they are apart.
BASES = f"{JOB}/bases"
TASKS = f"{JOB}/tasks"
_DAMAGED = f"{JOB}/damaged"
_SEAL = "xxh3"
_MANIFEST_KEYS, _ARRAY_KEYS = {"id", "workflow", "attrs", "constants"}, {"input", "unit", "cell", "units_total"}
EMPTY_GROUP = json.dumps(group_metadata({})).encode()


def ledger_folder(manifest: dict[str, Any]) -> str:
    return f"{JOB}/done/{manifest['id']}"


def _seal(manifest: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(manifest).encode())


def _check_version(found: dict[str, Any], location: str) -> None:
    if (version := found.get("format_version")) not in range(1, MANIFEST_VERSION + 1):
        raise InputError(
            f"{location} has the format version {version}, and this frft-dask reads up to {MANIFEST_VERSION}. "
            "Upgrade frft-dask."
        )


class ResultStore:
    def __init__(self, files: Files) -> None:
        self.location, self.files = files.location, files

    @classmethod
    def at(cls, location: str, access: Access | None = None) -> "ResultStore":
        return cls(files_at(location, access, DRAFTS))

    def manifest(self) -> dict[str, Any] | None:
        """What a later run must agree with. None until the result has been created in full."""
        found = self.files.read_json(MANIFEST)
        if not isinstance(found, dict) or "creating" in found:
            return None
        _check_version(found, self.location)
        keys = _MANIFEST_KEYS if COLLECTION in found else _MANIFEST_KEYS | _ARRAY_KEYS
        # Version 0.1.0 wrote no seal. A damaged manifest counts as a lost one.
        return found if found.pop(_SEAL, None) in (None, _seal(found)) and found.keys() >= keys else None

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        self.files.write_json(MANIFEST, manifest | {_SEAL: _seal(manifest)})

    def _is_half_made(self) -> bool:
        return "creating" in self._any_manifest()

    def _any_manifest(self) -> dict[str, Any]:
        return found if isinstance(found := self.files.read_json(MANIFEST), dict) else {}

    def description(self) -> dict[str, Any] | None:
        """Our entry in the group's attributes."""
        root = self.files.read_json("zarr.json")
        found = root.get("attributes", {}).get(RESULT_MARK) if isinstance(root, dict) else None
        if not isinstance(found, dict):
            return None
        _check_version(found, self.location)
        return found

    def ledger(self, manifest: dict[str, Any]) -> Ledger:
        return Ledger(self.files, ledger_folder(manifest))

    def _own_entries(self) -> set[str]:
        listed = [self._any_manifest().get("entries"), (self.description() or {}).get("entries")]
        return {entry for entries in listed for entry in entries or ()}

    def inspect(self, overwrite: bool) -> dict[str, Any] | None:
        """The manifest of the result to resume, or None where a new one may be made. Changes nothing."""
        if locations.is_local(self.location):
            existing = locations.nearest_existing(self.location)
            if not os.path.isdir(existing):
                raise InputError(f"{existing} is a file, so the output cannot be there. Choose another output.path.")
        manifest = self.manifest()
        if manifest and not overwrite:
            return manifest
        names, own = set(self.files.names()) - LITTER - {JOB}, self._own_entries()
        if foreign := sorted(names - own):
            listed = ", ".join(foreign[:5]) + (", ..." if len(foreign) > 5 else "")
            raise InputError(
                f"{self.location} holds files that are no part of a frft-dask result ({listed}), and even "
                "--overwrite does not delete those. Choose another output.path, or move them away."
            )
        if names and not overwrite and not self._is_half_made():
            raise self.without_records()
        return None

    def create(
        self,
        arrays: Sequence[StoredArray],
        constants: Sequence[Constant],
        attrs: dict[str, Any],
        manifest: dict[str, Any],
        further: Sequence[str] = (),
    ) -> dict[str, Any]:
        """Replace whatever of ours is here by empty arrays. If this is cut short, the next run does it again.

        `further` names other entries that will be ours.
        """
        stored = [*arrays, *(each.stored for each in constants)]
        entries = sorted({"zarr.json", *further, *(each.name.partition("/")[0] for each in stored)})
        old = self._own_entries() & set(self.files.names()) - {JOB}
        # The manifest is replaced and never deleted, so that a late write of an earlier one is refused.
        self.files.write_json(MANIFEST, {"creating": uuid.uuid4().hex, "entries": sorted({*old, *entries})})
        for key in (f"{JOB}/done", UNITS, LARGE, STAGE, BASES, *old):
            self.files.remove(key)
        mark = {"format_version": FORMAT_VERSION, **attrs[RESULT_MARK], "entries": entries}
        manifest = {
            "format_version": MANIFEST_VERSION,
            **manifest,
            "entries": entries,
            "attrs": attrs | {RESULT_MARK: mark},
        }
        return self.describe(arrays, constants, manifest)

    def describe(
        self,
        arrays: Sequence[StoredArray],
        constants: Sequence[Constant],
        manifest: dict[str, Any],
        other_attrs: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Write everything but the units: the metadata, the coordinates, and the manifest with their digests."""
        stored, attrs = [*arrays, *(each.stored for each in constants)], (other_attrs or {}) | manifest["attrs"]
        # No array's metadata changes after this, so its copies cannot go stale. But a collection gains members, and
        # Zarr would not look for one that the copies lack.
        files = descriptions(stored, attrs, consolidated=COLLECTION not in manifest)
        described = {f"{each.name}/zarr.json" for each in stored}
        # A group's metadata may be added to, so it has no digest.
        written = {key: digest if key in described else None for key, digest in digests(files).items()}
        self.files.write("zarr.json", files.pop("zarr.json"))
        self.files.write_all({**files, f"{JOB}/zarr.json": EMPTY_GROUP})
        for chunk in (chunk for each in constants for chunk in each.chunks()):
            self.files.write_all(chunk)
            written |= digests(chunk)
        manifest = {**manifest, "constants": written}
        self._write_manifest(manifest)
        self.files.remove(_DAMAGED)
        return manifest

    def enlarge(
        self, arrays: Sequence[StoredArray], constants: Sequence[Constant], manifest: dict[str, Any]
    ) -> dict[str, Any]:
        """As `describe`, for arrays that have grown. What users have added to the group's attributes stays."""
        root = self.files.read_json("zarr.json")
        added = root.get("attributes", {}) if isinstance(root, dict) else {}
        self.mark_damaged()  # Should this be cut short, and the input then shrink again.
        described = {f"{each.stored.name}/zarr.json" for each in constants}
        described |= {f"{each.name}/zarr.json" for each in arrays}
        for key, digest in manifest["constants"].items():  # A coordinate that has become too long to store.
            if digest and key.endswith("/zarr.json") and key not in described:
                self.files.remove(key.removesuffix("/zarr.json"))
        return self.describe(arrays, constants, manifest, added)

    def remove_other_ledgers(self, manifest: dict[str, Any]) -> None:
        for name in set(self.files.names(f"{JOB}/done")) - {manifest["id"]}:
            self.files.remove(f"{JOB}/done/{name}")

    def amend(self, manifest: dict[str, Any], facts: dict[str, Any]) -> dict[str, Any]:
        """Change facts in our entry of the group's attributes, and leave the rest. Returns the new manifest."""
        mark = manifest["attrs"][RESULT_MARK] | facts
        if mark == manifest["attrs"][RESULT_MARK]:
            return manifest
        if self.description() is not None:
            root = self.files.read_json("zarr.json")
            root["attributes"][RESULT_MARK] |= facts
            self.files.write("zarr.json", json.dumps(root, indent=2).encode())
        # Last, so that the next run does this again if it is cut short.
        manifest = manifest | {"attrs": manifest["attrs"] | {RESULT_MARK: mark}}
        self._write_manifest(manifest)
        return manifest

    def vouch(self, manifest: dict[str, Any], trusted: bool) -> None:
        """While it is not `trusted`, the manifest matches no input, and only --overwrite goes on from it."""
        self._write_manifest(manifest if trusted else manifest | {"input": manifest["input"] | {"content": DISTRUSTED}})

    def _group_is_sound(self, key: str, manifest: dict[str, Any]) -> bool:
        """Users, and results beside this one, may add to a group's metadata. What we put there must stay."""
        prefix = key.removesuffix("zarr.json")
        arrays = [each for each, digest in manifest["constants"].items() if digest and each.endswith("/zarr.json")]
        try:
            group = self.files.read_json(key)
            copies = (group.get("consolidated_metadata") or {}).get("metadata")
            with quietly():
                zarr.open_group(FileStore(self.files), path=prefix, mode="r")
            ours = {} if prefix else manifest["attrs"]
            return all(group["attributes"][name] == value for name, value in ours.items()) and (
                copies is None
                or all(
                    copies[each.removeprefix(prefix).removesuffix("/zarr.json")] == self.files.read_json(each)
                    for each in arrays
                    if each.startswith(prefix)
                )
            )
        except (ValueError, TypeError, KeyError, AttributeError, AssertionError, FileNotFoundError):
            return False

    def check_description(self, manifest: dict[str, Any]) -> list[str]:
        """What is wrong with the files that `describe` wrote. If anything is, the next run writes them anew."""
        faults = []
        for key, digest in manifest["constants"].items():
            if digest is None:
                sound = self._group_is_sound(key, manifest)
            else:
                sound = digests({key: self.files.read(key) or b""})[key] == digest
            faults += [] if sound else [f"{key} is missing or altered"]
        if faults:
            self.mark_damaged()
        return faults

    def mark_damaged(self) -> None:
        """Have the next run write the description anew. Until then the job does not count as done."""
        self.files.write(_DAMAGED, b"damaged")

    def damaged(self) -> bool:
        return self.files.read(_DAMAGED) is not None

    def tidy(self, everything: bool = False) -> None:
        """Remove what killed writers left; with `everything`, also what only a running job needs."""
        if everything:
            self.remove_scratch()
        for key in (BASES, TASKS, DRAFTS) if everything else (DRAFTS,):
            self.files.remove(key)

    def scratch_ledgers(self, name: str) -> list[Ledger]:
        """For one of the entries of STAGE. Those that version 0.1.0 left hold other things."""
        numbers = filter(str.isdecimal, self.files.names(f"{STAGE}/{name}"))
        return [Ledger(self.files, f"{STAGE}/{name}/{number}/{SCRATCH_RECORDS}") for number in numbers]

    def remove_scratch(self, name: str | None = None) -> None:
        """One of the entries of STAGE, or all. Records go first."""
        for each in [name] if name else self.files.names(STAGE):
            for ledger in self.scratch_ledgers(each):
                self.files.remove(ledger.folder)
        self.files.remove(f"{STAGE}/{name}" if name else STAGE)

    def announce(self, enclosing: str, access: Access) -> None:
        """Bring the consolidated metadata of the groups around this one, up to `enclosing`, up to date."""
        location, prefix = locations.split(self.location)
        while locations.contains(enclosing, location):
            parent = files_at(location, access).guarded(self.files.guard)
            root = parent.read_json("zarr.json")
            if isinstance(root, dict) and (listed := (root.get("consolidated_metadata") or {}).get("metadata")):
                if prefix.rpartition("/")[0] not in ("", *listed):
                    return
                own = self.files.read_json("zarr.json")
                members = own["consolidated_metadata"]["metadata"]
                own["consolidated_metadata"] = {**own["consolidated_metadata"], "metadata": {}}
                kept = {key: value for key, value in listed.items() if not f"{key}/".startswith(f"{prefix}/")}
                added = {prefix: own, **{f"{prefix}/{key}": value for key, value in members.items()}}
                root["consolidated_metadata"]["metadata"] = kept | added
                parent.write("zarr.json", json.dumps(root, indent=2).encode())
            location, name = locations.split(location)
            if not name:
                return
            prefix = f"{name}/{prefix}"

    def open(self) -> tuple[Any, dict[str, Any]]:
        """The group, for reading, and its description."""
        if (description := self.description()) is None:
            raise self.not_a_result()
        with quietly():
            return zarr.open_group(FileStore(self.files), mode="r"), description

    def without_records(self) -> InputError:
        """For an output that a job has had, and that has no manifest."""
        if self._is_half_made() or not set(self.files.names()) - LITTER - {JOB}:
            return InputError(f"The job on {self.location} has not yet made its result. Run the workflow again.")
        return InputError(
            f"{self.location} holds a result whose records are lost, so it can be neither checked nor resumed. "
            "Choose another output.path, or replace it with --overwrite."
        )

    def not_a_result(self) -> InputError:
        return InputError(
            f"There is no frft-dask result at {self.location}. Give the output.path of a workflow; "
            "if this is one, run that workflow again."
        )
