"""One HTML page about a result, which needs no network."""

import io
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from ruamel.yaml import YAML

from frft_dask.dtypes import Array
from frft_dask.engine import oversight
from frft_dask.errors import InputError
from frft_dask.outputs import plots, sample
from frft_dask.outputs.reading import ChirpGroup, OpenResult, replacing

_LISTED_VALUES = 12


@dataclass(frozen=True)
class Section:
    title: str
    caption: str
    picture: str


def _brief(value: Any) -> Any:
    """The workflow without unset keys, and with long lists cut short."""
    if isinstance(value, dict):
        return {key: _brief(item) for key, item in value.items() if item is not None}
    if isinstance(value, list) and len(value) > _LISTED_VALUES and not isinstance(value[0], dict):
        return [*value[:_LISTED_VALUES], f"and {len(value) - _LISTED_VALUES} more"]
    return [_brief(item) for item in value] if isinstance(value, list) else value


def _workflow_text(workflow: dict[str, Any]) -> str:
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.dump(_brief(workflow), stream)
    return stream.getvalue()


def _own_chirps(chirps: ChirpGroup | None, example: sample.Example) -> dict[str, Array]:
    if chirps is None:
        return {}
    found = chirps.read(example.box)
    return {name: values[np.isfinite(found["snr_db"])] for name, values in found.items() if name != "track"}


def _table(chirps: ChirpGroup, own: dict[str, Array]) -> dict[str, Any]:
    units = {name: chirps.unit(name) for name in own}
    heads = [(name, "" if unit == "1" else unit) for name, unit in units.items()]
    rows = [
        [", ".join(f"{each:.5g}" for each in np.ravel(cell)) for cell in row] for row in zip(*own.values(), strict=True)
    ]
    return {"heads": heads, "rows": rows}


def _centres(own: dict[str, Array], shape: tuple[int, ...]) -> Array:
    """In pixels, those that lie within the image. An order's transform takes a centre's offset times its cosine."""
    if "order" not in own:
        return np.empty((0, 2))
    middle = np.array(shape) // 2
    centres = middle + (own["position"] - middle) / np.cos(np.pi / 2 * own["order"])
    return centres[((centres >= 0) & (centres <= np.array(shape) - 1) & (own["order"] != 1)).all(axis=1)]


def _example_sections(result: OpenResult, example: sample.Example, own: dict[str, Array]) -> list[Section]:
    # For images, everything is shown along the last axis.
    orders, positions = (np.atleast_2d(own.get(name, np.zeros(0)).T)[-1] for name in ("order", "position"))
    sweep, signal, sections = sample.stored_sweep(result, example.index), example.searched, []
    what, centres = "The signal's magnitude at every order", np.empty((0, 2))
    if signal is not None and signal.ndim == 2:
        centres = _centres(own, signal.shape)
        row = round(centres[0, 0]) if len(centres) else len(signal) // 2
        signal, what = signal[row], f"The magnitude of the image's row {row} at every order"
    plane = None if signal is None else sample.plane(signal, orders)
    if plane or sweep or len(orders):
        caption = f"{what}. A chirp narrows to a point at the order that focuses it." if plane else "As stored."
        figure = plots.order_plane(plane, 0 if signal is None else len(signal), sweep, orders, positions)
        sections.append(Section("The order-position plane", caption, plots.encoded(figure)))
    if heights := sweep or (plane and (plane[0], plane[1].max(axis=1))):
        caption = "From the stored sweep, whose grid may miss a narrow peak." if sweep else "From the plane above."
        figure = plots.peak_heights(heights[0], heights[1], orders)
        sections.append(Section("Peak height against order", caption, plots.encoded(figure)))
    if example.before is not None:
        items = [example.before, *([] if example.after is None else [example.after])]
        titles = ["before", "after"] if len(items) == 2 else ["input"]
        title = "Before and after cleaning" if example.cleaned else "The data"
        caption = "Computed again from the input" + (", on one scale." if example.cleaned else ".")
        # A step before the search may have moved the pixels.
        is_in_place = example.searched is not None and example.searched.shape == example.before.shape
        centres = centres if is_in_place else centres[:0]
        figure = plots.before_and_after(items, titles, example.cleaned, centres)
        sections.append(Section(title, caption, plots.encoded(figure)))
    return sections


def write(result: OpenResult, file: str) -> None:
    if Path(file).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{file} is no name for a page. End it in .html.")
    with replacing(file) as draft, matplotlib.rc_context(plots.STYLE):
        chirps = result.chirps() if result.chirp_groups() else None
        survey = sample.survey(chirps) if chirps else None
        index = (survey.strongest or (0,) * len(chirps.dims)) if chirps and survey else None
        example = sample.replay(result, index, next(iter(result.chirp_groups() + result.groups("sweep")), None))
        own = _own_chirps(chirps, example)
        archive = None
        if chirps and survey and len(survey.chirps["snr_db"]):
            figure = plots.spread(
                survey.chirps["rate"], survey.chirps["snr_db"], chirps.unit("rate"), chirps.axis_names
            )
            archive = Section("Rates and SNR over the archive", "", plots.encoded(figure))
        template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
        given = result.workflow["input"]
        text = page.render(
            name=result.location.rpartition("/")[2],
            status=oversight.status(result.location),
            description=result.description,
            workflow=_workflow_text(result.workflow),
            items="frames" if given["frames"] else "images" if len(given["axes"]) == 2 else "signals",
            survey=survey,
            archive=archive,
            example=example,
            table=_table(chirps, own) if chirps and len(own["snr_db"]) else None,
            sections=_example_sections(result, example, own),
        )
        draft.write_text(text, "utf-8", "replace")
