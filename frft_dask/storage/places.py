"""Choose the kind of `Files` for a location: a disk's or an object store's."""

from frft_dask.storage.access import Access, access_to
from frft_dask.storage.disk import DiskFiles
from frft_dask.storage.files import Files
from frft_dask.storage.locations import is_local
from frft_dask.storage.objects import ObjectFiles


def files_at(location: str, access: Access | None = None, drafts: str = "") -> Files:
    """Return the files at a location. `drafts` is its subfolder for local files that are still being written."""
    if is_local(location):
        return DiskFiles(location, drafts)
    return ObjectFiles(location, access_to(location) if access is None else access)
