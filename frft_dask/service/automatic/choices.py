"""Choose the frames and the number of chirps, by trying the search on a sample of the data."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frft_dask.arrays.chirps import Band, find_chirps
from frft_dask.chirps.options import MAX_CHIRPS, Search
from frft_dask.common.dtypes import Array
from frft_dask.service.automatic.trial_input import TrialInput

# Excerpts of this length are searched whole. Of so many that are read, those with the highest peaks are kept.
_EXCERPT, _EXCERPTS_READ = 1 << 19, 16
_TRIED_SAMPLES, _TRIED_SIGNALS, _TRIED_FRAMES = 1 << 20, 16, 48
# A cap is a value of `max_chirps`. A trial begins with the first, and may go up to the highest.
_FIRST_CAP, _HIGHEST_CAP = 16, 64
_LOWEST_CAP = 4  # This holds a pulse, a harmonic and an echo of each.
_SHORTEST_FRAME, _USUAL_FRAME, _LONGEST_FRAME = 256, 1 << 16, 1 << 21
# Half a frame must hold a pulse, which with its tapered ends is up to 1.5 times its duration.
_DURATIONS_IN_A_FRAME = 3
# Cutting pays only where it makes at least this many lengths.
_FEWEST_FRAMES = 4
# The chance that noise alone gives a row in the whole table, and the default for one item.
_FALSE_ALARM_IN_ALL, _USUAL_FALSE_ALARM, _LEAST_FALSE_ALARM = 0.01, 1e-3, 1e-9
# A recording of this length is screened, unless the quietest of so many pieces hold chirps. In a shorter one the
# full search takes about a second, and also finds what lies in the shadow of a louder sound.
_SHORTEST_SCREENED, _PIECE, _PIECES_READ, _QUIET_PIECES = 1 << 18, 1024, 16, 3
# A frame is long enough to tell the noise floor, and the overlap holds a sound with its echoes.
_SCREENED_FRAME, _SCREENED_HOP = 1 << 19, 15 << 15
_SAMPLES_FOR_AN_EVENT = 1024
# These options find curved chirps too, but no tones.
ANY_CHIRP: dict[str, Any] = {"curved": True, "min_rate": None}


@dataclass
class Choice:
    """A choice holds the search and the frames or tiles of a new workflow, with the reasons to tell the user."""

    search: dict[str, Any]  # The options of the step.
    frames: dict[str, Any] | None = None
    reasons: list[str] = field(default_factory=list)
    tiles: dict[str, Any] | None = None
    background: tuple[str, ...] | None = None  # The dimension of the stack, and then those of an image.

    @property
    def cuts(self) -> dict[str, Any]:
        """Return the frames or the tiles, as keys of the workflow's input."""
        return {key: value for key, value in (("frames", self.frames), ("tiles", self.tiles)) if value}


def false_alarm_among(items: int) -> float:
    """Return the false-alarm rate for each of so many items, rounded to one digit.

    It keeps rows from noise rare in the whole table.
    """
    return float(f"{np.clip(_FALSE_ALARM_IN_ALL / items, _LEAST_FALSE_ALARM, _USUAL_FALSE_ALARM):.0e}")


def most_chirps(trial: Any) -> int:
    """Return the largest number of chirps in one item of a trial."""
    return int(np.isfinite(trial.snr_db).sum(axis=-1).max())


def first_max_chirps(most: int) -> int:
    """Return the `max_chirps` to begin with, after a trial that found so many. A run that fills it raises it."""
    return int(np.clip(2 * most, _LOWEST_CAP, MAX_CHIRPS))


def trial_search(search: Any, data: Array, highest_cap: int, **options: Any) -> Any:
    """Return the chirps that `search` finds. While an item reaches `max_chirps`, raise that towards `highest_cap`."""
    max_chirps = _FIRST_CAP
    while True:
        trial = search(data, max_chirps=max_chirps, **ANY_CHIRP, **options)
        if max_chirps >= highest_cap or np.isnan(trial.snr_db[..., -1]).all():
            return trial
        max_chirps *= 4


def _peak_to_median_power(signals: Array) -> Array:
    """Return how far each signal's loudest stretch stands above its usual level. Differences leave rumble out."""
    power = np.abs(np.diff(np.nan_to_num(signals), axis=-1, prepend=0)) ** 2
    stretches = np.add.reduceat(power, np.arange(0, power.shape[-1], max(1, power.shape[-1] // 256)), axis=-1)
    return stretches.max(axis=-1) / np.maximum(np.median(stretches, axis=-1), 1e-6 * stretches.max() + 1e-300)


def _least_length(band: Band, real: bool) -> int:
    """Return the length, a power of two, in which the band has as many frequencies as the shortest frame."""
    low, high = Search.checked((1.0,), 1, "fast", _USUAL_FALSE_ALARM, None, None, band=band).band_edges(real)
    sides = 2 if real else 1  # A real signal has the band at negative frequencies too.
    return 1 << math.ceil(math.log2(_SHORTEST_FRAME / (high - low) / sides))


def _pieces(data: TrialInput, longest: int, most: int) -> Array:
    """Read at most so many pieces of up to that length, spread evenly over the signals and over their length."""
    (axis,) = data.bound.axes
    (length,) = data.bound.flow.item_shape
    size = min(length, longest)
    signals = data.item_regions(_TRIED_SIGNALS)
    count = min(most, len(signals) * math.ceil(length / size))
    starts = np.linspace(0, length - size, count).astype(np.int64).tolist()
    regions = []
    for index, start in enumerate(starts):
        signal = signals[index % len(signals)]
        regions.append((*signal[:axis], slice(start, start + size), *signal[axis + 1 :]))
    return np.nan_to_num(np.concatenate([data.read(region) for region in regions]), posinf=0, neginf=0)


def _excerpts(data: TrialInput) -> Array:
    """Return the pieces of the data in which something stands out the most."""
    excerpts = _pieces(data, _EXCERPT, _EXCERPTS_READ)
    count = max(1, _TRIED_SAMPLES // excerpts.shape[1])
    return excerpts[np.argsort(-_peak_to_median_power(excerpts * 1.0))[:count]]


def _usual_duration(trial: Any) -> float | None:
    """Return the duration that the chirps with nine tenths of the energy do not exceed, or None without chirps."""
    is_chirp = np.isfinite(trial.snr_db)
    durations, amplitudes = trial.duration[is_chirp], trial.amplitude[is_chirp]
    if not len(durations):
        return None
    energies = (amplitudes / amplitudes.max()) ** 2 * durations
    return float(np.quantile(durations, 0.9, weights=energies, method="inverted_cdf"))


def _frame_length(duration: float | None, length: int, is_crowded: bool) -> int | None:
    """Return the frame length for chirps of that duration, or None where signals of `length` are searched whole."""
    if duration is None:
        wanted = _USUAL_FRAME
    elif duration > _EXCERPT / 2:  # It may continue beyond the excerpt.
        return _LONGEST_FRAME if length > _LONGEST_FRAME else None
    else:
        wanted = max(_SHORTEST_FRAME, 1 << math.ceil(math.log2(_DURATIONS_IN_A_FRAME * duration)))
    is_long = length >= _FEWEST_FRAMES * wanted and (is_crowded or length > _USUAL_FRAME)
    return wanted if is_long or length > _LONGEST_FRAME else None


def _loudest_frames(excerpts: Array, trial: Any, length: int) -> Array:
    """Return frames of that length around the first chirps that the trial found in each excerpt."""
    rows, slots = np.nonzero(np.isfinite(trial.snr_db))
    starts = np.clip(trial.time[rows, slots] - length / 2, 0, max(0, excerpts.shape[-1] - length)).astype(int)
    picked = np.argsort(slots, kind="stable")[: max(1, min(_TRIED_FRAMES, _TRIED_SAMPLES // length))]
    return np.stack([excerpts[rows[j], starts[j] : starts[j] + length] for j in picked])


def in_time(samples: float, data: TrialInput) -> str:
    """Return a number of samples in words: as seconds, if the sample rate is known."""
    (step,), (unit,) = data.bound.flow.steps, data.bound.flow.step_units
    return f"{samples * step:.3g} s" if unit == "s" else f"{samples:,.0f} samples"


def _is_never_quiet(data: TrialInput, band: Band) -> bool:
    """Tell whether even the quietest pieces hold chirps, as under a jammer.

    A noise floor would then be made of them.
    """
    pieces = _pieces(data, max(_PIECE, _least_length(band, data.bound.flow.dtype.kind != "c")), _PIECES_READ)
    quietest = pieces[np.argsort(np.linalg.norm(np.diff(pieces * 1.0), axis=1))[:_QUIET_PIECES]]
    return bool(np.isfinite(find_chirps(quietest, min_rate=None, band=band).snr_db).all())  # type: ignore[arg-type]


def screening(data: TrialInput) -> Choice:
    """Return the screened search with its usual window."""
    length = data.bound.flow.samples
    false_alarm = false_alarm_among(data.item_count * math.ceil(length / _SCREENED_HOP))
    longest = math.inf if "files" in data.input_keys else length
    frames = {"length": _SCREENED_FRAME, "hop": _SCREENED_HOP, "window": "hann"} if longest > _SCREENED_FRAME else None
    max_chirps = max(_LOWEST_CAP, int(min(longest, _SCREENED_FRAME)) // _SAMPLES_FOR_AN_EVENT)
    reasons = [
        "The recording is screened for sounds above its noise floor. --duration and --gap tune that to your sounds.",
        "Steady tones are ignored. A sound's row also stands for its harmonics, its echoes and its tail.",
    ]
    search = {"search": "screened", "max_chirps": max_chirps, **ANY_CHIRP, "false_alarm": false_alarm}
    return Choice(search, frames, reasons)


def check_band(data: TrialInput, band: Band) -> None:
    """Refuse a band that the signals do not hold."""
    flow = data.bound.flow
    search = Search.checked(flow.steps, 1, "fast", _USUAL_FALSE_ALARM, None, None, band=band)
    search.check_band(flow.samples, flow.dtype.kind != "c")


def for_signals(data: TrialInput, band: Band) -> Choice:
    """Return the search that a trial suggests. `band` is in the input's units."""
    flow = data.bound.flow
    trial_band = _in_cycles_a_sample(band, flow.steps[0])
    if flow.samples >= _SHORTEST_SCREENED and not _is_never_quiet(data, trial_band):
        return screening(data)
    return _by_a_trial(data, flow.samples, data.item_count, trial_band)


def _in_cycles_a_sample(band: Band, step: float) -> Band:
    """Return a band in the units of a trial, whose samples are one apart. An open end stays open."""
    if not band:
        return band
    low, high = band
    return (low * step if low else low, high * step if high else high)


def _by_a_trial(data: TrialInput, length: int, signals: int, band: Band) -> Choice:
    """Search some excerpts, and return the frames and the `max_chirps` that suit what was found."""
    excerpts = _excerpts(data)
    trial = trial_search(find_chirps, excerpts, _FIRST_CAP, band=band)
    duration = _usual_duration(trial)
    is_crowded = bool(np.isfinite(trial.snr_db[:, -1]).any())
    frame = _frame_length(duration, length, is_crowded)
    if frame:
        frame = max(frame, _least_length(band, excerpts.dtype.kind != "c"))
    workflow_frame = frame
    if not frame and "files" in data.input_keys:
        # A later file of a collection may be far longer than these, and hold more chirps than one signal has room for.
        workflow_frame = max(_USUAL_FRAME, 1 << math.ceil(math.log2(length)))
    choice = Choice({})
    if workflow_frame:
        choice.frames = {"length": workflow_frame, "hop": workflow_frame // 2, "window": "hann"}
    finding = "A trial found no chirp" if duration is None else f"The chirps last up to about {in_time(duration, data)}"
    consequence = f"frames of {frame:,} samples overlap by half" if frame else "each signal is searched whole"
    if workflow_frame and not frame:
        consequence += f", unless it has over {workflow_frame:,} samples"
    choice.reasons.append(f"{finding}, so {consequence}.")
    false_alarm = false_alarm_among(signals * (2 * length // frame if frame else 1))
    if duration and (frame or is_crowded):
        tried = _loudest_frames(excerpts, trial, frame) if frame else excerpts
        trial = trial_search(find_chirps, tried, _HIGHEST_CAP, false_alarm=false_alarm, band=band)
    choice.search = {"max_chirps": first_max_chirps(most_chirps(trial)), **ANY_CHIRP, "false_alarm": false_alarm}
    choice.reasons.append(
        "Steady tones are ignored. A curved pulse's row also stands for its harmonics and near echoes."
    )
    return choice
