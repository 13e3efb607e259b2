"""Made-up recordings and images, from formulas that share no code with the product."""

import numpy as np
import scipy.signal

from tests.oracles import noise, pulse, rings


def framed_pulses(count, seed):
    """Real frames of 2048 samples that each hold a tapered pulse and the tail of an earlier one; and their noise."""
    rng, length = np.random.default_rng(seed), 960
    taper = scipy.signal.get_window("hann", length, fftbins=False)
    frames = np.zeros((count, length + 2048))
    for frame in frames:
        for start in (rng.integers(36, 636), rng.integers(1986, 2046)):
            frame[start : start + length] += taper * pulse(length, 1 / 5760, 1 / 6, 0.5, rng.uniform(0, 7)).real
    return frames[:, length:], 0.01 * rng.standard_normal((count, 2048))


def mixed_signals(real, dtype, n=512):
    """Signals that each take another path through a search: by colour, envelope, count, scale and damage."""
    hiss, hann = noise((24, n), 1), np.pad(np.hanning(n // 2), n // 4)
    rumble = scipy.signal.lfilter([1], [1, -0.95], noise((24, n), 2))
    long, other, short = pulse(n, 0.3 / n, 0.25), pulse(n, -0.2 / n, 0.2), pulse(n, 2 / n, 0.25, 1, 0, n // 5, n // 8)
    tone, cut = pulse(n, 0, 0.11), np.roll(hann, n // 2 + 30) * pulse(n, 0.5 / n, 0.25)
    rows = [
        hiss[0],
        rumble[1],
        np.zeros(n),
        np.full(n, 7.0),
        np.where(np.arange(n) == 5, np.nan, long),
        hiss[5] + long,
        hiss[6] + 6 * long + 2 * other,
        hiss[7] + 8 * short,
        hiss[8] + 30 * hann * long,
        hiss[9] + 30 * cut,
        hiss[10] + 9 * tone + 3 * other,
        rumble[11] + long,
        rumble[12] + 40 * hann * other,
        rumble[13] + 30 * long + 25 * short,
        hiss[14] + 40 * hann * other + 20 * short,
        1e-12 * (hiss[15] + 3 * long),
        1e12 * (hiss[16] + 20 * hann * long),
    ]
    return np.array(np.real(rows) if real else rows, dtype)


def mixed_images(shape=(48, 60)):
    """Images with no rings, flat ones, fading ones, two patterns, no contrast, and a NaN."""
    hiss = noise((6, *shape), 3).real
    flat, aside = rings(shape, (0.3, 0.5)).real, rings(shape, (0.7, 0.6), (20, 25)).real
    y, x = np.indices(shape)
    fading = aside * np.exp(-((y - 20) ** 2 + (x - 25) ** 2) / 450)
    images = hiss + np.array([0 * flat, 4 * flat, 20 * fading, 8 * flat + 4 * aside, -hiss[4], 4 * flat])
    images[5, 3, 4] = np.nan
    return images
