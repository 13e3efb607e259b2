"""Create, recognise, check and replace the store that holds a result."""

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
from frft_dask.storage.zarr_reading import without_zarr_warnings
from frft_dask.storage.zarr_store import FileStore
from frft_dask.storage.zarr_writing import Constant, StoredArray, group_metadata, metadata_files

MANIFEST = f"{JOB}/manifest.json"
DRAFTS = f"{JOB}/drafts"
STAGE = f"{JOB}/stage"
SCRATCH_RECORDS = "done"  # The folder of records beside the scratch arrays of each pass in STAGE.
UNITS = f"{JOB}/units"  # The rows and the forms of a collection's members.
LARGE = f"{JOB}/large"  # For each large member, the records of its units, and its arrays while they are apart.
BASES = f"{JOB}/bases"
TASKS = f"{JOB}/tasks"
_DAMAGED = f"{JOB}/damaged"
_CHECKSUM_KEY = "xxh3"
_MANIFEST_KEYS = {"id", "workflow", "attrs", "constants"}
_ARRAY_KEYS = {"input", "unit", "cell", "units_total"}  # The manifest of one array's result needs these too.
EMPTY_GROUP = json.dumps(group_metadata({})).encode()


def ledger_folder(manifest: dict[str, Any]) -> str:
    """Return the key of the folder with the records of the result that has this manifest."""
    return f"{JOB}/done/{manifest['id']}"


def _checksum(manifest: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(manifest).encode())


def _check_version(metadata: dict[str, Any], location: str) -> None:
    if (version := metadata.get("format_version")) not in range(1, MANIFEST_VERSION + 1):
        raise InputError(
            f"{location} has the format version {version}, and this frft-dask reads up to {MANIFEST_VERSION}. "
            "Upgrade frft-dask."
        )


class ResultStore:
    """A result store is a Zarr group with our own files in it: the manifest, the ledger and the leases."""

    def __init__(self, files: Files) -> None:
        self.location = files.location
        self.files = files

    @classmethod
    def at(cls, location: str, access: Access | None = None) -> "ResultStore":
        """Return the store at a location, which need not exist yet."""
        return cls(files_at(location, access, DRAFTS))

    def manifest(self) -> dict[str, Any] | None:
        """Return the manifest, which holds what a later run must agree with.

        Return None until the result has been created in full, and where the manifest is lost or damaged.
        """
        manifest = self.files.read_json(MANIFEST)
        if not isinstance(manifest, dict) or "creating" in manifest:
            return None
        _check_version(manifest, self.location)
        required_keys = _MANIFEST_KEYS if COLLECTION in manifest else _MANIFEST_KEYS | _ARRAY_KEYS
        stored_checksum = manifest.pop(_CHECKSUM_KEY, None)
        is_intact = stored_checksum in (None, _checksum(manifest))  # Version 0.1.0 wrote no checksum.
        return manifest if is_intact and manifest.keys() >= required_keys else None

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        self.files.write_json(MANIFEST, manifest | {_CHECKSUM_KEY: _checksum(manifest)})

    def _is_being_created(self) -> bool:
        return "creating" in self._unchecked_manifest()

    def _unchecked_manifest(self) -> dict[str, Any]:
        manifest = self.files.read_json(MANIFEST)
        return manifest if isinstance(manifest, dict) else {}

    def description(self) -> dict[str, Any] | None:
        """Return our entry in the group's attributes, or None where there is none."""
        root = self.files.read_json("zarr.json")
        description = root.get("attributes", {}).get(RESULT_MARK) if isinstance(root, dict) else None
        if not isinstance(description, dict):
            return None
        _check_version(description, self.location)
        return description

    def ledger(self, manifest: dict[str, Any]) -> Ledger:
        """Return the ledger of the result that has this manifest."""
        return Ledger(self.files, ledger_folder(manifest))

    def _own_entries(self) -> set[str]:
        """Return the names in the top folder that the manifest or the group's attributes list as ours."""
        listed = [self._unchecked_manifest().get("entries"), (self.description() or {}).get("entries")]
        return {entry for entries in listed for entry in entries or ()}

    def manifest_to_resume(self, overwrite: bool) -> dict[str, Any] | None:
        """Return the manifest of the result to resume, or None where a new one may be made.

        Raise an InputError where neither is possible. This changes nothing.
        """
        if locations.is_local(self.location):
            existing = locations.nearest_existing(self.location)
            if not os.path.isdir(existing):
                raise InputError(f"{existing} is a file, so the output cannot be there. Choose another output.path.")
        manifest = self.manifest()
        if manifest and not overwrite:
            return manifest
        names = set(self.files.names()) - LITTER - {JOB}
        if foreign := sorted(names - self._own_entries()):
            listed = ", ".join(foreign[:5]) + (", ..." if len(foreign) > 5 else "")
            raise InputError(
                f"{self.location} holds files that are not part of a frft-dask result ({listed}), and even "
                "--overwrite does not delete those. Choose another output.path, or move them away."
            )
        if names and not overwrite and not self._is_being_created():
            raise self.missing_records_error()
        return None

    def create(
        self,
        arrays: Sequence[StoredArray],
        constants: Sequence[Constant],
        attrs: dict[str, Any],
        manifest: dict[str, Any],
        further: Sequence[str] = (),
    ) -> dict[str, Any]:
        """Replace whatever of ours is here by empty arrays, and return the new manifest.

        If this is cut short, the next run does it again. `further` names other entries of the top folder that will be
        ours.
        """
        stored = [*arrays, *(constant.stored for constant in constants)]
        entries = sorted({"zarr.json", *further, *(array.name.partition("/")[0] for array in stored)})
        old_entries = self._own_entries() & (set(self.files.names()) - {JOB})
        # The manifest is replaced and never deleted, so that a late write of an earlier one is refused.
        self.files.write_json(MANIFEST, {"creating": uuid.uuid4().hex, "entries": sorted({*old_entries, *entries})})
        for key in (f"{JOB}/done", UNITS, LARGE, STAGE, BASES, *old_entries):
            self.files.remove(key)
        mark = {"format_version": FORMAT_VERSION, **attrs[RESULT_MARK], "entries": entries}
        manifest = {
            "format_version": MANIFEST_VERSION,
            **manifest,
            "entries": entries,
            "attrs": attrs | {RESULT_MARK: mark},
        }
        return self.write_metadata(arrays, constants, manifest)

    def write_metadata(
        self,
        arrays: Sequence[StoredArray],
        constants: Sequence[Constant],
        manifest: dict[str, Any],
        other_attrs: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Write everything but the units: the metadata, the coordinates, and last the manifest with their digests.

        Return that manifest.
        """
        stored = [*arrays, *(constant.stored for constant in constants)]
        attrs = (other_attrs or {}) | manifest["attrs"]
        # No array's metadata changes after this, so its copies cannot go stale. But a collection gains members, and
        # Zarr would not look for one that the copies lack.
        files = metadata_files(stored, attrs, consolidated=COLLECTION not in manifest)
        described = {f"{array.name}/zarr.json" for array in stored}
        # A group's metadata may be added to, so it has no digest.
        written = {key: digest if key in described else None for key, digest in digests(files).items()}
        self.files.write("zarr.json", files.pop("zarr.json"))
        self.files.write_all({**files, f"{JOB}/zarr.json": EMPTY_GROUP})
        for constant in constants:
            for chunk in constant.chunks():
                self.files.write_all(chunk)
                written |= digests(chunk)
        manifest = {**manifest, "constants": written}
        self._write_manifest(manifest)
        self.files.remove(_DAMAGED)
        return manifest

    def enlarge(
        self, arrays: Sequence[StoredArray], constants: Sequence[Constant], manifest: dict[str, Any]
    ) -> dict[str, Any]:
        """Write the metadata, the coordinates and the manifest again, for arrays that have grown.

        Return the new manifest. What users have added to the group's attributes stays.
        """
        root = self.files.read_json("zarr.json")
        added = root.get("attributes", {}) if isinstance(root, dict) else {}
        self.mark_damaged()  # This is needed if the work is cut short, and the input then shrinks again.
        described = {f"{constant.stored.name}/zarr.json" for constant in constants}
        described |= {f"{array.name}/zarr.json" for array in arrays}
        # Remove any coordinate that has become too long to store.
        for key, digest in manifest["constants"].items():
            if digest and key.endswith("/zarr.json") and key not in described:
                self.files.remove(key.removesuffix("/zarr.json"))
        return self.write_metadata(arrays, constants, manifest, added)

    def remove_other_ledgers(self, manifest: dict[str, Any]) -> None:
        """Remove every ledger but that of this manifest."""
        for name in set(self.files.names(f"{JOB}/done")) - {manifest["id"]}:
            self.files.remove(f"{JOB}/done/{name}")

    def amend(self, manifest: dict[str, Any], facts: dict[str, Any]) -> dict[str, Any]:
        """Change facts in our entry of the group's attributes, and leave the rest. Return the new manifest."""
        mark = manifest["attrs"][RESULT_MARK] | facts
        if mark == manifest["attrs"][RESULT_MARK]:
            return manifest
        if self.description() is not None:
            root = self.files.read_json("zarr.json")
            root["attributes"][RESULT_MARK] |= facts
            self.files.write("zarr.json", json.dumps(root, indent=2).encode())
        # The manifest comes last, so that the next run does this again if it is cut short.
        manifest = manifest | {"attrs": manifest["attrs"] | {RESULT_MARK: mark}}
        self._write_manifest(manifest)
        return manifest

    def set_trusted(self, manifest: dict[str, Any], trusted: bool) -> None:
        """Store the manifest as it is, or if not `trusted` with a digest that matches no input.

        Only --overwrite continues from a result that is not trusted.
        """
        if not trusted:
            manifest = manifest | {"input": manifest["input"] | {"content": DISTRUSTED}}
        self._write_manifest(manifest)

    def _group_is_intact(self, key: str, manifest: dict[str, Any]) -> bool:
        """Tell whether the group with the zarr.json `key` still opens, and still holds what we put there.

        Users, and results beside this one, may add to a group's metadata.
        """
        prefix = key.removesuffix("zarr.json")
        array_keys = [name for name, digest in manifest["constants"].items() if digest and name.endswith("/zarr.json")]
        try:
            group = self.files.read_json(key)
            copies = (group.get("consolidated_metadata") or {}).get("metadata")
            with without_zarr_warnings():
                zarr.open_group(FileStore(self.files), path=prefix, mode="r")
            our_attrs = {} if prefix else manifest["attrs"]
            if not all(group["attributes"][name] == value for name, value in our_attrs.items()):
                return False
            if copies is None:
                return True
            for array_key in array_keys:
                if array_key.startswith(prefix):
                    path_in_group = array_key.removeprefix(prefix).removesuffix("/zarr.json")
                    if copies[path_in_group] != self.files.read_json(array_key):
                        return False
            return True
        except (ValueError, TypeError, KeyError, AttributeError, AssertionError, FileNotFoundError):
            return False

    def check_metadata(self, manifest: dict[str, Any]) -> list[str]:
        """Return what is wrong with the files of metadata and coordinates.

        If anything is, mark the result so that the next run writes them again.
        """
        faults = []
        for key, digest in manifest["constants"].items():
            if digest is None:
                is_intact = self._group_is_intact(key, manifest)
            else:
                is_intact = digests({key: self.files.read(key) or b""})[key] == digest
            if not is_intact:
                faults.append(f"{key} is missing or altered")
        if faults:
            self.mark_damaged()
        return faults

    def mark_damaged(self) -> None:
        """Have the next run write the metadata and coordinates again. Until then the job does not count as done."""
        self.files.write(_DAMAGED, b"damaged")

    def damaged(self) -> bool:
        """Tell whether the metadata and coordinates are marked to be written again."""
        return self.files.read(_DAMAGED) is not None

    def tidy(self, everything: bool = False) -> None:
        """Remove what killed writers left; with `everything`, also what only a running job needs."""
        if everything:
            self.remove_scratch()
        for key in (BASES, TASKS, DRAFTS) if everything else (DRAFTS,):
            self.files.remove(key)

    def scratch_ledgers(self, name: str) -> list[Ledger]:
        """Return the ledgers of the passes in one entry of STAGE. Entries that version 0.1.0 left hold other things."""
        numbers = filter(str.isdecimal, self.files.names(f"{STAGE}/{name}"))
        return [Ledger(self.files, f"{STAGE}/{name}/{number}/{SCRATCH_RECORDS}") for number in numbers]

    def remove_scratch(self, name: str | None = None) -> None:
        """Remove one entry of STAGE, or all of them. The records go before the arrays that they vouch for."""
        entries = [name] if name else self.files.names(STAGE)
        for entry in entries:
            for ledger in self.scratch_ledgers(entry):
                self.files.remove(ledger.folder)
        self.files.remove(f"{STAGE}/{name}" if name else STAGE)

    def update_parent_metadata(self, enclosing: str, access: Access) -> None:
        """Bring the consolidated metadata of the groups around this one, up to `enclosing`, up to date."""
        location, prefix = locations.split(self.location)
        while locations.contains(enclosing, location):
            parent = files_at(location, access).guarded(self.files.guard)
            parent_group = parent.read_json("zarr.json")
            copies = None
            if isinstance(parent_group, dict):
                copies = (parent_group.get("consolidated_metadata") or {}).get("metadata")
            if copies:
                if prefix.rpartition("/")[0] not in ("", *copies):
                    return
                result_group = self.files.read_json("zarr.json")
                members = result_group["consolidated_metadata"]["metadata"]
                result_group["consolidated_metadata"] = {**result_group["consolidated_metadata"], "metadata": {}}
                kept = {key: value for key, value in copies.items() if not f"{key}/".startswith(f"{prefix}/")}
                added = {prefix: result_group, **{f"{prefix}/{key}": value for key, value in members.items()}}
                parent_group["consolidated_metadata"]["metadata"] = kept | added
                parent.write("zarr.json", json.dumps(parent_group, indent=2).encode())
            location, name = locations.split(location)
            if not name:
                return
            prefix = f"{name}/{prefix}"

    def open(self) -> tuple[Any, dict[str, Any]]:
        """Open the result for reading. Return its Zarr group, and our entry in that group's attributes."""
        if (description := self.description()) is None:
            raise self.not_a_result_error()
        with without_zarr_warnings():
            return zarr.open_group(FileStore(self.files), mode="r"), description

    def missing_records_error(self) -> InputError:
        """Return the error for an output on which a job has run, but which has no manifest."""
        if self._is_being_created() or not set(self.files.names()) - LITTER - {JOB}:
            return InputError(f"The job on {self.location} has not yet made its result. Run the workflow again.")
        return InputError(
            f"{self.location} holds a result whose records are lost, so it can be neither checked nor resumed. "
            "Choose another output.path, or replace it with --overwrite."
        )

    def not_a_result_error(self) -> InputError:
        """Return the error for a location that holds no result."""
        return InputError(
            f"There is no frft-dask result at {self.location}. Give the output.path of a workflow; "
            "if this is one, run that workflow again."
        )
