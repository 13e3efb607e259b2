"""Scores `find` on long recordings. Rows are matched to marks as `frft-dask score` does it."""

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
_FEW = 1024
_OF_BATS = {"band": (15e3, None)}
# The folder of each set of calls, and what its user would say of them.
CALLS = {
    "calls of mice": ("mice", {"band": (30e3, 110e3), "duration": (4e-3, 0.2), "gap": 0.01}),
    "songs of a hermit": ("hermit", {"band": (2e3, 9e3), "duration": (0.03, 0.3), "gap": 0.03}),
    "syllables of a canary": ("canary", {"band": (1500, 10e3), "duration": (4e-3, 0.4), "gap": 2e-3}),
    "sweeps of LoRa": ("lora", {"band": (2500, None), "duration": (2e-3, 8e-3), "rates": (3.7e6, 3.93e6)}),
}
_COLOURS, _MP3_RATES, _NOISE_SECONDS = (0, 0.9, 0.995), (44_100, 48_000), 10


def _counted(hits, rows, marks):
    """`false` is the share of the rows that are no calls. The errors are those of a sample of such calls."""
    f1, total = 2 * hits / max(1, rows + marks), max(rows, marks)
    return {
        "found": mean_of(np.arange(marks) < hits),
        "false": mean_of(np.arange(max(1, rows)) >= hits),
        "F1": Figure(f1, np.sqrt(f1 * (1 - f1) / total)),
    }


class _Totals:
    """Adds up the matches and the costs of several files."""

    def __init__(self):
        self._counts, self._costs = np.zeros(4, int), []

    def add(self, rows, marks, cost=None, samples=0):
        """`rows` and `marks` are starts with ends."""
        hits, halves = (np.count_nonzero(match_rows(rows, np.asarray(marks), least) >= 0) for least in (0, 0.5))
        self._counts += hits, halves, len(rows), len(marks)
        self._costs += [(*cost, samples)] if cost else []
        return self

    def figures(self):
        hits, halves, rows, marks = self._counts
        figures = _counted(hits, rows, marks) | {"F1 by half": _counted(halves, rows, marks)["F1"]}
        if self._costs:
            figures["cost"] = Figure(*np.average(self._costs, 0, np.array(self._costs)[:, 2])[:2])
        return figures


def _from_file_to_table(out):
    """Do what `find` did, but for its page of plots, whose second or two would drown the rest."""
    fd.export(fd.run(Path(out, "workflow.yaml"), overwrite=True, workers=1).output, Path(out, "t.csv"), distinct=True)


def by_find(path, timed, flags=_OF_BATS):
    """Return the times of the command's rows; and its cost, less that on a few samples."""
    with tempfile.TemporaryDirectory() as folder:
        fd.find(path, out := Path(folder, "out"), workers=1, **flags)
        rows, info = pd.read_csv(out / "chirps.csv")[_TIMES].to_numpy(), soundfile.info(path)
        if not timed:
            return rows, None
        soundfile.write(short := Path(folder, path.name), np.zeros(_FEW), info.samplerate)
        fd.find(short, little := Path(folder, "little"), workers=1, **flags)
        return rows, in_ffts(partial(_from_file_to_table, out), info.frames, partial(_from_file_to_table, little), 5)


def by_find_in_a_band(path, timed, flags):
    return by_find(path, False, {"band": flags["band"]})


def by_peaks(path, timed):
    x, sample_rate = soundfile.read(path, dtype="float32")
    window = 512
    detect = partial(spectrogram.peaks, x, window, int(0.03 * sample_rate), _OF_BATS["band"][0] / sample_rate)
    middles = np.reshape(detect(), (-1, 2))[:, :1]
    return (middles + np.array([-window, window]) / 2) / sample_rate, in_ffts(detect, len(x)) if timed else None


def by_stretches(path, timed, flags):
    x, sample_rate = soundfile.read(path, dtype="float32")
    detect = partial(spectrogram.stretches, x, sample_rate, flags["band"], flags["duration"], flags.get("gap"))
    return np.reshape(detect(), (-1, 2)), in_ffts(detect, len(x)) if timed else None


def field_recordings(data, detector, timed):
    """Yield each file's name and figures, and then those of all that a person marked."""
    totals = _Totals()
    for name, calls in pd.read_csv(data / "bat_calls.csv").groupby("file"):
        rows, cost = detector(path := data / "bats" / name, timed)
        scored = (rows, calls[_TIMES], cost, soundfile.info(path).frames)
        totals.add(*scored)
        yield name, _Totals().add(*scored).figures()
    rows, _ = detector(data / "signals/myotis.wav", False)
    yield "myotis.wav", _Totals().add(rows, myotis_calls(data)[_TIMES]).figures()
    yield "the five field recordings", totals.figures()


def marked_calls(data, name, detector):
    """Score one set of calls."""
    (folder, flags), totals = CALLS[name], _Totals()
    for file, calls in pd.read_csv(data / "calls" / f"{folder}.csv").groupby("file"):
        rows, cost = detector(path := data / "calls" / folder / file, True, flags)
        totals.add(rows, calls[_TIMES], cost, soundfile.info(path).frames)
    return totals.figures()


def faint_in_a_recording(count, seed, flags):
    """Score ten chirps in each file that last 4096 samples, sweep half the band, and lie 9 dB under the noise."""
    rng, totals, n = np.random.default_rng(seed), _Totals(), 384_000
    for number in range(count):
        starts = np.arange(10) * (n // 10) + rng.integers(n // 10 - 4096, size=10)
        middles, x = rng.uniform(0.18, 0.36, 10), noise(n, [seed, number]).real
        for start, middle in zip(starts, middles, strict=True):
            wave = pulse(4096, rng.choice([-0.25, 0.25]) / 4096, middle, 10 ** (-9 / 20), rng.uniform(0, 7))
            x[start : start + 4096] += wave.real
        with tempfile.TemporaryDirectory() as folder:
            soundfile.write(path := Path(folder, "faint.wav"), x / 8, n)
            totals.add(by_find(path, False, _OF_BATS | flags)[0], np.add.outer(starts, [0, 4096]) / n)
    return totals.figures()


def steady_noise(seed, ending, flags):
    """`false` counts the rows in ten seconds of white or coloured noise, saved in a format with its defaults."""
    counts = []
    for number, (pole, rate) in enumerate((pole, rate) for pole in _COLOURS for rate in _MP3_RATES):
        x = scipy.signal.lfilter([1], [1, -pole], noise(_NOISE_SECONDS * rate, [seed, number]).real)
        with tempfile.TemporaryDirectory() as folder:
            soundfile.write(path := Path(folder, f"noise.{ending}"), 0.1 * x / x.std(), rate)
            counts.append(len(by_find(path, False, flags)[0]))
    return {"false": mean_of(counts)}
