"""Made-up recordings and images, from formulas that share no code with the product."""

import numpy as np
import scipy.signal

from tests.oracles import pulse


def framed_pulses(count, seed):
    """Real frames of 2048 samples that each hold a tapered pulse and the tail of an earlier one; and their noise."""
    rng, length = np.random.default_rng(seed), 960
    taper = scipy.signal.get_window("hann", length, fftbins=False)
    frames = np.zeros((count, length + 2048))
    for frame in frames:
        for start in (rng.integers(36, 636), rng.integers(1986, 2046)):
            frame[start : start + length] += taper * pulse(length, 1 / 5760, 1 / 6, 0.5, rng.uniform(0, 7)).real
    return frames[:, length:], 0.01 * rng.standard_normal((count, 2048))
