"""Choose the search and its frames from what the user has said of the sounds. No sample of the data is read."""

import math
from pathlib import Path
from typing import Any

from frft_dask.chirps.compression import checked_replica
from frft_dask.chirps.options import MAX_CHIRPS, checked_band, checked_rates
from frft_dask.chirps.sought import SoundLimits
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import as_bad_file_error
from frft_dask.service.automatic import choices
from frft_dask.service.automatic.choices import Choice
from frft_dask.service.automatic.search_flags import SearchFlags
from frft_dask.service.automatic.trial_input import TrialInput
from frft_dask.workflow.steps.auxiliary_files import AuxiliaryFile
from frft_dask.workflow.steps.compression import LONGEST_REPLICA

# A frame tells the noise floor to 6% from so many windows, and well enough from the fewest.
_WINDOWS_OF_A_FRAME, _FEWEST_WINDOWS = 2048, 128
_SAMPLES_OF_A_FRAME = 1 << 21  # More are taken only where the sounds need them.
_SOUNDS_OF_A_FRAME = 8  # Frames overlap by two of the longest, which is then at most a quarter of the work.
_LEAST_OVERLAP = 1 / 16
_EXAMPLES_OF_A_FRAME = 256  # Matches lie an example's length apart, so a frame never has more.


def _bandwidth(data: TrialInput, flags: SearchFlags) -> float:
    """Return the width of the band that is searched, in the input's units."""
    flow = data.bound.flow
    low, high = checked_band(flags.band)
    nyquist = 0.5 / flow.steps[0]
    return min(high, nyquist) - max(low, -nyquist if flow.dtype.kind == "c" else 0)


def _frames(data: TrialInput, length: float, overlap: float) -> dict[str, Any] | None:
    """Return frames of those times, unless every signal fits in one. Files of any sample rate get the same times."""
    flow = data.bound.flow
    if "files" not in data.input_keys and flow.samples * flow.steps[0] <= length:
        return None
    times = {"length": length, "hop": length - overlap}
    if flow.step_units[0] == "s":
        return {key: f"{seconds:.6g}s" for key, seconds in times.items()} | {"window": "hann"}
    return {key: round(span / flow.steps[0]) for key, span in times.items()} | {"window": "hann"}


def _false_alarm(data: TrialInput, hop: float) -> float:
    flow = data.bound.flow
    return choices.false_alarm_among(data.item_count * math.ceil(flow.samples * flow.steps[0] / hop))


def _require_seconds(data: TrialInput) -> None:
    if data.bound.flow.step_units[0] != "s":
        raise InputError("--duration and --gap are in seconds, and no sample rate is known. Give --sample-rate.")


def _by_times(data: TrialInput, flags: SearchFlags, sought: SoundLimits) -> Choice:
    """Return the screened search, with a window and frames that fit sounds of the durations that are sought."""
    window = sought.window(_bandwidth(data, flags))
    window_text = choices.in_time(window / data.bound.flow.steps[0], data)
    longest = sought.longest if math.isfinite(sought.longest) else sought.shortest
    reach = longest + (sought.gap or 0) + 2 * window
    usual = min(_WINDOWS_OF_A_FRAME * window, _SAMPLES_OF_A_FRAME * data.bound.flow.steps[0])
    length = max(usual, _FEWEST_WINDOWS * window, _SOUNDS_OF_A_FRAME * reach)
    overlap = max(2 * reach, _LEAST_OVERLAP * length)
    search = {"search": "screened", "max_chirps": MAX_CHIRPS, "curved": True, "min_rate": 0}
    reasons = [
        f"The recording is screened for sounds above its noise floor, with a window of about {window_text}.",
        "A row has the extent of a whole sound. Its other fields are those of the sound's strongest chirp.",
    ]
    return Choice(
        search | {"false_alarm": _false_alarm(data, length - overlap)}, _frames(data, length, overlap), reasons
    )


def _by_an_example(data: TrialInput, flags: SearchFlags, like: str) -> Choice:
    """Return the matched filter for the example in the file `like`, with frames that fit its length."""
    step = data.bound.flow.steps[0]
    example = AuxiliaryFile.read("example", like, Path.cwd(), LONGEST_REPLICA)
    with as_bad_file_error(like):
        duration = len(checked_replica(example.values)) * step
    if flags.sought.gap is not None:
        _require_seconds(data)
    usual = min(_EXAMPLES_OF_A_FRAME * duration, _SAMPLES_OF_A_FRAME * step)
    length = max(usual, _SOUNDS_OF_A_FRAME * duration)
    search = {
        "replica": like,
        "peaks": flags.max_chirps or _EXAMPLES_OF_A_FRAME + 1,
        "separation": float(f"{duration + (flags.sought.gap or 0):.6g}"),
    }
    if flags.sought.min_snr_db is not None:
        search["min_snr_db"] = flags.sought.min_snr_db
    reasons = ["The recording's noise is flattened, and a row is a peak of its correlation with the example."]
    frames = _frames(data, length, 2 * duration)
    if frames:
        frames["window"] = "boxcar"
    return Choice(search, frames, reasons)


def for_signals(data: TrialInput, flags: SearchFlags) -> Choice | None:
    """Return the choice that follows from the flags, or None where they say nothing of the sounds' times."""
    if flags.like:
        return _by_an_example(data, flags, flags.like)
    if flags.sought.has_times:
        _require_seconds(data)
    scales = flags.sought.with_times_from_rates(checked_rates(flags.rates), _bandwidth(data, flags))
    if scales.has_times:
        return _by_times(data, flags, scales)
    return choices.screening(data) if flags.rates else None
