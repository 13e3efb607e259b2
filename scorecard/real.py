"""Scores on other people's recordings. Their true values are those that came with them."""

import json
from functools import partial

import h5py
import numpy as np
import pandas as pd
import scipy.signal
import soundfile

import frft_dask as fd
from scorecard.figures import Figure, by_resampling, mean_of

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
