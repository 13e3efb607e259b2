"""Compute fractional Fourier transforms, and find and remove chirps, from one signal to terabytes.

The names in ``__all__`` are the public interface. The modules below this one are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from frft_dask.common.errors import InputError, RunError
from frft_dask.version import __version__

if TYPE_CHECKING:
    from frft_dask.arrays.chirps import find_chirps, find_chirps2, remove_chirps, remove_chirps2, separate_chirps
    from frft_dask.arrays.compression import compress, whiten
    from frft_dask.arrays.filters import frfilter
    from frft_dask.arrays.optics import autofocus, lct, propagate
    from frft_dask.arrays.peaks import best_order, best_order2, sweep_peaks, sweep_peaks2
    from frft_dask.arrays.retrieval import retrieve_phase
    from frft_dask.arrays.short_time import istfrft, stfrft
    from frft_dask.arrays.transforms import (
        Eigenbasis,
        coordinates,
        eigenbasis,
        frct,
        frft,
        frft2,
        frst,
        ifrft,
        ifrft2,
        imfrft,
        mfrft,
        sweep,
        sweep2,
    )
    from frft_dask.chirps.results import Chirps, Chirps2
    from frft_dask.engine.job.summary import Plan, Summary
    from frft_dask.optics.focusing import Focus
    from frft_dask.optics.retrieval import Retrieval
    from frft_dask.service.file_functions import clean, export, find, ingest, open_result, report, score
    from frft_dask.service.filter_design import FractionalFilter, optimal_filter
    from frft_dask.service.job_functions import cancel, status, verify
    from frft_dask.service.workflow_functions import lazy, plan, run, schema, step, submit
    from frft_dask.sweeps.results import BestOrder, Peaks

__all__ = [
    "BestOrder",
    "Chirps",
    "Chirps2",
    "Eigenbasis",
    "Focus",
    "FractionalFilter",
    "InputError",
    "Peaks",
    "Plan",
    "Retrieval",
    "RunError",
    "Summary",
    "__version__",
    "autofocus",
    "best_order",
    "best_order2",
    "cancel",
    "clean",
    "compress",
    "coordinates",
    "eigenbasis",
    "export",
    "find",
    "find_chirps",
    "find_chirps2",
    "frct",
    "frfilter",
    "frft",
    "frft2",
    "frst",
    "ifrft",
    "ifrft2",
    "imfrft",
    "ingest",
    "istfrft",
    "lazy",
    "lct",
    "mfrft",
    "open_result",
    "optimal_filter",
    "plan",
    "propagate",
    "remove_chirps",
    "remove_chirps2",
    "report",
    "retrieve_phase",
    "run",
    "schema",
    "score",
    "separate_chirps",
    "status",
    "step",
    "stfrft",
    "submit",
    "sweep",
    "sweep2",
    "sweep_peaks",
    "sweep_peaks2",
    "verify",
    "whiten",
]

# These modules hold the public names, and are searched from the quickest to import to the slowest. They load on first
# use, so that `frft-dask --help` does not wait for SciPy and Dask.
_PUBLIC_MODULES = (
    "arrays.transforms",
    "arrays.chirps",
    "arrays.peaks",
    "arrays.compression",
    "arrays.optics",
    "arrays.filters",
    "arrays.short_time",
    "arrays.retrieval",
    "service.filter_design",
    "service.job_functions",
    "service.workflow_functions",
    "service.file_functions",
)


def __getattr__(name: str) -> Any:
    """Return a public name, and import its module on first use."""
    if name == "nn":  # It loads PyTorch, so `import *` and `dir` leave it out.
        return importlib.import_module(f"{__name__}.nn")
    if name in __all__:
        for module_name in _PUBLIC_MODULES:
            module = importlib.import_module(f"{__name__}.{module_name}")
            if name in getattr(module, "__all__", vars(module)):
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
