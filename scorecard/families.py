"""Made signals whose chirps are known. Each family's function takes a count and a seed, and gives a `Scene`."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.signal

from tests import scenes
from tests.oracles import noise, pulse

N = 1024


class Scene(NamedTuple):
    parts: np.ndarray  # Complex waveforms: (signal, chirp, time).
    rest: np.ndarray  # What removal should leave. If this is real, the signals are.
    options: dict
    noise_power: float | None = None  # Where it is white and the chirps are straight, for the bound.

    @property
    def chirps(self):
        return self.parts.sum(axis=-2) if np.iscomplexobj(self.rest) else self.parts.real.sum(axis=-2)

    @property
    def x(self):
        return (self.chirps + self.rest).astype("c8" if np.iscomplexobj(self.rest) else "f4")


def _white(parts, seed, level=1.0, real=False, beside=0, **options):
    """With room for two rows too many. Tones count, unless something lies `beside` the chirps."""
    parts = np.asarray(parts)
    rest = level * noise(parts[:, 0].shape, seed) + beside
    options = {"max_chirps": parts.shape[1] + 2, "min_rate": None if np.ndim(beside) else 0} | options
    return Scene(parts, rest.real if real else rest, options, level**2 * (1 + real))


def _alone(rest, **options):
    return Scene(np.zeros((*rest.shape[:-1], 0, rest.shape[-1]), complex), rest, options)


def _drawn(count, seed, draw):
    rng = np.random.default_rng([seed, 1])
    return np.array([draw(rng) for _ in range(count)])


def white_noise(count, seed, n=N, real=False, **options):
    return _alone(noise((count, n), seed).real if real else noise((count, n), seed), false_alarm=0.01, **options)


def coloured_noise(count, seed, kind, real=False):
    rest = scenes.coloured(kind, count, seed)
    return _alone(rest.real if real else rest, false_alarm=0.01)


def filtered_noise(count, seed, band, **options):
    return _alone(scenes.band_noise(band, count, seed), **options)


def crowded(count, seed, amplitudes, tapered=False, **options):
    parts = [scenes.crowded([each], tapered, [seed, j], count) for j, each in enumerate(amplitudes)]
    return _white(np.stack(parts, axis=1), seed, **options)


def faint(count, seed, snr_db, **options):
    def draw(rng):
        return [pulse(N, rng.uniform(-0.4, 0.4) / N, rng.uniform(0.22, 0.28), 10 ** (snr_db / 20), rng.uniform(0, 7))]

    return _white(_drawn(count, seed, draw), seed, **options)


def with_gaps(count, seed):
    scene = faint(count, seed, 0)
    scene.rest[np.random.default_rng(seed).random(scene.rest.shape) < 0.05] = np.nan
    return scene


def without_noise(count, seed, ends_at=None):
    """A real chirp on an offset. It may pass 0 Hz or half the sample rate."""

    def draw(rng):
        rate = rng.uniform(-1, 1) / N if ends_at is None else rng.uniform(0.05, 0.45) / N
        frequency = rng.uniform(0, 0.5) if ends_at is None else ends_at - rate * N / 2
        return [pulse(N, rate, frequency, 1, rng.uniform(0, 7))]

    return _white(_drawn(count, seed, draw), seed, 1e-4, True, 3 * (ends_at is None))


def slow_on_an_offset(count, seed):
    parts = _drawn(count, seed, lambda rng: [pulse(64, 0.02 / 64, rng.uniform(0.08, 0.4), 2.5, rng.uniform(0, 7))])
    return _white(parts, seed, 1e-4, beside=3)


def call_and_echo(count, seed):
    """It ends abruptly, while its echo still sounds."""

    def draw(rng):
        t, delay = np.arange(800), rng.integers(200, 400)
        call = np.exp(2j * np.pi * (0.2 * t - 5e-5 * t**2 + 7e-8 * (t - 400) ** 3 + rng.random((2, 1))))
        return [np.pad(call[0], (500, 748)), 0.2 * np.pad(call[1], (500 + delay, 748 - delay))]

    return _white(_drawn(count, seed, draw), seed, 0.003, curved=True)._replace(noise_power=None)


def in_rumble(count, seed):
    rumble = scipy.signal.lfilter([1], [1, -0.95], 2**0.5 * noise((count, N), seed).real)
    return Scene(scenes.crowded([20], True, seed, count)[:, None], rumble, {"max_chirps": 2, "min_rate": 0})


def under_red_noise(count, seed):
    return Scene(faint(count, seed, -6).parts, scenes.coloured("walk", count, seed), {"max_chirps": 2, "min_rate": 0})


def short_pulse(count, seed):
    def draw(rng):
        return [pulse(N, rng.choice([-1, 1]) * rng.uniform(0.35, 0.47) / 128, 0.25, 3, 1, rng.integers(N - 127), 128)]

    return _white(_drawn(count, seed, draw), seed, real=True)


def tapered_pulse(count, seed, snr_db, real):
    def draw(rng):
        window = ["hann", ("tukey", 0.3), ("gaussian", 60)][rng.integers(3)]
        wave = scipy.signal.get_window(window, 400, False) * pulse(400, 0.3 / 400, 0.25, 1, rng.uniform(0, 7))
        return [np.pad(wave, (200, 424))]

    return _white(_drawn(count, seed, draw), seed, 10 ** (-snr_db / 20), real)


def cut_pulses(count, seed):
    """A whole pulse, and the tail of another."""

    def draw(rng):
        waves = [np.hanning(960) * pulse(960, 1 / 5760, 1 / 6, 0.5, rng.uniform(0, 7)) for _ in range(2)]
        starts = (rng.integers(260, 700), rng.integers(2050, 2110))
        return [np.pad(wave, (at, 3072 - at))[1024:3072] for wave, at in zip(waves, starts, strict=True)]

    return _white(_drawn(count, seed, draw), seed, 0.014, True)


def train(count, seed, length, sweeps):
    """Any one of its sweeps will do."""

    def draw(rng):
        sweep, shift = pulse(length, rng.uniform(0.1, 0.9) / length), rng.integers(8, length - 8)
        whole = np.kron(np.eye(sweeps + 1), sweep)
        return whole[:, shift : shift + length * sweeps]

    return _white(_drawn(count, seed, draw), seed, 0.03, max_chirps=1)


def separate_pulses(count, seed):
    def draw(rng):
        return [pulse(4096, rng.uniform(0.1, 0.3) / 128, 0.25, 3.2, 0, 256 * j + 40, 128) for j in range(16)]

    return _white(_drawn(count, seed, draw), seed, real=True)


def curved_call(count, seed, snr_db, **options):
    _, hiss, frequencies = scenes.bat_calls(count, snr_db, seed)
    calls = np.pad(np.hanning(1536), (200, 312)) * np.exp(2j * np.pi * np.cumsum(frequencies / 384e3, axis=1))
    return Scene(calls[:, None], hiss, {"max_chirps": 3, "curved": True} | options)


def close_echo(count, seed, cells, level_db, **options):
    def draw(rng):
        late = pulse(2048, 0.2 / N, 0, 10 ** (level_db / 20), rng.uniform(0, 7), 400 + 5 * cells, N)
        return [pulse(2048, 0.2 / N, 0, 1, 0, 400, N), late]

    return _white(_drawn(count, seed, draw), seed, 0.01, **options)


def faint_sounder(count, seed):
    parts = np.tile(pulse(2**18, 1e-7, 0.013, 10**-1.5), (count, 1, 1))
    return _white(parts, seed, max_chirps=1, rates=(1e-7, 1e-7))


def crossed_pulse(count, seed):
    def draw(rng):
        long, short = rng.normal([0.4, -1.4], 0.07) / N
        return [pulse(N, long, 0.06), pulse(N, short, -0.07, 1.2, start=224, length=384)]

    return _white(_drawn(count, seed, draw), seed, 0.7, beside=pulse(N, 0, 0.35, 0.4))


def crossing(count, seed, **options):
    return _white([scenes.crossing_chirps([seed, j]) for j in range(count)], seed, 0.03, **options)


def burst_among_tones(count, seed, length, real):
    rate, middle = (0.45 / length, 0.25) if real else (0.9 / length, 0.0)
    parts = _drawn(count, seed, lambda rng: [pulse(N, rate, middle, 30, rng.uniform(0, 7), rng.integers(800), length)])
    return _white(parts, seed, 0.03, real, 5 + sum(pulse(N, 0, each) for each in (0.09, 0.2, 0.37)))


def swept_noise(count, seed):
    """Two tapered chirps, to either side of a pulse that does not sweep."""
    u = (np.arange(256) - 128) / 16

    def draw(rng):
        sizes, offsets = rng.normal(size=(3, 2)) @ [0.7, 0.7j], np.array([-3.2, 3.2]) + rng.uniform(-0.15, 0.15, 2)
        chirps = [pulse(256, 0.9 / 256, each / 16) * np.exp(-np.pi * u**2 / 25) for each in offsets]
        return sizes[:, None] * [*chirps, np.exp(-np.pi * (u - rng.uniform(-1, 1)) ** 2)]

    drawn = _drawn(count, seed, draw)
    return _white(drawn[:, :2], seed, 0.02, beside=drawn[:, 2])


def in_a_band(count, seed):
    """Beside a chirp and a tone that are 40 dB louder, and outside it."""
    parts = _drawn(count, seed, lambda rng: [pulse(N, 0.1 / 700, 0.3, 2, rng.uniform(0, 7), rng.integers(300), 700)])
    beside = pulse(N, 0.05 / N, 0.1, 200) + pulse(N, 0, 0.0317, 200)
    return _white(parts, seed, real=True, beside=beside, band=(0.2, 0.4))


def many_looks(count, seed, snr_db, looks=32):
    rng, scene = np.random.default_rng(seed), crowded(count, seed, [10 ** (snr_db / 20)])
    parts = scene.parts[:, None] * np.exp(2j * np.pi * rng.random((count, looks, 1, 1)))
    return Scene(parts, noise((count, looks, N), seed), {"max_chirps": 2, "min_rate": 0, "shared": 1}, 1 / looks)


def looks_at_noise(count, seed, kind=None):
    rest = scenes.coloured(kind, 4 * count, seed)[:, :128] if kind else noise((4 * count, 128), seed)
    return _alone(rest.reshape(count, 4, 128), shared=1, false_alarm=0.01)


class Family(NamedTuple):
    make: object
    count: int = 400
    exhaustive: int = 0  # How many signals the exhaustive search gets, beside the fast one.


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
