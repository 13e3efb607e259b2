"""One HTML page about a result, which needs no network."""

import base64
import hashlib
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from frft_dask.engine.control import oversight
from frft_dask.outputs import plots
from frft_dask.outputs.overview import Overview
from frft_dask.outputs.reading import FOUND, OpenResult
from frft_dask.outputs.sections import Story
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


def write(result: OpenResult, path: Path) -> None:
    with matplotlib.rc_context(plots.STYLE):
        template = _resource("page.html")
        page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
        given, script = result.workflow["input"], _resource("sorting.js")
        whole = "image" if len(given["axes"]) == 2 else "signal"
        overview = Overview(result) if result.is_collection or result.file_names else None
        text = page.render(
            name=overview.title if overview else result.location.rpartition("/")[2],
            status=oversight.status(result.location),
            description=result.description,
            workflow=yaml_text(_brief(result.workflow)),
            items="frame" if given["frames"] else "tile" if given.get("tiles") else whole,
            found=next((kind for kind in FOUND if result.table_names(kind)), "chirps"),
            overview=overview,
            story=None if result.is_collection else Story(result),
            script=script,
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        path.write_text(text, "utf-8", "replace")
