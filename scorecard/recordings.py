"""Score `find` on long recordings. Rows are matched to marks as `frft-dask score` does it.

A detector, such as `by_find`, takes a sound file's path and whether to time itself. It returns the start and end of
each row in seconds, and its cost as a `Figure` or None.
"""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.signal
import soundfile

import frft_dask as fd
from frft_dask.outputs.matching import match_rows
from scorecard import spectrogram
from scorecard.cost import in_ffts
from scorecard.figures import Figure, mean_of
from scorecard.real import myotis_calls
from tests.oracles import noise, pulse

_TIMES = ["start_time", "end_time"]
_FEW_SAMPLES = 1024  # A job on so few samples costs only its overhead.
_BAT_FLAGS = {"band": (15e3, None)}
# The folder of each set of calls, and what its user would say of them.
CALLS = {
    "calls of mice": ("mice", {"band": (30e3, 110e3), "duration": (4e-3, 0.2), "gap": 0.01}),
    "songs of a hermit": ("hermit", {"band": (2e3, 9e3), "duration": (0.03, 0.3), "gap": 0.03}),
    "syllables of a canary": ("canary", {"band": (1500, 10e3), "duration": (4e-3, 0.4), "gap": 2e-3}),
    "sweeps of LoRa": ("lora", {"band": (2500, None), "duration": (2e-3, 8e-3), "rates": (3.7e6, 3.93e6)}),
}
_POLES = (0, 0.9, 0.995)  # The poles of the filters that colour the steady noise.
_MP3_RATES = (44_100, 48_000)
_NOISE_SECONDS = 10


def _figures_from_counts(hits, rows, marks):
    """Return `found`, `false` and `F1` for these counts. `false` is the fraction of the rows that match no call.

    The errors are those of a sample of such calls.
    """
    f1 = 2 * hits / max(1, rows + marks)
    total = max(rows, marks)
    return {
        "found": mean_of(np.arange(marks) < hits),
        "false": mean_of(np.arange(max(1, rows)) >= hits),
        "F1": Figure(f1, np.sqrt(f1 * (1 - f1) / total)),
    }


class _Totals:
    """This adds up the matches and the costs of several files."""

    def __init__(self):
        self._counts, self._costs = np.zeros(4, int), []

    def add(self, rows, marks, cost=None, samples=0):
        """Count one file, and return the totals. Each of its `rows` and `marks` is a start and an end."""
        hits, half_hits = (np.count_nonzero(match_rows(rows, np.asarray(marks), least) >= 0) for least in (0, 0.5))
        self._counts += hits, half_hits, len(rows), len(marks)
        if cost is not None:
            self._costs.append((cost.value, cost.error, samples))
        return self

    def figures(self):
        """Return the figures of all the files. The cost is their mean, weighted by their samples."""
        hits, half_hits, rows, marks = self._counts
        figures = _figures_from_counts(hits, rows, marks) | {
            "F1 by half": _figures_from_counts(half_hits, rows, marks)["F1"]
        }
        if self._costs:
            costs = np.array(self._costs)
            figures["cost"] = Figure(*np.average(costs[:, :2], axis=0, weights=costs[:, 2]))
        return figures


def _from_file_to_table(out):
    """Do what `find` did, but for its page of plots, whose second or two would drown the rest."""
    summary = fd.run(Path(out, "workflow.yaml"), overwrite=True, workers=1)
    fd.export(summary.output, Path(out, "t.csv"), distinct=True)


def by_find(path, timed, flags=_BAT_FLAGS):
    """Detect sounds with `find`. The cost leaves out that of the same job on a few samples."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out")
        fd.find(path, out, workers=1, **flags)
        rows = pd.read_csv(out / "chirps.csv")[_TIMES].to_numpy()
        if not timed:
            return rows, None
        info = soundfile.info(path)
        short, short_out = Path(folder, path.name), Path(folder, "little")
        soundfile.write(short, np.zeros(_FEW_SAMPLES), info.samplerate)
        fd.find(short, short_out, workers=1, **flags)
        overhead = partial(_from_file_to_table, short_out)
        return rows, in_ffts(partial(_from_file_to_table, out), info.frames, overhead, rounds=5)


def by_find_in_a_band(path, timed, flags):
    """Detect sounds with `find`, which is told only their band. It is never timed."""
    return by_find(path, False, {"band": flags["band"]})


def by_peaks(path, timed):
    """Detect bats' calls as the peaks of a spectrogram. Each row lasts one window."""
    x, sample_rate = soundfile.read(path, dtype="float32")
    window = 512
    detect = partial(spectrogram.peaks, x, window, int(0.03 * sample_rate), _BAT_FLAGS["band"][0] / sample_rate)
    middles = np.reshape(detect(), (-1, 2))[:, :1]
    rows = (middles + np.array([-window, window]) / 2) / sample_rate
    return rows, in_ffts(detect, len(x)) if timed else None


def by_stretches(path, timed, flags):
    """Detect sounds as the loud stretches of a spectrogram."""
    x, sample_rate = soundfile.read(path, dtype="float32")
    detect = partial(spectrogram.stretches, x, sample_rate, flags["band"], flags["duration"], flags.get("gap"))
    return np.reshape(detect(), (-1, 2)), in_ffts(detect, len(x)) if timed else None


def field_recordings(data, detector, timed):
    """Yield each file's name and figures, and then those of all that a person marked."""
    totals = _Totals()
    for name, calls in pd.read_csv(data / "bat_calls.csv").groupby("file"):
        path = data / "bats" / name
        rows, cost = detector(path, timed)
        outcome = (rows, calls[_TIMES], cost, soundfile.info(path).frames)
        totals.add(*outcome)
        yield name, _Totals().add(*outcome).figures()
    rows, _ = detector(data / "signals/myotis.wav", False)
    yield "myotis.wav", _Totals().add(rows, myotis_calls(data)[_TIMES]).figures()
    yield "the five field recordings", totals.figures()


def marked_calls(data, name, detector):
    """Score a detector on the set of calls that has this name in `CALLS`."""
    folder, flags = CALLS[name]
    totals = _Totals()
    for file, calls in pd.read_csv(data / "calls" / f"{folder}.csv").groupby("file"):
        path = data / "calls" / folder / file
        rows, cost = detector(path, True, flags)
        totals.add(rows, calls[_TIMES], cost, soundfile.info(path).frames)
    return totals.figures()


def faint_in_a_recording(count, seed, flags):
    """Score ten chirps in each file that last 4096 samples, sweep half the band, and lie 9 dB under the noise."""
    rng = np.random.default_rng(seed)
    totals = _Totals()
    n = 384_000  # A file lasts one second, so this is also its sample rate.
    for number in range(count):
        starts = np.arange(10) * (n // 10) + rng.integers(n // 10 - 4096, size=10)
        middles = rng.uniform(0.18, 0.36, 10)
        x = noise(n, [seed, number]).real
        for start, middle in zip(starts, middles, strict=True):
            wave = pulse(4096, rng.choice([-0.25, 0.25]) / 4096, middle, 10 ** (-9 / 20), rng.uniform(0, 7))
            x[start : start + 4096] += wave.real
        with tempfile.TemporaryDirectory() as folder:
            soundfile.write(path := Path(folder, "faint.wav"), x / 8, n)
            totals.add(by_find(path, False, _BAT_FLAGS | flags)[0], np.add.outer(starts, [0, 4096]) / n)
    return totals.figures()


def steady_noise(seed, extension, flags):
    """Score `find` on white and coloured noise, saved with the defaults of the format that `extension` names.

    `false` is the number of rows in ten seconds.
    """
    counts = []
    for number, (pole, rate) in enumerate(itertools.product(_POLES, _MP3_RATES)):
        x = scipy.signal.lfilter([1], [1, -pole], noise(_NOISE_SECONDS * rate, [seed, number]).real)
        with tempfile.TemporaryDirectory() as folder:
            soundfile.write(path := Path(folder, f"noise.{extension}"), 0.1 * x / x.std(), rate)
            counts.append(len(by_find(path, False, flags)[0]))
    return {"false": mean_of(counts)}
