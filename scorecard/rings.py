"""Scores the search in images, on made rings and on other people's."""

import time
from typing import NamedTuple

import numpy as np
import scipy.ndimage

import frft_dask as fd
from scorecard.cost import in_2d_ffts
from scorecard.figures import Figure, by_resampling, mean_of
from scorecard.matching import pairs
from scorecard.ring_families import grey

_CLEANED = -20  # In dB.
_WHITE = 255
_GOOD_DEPTH = 0.01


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
    image, centres = grey(data / "images/two_particles.png"), [(482, 376.2), (485, 908)]
    return _real(image, centres, 2, np.s_[330:630, 230:530], **options)


def _sphere(data, **options):
    return _real(grey(data / "images/hologram.jpg"), [(283.9, 256.6)], 1.5, np.s_[130:430, 100:400], **options)


def _thon(data, **options):
    spectrum = np.log(np.fromfile(data / "images/thon.mrc", "<f4", offset=1024).reshape(512, 512))
    return _real(spectrum, [(256, 256)], 1, np.s_[180:330, 180:330], **options)


RING_FILES = {
    "Newton's rings, centred": _newton("newton_centred.jpg", (447, 335), 20),
    "Newton's rings, aside": _newton("newton_aside.jpg", (802, 24), 40),
    "a hologram of two particles": _particles,
    "a hologram of a sphere": _sphere,
    "Thon rings": _thon,
}
