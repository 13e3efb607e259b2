"""Score the search on other people's recordings. Their true values are those that came with them.

Each function in `FILES` takes the folder of real files, and returns a dict of `Figure`s, by measure.
"""

import json
from functools import partial

import h5py
import numpy as np
import pandas as pd
import scipy.signal
import soundfile

import frft_dask as fd
from scorecard.figures import Figure, by_resampling, mean_of

# The exponential sweep's frequency grows by a factor of e in this time, so its rate is its frequency over this.
_SWEEP_SECONDS = 0.6827
_EXTENTS = ["start_time", "end_time", "low_frequency", "high_frequency"]


def _decibels(left, whole):
    """Return the energy of `left` over that of `whole`, in dB."""
    return 20 * np.log10(np.linalg.norm(left, axis=-1) / np.linalg.norm(whole, axis=-1))


def _known_rate(x, sample_rate, rate, tolerance):
    """Score a search for a known rate. `tolerance` is a fraction of the rate, and `error` is in percent of it."""
    errors = np.abs(fd.find_chirps(x, sample_rate=sample_rate).rate.ravel() / rate - 1)
    return {"found": Figure(np.mean(errors < tolerance)), "error": Figure(100 * np.nanmedian(errors))}


def echosounder(data):
    """Score the rate of an echosounder's ping, in each of its four receivers."""
    return _known_rate(np.load(data / "signals/ek80_ping.npy"), 125e3, 3.90625e7, 0.01)


def echo_of_a_sphere(data):
    """Compress with the pulse as it was received. `error` is in samples, for an echo that is 77 dB weaker."""
    ping = np.load(data / "signals/ek80_ping.npy")
    pulse_start, echo_start = 129, 1104
    compressed = np.abs(fd.compress(ping, ping[0, pulse_start : pulse_start + 256])).sum(axis=0)
    # The echo is looked for after the pulse, and before a far louder echo.
    error = abs(800 + int(compressed[800:1600].argmax()) - echo_start)
    return {"found": Figure(float(error <= 3)), "error": Figure(error)}


def mars_radar(data):
    """Score the rate of a Mars radar's calibration chirp, which the file holds as a spectrum."""
    parts = np.fromfile(data / "signals/sharad_spectrum.dat", "<f4")
    return _known_rate(np.fft.ifft(parts[:2048] + 1j * parts[2048:]), 1 / 0.075e-6, 1.17578e11, 0.01)


def jammer(data, n):
    """Score the rate of a jammer's repeated sweeps, in frames of `n` samples. That rate is our own fit's."""
    x = np.fromfile(data / "signals/jammer.ci8", np.int8).astype(np.float32).view(np.complex64)
    frames = x[: len(x) // n * n].reshape(-1, n)
    figures = _known_rate(frames, 10e6, 1.45e12, 0.1)
    return {"found": Figure(figures["found"].value, 0.005)}


def one_call(data):
    """Score a bat's call: a row must pass within 2 kHz of a known point on its sweep, and of one on its harmonic."""
    chirps = fd.find_chirps(np.loadtxt(data / "signals/bat.txt"), sample_rate=1 / 7e-6, max_chirps=2)
    points = ((0.7e-3, 27e3), (1.68e-3, 36e3))
    errors = [np.nanmin(np.abs(chirps.frequency + chirps.rate * (time - chirps.time) - hz)) for time, hz in points]
    return {"found": Figure(np.mean(np.less(errors, 2e3)))}


def exponential_sweep(data):
    """Score the track and the removal of an exponential sweep. `error` is in percent of the frequency, above 100 Hz."""
    x, sample_rate = soundfile.read(data / "signals/sweep_played.wav")
    cleaned, chirps = fd.remove_chirps(x, sample_rate=sample_rate, curved=True, max_chirps=4)
    track_times = chirps.time[0] + np.linspace(-0.5, 0.5, 17) * chirps.duration[0]
    truth = 24e3 * np.exp((track_times - len(x) / sample_rate) / _SWEEP_SECONDS)
    error = 100 * np.abs(chirps.track[0] / truth - 1)[truth > 100].max()
    figures = {"found": error < 1, "false": np.isfinite(chirps.rate[1:]).sum(), "error": error}
    return {name: Figure(float(value)) for name, value in figures.items()} | {"left": Figure(_decibels(cleaned, x), 1)}


def sweep_in_a_room(data):
    """Score frames of 4096 samples of that sweep, from 1 to 20 kHz, with a room's echoes.

    `error` is in percent of the rate.
    """
    x, sample_rate = soundfile.read(data / "signals/sweep_in_room.wav")
    frames = x[int(6.5 * sample_rate) :][: 24 * 4096].reshape(24, 4096)
    chirps = fd.find_chirps(frames, sample_rate=sample_rate)
    errors = np.abs(chirps.rate * _SWEEP_SECONDS / chirps.frequency - 1).ravel()
    return {"found": mean_of(errors < 0.05), "error": by_resampling(np.nanmedian, 100 * errors)}


def radio_bursts(data):
    """Score a capture whose metadata marks bursts of a modem, and no sweep.

    `false` is the fraction of the bursts that get a row.
    """
    path = data / "signals/V16-beacon-NB-IoT-uplink.sigmf-data"
    x = np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)
    bursts = json.loads(path.with_suffix(".sigmf-meta").read_text())["annotations"]
    starts = [burst["core:sample_start"] for burst in bursts]
    chirps = fd.find_chirps(x[np.add.outer(starts, np.arange(1024))], min_rate=None)
    return {"false": mean_of(np.isfinite(chirps.rate[:, 0]))}


def smeared_radar(data):
    """Smear the 40 brightest range lines of each file by a known chirp. `error` is that of the median, in percent."""
    errors = []
    for name, k in (("sar_1.npy", 0.2), ("sar_2.npy", -0.3)):
        lines = np.load(data / "signals" / name)
        n = lines.shape[1]
        brightest = lines[np.argsort(-np.linalg.norm(lines, axis=1))[:40]]
        smeared = brightest * np.exp(1j * np.pi * k * (np.arange(n) - n // 2) ** 2 / n)
        errors.append(fd.find_chirps(smeared).rate.ravel() * n / k - 1)
    worse_median = 100 * np.abs(np.nanmedian(errors, axis=1)).max()
    return {"found": mean_of(np.abs(errors).ravel() < 0.05), "error": Figure(worse_median, 0.1)}


def merger_by_its_template(data):
    """Score `compress` on the black-hole merger GW150914. `error` is that of the matched filter's lag, in ms."""
    with h5py.File(data / "signals/gw150914_h1.hdf5") as file:
        strain = file["strain/Strain"][:]
    with h5py.File(data / "signals/gw150914_template.hdf5") as file:
        plus, cross = file["template"][:]
    lag = np.abs(fd.compress(strain, plus + 1j * cross, whiten=True)).argmax() / 4096
    error = 1e3 * abs(lag - 0.439)
    return {"found": Figure(float(error < 3)), "error": Figure(error)}


def merger(data):
    """Score the search on frames of half a second that hold the merger GW150914, after whitening."""
    with h5py.File(data / "signals/gw150914_h1.hdf5") as file:
        white = fd.whiten(file["strain/Strain"][:], sample_rate=4096, band=(30, 400))
    starts = np.linspace(16.05, 16.3, 20)
    frames = white[(starts * 4096).astype(int)[:, None] + np.arange(2048)]
    chirps = fd.find_chirps(frames, sample_rate=4096, curved=True)
    is_on_time = np.abs(chirps.time[:, 0] + starts - 16.41) < 0.05
    return {"found": Figure(np.mean(is_on_time & (chirps.rate[:, 0] > 0)), 0.04)}


def myotis_calls(data):
    """Return the table of the calls in myotis.wav, with the span of each in time and in frequency."""
    return pd.read_csv(data / "signals/myotis_calls.csv").set_axis(_EXTENTS, axis=1)


def calls_in_frames(data):
    """Score the removal of the calls in myotis.wav, each in a frame of 4096 samples around it.

    `false` counts the rows whose track leaves the band, for each call.
    """
    x, sample_rate = soundfile.read(data / "signals/myotis.wav")
    calls = myotis_calls(data)
    spans = calls[_EXTENTS[:2]].to_numpy() * sample_rate
    places = spans.mean(axis=1, keepdims=True).astype(int) + np.arange(-2048, 2048)
    cleaned, chirps = fd.remove_chirps(x[places], curved=True, max_chirps=3)
    is_within = (spans[:, :1] < places) & (places < spans[:, 1:])
    high_pass = scipy.signal.butter(6, 20e3, "high", fs=sample_rate, output="sos")
    after, before = np.where(is_within, scipy.signal.sosfiltfilt(high_pass, [cleaned, x[places]]), 0)
    left = _decibels(after, before)
    times = chirps.time + places[:, :1]
    return {
        "found": Figure(((spans[:, :1] < times) & (times < spans[:, 1:])).any(axis=1).mean(), 0.02),
        "false": Figure((np.abs(chirps.track - 0.25) > 0.25).any(axis=-1).sum() / len(calls)),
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
