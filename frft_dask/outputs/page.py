"""Write one HTML page about a result. The page needs no network."""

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
from frft_dask.outputs.sections import MemberReport
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import DETECTION_KINDS
from frft_dask.workflow.language.document import yaml_text

_LISTED_VALUES = 12


def _abridged(value: Any) -> Any:
    """Return a workflow, or a part of one, without unset keys and with long lists cut short."""
    if isinstance(value, dict):
        return {key: _abridged(item) for key, item in value.items() if item is not None}
    if isinstance(value, list) and len(value) > _LISTED_VALUES and not isinstance(value[0], dict):
        return [*value[:_LISTED_VALUES], f"and {len(value) - _LISTED_VALUES} more"]
    return [_abridged(item) for item in value] if isinstance(value, list) else value


def _item_noun(input_options: dict[str, Any]) -> str:
    """Return the page's word for one item of the workflow's input."""
    if input_options["frames"]:
        return "frame"
    if input_options.get("tiles"):
        return "tile"
    return "image" if len(input_options["axes"]) == 2 else "signal"


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def write(result: StoredResult, path: Path, counts: RowCounts | None = None, marks: Comparison | None = None) -> None:
    """Write the page. Several files get an overview, and a result of one member gets that member's full report.

    `counts` saves reading the rows again, if the caller has already streamed them. `marks` adds a score.
    """
    root_result = result.top_level
    files = result.states()
    script = _resource("sorting.js")
    only_member = next(result.members(), None) if len(result.names) <= 1 else None
    needs_overview = len(files) > 1 or only_member is None
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(_resource("page.html"))
    with matplotlib.rc_context(plots.STYLE), ExitStack() as stack:
        title = result.folder if needs_overview else (only_member and only_member.name) or result.location
        text = template.render(
            name=title.rpartition("/")[2] or title,
            status=oversight.status(result.location),
            description=root_result.description,
            workflow=yaml_text(_abridged(root_result.workflow)),
            item_noun=_item_noun(root_result.workflow["input"]),
            table_kind=next((kind for kind in DETECTION_KINDS if root_result.table_names(kind)), "chirps"),
            overview=Overview(result, files, counts) if needs_overview else None,
            member_report=only_member and MemberReport(only_member, stack.enter_context(replaying(only_member))),
            score=marks and marks.score(),
            mark_sections=mark_sections(result, marks) if marks else (),
            script=script,
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        path.write_text(text, "utf-8", "replace")
