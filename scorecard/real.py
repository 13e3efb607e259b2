"""Scores on other people's recordings. Their true values are those that came with them."""

import json
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import scipy.signal
import soundfile

import frft_dask as fd
from scorecard.cost import in_ffts
from scorecard.figures import Figure, by_resampling, mean_of
from scorecard.matching import calls_matched
from scorecard.spectrogram import peaks
from tests.oracles import noise, pulse

_ULTRASOUND = 15e3
_FEW = 1024
_EXTENTS = ["start_time", "end_time", "low_frequency", "high_frequency"]


def _decibels(left, whole):
    return 20 * np.log10(np.linalg.norm(left, axis=-1) / np.linalg.norm(whole, axis=-1))


def _known_rate(x, sample_rate, rate, within):
    """`error` is in percent of the rate."""
    misses = np.abs(fd.find_chirps(x, sample_rate=sample_rate).rate.ravel() / rate - 1)
    return {"found": Figure(np.mean(misses < within)), "error": Figure(100 * np.nanmedian(misses))}


def echosounder(data):
    return _known_rate(np.load(data / "signals/ek80_ping.npy"), 125e3, 3.90625e7, 0.01)


def echo_of_a_sphere(data):
    """Compress with the pulse as it was received. `error` is in samples, for an echo that is 77 dB weaker."""
    ping, (pulse_start, echo_start) = np.load(data / "signals/ek80_ping.npy"), (129, 1104)
    compressed = np.abs(fd.compress(ping, ping[0, pulse_start : pulse_start + 256])).sum(axis=0)
    miss = abs(800 + int(compressed[800:1600].argmax()) - echo_start)  # After the pulse, and before a far louder echo.
    return {"found": Figure(float(miss <= 3)), "error": Figure(miss)}


def mars_radar(data):
    parts = np.fromfile(data / "signals/sharad_spectrum.dat", "<f4")
    return _known_rate(np.fft.ifft(parts[:2048] + 1j * parts[2048:]), 1 / 0.075e-6, 1.17578e11, 0.01)


def jammer(data, n):
    x = np.fromfile(data / "signals/jammer.ci8", np.int8).astype(np.float32).view(np.complex64)
    return {
        "found": _known_rate(x[: len(x) // n * n].reshape(-1, n), 10e6, 1.45e12, 0.1)["found"]._replace(error=0.005)
    }


def one_call(data):
    found = fd.find_chirps(np.loadtxt(data / "signals/bat.txt"), sample_rate=1 / 7e-6, max_chirps=2)
    points = ((0.7e-3, 27e3), (1.68e-3, 36e3))
    misses = [np.nanmin(np.abs(found.frequency + found.rate * (time - found.time) - hz)) for time, hz in points]
    return {"found": Figure(np.mean(np.less(misses, 2e3)))}


def exponential_sweep(data):
    """`error` is in percent of the frequency, above 100 Hz."""
    x, sample_rate = soundfile.read(data / "signals/sweep_played.wav")
    cleaned, found = fd.remove_chirps(x, sample_rate=sample_rate, curved=True, max_chirps=4)
    truth = 24e3 * np.exp(
        (found.time[0] + np.linspace(-0.5, 0.5, 17) * found.duration[0] - len(x) / sample_rate) / 0.6827
    )
    miss = 100 * np.abs(found.track[0] / truth - 1)[truth > 100].max()
    figures = {"found": miss < 1, "false": np.isfinite(found.rate[1:]).sum(), "error": miss}
    return {name: Figure(float(value)) for name, value in figures.items()} | {"left": Figure(_decibels(cleaned, x), 1)}


def sweep_in_a_room(data):
    """Frames of 4096 samples from 1 to 20 kHz, with the room's echoes. `error` is in percent of the rate."""
    x, sample_rate = soundfile.read(data / "signals/sweep_in_room.wav")
    frames = x[int(6.5 * sample_rate) :][: 24 * 4096].reshape(24, 4096)
    found = fd.find_chirps(frames, sample_rate=sample_rate)
    misses = np.abs(found.rate * 0.6827 / found.frequency - 1).ravel()
    return {"found": mean_of(misses < 0.05), "error": by_resampling(np.nanmedian, 100 * misses)}


def radio_bursts(data):
    """The capture's metadata marks bursts of a modem, and no sweep. `false` is the share of them with a row."""
    path = data / "signals/V16-beacon-NB-IoT-uplink.sigmf-data"
    x = np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)
    starts = [
        burst["core:sample_start"] for burst in json.loads(path.with_suffix(".sigmf-meta").read_text())["annotations"]
    ]
    found = fd.find_chirps(x[np.add.outer(starts, np.arange(1024))], min_rate=None)
    return {"false": mean_of(np.isfinite(found.rate[:, 0]))}


def smeared_radar(data):
    """Smear the 40 brightest range lines of each file by a known chirp. `error` is that of the median, in percent."""
    misses = []
    for name, k in (("sar_1.npy", 0.2), ("sar_2.npy", -0.3)):
        lines = np.load(data / "signals" / name)
        n, brightest = lines.shape[1], lines[np.argsort(-np.linalg.norm(lines, axis=1))[:40]]
        smeared = brightest * np.exp(1j * np.pi * k * (np.arange(n) - n // 2) ** 2 / n)
        misses.append(fd.find_chirps(smeared).rate.ravel() * n / k - 1)
    error = 100 * np.abs(np.nanmedian(misses, axis=1)).max()
    return {"found": mean_of(np.abs(misses).ravel() < 0.05), "error": Figure(error, 0.1)}


def merger_by_its_template(data):
    """`error` is that of the matched filter's lag, in ms."""
    with h5py.File(data / "signals/gw150914_h1.hdf5") as h1, h5py.File(data / "signals/gw150914_template.hdf5") as file:
        strain, (plus, cross) = h1["strain/Strain"][:], file["template"][:]
    miss = 1e3 * abs(np.abs(fd.compress(strain, plus + 1j * cross, whiten=True)).argmax() / 4096 - 0.439)
    return {"found": Figure(float(miss < 3)), "error": Figure(miss)}


def merger(data):
    """Frames of half a second that hold it, after whitening."""
    with h5py.File(data / "signals/gw150914_h1.hdf5") as file:
        white = fd.whiten(file["strain/Strain"][:], sample_rate=4096, band=(30, 400))
    starts = np.linspace(16.05, 16.3, 20)
    found = fd.find_chirps(white[(starts * 4096).astype(int)[:, None] + np.arange(2048)], sample_rate=4096, curved=True)
    return {"found": Figure(np.mean((np.abs(found.time[:, 0] + starts - 16.41) < 0.05) & (found.rate[:, 0] > 0)), 0.04)}


def myotis_calls(data):
    return pd.read_csv(data / "signals/myotis_calls.csv").set_axis(_EXTENTS, axis=1)


def calls_in_frames(data):
    """`false` counts rows whose track leaves the band."""
    (x, sample_rate), calls = soundfile.read(data / "signals/myotis.wav"), myotis_calls(data)
    spans = calls[_EXTENTS[:2]].to_numpy() * sample_rate
    places = spans.mean(axis=1, keepdims=True).astype(int) + np.arange(-2048, 2048)
    cleaned, found = fd.remove_chirps(x[places], curved=True, max_chirps=3)
    is_within = (spans[:, :1] < places) & (places < spans[:, 1:])
    sections = scipy.signal.butter(6, 20e3, "high", fs=sample_rate, output="sos")
    left = _decibels(*scipy.signal.sosfiltfilt(sections, [cleaned, x[places]]) * is_within)
    times = found.time + places[:, :1]
    return {
        "found": Figure(((spans[:, :1] < times) & (times < spans[:, 1:])).any(axis=1).mean(), 0.02),
        "false": Figure((np.abs(found.track - 0.25) > 0.25).any(axis=-1).sum() / len(calls)),
        "left": Figure(np.median(left), 0.3),
    }


def counted(matched, rows, calls):
    """`false` is the share of the rows that are no calls. The errors are those of a sample of such calls."""
    f1, total = 2 * matched / max(1, rows + calls), max(rows, calls)
    return {
        "found": mean_of(np.arange(calls) < matched),
        "false": mean_of(np.arange(max(1, rows)) >= matched),
        "F1": Figure(f1, np.sqrt(f1 * (1 - f1) / total)),
    }


def _find(path, out, band=(_ULTRASOUND, None)):
    fd.find(path, out=out, band=band, workers=1)
    return pd.read_csv(Path(out, "chirps.csv"))


def _from_file_to_table(path, out):
    """What `find` did, but for its page of plots, whose second or two would drown the rest."""
    fd.export(fd.run(Path(out, "workflow.yaml"), overwrite=True, workers=1).output, Path(out, "t.csv"), distinct=True)


def by_find(path, timed):
    """The rows of the command; and its cost, less that on a few samples."""
    with tempfile.TemporaryDirectory() as folder:
        rows, info = _find(path, out := Path(folder, "out")), soundfile.info(path)
        if not timed:
            return rows, None
        soundfile.write(short := Path(folder, path.name), np.zeros(_FEW), info.samplerate)
        _find(short, little := Path(folder, "little"))
        calls = partial(_from_file_to_table, path, out), partial(_from_file_to_table, short, little)
        return rows, in_ffts(calls[0], info.frames, calls[1], rounds=5)


def by_peaks(path, timed):
    x, sample_rate = soundfile.read(path, dtype="float32")
    detect = partial(peaks, x, 512, int(0.03 * sample_rate), _ULTRASOUND / sample_rate)
    times, frequencies = (np.reshape(detect(), (-1, 2)) * [1 / sample_rate, sample_rate]).T
    rows = pd.DataFrame(dict(zip(_EXTENTS, (times, times, frequencies - 2e3, frequencies + 2e3), strict=True)))
    return rows, in_ffts(detect, len(x)) if timed else None


def field_recordings(data, detector, timed):
    """Yields each file's name and figures, and then those of all that a person marked."""
    marked, totals, costs = pd.read_csv(data / "bat_calls.csv"), np.zeros(3, int), []
    for name, calls in (*marked.groupby("file"), ("myotis.wav", myotis_calls(data))):
        path = data / ("signals" if name == "myotis.wav" else "bats") / name
        rows, cost = detector(path, timed and path.parent.name == "bats")
        counts = len(calls_matched(rows, calls)), len(rows), len(calls)
        if path.parent.name == "bats":
            totals += counts
            costs += [(*cost, soundfile.info(path).frames)] if cost else []
        yield name, counted(*counts) | ({"cost": cost} if cost else {})
    cost = {"cost": Figure(*np.average(costs, 0, np.array(costs)[:, 2])[:2])} if costs else {}
    yield "the five field recordings", counted(*totals) | cost


def marked_calls(data, name, band):
    """Score `find` with a band alone on one set of calls. Their marks give times, so rows match by those."""
    totals = np.zeros(3, int)
    for file, calls in pd.read_csv(data / "calls" / f"{name}.csv").groupby("file"):
        with tempfile.TemporaryDirectory() as folder:
            rows = _find(data / "calls" / name / file, Path(folder, "out"), band)
        matched = calls_matched(rows, calls.assign(low_frequency=0, high_frequency=np.inf))
        totals += len(matched), len(rows), len(calls)
    return counted(*totals)


def faint_in_a_recording(count, seed):
    """By the same command: ten chirps that last 4096 samples, sweep half the band, and lie 9 dB under the noise."""
    rng, totals, n = np.random.default_rng(seed), np.zeros(3, int), 384_000
    for number in range(count):
        starts = np.arange(10) * (n // 10) + rng.integers(n // 10 - 4096, size=10)
        middles, x = rng.uniform(0.18, 0.36, 10), noise(n, [seed, number]).real
        for start, middle in zip(starts, middles, strict=True):
            wave = pulse(4096, rng.choice([-0.25, 0.25]) / 4096, middle, 10 ** (-9 / 20), rng.uniform(0, 7))
            x[start : start + 4096] += wave.real
        extents = (starts / n, (starts + 4096) / n, (middles - 0.125) * n, (middles + 0.125) * n)
        with tempfile.TemporaryDirectory() as folder:
            soundfile.write(path := Path(folder, "faint.wav"), x / 8, n)
            rows = _find(path, Path(folder, "out"))
        totals += len(calls_matched(rows, pd.DataFrame(dict(zip(_EXTENTS, extents, strict=True))))), len(rows), 10
    return counted(*totals)


FILES = {
    "an echosounder's ping": echosounder,
    "an echosounder's echo": echo_of_a_sphere,
    "a Mars radar's chirp": mars_radar,
    "a jammer, in frames of 512": partial(jammer, n=512),
    "a jammer, in frames of 4096": partial(jammer, n=4096),
    "one bat's call": one_call,
    "an exponential sweep": exponential_sweep,
    "the sweep in a room": sweep_in_a_room,
    "a modem's bursts": radio_bursts,
    "smeared radar lines": smeared_radar,
    "GW150914": merger,
    "GW150914, by its template": merger_by_its_template,
    "myotis.wav, in frames": calls_in_frames,
}
# The folder of each set of calls, and the band that it is sought in.
CALLS = {
    "calls of mice": ("mice", (30e3, 110e3)),
    "songs of a hermit": ("hermit", (2e3, 9e3)),
    "syllables of a canary": ("canary", (1500, 10e3)),
    "sweeps of LoRa": ("lora", (2500, None)),
}
