"""Writes what is left of each member of a collection, in folders like its own."""

from dataclasses import replace

from frft_dask.formats.in_place.fetching import on_this_disk
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Stated
from frft_dask.formats.writing import Losses
from frft_dask.outputs.cleaned_files import CLEANED, CleanedFiles, as_another_format
from frft_dask.outputs.collected_result import OpenCollection
from frft_dask.outputs.saved_arrays import SavedArray
from frft_dask.storage.collected.roster import Member
from frft_dask.storage.own_folder import OwnFolder
from frft_dask.storage.places import files_at
from frft_dask.workflow.collection.members import axes_in_the_file


class CleanedMembers:
    def __init__(self, collection: OpenCollection, options: Stated, folder: OwnFolder) -> None:
        self._collection, self._options, self._folder = collection, replace(options, axes=None), folder
        self._files, self._earlier = files_at(collection.roster.root), folder.names_by_origin()

    def _origin(self, member: Member) -> str:
        """It changes whenever the member is computed again."""
        latest = self._collection.inventory.latest(member)
        return f"{self._collection.id}/{member.key}/{latest and latest.unit}"

    def of_the_gone(self) -> set[str]:
        """Those stay. Their originals may have been deleted just because they had been cleaned."""
        gone = (member for member in self._collection.roster.members if member.is_gone)
        return {name for member in gone for name in self._earlier.get(self._origin(member), ())}

    def write(self, member: Member) -> tuple[list[str], Losses]:
        """Unless its files are there already. Returns their names."""
        name, folder = f"{CLEANED}/{self._collection.roster.name_of(member.path)}", self._folder
        names = self._earlier.get(origin := self._origin(member), [])
        if any(each.startswith(name) for each in names) and all((folder.path / each).exists() for each in names):
            return names, Losses()
        result = self._collection.result_of(member)
        saved, losses = SavedArray.of(result, CLEANED), Losses()
        if member.is_store:
            writers = as_another_format(name, saved.recording(), saved.array.dtype, losses)
            for each, write in writers.items():
                with folder.writing(each) as draft:
                    write(draft)
            names = list(writers)
        else:
            with on_this_disk(self._files, member) as path:
                with opened(path, self._options) as found:
                    axes = axes_in_the_file(found, self._collection.result.workflow["input"]["axes"])
                files = CleanedFiles(saved, [path], replace(self._options, axes=axes), [name])
                names, losses = files.write(0, folder, lambda _: False)
        folder.note_origin(names, origin)
        return names, losses
