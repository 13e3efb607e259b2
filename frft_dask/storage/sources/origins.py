"""Which files a store was ingested from. It and its results say so, so that nothing is exported over one of them."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from frft_dask.storage.locations import contains

KEY = "ingested_from"
_MOST_LISTED = 100  # They stand among a group's attributes, which every reader loads.


def of(paths: list[Path]) -> dict[str, Any]:
    """Return their real paths; or for many, what tells them: their folders and endings, and the newest one's time."""
    names = [os.path.realpath(path) for path in paths]
    if len(names) <= _MOST_LISTED:
        return {"files": names}
    folders = sorted({os.path.dirname(name) for name in names})
    return {
        "folders": folders if len(folders) <= _MOST_LISTED else [os.path.commonpath(folders)],
        "endings": sorted({os.path.splitext(name)[1].lower() for name in names}),
        "newest": max(path.stat().st_mtime for path in paths),
    }


def include(origins: dict[str, Any], path: Path, places_of: Callable[[str], list[str]]) -> bool:
    """Whether the existing `path` is one of them. `places_of` gives the places to which a path may have moved."""
    for name in (place for each in origins.get("files", ()) for place in places_of(each)):
        with contextlib.suppress(OSError):
            if path.samefile(name):
                return True
    is_alike = path.resolve().suffix.lower() in origins.get("endings", ()) and path.stat().st_mtime <= origins["newest"]
    folder = os.path.dirname(os.path.realpath(path))
    return is_alike and any(contains(place, folder) for each in origins["folders"] for place in places_of(each))
