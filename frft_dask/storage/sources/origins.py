"""Record which files a store was ingested from, so that nothing is exported over one of them.

The store and its results both keep that record.
"""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from frft_dask.storage.locations import contains

KEY = "ingested_from"
_MOST_LISTED = 100  # They stand among a group's attributes, which every reader loads.


def record_origins(paths: list[Path]) -> dict[str, Any]:
    """Return the record of these files: their real paths, or for many their folders, endings and newest time."""
    names = [os.path.realpath(path) for path in paths]
    if len(names) <= _MOST_LISTED:
        return {"files": names}
    folders = sorted({os.path.dirname(name) for name in names})
    return {
        "folders": folders if len(folders) <= _MOST_LISTED else [os.path.commonpath(folders)],
        "endings": sorted({os.path.splitext(name)[1].lower() for name in names}),
        "newest": max(path.stat().st_mtime for path in paths),
    }


def is_an_origin(origins: dict[str, Any], path: Path, places_of: Callable[[str], list[str]]) -> bool:
    """Tell whether the existing file `path` is among the recorded `origins`.

    `places_of` gives the places to which a recorded path may have moved.
    """
    for recorded in origins.get("files", ()):
        for place in places_of(recorded):
            with contextlib.suppress(OSError):
                if path.samefile(place):
                    return True
    is_alike = path.resolve().suffix.lower() in origins.get("endings", ()) and path.stat().st_mtime <= origins["newest"]
    if not is_alike:
        return False
    folder = os.path.dirname(os.path.realpath(path))
    return any(contains(place, folder) for recorded in origins["folders"] for place in places_of(recorded))
