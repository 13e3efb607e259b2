"""Make inputs for the searches. `SIGNALS`, `LONG_SIGNALS` and `IMAGES` map each family to a function of a seed."""

import numpy as np
import scipy.ndimage
import scipy.signal

from tests import scenes
from tests.oracles import noise, pulse


def _crowded(amplitudes, tapered=False):
    return lambda seed: scenes.crowded(amplitudes, tapered, seed, 1)[0] + noise(1024, seed)


def _pulse_in_rumble(seed):
    rumble = scipy.signal.lfilter([1], [1, -0.95], noise(1024, seed).real)
    return rumble + scenes.crowded([20], True, seed, 1)[0].real


def _filtered_noise(seed):
    rng = np.random.default_rng(seed)
    low, width = rng.uniform(20, 900), 20 * 50 ** rng.random()
    return scenes.band_noise(low if seed % 2 else (low, low + width), 1, seed)[0]


def _sweep_train(seed):
    length = 16 << (seed % 5)
    return scenes.sawtooth(length, 2048 // length, seed)[0]


def _close_echo(seed):
    rng = np.random.default_rng(seed)
    delay, size = rng.integers(5, 60), 10 ** rng.uniform(-1.5, 0)
    sent = pulse(2048, 0.2 / 1024, start=400, length=1024)
    echo = pulse(2048, 0.2 / 1024, start=400 + delay, length=1024)
    return sent + size * np.exp(2j * np.pi * rng.random()) * echo + 0.01 * noise(2048, seed)


def _one_of_many_looks(seed):
    return scenes.crowded([10 ** (-(seed % 25) / 20)], False, seed, 1)[0] + noise(1024, seed)


SIGNALS = {
    "noise": lambda seed: noise(1024, seed),
    "one chirp": _crowded([1]),
    "three chirps": _crowded([3, 1.8, 1.1]),
    "eight chirps": _crowded([3] * 8),
    "a tapered pulse": _crowded([10], True),
    "three tapered pulses": _crowded([20, 12, 7], True),
    "a real pulse in rumble": _pulse_in_rumble,
    "cut pulses": lambda seed: sum(scenes.framed_pulses(1, seed))[0],
    "a train of sweeps": _sweep_train,
    "filtered noise": _filtered_noise,
    "a curved call": lambda seed: sum(scenes.bat_calls(1, seed % 50, seed)[:2])[0],
    "a close echo": _close_echo,
    "a radar's ramp": lambda seed: sum(scenes.radar_ramps(1, seed))[0],
    "one of many looks": _one_of_many_looks,
    "crossing chirps": lambda seed: scenes.crossing_chirps(seed).sum(axis=0) + 0.03 * noise(1024, seed),
    "a pulse in swept noise": lambda seed: sum(scenes.pulse_in_swept_noise(seed)),
}
# Each of these costs as much as hundreds of the others, so they are drawn less often.
LONG_SIGNALS = {
    "a faint sounder": lambda seed: pulse(2**18, 1e-7, 0.013, 10**-1.5) + noise(2**18, seed),
    "calls in a recording": lambda seed: scenes.field_recording(16, seed)[0],
}

_SHAPE = (512, 512)


def scenery(seed):
    """Return a stand-in for a photograph: smooth light, texture, and blocks with sharp edges, some of them striped."""
    rng = np.random.default_rng(seed)
    image = sum(blur * scipy.ndimage.gaussian_filter(30 * rng.normal(size=_SHAPE), blur) for blur in (1, 12))
    for _ in range(12):
        top, left = rng.integers(0, 450, 2)
        height, width = rng.integers(20, 200, 2)
        block = image[top : top + height, left : left + width]
        brightness = rng.normal(0, 30)
        contrast = rng.choice([0, 25])
        stripes = np.arange(block.shape[1]) // rng.integers(2, 12) % 2
        block += brightness + contrast * stripes
    return 128 + image


def _tilted_rings(seed):
    rng = np.random.default_rng(seed)
    return scenery(seed) + scenes.ellipses(_SHAPE, (5e-4 * rng.uniform(1, 2), 5e-4), rng.uniform(0, 180), (230, 280))


def _gentle_fringes(seed):
    rng = np.random.default_rng(seed)
    rate, direction = 10 ** rng.uniform(-5.5, -4), rng.uniform(0, 2 * np.pi)
    centre = 256 + np.array([np.sin(direction), np.cos(direction)]) / (14 * rate)
    return scenery(seed) + scenes.ellipses(_SHAPE, (rate, rate), 0, centre, 10)


def _hologram(seed):
    """Return a hologram of twelve particles under speckled light, counted in photons."""
    rng, shape = np.random.default_rng(seed), (320, 320)
    rings = scenes.in_line_hologram(shape, rng.uniform(0, 320, (12, 2)), 3, rng.uniform(2e3, 6e3), 0.532, 2.2)
    return rng.poisson(1000 * rings * np.exp(scipy.ndimage.gaussian_filter(rng.normal(size=shape), 2)))


IMAGES = {
    "dust": lambda seed: scenery(seed) + scenes.specks(_SHAPE, 10, seed)[0],
    "tilted rings": _tilted_rings,
    "gentle fringes": _gentle_fringes,
    "round edges": lambda seed: scenes.round_things(scenery(seed), seed)[seed % 3],
    "a hologram": _hologram,
}
