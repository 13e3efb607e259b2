"""Make signals whose chirps are known.

Each family's function takes a count and a seed, and returns a `Scene` of that many signals. Times are in samples, and
frequencies in cycles a sample. `FAMILIES`, at the end, names the families as the scorecard shows them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.signal

from tests import scenes
from tests.oracles import noise, pulse

N = 1024


class Scene(NamedTuple):
    """A scene is a batch of signals, kept as its chirps and the rest, with the options for searching it."""

    parts: np.ndarray  # Complex waveforms: (signal, chirp, time).
    rest: np.ndarray  # What removal should leave. If this is real, the signals are.
    options: dict
    # This is for the Cramer-Rao bound, so it is given only where the noise is white and the chirps are straight.
    noise_power: float | None = None

    @property
    def chirps(self):
        """Return the sum of each signal's chirps, which is real if the signals are."""
        return self.parts.sum(axis=-2) if np.iscomplexobj(self.rest) else self.parts.real.sum(axis=-2)

    @property
    def x(self):
        """Return the signals to search, in single precision."""
        return (self.chirps + self.rest).astype("c8" if np.iscomplexobj(self.rest) else "f4")


def _in_white_noise(parts, seed, level=1.0, real=False, beside=0, **options):
    """Return a scene of the chirps `parts` in white noise of amplitude `level`, and with `beside` added.

    Unless `options` say otherwise, the search has room for two rows too many. It takes tones for chirps, except where
    `beside` is a waveform and no mere offset.
    """
    parts = np.asarray(parts)
    rest = level * noise(parts[:, 0].shape, seed) + beside
    options = {"max_chirps": parts.shape[1] + 2, "min_rate": None if np.ndim(beside) else 0} | options
    if real:
        return Scene(parts, rest.real, options, 2 * level**2)
    return Scene(parts, rest, options, level**2)


def _without_chirps(rest, **options):
    """Return a scene without chirps."""
    return Scene(np.zeros((*rest.shape[:-1], 0, rest.shape[-1]), complex), rest, options)


def _draw_many(count, seed, draw):
    """Return an array of `count` results of `draw(rng)`."""
    rng = np.random.default_rng([seed, 1])
    return np.array([draw(rng) for _ in range(count)])


def white_noise(count, seed, n=N, real=False, **options):
    """Return white noise alone."""
    rest = noise((count, n), seed)
    return _without_chirps(rest.real if real else rest, false_alarm=0.01, **options)


def coloured_noise(count, seed, kind, real=False):
    """Return noise alone, of a kind that is not white or not steady."""
    rest = scenes.coloured(kind, count, seed)
    return _without_chirps(rest.real if real else rest, false_alarm=0.01)


def filtered_noise(count, seed, band, **options):
    """Return real noise alone, in a band that is given in Hz, at a sample rate of 4096 Hz."""
    return _without_chirps(scenes.band_noise(band, count, seed), **options)


def crowded(count, seed, amplitudes, tapered=False, **options):
    """Return a chirp for each amplitude, in white noise. They fill the signal, or are short pulses if `tapered`."""
    parts = [scenes.crowded([amplitude], tapered, [seed, j], count) for j, amplitude in enumerate(amplitudes)]
    return _in_white_noise(np.stack(parts, axis=1), seed, **options)


def faint(count, seed, snr_db, **options):
    """Return one chirp at that signal-to-noise ratio. It fills the signal, and stays between 0 Hz and Nyquist."""

    def draw(rng):
        return [pulse(N, rng.uniform(-0.4, 0.4) / N, rng.uniform(0.22, 0.28), 10 ** (snr_db / 20), rng.uniform(0, 7))]

    return _in_white_noise(_draw_many(count, seed, draw), seed, **options)


def with_gaps(count, seed):
    """Return one chirp at 0 dB, with a twentieth of the samples missing."""
    scene = faint(count, seed, 0)
    scene.rest[np.random.default_rng(seed).random(scene.rest.shape) < 0.05] = np.nan
    return scene


def without_noise(count, seed, ends_at=None):
    """Return a real chirp at 80 dB.

    It lies on an offset, and may pass 0 Hz or half the sample rate. With `ends_at`, it has no offset, and rises to that
    frequency.
    """

    def draw(rng):
        if ends_at is None:
            rate = rng.uniform(-1, 1) / N
            frequency = rng.uniform(0, 0.5)
        else:
            rate = rng.uniform(0.05, 0.45) / N
            frequency = ends_at - rate * N / 2
        return [pulse(N, rate, frequency, 1, rng.uniform(0, 7))]

    offset = 3 if ends_at is None else 0
    return _in_white_noise(_draw_many(count, seed, draw), seed, 1e-4, real=True, beside=offset)


def slow_on_an_offset(count, seed):
    """Return a short chirp that hardly sweeps, on an offset and almost without noise."""
    parts = _draw_many(count, seed, lambda rng: [pulse(64, 0.02 / 64, rng.uniform(0.08, 0.4), 2.5, rng.uniform(0, 7))])
    return _in_white_noise(parts, seed, 1e-4, beside=3)


def call_and_echo(count, seed):
    """Return a curved call and its echo. The call ends abruptly, while the echo still sounds."""

    def draw(rng):
        t, delay = np.arange(800), rng.integers(200, 400)
        call = np.exp(2j * np.pi * (0.2 * t - 5e-5 * t**2 + 7e-8 * (t - 400) ** 3 + rng.random((2, 1))))
        return [np.pad(call[0], (500, 748)), 0.2 * np.pad(call[1], (500 + delay, 748 - delay))]

    return _in_white_noise(_draw_many(count, seed, draw), seed, 0.003, curved=True)._replace(noise_power=None)


def in_rumble(count, seed):
    """Return a real tapered pulse in low-pass noise."""
    rumble = scipy.signal.lfilter([1], [1, -0.95], 2**0.5 * noise((count, N), seed).real)
    return Scene(scenes.crowded([20], True, seed, count)[:, None], rumble, {"max_chirps": 2, "min_rate": 0})


def under_red_noise(count, seed):
    """Return a faint chirp under a random walk."""
    return Scene(faint(count, seed, -6).parts, scenes.coloured("walk", count, seed), {"max_chirps": 2, "min_rate": 0})


def short_pulse(count, seed):
    """Return a real pulse of 128 samples, anywhere in the signal."""

    def draw(rng):
        rate = rng.choice([-1, 1]) * rng.uniform(0.35, 0.47) / 128
        return [pulse(N, rate, 0.25, amplitude=3, phase=1, start=rng.integers(N - 127), length=128)]

    return _in_white_noise(_draw_many(count, seed, draw), seed, real=True)


def tapered_pulse(count, seed, snr_db, real):
    """Return a pulse of 400 samples, under a Hann, Tukey or Gaussian window."""

    def draw(rng):
        window = ["hann", ("tukey", 0.3), ("gaussian", 60)][rng.integers(3)]
        wave = scipy.signal.get_window(window, 400, False) * pulse(400, 0.3 / 400, 0.25, 1, rng.uniform(0, 7))
        return [np.pad(wave, (200, 424))]

    return _in_white_noise(_draw_many(count, seed, draw), seed, 10 ** (-snr_db / 20), real)


def cut_pulses(count, seed):
    """Return a complete pulse, and the tail of another that began before the signal."""

    def draw(rng):
        waves = [np.hanning(960) * pulse(960, 1 / 5760, 1 / 6, 0.5, rng.uniform(0, 7)) for _ in range(2)]
        starts = (rng.integers(260, 700), rng.integers(2050, 2110))
        return [np.pad(wave, (at, 3072 - at))[1024:3072] for wave, at in zip(waves, starts, strict=True)]

    return _in_white_noise(_draw_many(count, seed, draw), seed, 0.014, real=True)


def train(count, seed, length, sweeps):
    """Return a train of equal sweeps without gaps, entered at any point. The search may report any one sweep."""

    def draw(rng):
        sweep = pulse(length, rng.uniform(0.1, 0.9) / length)
        shift = rng.integers(8, length - 8)
        one_sweep_a_row = np.kron(np.eye(sweeps + 1), sweep)
        return one_sweep_a_row[:, shift : shift + length * sweeps]

    return _in_white_noise(_draw_many(count, seed, draw), seed, 0.03, max_chirps=1)


def separate_pulses(count, seed):
    """Return sixteen real pulses that do not overlap."""

    def draw(rng):
        return [pulse(4096, rng.uniform(0.1, 0.3) / 128, 0.25, 3.2, 0, 256 * j + 40, 128) for j in range(16)]

    return _in_white_noise(_draw_many(count, seed, draw), seed, real=True)


def curved_call(count, seed, snr_db, **options):
    """Return a call like a bat's, which falls and levels off."""
    _, hiss, frequencies = scenes.bat_calls(count, snr_db, seed)
    calls = np.pad(np.hanning(1536), (200, 312)) * np.exp(2j * np.pi * np.cumsum(frequencies / 384e3, axis=1))
    return Scene(calls[:, None], hiss, {"max_chirps": 3, "curved": True} | options)


def close_echo(count, seed, cells, level_db, **options):
    """Return a pulse and its echo, which lies `cells` resolution cells later and has the relative level `level_db`."""

    def draw(rng):
        late = pulse(2048, 0.2 / N, 0, 10 ** (level_db / 20), rng.uniform(0, 7), 400 + 5 * cells, N)
        return [pulse(2048, 0.2 / N, 0, 1, 0, 400, N), late]

    return _in_white_noise(_draw_many(count, seed, draw), seed, 0.01, **options)


def faint_sounder(count, seed):
    """Return a very long chirp at -30 dB, whose rate the search is told."""
    parts = np.tile(pulse(2**18, 1e-7, 0.013, 10**-1.5), (count, 1, 1))
    return _in_white_noise(parts, seed, max_chirps=1, rates=(1e-7, 1e-7))


def crossed_pulse(count, seed):
    """Return a short pulse and a long chirp that crosses it, beside a tone."""

    def draw(rng):
        long, short = rng.normal([0.4, -1.4], 0.07) / N
        return [pulse(N, long, 0.06), pulse(N, short, -0.07, 1.2, start=224, length=384)]

    return _in_white_noise(_draw_many(count, seed, draw), seed, 0.7, beside=pulse(N, 0, 0.35, 0.4))


def crossing(count, seed, **options):
    """Return two tapered chirps that cross in their middles."""
    return _in_white_noise([scenes.crossing_chirps([seed, j]) for j in range(count)], seed, 0.03, **options)


def burst_among_tones(count, seed, length, real):
    """Return a short, loud sweep among three tones and an offset, which must stay."""
    rate, middle = (0.45 / length, 0.25) if real else (0.9 / length, 0.0)
    parts = _draw_many(
        count, seed, lambda rng: [pulse(N, rate, middle, 30, rng.uniform(0, 7), rng.integers(800), length)]
    )
    tones = sum(pulse(N, 0, frequency) for frequency in (0.09, 0.2, 0.37))
    return _in_white_noise(parts, seed, 0.03, real, beside=5 + tones)


def swept_noise(count, seed):
    """Return two tapered chirps, to either side of a pulse that does not sweep."""
    u = (np.arange(256) - 128) / 16

    def draw(rng):
        amplitudes = rng.normal(size=(3, 2)) @ [0.7, 0.7j]
        offsets = np.array([-3.2, 3.2]) + rng.uniform(-0.15, 0.15, 2)
        chirps = [pulse(256, 0.9 / 256, offset / 16) * np.exp(-np.pi * u**2 / 25) for offset in offsets]
        return amplitudes[:, None] * [*chirps, np.exp(-np.pi * (u - rng.uniform(-1, 1)) ** 2)]

    drawn = _draw_many(count, seed, draw)
    return _in_white_noise(drawn[:, :2], seed, 0.02, beside=drawn[:, 2])


def in_a_band(count, seed):
    """Return a real chirp in the band that is searched, beside a chirp and a tone outside it that are 40 dB louder."""
    parts = _draw_many(
        count, seed, lambda rng: [pulse(N, 0.1 / 700, 0.3, 2, rng.uniform(0, 7), rng.integers(300), 700)]
    )
    beside = pulse(N, 0.05 / N, 0.1, 200) + pulse(N, 0, 0.0317, 200)
    return _in_white_noise(parts, seed, real=True, beside=beside, band=(0.2, 0.4))


def many_looks(count, seed, snr_db, looks=32):
    """Return `looks` signals of each chirp, with different phases and noise, to be searched together."""
    rng = np.random.default_rng(seed)
    scene = crowded(count, seed, [10 ** (snr_db / 20)])
    parts = scene.parts[:, None] * np.exp(2j * np.pi * rng.random((count, looks, 1, 1)))
    return Scene(parts, noise((count, looks, N), seed), {"max_chirps": 2, "min_rate": 0, "shared": 1}, 1 / looks)


def looks_at_noise(count, seed, kind=None):
    """Return noise alone, in groups of four signals that are searched together."""
    rest = scenes.coloured(kind, 4 * count, seed)[:, :128] if kind else noise((4 * count, 128), seed)
    return _without_chirps(rest.reshape(count, 4, 128), shared=1, false_alarm=0.01)


class Family(NamedTuple):
    """A family is a function `make(count, seed)` that returns a `Scene`, and how many signals to score."""

    make: object
    count: int = 400
    exhaustive: int = 0  # How many signals the exhaustive search and the spectrogram get, in a full run.


def _family(make, count=400, exhaustive=0, **options):
    return Family(partial(make, **options), count, exhaustive)


_COLOURS = ("red", "walk", "pink", "band", "burst", "clicks")
FAMILIES = {
    "white noise": _family(white_noise, 3000, 300),
    "white noise, real": _family(white_noise, 3000, real=True),
    "white noise, 32 samples": _family(white_noise, 6000, 3000, n=32),
    "white noise, in a band": _family(white_noise, 2000, real=True, band=(0.1, 0.3)),
    **{f"{kind} noise": _family(coloured_noise, 600, kind=kind) for kind in _COLOURS},
    **{f"{kind} noise, real": _family(coloured_noise, 600, kind=kind, real=True) for kind in _COLOURS},
    "noise of 43 to 300 Hz": _family(filtered_noise, 1500, 200, band=(43, 300)),
    "noise of 950 to 1050 Hz": _family(filtered_noise, 1500, band=(950, 1050)),
    "noise of 950 to 1050 Hz, curved": _family(filtered_noise, 1500, band=(950, 1050), curved=True),
    "noise under 100 Hz": _family(filtered_noise, 1500, band=100),
    "one chirp": _family(crowded, 1000, 100, amplitudes=[1]),
    "a chirp at -11 dB": _family(crowded, 1000, 100, amplitudes=[0.282]),
    "a chirp at -14 dB": _family(crowded, 400, 100, amplitudes=[0.2]),
    "a real chirp at -6 dB": _family(faint, 1000, 100, snr_db=-6, real=True),
    "a straight chirp at -6 dB, curved": _family(faint, 3000, snr_db=-6, curved=True),
    "a straight chirp at 20 dB, curved": _family(faint, 2000, snr_db=20, curved=True),
    "a chirp with a twentieth missing": _family(with_gaps),
    "a real chirp at 80 dB": _family(without_noise),
    "a real chirp at 80 dB that ends at Nyquist": _family(without_noise, ends_at=0.5),
    "a slow chirp on an offset": _family(slow_on_an_offset, 200),
    "three chirps": _family(crowded, 400, 50, amplitudes=[3, 1.8, 1.1]),
    "eight chirps": _family(crowded, 200, 20, amplitudes=[3] * 8),
    "a tapered pulse": _family(crowded, 400, 100, amplitudes=[10], tapered=True),
    "a tapered pulse at 15 dB, real": _family(tapered_pulse, snr_db=15, real=True),
    "a tapered pulse at 40 dB, real": _family(tapered_pulse, snr_db=40, real=True),
    "a tapered pulse at 100 dB": _family(tapered_pulse, 200, snr_db=100, real=False),
    "three tapered pulses": _family(crowded, 600, 50, amplitudes=[20, 12, 7], tapered=True),
    "a real pulse in rumble": _family(in_rumble, 600, 50),
    "a chirp under a random walk": _family(under_red_noise, 200),
    "a short real pulse": _family(short_pulse),
    "cut pulses": _family(cut_pulses, 300, 30),
    "a train of sweeps of 32": _family(train, 300, length=32, sweeps=16),
    "a train of sweeps of 64": _family(train, 300, 50, length=64, sweeps=16),
    "a train of sweeps of 256": _family(train, 200, length=256, sweeps=4),
    "a long train of sweeps of 256": _family(train, 60, length=256, sweeps=32),
    "sixteen pulses": _family(separate_pulses, 40),
    "a curved call at 20 dB": _family(curved_call, 200, 20, snr_db=20),
    "a curved call at 40 dB": _family(curved_call, 200, snr_db=40),
    "a curved call at 60 dB, as straight": _family(curved_call, 200, snr_db=60, curved=False, max_chirps=1),
    "a curved call and its echo": _family(call_and_echo, 100),
    "an echo at 3 cells, -12 dB": _family(close_echo, 200, 20, cells=3, level_db=-12),
    "an echo at 3 cells, -20 dB": _family(close_echo, 200, cells=3, level_db=-20),
    "an echo at 10 cells, -30 dB": _family(close_echo, 200, cells=10, level_db=-30),
    "an echo at 10 cells, -12 dB, curved": _family(close_echo, 100, cells=10, level_db=-12, curved=True),
    "a known rate at -30 dB": _family(faint_sounder, 4),
    "a pulse that others cross": _family(crossed_pulse, 600),
    "crossing chirps": _family(crossing, 300, 30),
    "crossing chirps, curved": _family(crossing, 200, curved=True),
    "a burst of 16 among tones": _family(burst_among_tones, 200, length=16, real=False),
    "a real burst of 48 among tones": _family(burst_among_tones, 200, length=48, real=True),
    "chirps beside a pulse": _family(swept_noise, 400, 50),
    "a chirp in a band": _family(in_a_band, 200),
    "32 looks at -23 dB": _family(many_looks, 30, snr_db=-23),
    "4 looks at 0 dB": _family(many_looks, 60, snr_db=0, looks=4),
    "4 looks at noise": _family(looks_at_noise, 1000),
    "4 looks at red noise": _family(looks_at_noise, 500, kind="red"),
}
