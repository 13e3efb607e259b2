"""Which releases computed a result. A later one may finish what an earlier one began, and their searches may differ."""

from importlib import metadata
from typing import Any

from frft_dask.storage.marks import RESULT_MARK
from frft_dask.transforms.fft import backend
from frft_dask.version import __version__

_LIBRARIES = ("numpy", "scipy", "zarr", "dask", "distributed")
_EARLIER = "earlier_versions"


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def versions(fft: set[str]) -> dict[str, str | None]:
    libraries = (*_LIBRARIES, *(["numba", "llvmlite"] if backend.KERNELS in fft else []))
    return {"frft_dask": __version__} | {name: _version(name) for name in libraries}


def _others(manifest: dict[str, Any]) -> list[dict[str, Any]]:
    mark = manifest["attrs"][RESULT_MARK]
    return [each for each in (*mark.get(_EARLIER, ()), mark["versions"]) if each["frft_dask"] != __version__]


def after_resuming(manifest: dict[str, Any], fft: set[str], keeps_others: bool) -> dict[str, Any]:
    """The facts to amend, when this release is about to compute units. `keeps_others`: those of other ones stay."""
    if not (others := _others(manifest)):
        return {}
    return {"versions": versions(fft), _EARLIER: others if keeps_others else []}


def notes(manifest: dict[str, Any], computes: bool) -> list[str]:
    """For a result with finished units that stay. `computes` tells whether this release is about to add to them."""
    names = [each["frft_dask"] for each in _others(manifest)]
    if computes or manifest["attrs"][RESULT_MARK]["versions"]["frft_dask"] == __version__:
        names.append(__version__)
    if len(names) < 2:
        return []
    return [
        f"This result holds units of frft-dask {' and '.join(names)}, whose values may differ where a step has "
        f"been improved. `frft-dask run` with --redo-older computes those that {__version__} did not."
    ]
