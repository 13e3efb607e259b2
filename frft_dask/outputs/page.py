"""One HTML page about a result, which needs no network."""

import base64
import hashlib
from contextlib import ExitStack
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from frft_dask.engine.control import oversight
from frft_dask.outputs import plots
from frft_dask.outputs.mark_sections import mark_sections
from frft_dask.outputs.overview import Overview, RowCounts
from frft_dask.outputs.replay import replaying
from frft_dask.outputs.scoring import Comparison
from frft_dask.outputs.sections import Story
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import FOUND
from frft_dask.workflow.language.document import yaml_text

_LISTED_VALUES = 12


def _brief(value: Any) -> Any:
    """The workflow without unset keys, and with long lists cut short."""
    if isinstance(value, dict):
        return {key: _brief(item) for key, item in value.items() if item is not None}
    if isinstance(value, list) and len(value) > _LISTED_VALUES and not isinstance(value[0], dict):
        return [*value[:_LISTED_VALUES], f"and {len(value) - _LISTED_VALUES} more"]
    return [_brief(item) for item in value] if isinstance(value, list) else value


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def write(result: StoredResult, path: Path, counts: RowCounts | None = None, marks: Comparison | None = None) -> None:
    """Write the page. Several files get an overview, and a result that has one member gets that one's whole story."""
    own, files, script = result.own, result.states(), _resource("sorting.js")
    only = next(result.members(), None) if len(result.names) <= 1 else None
    given, has_files = own.workflow["input"], len(files) > 1 or only is None
    whole = "image" if len(given["axes"]) == 2 else "signal"
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(_resource("page.html"))
    with matplotlib.rc_context(plots.STYLE), ExitStack() as stack:
        title = result.folder if has_files else (only and only.name) or result.location
        text = page.render(
            name=title.rpartition("/")[2] or title,
            status=oversight.status(result.location),
            description=own.description,
            workflow=yaml_text(_brief(own.workflow)),
            items="frame" if given["frames"] else "tile" if given.get("tiles") else whole,
            found=next((kind for kind in FOUND if own.table_names(kind)), "chirps"),
            overview=Overview(result, files, counts) if has_files else None,
            story=only and Story(only, stack.enter_context(replaying(only))),
            score=marks and marks.score(),
            of_marks=mark_sections(result, marks) if marks else (),
            script=script,
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        path.write_text(text, "utf-8", "replace")
