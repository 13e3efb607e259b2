"""Writes what is left of each member of a collection, in folders like its own."""

from collections import defaultdict
from dataclasses import replace

from frft_dask.common.boxes import Grid
from frft_dask.engine.ingesting.stacking import chunk_of
from frft_dask.formats.in_place.fetching import on_this_disk
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Stated
from frft_dask.formats.writing import Losses
from frft_dask.outputs.cleaned_copies import CleanedCopy, relative_change, write_copy
from frft_dask.outputs.cleaned_files import CleanedFiles, as_another_format
from frft_dask.outputs.collected_result import OpenCollection
from frft_dask.outputs.saved_arrays import SavedArray
from frft_dask.storage.collected.roster import Member
from frft_dask.storage.own_folder import CLEANED, OwnFolder
from frft_dask.storage.places import files_at
from frft_dask.workflow.binding import opened_store
from frft_dask.workflow.collection.members import axes_in_the_file
from frft_dask.workflow.schema import Input


class CleanedMembers:
    """Writes the cleaned files of a collection's members, unless an earlier command has."""

    def __init__(self, collection: OpenCollection, options: Stated, folder: OwnFolder) -> None:
        self._collection, self._options, self._folder = collection, replace(options, axes=None), folder
        self._files, self._names_by_origin = files_at(collection.roster.root), defaultdict(list)
        for name, facts in folder.facts.items():
            if "change" in facts:
                self._names_by_origin[facts["of"]].append(name)

    def _origin(self, member: Member) -> str:
        """It changes whenever the member is computed again, or gets another name."""
        latest = self._collection.inventory.latest(member)
        return f"{self._collection.id}/{member.key}/{latest and latest.unit}/{member.path}"

    def _write_store(self, member: Member, saved: SavedArray, name: str) -> CleanedCopy:
        location, cleaned, losses = self._collection.roster.location_of(member), saved.recording(), Losses()
        original, _ = opened_store(Input(path=location, axes=[-1]), location)
        change = relative_change(original.reader(), cleaned.read, Grid(cleaned.shape, chunk_of(cleaned)))
        writers = as_another_format(name, cleaned, saved.array.dtype, losses)
        return write_copy(self._folder, writers, member.version, change, losses, self._origin(member))

    def write(self, member: Member) -> CleanedCopy:
        folder, origin, name = self._folder, self._origin(member), f"{CLEANED}/{member.path}"
        names = self._names_by_origin.get(origin, [])
        if names and all((folder.path / written).exists() for written in names):
            return CleanedCopy(names, folder.facts[names[0]]["change"])
        saved = SavedArray.of(self._collection.result_of(member), CLEANED)
        if member.is_store:
            return self._write_store(member, saved, name)
        with on_this_disk(self._files, member) as path:
            with opened(path, self._options, asks=False) as found:
                axes = axes_in_the_file(found, self._collection.result.workflow["input"]["axes"])
            return CleanedFiles(saved, [path], replace(self._options, axes=axes), [name]).write(0, folder, origin)
