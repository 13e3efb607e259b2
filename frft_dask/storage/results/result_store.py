"""A result store: whether it is ours, its creation and its replacement."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import zarr
from zarr.storage import MemoryStore

from frft_dask.errors import InputError
from frft_dask.storage import locations
from frft_dask.storage.files import Files
from frft_dask.storage.marks import FORMAT_VERSION, LITTER, RESULT_MARK
from frft_dask.storage.results.lease import JOB
from frft_dask.storage.results.ledger import Ledger, digests
from frft_dask.storage.zarr_reading import open_store, quietly
from frft_dask.storage.zarr_writing import StoredArray, contents, encode

MANIFEST = f"{JOB}/manifest.json"
DRAFTS = f"{JOB}/drafts"
STAGE = f"{JOB}/stage"
BASES = f"{JOB}/bases"
# Lists the entries that are ours while a result is being made or replaced.
_CREATING = f"{JOB}/creating.json"
_DAMAGED = f"{JOB}/damaged"
_GROUP = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}).encode()


@dataclass(frozen=True)
class Constant:
    """An array that is written when the result is created, such as a coordinate. `values` can be sliced."""

    stored: StoredArray
    values: Any


def _check_version(version: Any, location: str) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{location} has the format version {version}, and this frft-dask reads {FORMAT_VERSION}. "
            "Upgrade frft-dask."
        )


class ResultStore:
    def __init__(self, location: str) -> None:
        self.location = location
        self.files = Files.at(location, DRAFTS)

    def manifest(self) -> dict[str, Any] | None:
        """What a later run must agree with. None until the result has been created in full."""
        found = self.files.read_json(MANIFEST)
        if not isinstance(found, dict) or self.files.read(_CREATING) is not None:
            return None
        _check_version(found.get("format_version"), self.location)
        return found

    def description(self) -> dict[str, Any] | None:
        """Our entry in the group's attributes."""
        root = self.files.read_json("zarr.json")
        found = root.get("attributes", {}).get(RESULT_MARK) if isinstance(root, dict) else None
        if not isinstance(found, dict):
            return None
        _check_version(found.get("format_version"), self.location)
        return found

    def ledger(self, manifest: dict[str, Any]) -> Ledger:
        return Ledger(self.files, f"{JOB}/done/{manifest['id']}")

    def _own_entries(self) -> set[str]:
        listed = [(self.files.read_json(MANIFEST) or {}).get("entries"), self.files.read_json(_CREATING)]
        listed.append((self.description() or {}).get("entries"))
        return {entry for entries in listed for entry in entries or ()}

    def inspect(self, overwrite: bool) -> dict[str, Any] | None:
        """The manifest of the result to resume, or None where a new one may be made. Changes nothing."""
        if locations.is_local(self.location):
            existing = self.location
            while not os.path.lexists(existing):
                existing = os.path.dirname(existing)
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
        if names and not overwrite and self.files.read(_CREATING) is None:
            raise InputError(
                f"{self.location} holds a result whose records are lost, so it cannot be resumed. "
                "Choose another output.path, or replace it with --overwrite."
            )
        return None

    def create(
        self,
        arrays: Sequence[StoredArray],
        constants: Sequence[Constant],
        attrs: dict[str, Any],
        manifest: dict[str, Any],
    ) -> dict[str, Any]:
        """Replace whatever of ours is here by empty arrays. If this is cut short, the next run does it again."""
        stored = [*arrays, *(each.stored for each in constants)]
        entries = sorted({"zarr.json", *(each.name.partition("/")[0] for each in stored)})
        old = self._own_entries() & set(self.files.names()) - {JOB}
        self.files.write_json(_CREATING, sorted({*old, *entries}))
        for key in (MANIFEST, f"{JOB}/done", STAGE, BASES, *old):
            self.files.remove(key)
        mark = {"format_version": FORMAT_VERSION, **attrs[RESULT_MARK], "entries": entries}
        manifest = {
            "format_version": FORMAT_VERSION,
            **manifest,
            "entries": entries,
            "attrs": attrs | {RESULT_MARK: mark},
        }
        manifest = self.describe(arrays, constants, manifest)
        self.files.remove(_CREATING)
        return manifest

    def describe(
        self, arrays: Sequence[StoredArray], constants: Sequence[Constant], manifest: dict[str, Any]
    ) -> dict[str, Any]:
        """Write everything but the units: the metadata, the coordinates, and the manifest with their digests."""
        buffers: dict[str, Any] = {}
        store = MemoryStore(buffers)
        with quietly():
            root = zarr.create_group(store, attributes=manifest["attrs"])
            stored = [*arrays, *(each.stored for each in constants)]
            metadata = {each.name: each.create(store).metadata for each in stored}
            groups = [*root.group_keys(), ""]
            # No array's metadata changes after this, so its consolidated copies cannot go stale.
            for path in groups:
                zarr.consolidate_metadata(store, path)
        files = contents(buffers)
        written: dict[str, str | None] = {**digests(files)}
        # Users, and results beside this one, may add to a group's metadata. It need only exist.
        written |= {f"{path}/zarr.json".lstrip("/"): None for path in groups}
        self.files.write("zarr.json", files.pop("zarr.json"))
        self.files.write_all({**files, f"{JOB}/zarr.json": _GROUP})
        for each in constants:
            for region in _slabs(each.stored):
                values = each.values[region or ...].astype(each.stored.dtype)
                chunks = encode(each.stored.name, metadata[each.stored.name], region, values)
                self.files.write_all(chunks)
                written |= digests(chunks)
        manifest = {**manifest, "constants": written}
        self.files.write_json(MANIFEST, manifest)
        self.files.remove(_DAMAGED)
        return manifest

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
        self.files.write_json(MANIFEST, manifest)
        return manifest

    def check_description(self, manifest: dict[str, Any]) -> list[str]:
        """What is wrong with the files that `describe` wrote. If anything is, the next run writes them anew."""
        faults = []
        for key, digest in manifest["constants"].items():
            if digest is None:
                sound = isinstance(self.files.read_json(key), dict)
            else:
                sound = digests({key: self.files.read(key) or b""})[key] == digest
            faults += [] if sound else [f"{key} is missing or altered"]
        if faults:
            self.files.write(_DAMAGED, b"damaged")
        return faults

    def damaged(self) -> bool:
        return self.files.read(_DAMAGED) is not None

    def tidy(self, everything: bool = False) -> None:
        """Remove what killed writers left; with `everything`, also what only a running job needs."""
        for key in (DRAFTS, STAGE, BASES) if everything else (DRAFTS,):
            self.files.remove(key)

    def announce(self, enclosing: str) -> None:
        """Bring the consolidated metadata of the groups around this one, up to `enclosing`, up to date."""
        location = self.location
        while locations.contains(enclosing, location := location.rpartition("/")[0]):
            parent = Files.at(location)
            root = parent.read_json("zarr.json")
            if isinstance(root, dict) and (listed := (root.get("consolidated_metadata") or {}).get("metadata")):
                prefix = self.location[len(location) + 1 :]
                if prefix.rpartition("/")[0] not in ("", *listed):
                    return
                own = self.files.read_json("zarr.json")
                members = own["consolidated_metadata"]["metadata"]
                own["consolidated_metadata"] = {**own["consolidated_metadata"], "metadata": {}}
                kept = {key: value for key, value in listed.items() if not f"{key}/".startswith(f"{prefix}/")}
                added = {prefix: own, **{f"{prefix}/{key}": value for key, value in members.items()}}
                root["consolidated_metadata"]["metadata"] = kept | added
                parent.write("zarr.json", json.dumps(root, indent=2).encode())

    def open(self) -> tuple[Any, dict[str, Any]]:
        """The group, for reading, and its description."""
        if (description := self.description()) is None:
            raise self.not_a_result()
        with quietly():
            return zarr.open_group(open_store(self.location)[0], mode="r"), description

    def not_a_result(self) -> InputError:
        return InputError(f"There is no frft-dask result at {self.location}. Give the output.path of a workflow.")


def _slabs(stored: StoredArray) -> Iterable[tuple[slice, ...]]:
    if not stored.shape:
        return [()]
    (count, *rest), step = stored.shape, stored.chunks[0]
    return ((slice(at, min(at + step, count)), *(slice(0, size) for size in rest)) for at in range(0, count, step))
