"""Score the search in images, on made rings and on other people's."""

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

_CLEANED = -20  # An image counts as cleaned if less than this is left of its rings, in dB.
_WHITE = 255
_GOOD_DEPTH = 0.01  # A depth counts as right if its rate is within this fraction of the truth.
# The centres of the spheres in each real hologram, as rows and columns.
PARTICLES = {
    "two_particles.png": [(482, 376.2), (485, 908)],
    "two_particles_later.png": [(686, 582), (747, 885)],
    "hologram.jpg": [(283.9, 256.6)],
}
_ON_A_PARTICLE = 6  # In pixels.
_ON_A_SWIMMER = 3  # In um, about a swimmer's length.


def _decibels(part, whole):
    """Return the mean power of `part` over that of `whole`, in dB and no lower than -100."""
    return 10 * np.log10(max(np.mean(np.square(part)) / np.mean(np.square(whole)), 1e-10))


def draw_pictures(family, count, seed, data):
    """Return `count` pictures of a family. They take its photographs in turn, from a random one on."""
    rng = np.random.default_rng(seed)
    photos = [grey(data / name) for name in family.photos] or [None]
    first = rng.integers(len(photos))
    return [family.draw(rng, photos[(first + j) % len(photos)]) for j in range(count)]


class Outcome(NamedTuple):
    """An outcome is what `remove_chirps2` did to one picture."""

    is_listed: bool  # Whether any pattern was reported, removed or not.
    rows: int  # The number of removed patterns.
    centre_errors: list  # In pixels, for each removed pattern that matches a true one.
    left: float  # What removal leaves or changes, in dB.
    rate_errors: np.ndarray
    cost: float  # In 2-D FFTs.


def _outcome(picture, options):
    """Remove the rings of one picture, and return the `Outcome`."""
    began = time.process_time()
    cleaned, patterns = fd.remove_chirps2((picture.scene + picture.rings).astype(np.float32), **options)
    cost = in_2d_ffts(time.process_time() - began, cleaned.shape)
    centres = patterns.center[patterns.removed]
    distances = np.linalg.norm(centres[:, None] - np.reshape(picture.centres, (-1, 2)), axis=-1) / picture.tolerance
    has_rings = np.ndim(picture.rings) > 0
    return Outcome(
        is_listed=np.isfinite(patterns.snr_db[0]),
        rows=len(centres),
        centre_errors=[picture.tolerance * distances[pair] for pair in pairs(distances < 1, distances)],
        left=_decibels(cleaned - picture.scene, picture.rings if has_rings else _WHITE),
        rate_errors=np.abs(patterns.rate[patterns.removed].mean(axis=-1) / picture.rate - 1),
        cost=cost,
    )


def score_pictures(pictures, options, timed):
    """Return the figures of `remove_chirps2` on the pictures of one family.

    Without rings, `false` is the fraction of the images that change, and `left` the greatest change: minus the PSNR.
    """
    outcomes = [_outcome(picture, options) for picture in pictures]
    listed, rows, centre_errors, left, rate_errors, costs = zip(*outcomes, strict=True)
    hits = np.array([len(errors) for errors in centre_errors])
    count = len(pictures[0].centres)
    if not np.ndim(pictures[0].rings):
        figures = {"listed": mean_of(listed), "false": mean_of(np.array(rows) > 0), "left": by_resampling(np.max, left)}
    else:
        figures = {"cleaned": mean_of(np.less(left, _CLEANED)), "left": by_resampling(np.median, left)}
        # A pattern whose centre is not given may have one row.
        figures["false"] = mean_of(rows - hits if count else np.subtract(rows, 1).clip(0))
    if count and hits.any():
        figures |= {"found": mean_of(hits / count), "error": by_resampling(np.median, np.concatenate(centre_errors))}
    if np.isfinite(pictures[0].rate):
        figures["depth"] = mean_of(np.concatenate(rate_errors) < _GOOD_DEPTH)
    if timed:
        figures["cost"] = by_resampling(np.median, costs)
    return figures


def _contrast(image, where):
    """Return the fine detail in a part of the image."""
    return (image - scipy.ndimage.gaussian_filter(image, 12))[where]


def _score_real_image(image, centres, tolerance, where=np.s_[:], **options):
    """Score the removal of a real image's rings, whose centres are known to `tolerance` pixels.

    `left` is the fine detail that stays, noise included, in the part `where` that has the rings.
    """
    cleaned, patterns = fd.remove_chirps2(image, max_chirps=len(centres) + 1, **options)
    distances = np.linalg.norm(patterns.center[patterns.removed][:, None] - np.array(centres), axis=-1) / tolerance
    matched = pairs(distances < 1, distances)
    left = _decibels(_contrast(cleaned, where), _contrast(image, where))
    figures = {"found": len(matched) / len(centres), "false": len(distances) - len(matched), "left": left}
    return {name: Figure(value) for name, value in figures.items()}


def _newton(name, centre, tolerance):
    """Return the function that scores a photograph of Newton's rings, within its lit field."""

    def figures(data, **options):
        image = grey(data / "images" / name)
        lit_field = scipy.ndimage.binary_erosion(image > 110, iterations=40)
        return _score_real_image(image, [centre], tolerance, lit_field, **options)

    return figures


def _particles(data, **options):
    image = grey(data / "images/two_particles.png")
    return _score_real_image(image, PARTICLES["two_particles.png"], 2, np.s_[330:630, 230:530], **options)


def _particles_later(data, **options):
    image = grey(data / "images/two_particles_later.png")
    return _score_real_image(
        image, PARTICLES["two_particles_later.png"], _ON_A_PARTICLE, np.s_[536:836, 432:732], **options
    )


def _sphere(data, **options):
    image = grey(data / "images/hologram.jpg")
    return _score_real_image(image, PARTICLES["hologram.jpg"], 1.5, np.s_[130:430, 100:400], **options)


def _thon(data, **options):
    spectrum = np.log(np.fromfile(data / "images/thon.mrc", "<f4", offset=1024).reshape(512, 512))
    return _score_real_image(spectrum, [(256, 256)], 1, np.s_[180:330, 180:330], **options)


def _fly(data, **options):
    """Score the rate of a hologram's curved wavefront. `error` is in percent of a rate that is our own fit's."""
    error = np.abs(fd.find_chirps2(grey(data / "images/fly.png"), **options).rate.mean() / 7.8e-5 - 1)
    return {"found": Figure(float(error < 0.05)), "error": Figure(100 * error)}


def _unchanged(*names):
    """Return the function that scores images which should not change. `false` is the fraction that do."""

    def figures(data, **options):
        images = [grey(data / "images" / name) for name in names]
        changed = [(fd.remove_chirps2(image, max_chirps=3, **options)[0] != image).any() for image in images]
        return {"false": Figure(np.mean(changed))}

    return figures


def reframed_particles(data, seed, **options):
    """Score the real holograms of particles, after random crops, changes of size and added noise.

    `found` is the fraction of the particles with exactly one row, where there is room for 0 to 2 more rows.
    """
    has_one_row = []
    for number, (name, centres) in enumerate([*PARTICLES.items()] * 4):
        image, moved = reframed(grey(data / "images" / name), centres, [seed, number])
        spare_rows = number // 3 % 3
        reported = fd.find_chirps2(image, max_chirps=len(centres) + spare_rows, **options).center
        is_near = np.linalg.norm(reported[:, None] - moved, axis=-1) < _ON_A_PARTICLE
        has_one_row.extend(is_near.sum(axis=0) == 1)
    return {"found": mean_of(has_one_row)}


def swimmers(data, **options):
    """Score the clear swimmers. `error` is the median error of their depths in um, against the authors' program.

    `false` is the fraction of the rows that lie on no swimmer, clear or not.
    """
    table, background = pd.read_csv(data / "swimmers.csv"), grey(data / "swimmers_background.png")
    is_found, is_false, errors = [], [], []
    for path in sorted((data / "swimmers").glob("*.png")):
        listed = table[table.file == f"{int(path.stem)}.0.png"]
        is_clear = ((listed.voxels >= 500) & (listed.z > 35)).to_numpy()
        image = grey(path) / background
        rows = fd.find_chirps2(image, spacing=0.275, wavelength=0.4962, max_chirps=20, **options).to_pandas()
        places = rows[["center_y", "center_x"]].to_numpy()
        distances = np.linalg.norm(places[:, None] - listed[["y", "x"]].to_numpy(), axis=-1) / _ON_A_SWIMMER
        matched = pairs(distances[:, is_clear] < 1, distances[:, is_clear])
        is_found.extend(np.arange(is_clear.sum()) < len(matched))
        is_false.extend(distances.min(axis=1) >= 1)
        errors += [abs(rows.distance.iloc[row] - listed.z[is_clear].iloc[swimmer]) for row, swimmer in matched]
    return {"found": mean_of(is_found), "false": mean_of(is_false), "error": by_resampling(np.median, errors)}


# Each function takes the folder of real files and the search's options, and returns a dict of `Figure`s.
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
