"""Plans from pyFFTW, with wisdom that is kept in the cache folder."""

import contextlib
import json
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock

from frft_dask import machine
from frft_dask.dtypes import Array

_PLANNING_SECONDS = 2.0
_planning = threading.Lock()


def plan(buffer: Array, axis: int, inverse: bool) -> Callable[[], None]:
    """An unscaled FFT along `axis` of `buffer`, in place. Planning overwrites the buffer."""
    import pyfftw

    def make(*flags: str) -> Any:
        direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
        return pyfftw.FFTW(
            buffer, buffer, (axis,), direction, ("FFTW_MEASURE", *flags), planning_timelimit=_PLANNING_SECONDS
        ).execute

    with _planning:
        with contextlib.suppress(RuntimeError):
            return make("FFTW_WISDOM_ONLY")
        path = machine.cache_folder() / "fftw-wisdom.json"
        # Processes plan in turn and adopt what the first one measured, so that all round alike.
        # A cache folder that cannot be written only costs time.
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_suffix(".lock"), timeout=60):
                _load(path)
                execute = make()
                draft = path.with_suffix(".new")
                draft.write_text(json.dumps([part.decode() for part in pyfftw.export_wisdom()]))
                draft.replace(path)
                return execute
        return make()


def _load(path: Path) -> None:
    import pyfftw

    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError, IndexError):
        pyfftw.import_wisdom(tuple(part.encode() for part in json.loads(path.read_text())))
