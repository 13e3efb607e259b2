"""Scores the search in images, on made rings and on other people's."""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.ndimage

import frft_dask as fd
from scorecard.cost import in_2d_ffts
from scorecard.figures import Figure, by_resampling, mean_of
from scorecard.matching import pairs
from scorecard.ring_families import grey
from tests.scenes import reframed

_CLEANED = -20  # In dB.
_WHITE = 255
_GOOD_DEPTH = 0.01
# The centres of the spheres in each real hologram, as rows and columns.
PARTICLES = {
    "two_particles.png": [(482, 376.2), (485, 908)],
    "two_particles_later.png": [(686, 582), (747, 885)],
    "hologram.jpg": [(283.9, 256.6)],
}
_ON_A_PARTICLE = 6  # In pixels.
_ON_A_SWIMMER = 3  # In um, about a swimmer's length.


def _decibels(part, whole):
    return 10 * np.log10(max(np.mean(np.square(part)) / np.mean(np.square(whole)), 1e-10))


def drawn(family, count, seed, data):
    rng, photos = np.random.default_rng(seed), [grey(data / name) for name in family.photos] or [None]
    first = rng.integers(len(photos))
    return [family.draw(rng, photos[(first + j) % len(photos)]) for j in range(count)]


class Outcome(NamedTuple):
    is_listed: bool
    rows: int  # Of removed patterns.
    misses: list  # Of the centres of those that match.
    left: float  # What removal leaves or changes, in dB.
    rate_errors: np.ndarray
    cost: float


def _outcome(picture, options):
    began = time.process_time()
    cleaned, found = fd.remove_chirps2((picture.scene + picture.rings).astype(np.float32), **options)
    cost = in_2d_ffts(time.process_time() - began, cleaned.shape)
    centres = found.center[found.removed]
    misses = np.linalg.norm(centres[:, None] - np.reshape(picture.centres, (-1, 2)), axis=-1) / picture.within
    matched = [picture.within * misses[at] for at in pairs(misses < 1, misses)]
    return Outcome(
        np.isfinite(found.snr_db[0]),
        len(centres),
        matched,
        _decibels(cleaned - picture.scene, picture.rings if np.ndim(picture.rings) else _WHITE),
        np.abs(found.rate[found.removed].mean(axis=-1) / picture.rate - 1),
        cost,
    )


def scored(pictures, options, timed):
    """Without rings, `false` is the share of the images that change, and `left` the greatest change: -PSNR."""
    listed, rows, matched, left, off, costs = zip(*(_outcome(each, options) for each in pictures), strict=True)
    hits, count = np.array([len(each) for each in matched]), len(pictures[0].centres)
    if not np.ndim(pictures[0].rings):
        figures = {"listed": mean_of(listed), "false": mean_of(np.array(rows) > 0), "left": by_resampling(np.max, left)}
    else:
        figures = {"cleaned": mean_of(np.less(left, _CLEANED)), "left": by_resampling(np.median, left)}
        figures["false"] = mean_of(rows - hits if count else np.subtract(rows, 1).clip(0))
    if count and hits.any():
        figures |= {"found": mean_of(hits / count), "error": by_resampling(np.median, np.concatenate(matched))}
    if np.isfinite(pictures[0].rate):
        figures["depth"] = mean_of(np.concatenate(off) < _GOOD_DEPTH)
    return figures | ({"cost": by_resampling(np.median, costs)} if timed else {})


def _contrast(image, where):
    return (image - scipy.ndimage.gaussian_filter(image, 12))[where]


def _real(image, centres, within, where=np.s_[:], **options):
    """`left` is the fine detail that stays, noise included, where the rings are."""
    cleaned, found = fd.remove_chirps2(image, max_chirps=len(centres) + 1, **options)
    misses = np.linalg.norm(found.center[found.removed][:, None] - np.array(centres), axis=-1) / within
    matched, left = pairs(misses < 1, misses), _decibels(_contrast(cleaned, where), _contrast(image, where))
    figures = {"found": len(matched) / len(centres), "false": len(misses) - len(matched), "left": left}
    return {name: Figure(value) for name, value in figures.items()}


def _newton(name, centre, within):
    def figures(data, **options):
        image = grey(data / "images" / name)
        return _real(image, [centre], within, scipy.ndimage.binary_erosion(image > 110, iterations=40), **options)

    return figures


def _particles(data, **options):
    image = grey(data / "images/two_particles.png")
    return _real(image, PARTICLES["two_particles.png"], 2, np.s_[330:630, 230:530], **options)


def _particles_later(data, **options):
    image = grey(data / "images/two_particles_later.png")
    return _real(image, PARTICLES["two_particles_later.png"], _ON_A_PARTICLE, np.s_[536:836, 432:732], **options)


def _sphere(data, **options):
    return _real(grey(data / "images/hologram.jpg"), PARTICLES["hologram.jpg"], 1.5, np.s_[130:430, 100:400], **options)


def _thon(data, **options):
    spectrum = np.log(np.fromfile(data / "images/thon.mrc", "<f4", offset=1024).reshape(512, 512))
    return _real(spectrum, [(256, 256)], 1, np.s_[180:330, 180:330], **options)


def _fly(data, **options):
    """`error` is in percent of a rate that is our own fit's."""
    miss = np.abs(fd.find_chirps2(grey(data / "images/fly.png"), **options).rate.mean() / 7.8e-5 - 1)
    return {"found": Figure(float(miss < 0.05)), "error": Figure(100 * miss)}


def _unchanged(*names):
    def figures(data, **options):
        """`false` is the share of the images that change."""
        images = [grey(data / "images" / name) for name in names]
        changed = [(fd.remove_chirps2(image, max_chirps=3, **options)[0] != image).any() for image in images]
        return {"false": Figure(np.mean(changed))}

    return figures


def reframed_particles(data, seed, **options):
    """`found` is the share of the particles with exactly one row, where there is room for 0 to 2 more rows."""
    has_one_row = []
    for number, (name, centres) in enumerate([*PARTICLES.items()] * 4):
        image, moved = reframed(grey(data / "images" / name), centres, [seed, number])
        rows = fd.find_chirps2(image, max_chirps=len(centres) + number // 3 % 3, **options).center
        has_one_row.extend((np.linalg.norm(rows[:, None] - moved, axis=-1) < _ON_A_PARTICLE).sum(axis=0) == 1)
    return {"found": mean_of(has_one_row)}


def swimmers(data, **options):
    """Score the clear swimmers. `error` is the median of the depths' in um, against the authors' program.

    `false` is the share of the rows that lie on no swimmer, clear or not.
    """
    table, background = pd.read_csv(data / "swimmers.csv"), grey(data / "swimmers_background.png")
    is_found, is_false, errors = [], [], []
    for path in sorted((data / "swimmers").glob("*.png")):
        listed = table[table.file == f"{int(path.stem)}.0.png"]
        is_clear = ((listed.voxels >= 500) & (listed.z > 35)).to_numpy()
        image = grey(path) / background
        rows = fd.find_chirps2(image, spacing=0.275, wavelength=0.4962, max_chirps=20, **options).to_pandas()
        places = rows[["center_y", "center_x"]].to_numpy()
        misses = np.linalg.norm(places[:, None] - listed[["y", "x"]].to_numpy(), axis=-1) / _ON_A_SWIMMER
        matched = pairs(misses[:, is_clear] < 1, misses[:, is_clear])
        is_found.extend(np.arange(is_clear.sum()) < len(matched))
        is_false.extend(misses.min(axis=1) >= 1)
        errors += [abs(rows.distance.iloc[row] - listed.z[is_clear].iloc[swimmer]) for row, swimmer in matched]
    return {"found": mean_of(is_found), "false": mean_of(is_false), "error": by_resampling(np.median, errors)}


RING_FILES = {
    "Newton's rings, centred": _newton("newton_centred.jpg", (447, 335), 20),
    "Newton's rings, aside": _newton("newton_aside.jpg", (802, 24), 40),
    "a hologram of two particles": _particles,
    "the two particles later": _particles_later,
    "a hologram of a sphere": _sphere,
    "Thon rings": _thon,
    "a fly's curved wavefront": _fly,
    "a powder and a tree": _unchanged("powder.tif", "fir.png"),
    "five pictures without rings": _unchanged("phantom.png", "moon.png", "camera.png", "astronaut.png", "text.png"),
}
