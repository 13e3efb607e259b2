"""Make synthetic recordings and images, from formulas that share no code with the product.

A seed fixes each scene. Tests and the scorecard's baseline rest on the exact values, so keep the sequence of draws.
"""

import io
import itertools

import numpy as np
import scipy.integrate
import scipy.ndimage
import scipy.signal
import scipy.special
from PIL import Image

from tests.oracles import noise, pulse, rings


def framed_pulses(count, seed):
    """Return real frames of 2048 samples, each with a tapered pulse and the tail of an earlier one; and their noise."""
    rng, length = np.random.default_rng(seed), 960
    taper = scipy.signal.get_window("hann", length, fftbins=False)
    frames = np.zeros((count, length + 2048))
    for frame in frames:
        for start in (rng.integers(36, 636), rng.integers(1986, 2046)):
            frame[start : start + length] += taper * pulse(length, 1 / 5760, 1 / 6, 0.5, rng.uniform(0, 7)).real
    return frames[:, length:], 0.01 * rng.standard_normal((count, 2048))


def mixed_signals(real, dtype, n=512):
    """Return signals that each take another path through a search: by colour, envelope, count, scale and damage."""
    hiss = noise((24, n), 1)
    hann = np.pad(np.hanning(n // 2), n // 4)
    rumble = scipy.signal.lfilter([1], [1, -0.95], noise((24, n), 2))
    long = pulse(n, 0.3 / n, 0.25)
    other = pulse(n, -0.2 / n, 0.2)
    short = pulse(n, 2 / n, 0.25, start=n // 5, length=n // 8)
    tone = pulse(n, 0, 0.11)
    cut = np.roll(hann, n // 2 + 30) * pulse(n, 0.5 / n, 0.25)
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
    """Return six images: with no rings, flat ones, fading ones, two patterns, no contrast, and a NaN."""
    hiss = noise((6, *shape), 3).real
    flat, aside = rings(shape, (0.3, 0.5)).real, rings(shape, (0.7, 0.6), (20, 25)).real
    y, x = np.indices(shape)
    fading = aside * np.exp(-((y - 20) ** 2 + (x - 25) ** 2) / 450)
    images = hiss + np.array([0 * flat, 4 * flat, 20 * fading, 8 * flat + 4 * aside, -hiss[4], 4 * flat])
    images[5, 3, 4] = np.nan
    return images


def sawtooth(length, count, seed):
    """Return sweeps that follow each other without a gap, at 30 dB and entered at any point; and their rate."""
    rng = np.random.default_rng(seed)
    rate = rng.uniform(0.1, 0.9) / length
    train = np.roll(np.tile(pulse(length, rate), count), rng.integers(length))
    return train + 0.03 * noise(len(train), seed), rate


def separate_pulses(count, seed):
    """Return a signal with one pulse of 128 samples in every 256, at 10 dB; and the pulses' middles."""
    rates = np.random.default_rng(seed).uniform(0.1, 0.3, count) / 128
    pulses = np.concatenate([pulse(256, rate, 0.25, 10**0.5, start=40, length=128) for rate in rates])
    return pulses + noise(len(pulses), seed), 256 * np.arange(count) + 103.5


def band_noise(band, count, seed):
    """Return frames of 512 real samples of filtered noise at 4096 Hz. `band` is two edges, or one for a low-pass."""
    sections = scipy.signal.butter(4, band, "band" if np.size(band) == 2 else "low", output="sos", fs=4096)
    return scipy.signal.sosfiltfilt(sections, noise((count, 2560), seed).real)[:, 1024:1536]


def bat_calls(count, snr_db, seed):
    """Return calls at 384 kHz that fall and level off, their noise, and the frequency at each of 2048 samples."""
    rng = np.random.default_rng(seed)
    drops, decays = rng.uniform(15e3, 25e3, (count, 1)), rng.uniform(230, 460, (count, 1))
    frequencies = 46e3 + drops * np.exp(-np.maximum(np.arange(2048) - 200, 0) / decays)
    phases = 2 * np.pi * scipy.integrate.cumulative_trapezoid(frequencies, dx=1 / 384e3, initial=0)
    calls = np.zeros((count, 2048))
    calls[:, 200:1736] = np.hanning(1536) * np.cos(phases[:, 200:1736])
    return calls, noise(calls.shape, seed).real * 10 ** (-snr_db / 20), frequencies


def crowded(amplitudes, tapered, seed, count=256, n=1024):
    """Return signals with a chirp for each amplitude: over all `n` samples, or as a Hann pulse over a fifth of them."""
    rng = np.random.default_rng(seed)
    length = n // 5 if tapered else n
    signals = np.zeros((count, n), np.complex64)
    for signal in signals:
        for amplitude in amplitudes:
            start = (n - length) // 2
            shift = rng.integers(-0.3 * n, 0.3 * n)  # It is drawn in either case, so that each seed keeps its signals.
            rate = rng.uniform(-0.8, 0.8) / n
            if tapered:
                start += shift
                rate *= 3
            wave = pulse(length, rate, rng.uniform(-0.1, 0.1), amplitude, rng.uniform(0, 7))
            if tapered:
                wave = wave * np.hanning(length)
            signal[start : start + length] += wave
    return signals


def specks(shape, count, seed):
    """Return an image of small, fading ring patterns that lie at least 40 pixels apart; and their centres."""
    rng = np.random.default_rng(seed)
    centres = np.empty((0, 2))
    image = np.zeros(shape, np.float32)
    while len(centres) < count:
        centre = rng.uniform(40, np.subtract(shape, 42))
        if np.linalg.norm(centres - centre, axis=1).min(initial=np.inf) > 40:
            centres = np.vstack([centres, centre])
            rows, columns = (
                np.arange(max(0, int(at) - 160), min(n, int(at) + 160)) for at, n in zip(centre, shape, strict=True)
            )
            square = (rows[:, None] - centre[0]) ** 2 + (columns - centre[1]) ** 2
            rate = rng.uniform(2e-3, 4e-3)
            image[np.ix_(rows, columns)] += 20 * np.exp((1j * np.pi * rate - 1 / 1800) * square).real
    return image, centres


def ellipses(shape, rates, degrees, centre, amplitude=20):
    """Return rings with the first of `rates` along the direction `degrees` from x toward y, and the second across."""
    y, x = np.indices(shape) - np.reshape(centre, (2, 1, 1))
    turned = (x + 1j * y) * np.exp(-1j * np.radians(degrees))
    return amplitude * np.cos(np.pi * (rates[0] * turned.real**2 + rates[1] * turned.imag**2))


def round_things(photograph, seed):
    """Return a photograph behind a field stop, a disc and a circle, each slightly blurred and in noise."""
    rng = np.random.default_rng(seed)
    places = np.indices(photograph.shape) - rng.uniform(230, 280, (2, 1, 1))
    outward = np.hypot(*places) - rng.uniform(150, 220)
    behind_a_stop = np.where(outward < 0, photograph, 0)
    disc = np.where(outward < 0, 200.0, 0.0)
    circle = np.where(np.abs(outward) < 4, 200.0, 0.0)
    sharp = np.array([behind_a_stop, disc, circle])
    return scipy.ndimage.gaussian_filter(sharp, (0, 1, 1)) + rng.standard_normal(sharp.shape)


def in_line_hologram(shape, centres, radius, distance, wavelength, spacing, softness=0):
    """Return a hologram of opaque discs, by the Rayleigh-Sommerfeld integral as a convolution in space.

    `centres`, `radius` and `softness` are in pixels.
    """
    y, x = np.indices(shape)
    shadow = sum((np.hypot(y - row, x - column) < radius).astype(float) for row, column in centres)
    shadow = scipy.ndimage.gaussian_filter(shadow, softness)
    dy, dx = np.ogrid[1 - shape[0] : shape[0], 1 - shape[1] : shape[1]]
    way = np.sqrt(distance**2 + (dy**2 + dx**2) * spacing**2)
    kernel = spacing**2 * distance / (1j * wavelength * way**2) * np.exp(2j * np.pi * (way - distance) / wavelength)
    # Waves that are steeper than the pixels can hold would fold back.
    aperture = np.maximum(np.abs(dy), np.abs(dx)) * spacing**2 < wavelength * way / 2
    kernel *= aperture
    return np.abs(1 - scipy.signal.fftconvolve(shadow, kernel, "same")) ** 2


def drifting_particles(seed, frames=12, n=288):
    """Return holograms of three particles behind dirt and in mottled light; and their y, x and depth in each frame.

    Lengths are in um: the pixels have 2.2, and the light 0.532.
    """
    rng = np.random.default_rng(seed)

    def hologram(y, x, depth):
        return in_line_hologram((n, n), [(y / 2.2, x / 2.2)], 2.2, depth, 0.532, 2.2, softness=1)

    still = np.prod([hologram(*rng.uniform([0, 0, 2000], [2.2 * n, 2.2 * n, 5000])) for _ in range(6)], axis=0)
    still *= 2000 * np.exp(scipy.ndimage.gaussian_filter(rng.normal(size=(n, n)), 2))
    starts = np.column_stack([[50, 60, 170], [50, 170, 90], rng.uniform(1100, 2000, 3)])
    paths = 2.2 * (starts + np.arange(frames)[:, None, None] * rng.integers(4, 7, (3, 3)))
    intensities = [still * np.prod([hologram(*place) for place in places], axis=0) for places in paths]
    return rng.poisson(intensities).astype("u2"), paths


def varied_holograms(seed, n=320):
    """Yield 32 holograms, each with its distance: of small to very large discs, hard or soft, near or far."""
    rng = np.random.default_rng(seed)
    for radius, softness, distance in itertools.product((2, 6, 16, 40), (0, 1.5), (600, 1100, 2000, 3400)):
        centres = rng.uniform(0.2 * n, 0.8 * n, (rng.integers(1, 2 + 24 // radius), 2))
        distance *= rng.uniform(0.9, 1.1)
        hologram = in_line_hologram((n, n), centres, radius, distance, 0.5, 2, softness)
        yield (hologram + rng.normal(0, 0.014, (n, n))).astype(np.float32), distance


def radar_ramps(count, seed, n=512):
    """Return three parts of a car radar's ramps: ten targets as tones, two other radars' filtered sweeps, and noise."""
    rng, t = np.random.default_rng(seed), np.arange(n)
    dense = 8  # The sweeps are made and filtered at this many times the sample rate.
    tones = rng.uniform(0.02, 0.35, (10, 1, 1)) * t + rng.random((10, count, 1))
    targets = (10 ** rng.uniform(-0.75, 0.5, (10, 1, 1)) * np.exp(2j * np.pi * tones)).sum(axis=0)
    rates = rng.choice([-0.8, 0.8], (2, 1, 1)) / rng.uniform(30, 150, (2, 1, 1))
    since = np.arange(dense * n) / dense - rng.uniform(0, n, (2, count, 1))
    gates = np.abs(rates * since) < 3.5
    sweeps = np.exp(1j * np.pi * (rates * since**2 + 2 * rng.random((2, count, 1)))) * gates
    received = scipy.signal.sosfilt(scipy.signal.butter(6, 0.8 / dense, output="sos"), sweeps)[..., ::dense]
    bursts = (10 ** rng.uniform(1.25, 2, (2, 1, 1)) * received).sum(axis=0)
    return targets, bursts, 0.3 * noise((count, n), seed)


def crossing_chirps(seed, n=1024):
    """Return two tapered chirps that cross in their middles: one that rises, and a weaker one that falls."""
    rng = np.random.default_rng(seed)
    rates, phases = rng.uniform(0.2, 0.6, 2) / n, rng.uniform(0, 7, 2)
    return np.hanning(n) * np.array([pulse(n, rates[0], 0, 1, phases[0]), pulse(n, -rates[1], 0, 0.7, phases[1])])


def pulse_in_swept_noise(seed, n=256):
    """Return a Gaussian pulse; and two chirps that pass to either side of it, with a little noise."""
    rng = np.random.default_rng(seed)
    sizes = noise(3, seed)
    u = (np.arange(n) - n // 2) / n**0.5
    offsets = (np.array([-3.2, 3.2]) + rng.uniform(-0.15, 0.15, 2)) / n**0.5
    chirps = sum(size * pulse(n, 0.9 / n, offset) for size, offset in zip(sizes[1:], offsets, strict=True))
    clean = sizes[0] * np.exp(-np.pi * (u - rng.uniform(-1, 1)) ** 2)
    return clean, chirps * np.exp(-np.pi * u**2 / 25) + 0.02 * noise(n, seed + 1)


def coloured(kind, count, seed=3, n=1024):
    """Return complex noise that is not white or not steady. `kind` is pink, red, walk, band, burst or clicks."""
    white = noise((count, 3 * n), seed)
    if kind == "pink":
        return np.fft.ifft(np.fft.fft(white) / np.sqrt(np.abs(np.fft.fftfreq(3 * n)) + 1e-4))[:, :n]
    if kind == "burst":
        gate = np.abs(np.arange(n) - 300) < 60
        return white[:, :n] * gate
    if kind == "clicks":
        return white[:, :n] * np.where(np.arange(n) % 400 == 77, 51, 1)
    filters = {"red": ([1], [1, -0.95]), "walk": ([1], [1, -1]), "band": scipy.signal.butter(4, [0.2, 0.4], "band")}
    return scipy.signal.lfilter(*filters[kind], white)[:, -n:]


def field_recording(count, seed):
    """Return curved calls 12,000 samples apart, each with a harmonic, an echo and a tail of hiss; and their middles."""
    rng = np.random.default_rng(seed)
    _, _, frequencies = bat_calls(count, 0, seed)
    x = 0.003 * noise(12_000 * count, seed).real
    starts = 12_000 * np.arange(count) + rng.integers(3000, size=count)
    for start, track, size in zip(starts, frequencies, rng.uniform(0.3, 1, count), strict=True):
        phase = 2 * np.pi * np.cumsum(track) / 384e3
        envelope = size * np.pad(np.hanning(1536), (200, 312))
        x[start:][:2048] += envelope * (np.cos(phase) + 0.2 * np.cos(2 * phase))
        x[start + 2500 :][:2048] += 0.1 * envelope * np.cos(phase)
        x[start + 1500 :][:4000] += 0.02 * size * np.exp(-np.arange(4000) / 1000) * rng.normal(size=4000)
    return x, starts + 968


def _bricks(u, v):
    course = v // 14
    is_mortar = (v % 14 < 2.5) | ((u + 16 * course) % 32 < 2.5)
    return np.where(is_mortar, 200, 90 + 30 * np.sin(9 * (u // 32) * course))


def _bar_target(u, v):
    """Return groups of bars, each finer than the last, around a Siemens star."""
    period = 30 * 0.89 ** (u // 60 % 6 + 6 * (v // 60 % 3))
    bars = (np.where(u % 60 < 30, u, v) % period < period / 2) & (u % 30 > 3) & (v % 60 > 8)
    star = np.sin(36 * np.arctan2(v, u)) > 0
    is_dark = np.where(np.hypot(u, v) < 70, star, bars)
    return np.where(is_dark, 30, 220)


# Each gives the grey level at the coordinates u and v of a plane.
BUILT = {
    "a brick wall": _bricks,
    "a chessboard": lambda u, v: np.where((u // 16 + v // 16) % 2, 30, 220),
    "a resolution target": _bar_target,
    "evenly spaced circles": lambda u, v: 125 + 80 * np.cos(np.hypot(u - 20, v + 10) / 2.5),
    "a printed zone plate": lambda u, v: np.where(np.cos(np.pi * 1e-3 * ((u - 20) ** 2 + v**2)) > 0, 30, 220),
    "a sweep of bars": lambda u, v: np.where(np.sin(np.pi * 3e-4 * (u + 250) ** 2) > 0, 30, 220),
}


def in_perspective(kind, seed, tilt=2e-3, shape=(200, 256)):
    """Return a plane of `BUILT` that fills the frame, turned and tilted, with a camera's slight blur and noise."""
    rng, dense = np.random.default_rng(seed), 3
    y, x = np.indices(np.multiply(shape, dense)) / dense - np.reshape(shape, (2, 1, 1)) / 2
    depth = 1 + rng.uniform(-tilt, tilt) * y + rng.uniform(-tilt, tilt) * x
    turn = np.exp(1j * rng.choice([0, 0.2]) * rng.normal())
    place = (x + 1j * y) * turn * rng.uniform(0.8, 1.8) / depth
    sharp = BUILT[kind](place.real, place.imag).astype(float)
    return scipy.ndimage.gaussian_filter(sharp, 0.6 * dense)[::dense, ::dense] + 2 * rng.standard_normal(shape)


def swept_noise(rng, rows=400, n=256):
    """Return Gaussian pulses, and the same with a chirp on either side that overlaps them in time and in frequency."""

    def gaussian(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    t = (np.arange(n) - n // 2) / np.sqrt(n)
    pulses = gaussian(rows, 1) * np.exp(-np.pi * (t - rng.uniform(-1, 1, (rows, 1))) ** 2)
    middles = np.array([-3.2, 3.2])[:, None, None] + rng.uniform(-0.15, 0.15, (2, rows, 1))
    sweeps = gaussian(2, rows, 1) * np.exp(2j * np.pi * (middles + 0.45 * t) * t - np.pi * t**2 / 25)
    return pulses, pulses + sweeps.sum(axis=0) + 0.02 * gaussian(rows, n)


def _tree(rng, radii, angles, spacing):
    """Return a tree's rings, which darken outward and end sharply. They vary, may narrow, and are not quite round."""
    widths = 0.7 * spacing * rng.lognormal(0, 0.25, 200) / (1 + np.arange(200) * rng.uniform(0, 0.08))
    wobble = sum(rng.normal(0, 0.02 / j) * np.cos(j * angles + rng.uniform(0, 7)) for j in (1, 2, 3, 5))
    years = np.interp(radii * (1 + wobble), np.r_[0, widths.cumsum()], np.arange(201))
    return 200 - 120 * (years % 1) ** 2


def _powder(rng, radii, _, spacing):
    """Return the diffraction lines of a cubic crystal's powder.

    They lie at the roots of the sums of three squares, much as a chirp's rings do.
    """
    sums = np.unique(np.square(np.indices((9, 9, 9))).sum(axis=0))[1:]
    grid, heights = np.arange(0, 700, 0.25), rng.uniform(0.2, 1, len(sums)) * np.exp(-sums / 30)
    lines = np.exp(-0.5 * ((grid[:, None] - (30 + spacing) * np.sqrt(sums)) / rng.uniform(0.8, 2)) ** 2) @ heights
    return 20 + 200 * np.interp(radii, grid, lines) + 40 * np.exp(-radii / 80)


def _record(rng, radii, angles, spacing):
    grid = np.arange(0, 700, 0.25)
    grooves = 50 * scipy.ndimage.gaussian_filter1d(rng.normal(size=len(grid)), 3) + 12 * np.cos(30 * grid / spacing)
    vinyl = 60 + np.interp(radii, grid, grooves) * (1 + 0.6 * np.cos(2 * angles))
    return np.select([radii < 40, radii < 170], [180, vinyl], 230)


def _zone_lines(rng, radii, _, spacing):
    first = 30 + spacing
    nearest_line = first * np.sqrt(np.rint((radii / first) ** 2))
    return np.where(np.abs(radii - nearest_line) < rng.uniform(0.8, 2), 30, 220)


# Each gives the grey level at polar coordinates, for rings that are about `spacing` apart.
RINGED = {
    "a target": lambda rng, r, _, spacing: np.where((r % spacing < spacing / 2) & (r < rng.uniform(90, 300)), 30, 220),
    "ripples": lambda rng, r, _, spacing: (
        125 + 80 * np.cos(2 * np.pi * r / spacing) * np.exp(-r / rng.uniform(50, 150))
    ),
    "a drum's mode": lambda rng, r, _, spacing: 125 + 120 * scipy.special.j0(2 * np.pi * r / spacing),
    "a tree": _tree,
    "a powder": _powder,
    "a record": _record,
    "a zone plate": lambda rng, r, _, spacing: np.where(np.cos(2 * np.pi * (r / (30 + spacing)) ** 2) > 0, 30, 220),
    "a zone plate's outlines": _zone_lines,
}


def ringed_subject(kind, seed):
    """Return an image whose subject is rings of `RINGED`, head on or askew, with a camera's blur and noise."""
    rng, dense = np.random.default_rng(seed), 2
    shape = rng.integers(200, 360, 2)
    y, x = np.indices(dense * shape) / dense - np.reshape(rng.uniform(0.25, 0.75, 2) * shape, (2, 1, 1))
    place = (x + 1j * y) * np.exp(1j * rng.uniform(0, np.pi))
    place = place.real + 1j * place.imag * min(1, rng.uniform(0.75, 1.4))
    sharp = RINGED[kind](rng, np.abs(place), np.angle(place), rng.uniform(8, 32)).astype(float)
    blurred = scipy.ndimage.gaussian_filter(sharp, dense * rng.uniform(0.3, 1))[::dense, ::dense]
    return (blurred + rng.choice([0.5, 2, 5]) * rng.standard_normal(shape)).astype(np.float32)


def reframed(image, centres, seed):
    """Crop around `centres`, shrink, mirror, transpose and add noise, at random. Return the image and the centres."""
    rng, centres = np.random.default_rng(seed), np.array(centres, float)
    room = np.array([centres.min(axis=0), image.shape - centres.max(axis=0)]) - 110
    first, cut = (rng.random((2, 2)) * rng.choice([0.05, 1], (2, 1)) * room).astype(int)
    image = image[first[0] : image.shape[0] - cut[0], first[1] : image.shape[1] - cut[1]]
    shape = (np.array(image.shape) * min(1, rng.uniform(0.5, 2))).astype(int)
    centres = (centres - first + 0.5) * shape / image.shape - 0.5
    image = np.asarray(Image.fromarray(image.astype(np.float32)).resize(tuple(shape[::-1]), Image.Resampling.LANCZOS))
    for axis in np.flatnonzero(rng.random(2) < 0.5):
        image = np.flip(image, axis)
        centres[:, axis] = shape[axis] - 1 - centres[:, axis]
    if rng.random() < 0.5:
        image, centres = image.T, centres[:, ::-1]
    return (image + rng.choice([0, 2, 6]) * rng.standard_normal(image.shape)).astype(np.float32), centres


def under_fringes(photograph, seed, count=8, amplitude=30):
    """Return a photograph under fringes whose two rates differ from frame to frame; and the orders along y and x."""
    k = np.random.default_rng(seed).uniform(0.2, 0.7, (count, 2))
    frames = [photograph + rings(photograph.shape, pair, amplitude=amplitude).real for pair in k]
    return np.array(frames, np.float32), 1 + 2 / np.pi * np.arctan(k)


def smeared_lines(seed, lines=32, n=512):
    """Return radar range lines that one motion has smeared, and their order. Each has twelve scatterers under noise."""
    rng, t = np.random.default_rng(seed), np.arange(n) - n // 2
    k = rng.uniform(-0.25, 0.25)
    strengths = 2**0.5 * noise((lines, 12, 1), rng)
    scatterers = strengths * np.exp(2j * np.pi * t * rng.uniform(-0.12, 0.12, (lines, 12, 1)))
    smeared = scatterers.sum(axis=1) * np.exp(1j * np.pi * k * t**2 / n) + 7 * noise((lines, n), rng)
    return smeared.astype(np.complex64), 1 + 2 / np.pi * np.arctan(k)


def field_of_points(shape, places, wavelength, spacing, width=1.5):
    """Return the field behind small Gaussian shadows, whose `places` are (y, x, distance).

    It is computed by the angular spectrum, on twice the image's sides.
    """
    fy, fx = np.meshgrid(*(np.fft.fftfreq(2 * n, spacing) for n in shape), indexing="ij")
    along = np.sqrt((wavelength**-2 - fy**2 - fx**2).clip(0)) - 1 / wavelength
    spot = np.pi * width**2 * np.exp(-2 * (np.pi * width * spacing) ** 2 * (fy**2 + fx**2))
    waves = sum(np.exp(-2j * np.pi * (fy * y + fx * x + along * distance)) for y, x, distance in places)
    return 1 - np.fft.ifft2(spot * waves)[: shape[0], : shape[1]]


def blood_smear(radius, seed, shape=(480, 640)):
    """Return red cells of about that radius in pixels, a little out of focus under white light, and saved as JPEG.

    Their thickness is that of Evans and Fung, Microvascular Research 4, 1972.
    """
    rng = np.random.default_rng(seed)
    y, x = np.indices(shape)
    thickness = np.zeros(shape)
    centres = np.empty((0, 2))
    for centre in rng.uniform(0, shape, (int(np.prod(shape) / radius**2), 2)):
        if (np.hypot(*(centres - centre).T) > 1.9 * radius).all():
            centres = np.vstack([centres, centre])
            near = (abs(y - centre[0]) < 1.2 * radius) & (abs(x - centre[1]) < 1.2 * radius)
            squares = (np.hypot(y[near] - centre[0], x[near] - centre[1]) / (radius * rng.uniform(0.92, 1.08))) ** 2
            thickness[near] += np.sqrt((1 - squares).clip(0)) * (0.81 + 7.83 * squares - 4.39 * squares**2) / 2.5
    spectrum = np.fft.fft2(np.exp((-0.22 + 0.9j) * thickness))
    defocus = 0.6 * radius
    frequencies = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in shape))
    colours = [np.fft.ifft2(spectrum * np.exp(-1j * np.pi * share * defocus * frequencies)) for share in (0.7, 1, 1.3)]
    light = scipy.ndimage.gaussian_filter(np.mean(np.abs(colours) ** 2, axis=0), defocus**0.5 / 3.2)
    pixels = (190 * light + 1.5 * rng.normal(size=shape)).clip(0, 255).astype(np.uint8)
    saved = io.BytesIO()
    Image.fromarray(pixels).save(saved, "JPEG", quality=80)
    return np.asarray(Image.open(saved), np.float32)
