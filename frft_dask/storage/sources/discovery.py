"""Find the array that a workflow means within a store."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import zarr

from frft_dask.common.errors import InputError, suggest
from frft_dask.storage.marks import INGEST_MARK, RESULT_MARK
from frft_dask.storage.zarr_reading import Node, without_zarr_warnings

_LISTED = 30


class IsAPlateError(InputError):
    """The input is an OME-Zarr plate of several fields, which is a collection and not one array."""


def dimension_names(array: Node) -> tuple[str | None, ...]:
    """Return the names of an array's dimensions, from Zarr v3 or from xarray's attribute; or None for each."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and len(names) == array.ndim else (None,) * array.ndim


def _flattened(transforms: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the scales and translations in OME-Zarr transforms as one list, without their inputs and outputs."""
    flat = []
    for transform in transforms:
        if transform["type"] == "sequence":
            flat += _flattened(transform["transformations"])
        elif transform["type"] != "identity":
            flat.append({"type": transform["type"], transform["type"]: transform[transform["type"]]})
    return flat


def _as_before_0_6(image: dict[str, Any]) -> dict[str, Any]:
    """Return an OME-Zarr image's metadata in the form that it had before version 0.6.

    From that version on, the axes are those of a named coordinate system, to which each level's transform leads.
    """
    if not (systems := image.get("coordinateSystems")):
        return image
    target = image["datasets"][0]["coordinateTransformations"][-1].get("output")
    name = target.get("name") if isinstance(target, dict) else target
    axes = next((system for system in systems if system["name"] == name), systems[0])["axes"]
    levels = [
        {"path": level["path"], "coordinateTransformations": _flattened(level["coordinateTransformations"])}
        for level in image["datasets"]
    ]
    return {
        "axes": [{key: axis[key] for key in ("name", "type", "unit") if key in axis} for axis in axes],
        "datasets": levels,
    }


def multiscales(group: Node) -> list[dict[str, Any]]:
    """Return the metadata of each image that an OME-Zarr group describes."""
    images = group.attrs.get("ome", group.attrs).get("multiscales")
    return [_as_before_0_6(image) for image in images if image.get("datasets")] if isinstance(images, list) else []


def plate_wells(group: Node) -> list[str]:
    """Return the paths of the wells that an OME-Zarr plate lists; or none, for any other group."""
    plate = group.attrs.get("ome", group.attrs).get("plate")
    return [well["path"] for well in plate.get("wells", ())] if isinstance(plate, dict) else []


def plate_fields(group: Node) -> Iterator[str]:
    """Yield the paths of an OME-Zarr plate's images."""
    for path in plate_wells(group):
        if (well := group.get(path)) is not None:  # A plate may list wells that have not been imaged yet.
            images = well.attrs.get("ome", well.attrs).get("well", {}).get("images", ())
            yield from (f"{path}/{image['path']}" for image in images)


def _candidates(group: Node, prefix: str = "") -> Iterator[str]:
    """Yield the paths of the arrays that hold data: no coordinates, reduced levels, or results beside the input."""
    if (images := multiscales(group)) and RESULT_MARK not in group.attrs:
        yield from (prefix + image["datasets"][0]["path"] for image in images)
        return
    members = dict(sorted(group.members()))
    labels = set()
    for node in (group, *members.values()):
        for key in ("coordinates", "bounds"):
            labels.update(str(node.attrs.get(key, "")).split())
    for name, node in members.items():
        if isinstance(node, zarr.Group):
            if RESULT_MARK not in node.attrs and not name.startswith("_frft_dask"):
                yield from _candidates(node, f"{prefix}{name}/")
        elif node.ndim and name not in labels and name not in dimension_names(node):
            yield prefix + name


def find_array(root: Node, name: str | None, location: str) -> str:
    """Return the path below `root` of the array `name`. For a group or no name, find the one array of data in it."""
    name = (name or "").strip("/")
    if isinstance(root, zarr.Array):
        if name:
            raise InputError(f"{location} is itself an array, with no '{name}' in it. Leave input.array out.")
        return ""
    if not root.attrs.get(INGEST_MARK, {}).get("complete", True):
        raise InputError(f"The ingest into {location} did not finish. Run it again.")
    with without_zarr_warnings():
        if not name and len(list(islice(plate_fields(root), 2))) > 1:
            raise IsAPlateError(f"{location} is a plate of several fields. Name one as input.array.")
        if not name:
            node = root
        elif {".", ".."} & set(name.split("/")):
            node = None
        else:
            node = root.get(name)
        if node is None:
            raise InputError(f"{location} has no array '{name}'. {suggest(name, _candidates(root))}")
        if isinstance(node, zarr.Array):
            return name
        paths = list(_candidates(node, f"{name}/" if name else ""))
    if not paths:
        raise InputError(f"{location} holds no array of data. Check the path.")
    if len(paths) > 1:
        listed = ", ".join(paths[:_LISTED]) + (", ..." if len(paths) > _LISTED else "")
        raise InputError(f"{location} holds {len(paths)} arrays: {listed}. Name one as input.array.")
    return paths[0]
