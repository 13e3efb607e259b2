"""Score `autofocus`. The true distances of the real files are those that came with them."""

from functools import partial

import numpy as np
import pandas as pd
import scipy.ndimage
from PIL import Image

import frft_dask as fd
from scorecard.figures import Figure
from tests.oracles import noise
from tests.scenes import varied_holograms

_MADE_LIGHT = {"wavelength": 0.5, "spacing": 2}
_SLOW = ("inline.png", "swimmers")  # A quick run skips these.


def _image(path):
    """Return a file's picture in grey, as floats that are not rounded."""
    return np.asarray(Image.open(path).convert("F"))


def _figures(errors, tolerance, unfocused=()):
    """Return the fraction of searches `found` within the tolerance, and their median `error` in percent.

    `errors` are relative. `unfocused` has the results for ranges that hold no focus, which should be NaN.
    `false` is the fraction of all searches that gave another distance, or one where the range holds no focus.
    """
    errors = np.abs(errors)
    is_found = errors < tolerance
    wrong = np.count_nonzero(errors >= tolerance) + np.isfinite(unfocused).sum()
    figures = {"found": is_found.mean(), "false": wrong / (len(errors) + len(unfocused))}
    if is_found.any():
        figures["error"] = 100 * np.median(errors[is_found])
    return {name: Figure(float(value)) for name, value in figures.items()}


def _known_distance(truth, tolerance, searches, options):
    """Score `searches`, which are pairs of an image and a range. Some of the ranges do not hold the truth."""
    distances = np.array([fd.autofocus(image, ends, **options).distance for image, ends in searches])
    is_inside = np.array([low < truth < high for _, (low, high) in searches])
    return _figures(distances[is_inside] / truth - 1, tolerance, distances[~is_inside])


def in_line(data):
    """Score an in-line hologram, over several ranges and in several crops."""
    hologram = _image(data / "images/inline.png")
    searches = [(hologram, ends) for ends in ((5, 25), (0, 30), (12, 14), (3, 10), (15, 25))]
    parts = (np.s_[:, 256:], np.s_[300:1000, 200:900], np.s_[128:896, 384:1152], np.s_[256:768, 500:1012])
    searches += [(hologram[part], (5, 25)) for part in parts]
    return _known_distance(13, 0.02, searches, {"wavelength": 630e-6, "spacing": 1e-3})


def sphere(data):
    """Score the hologram of a sphere. The truth is that of its rings, whose 2 / rate is 2450 pixels squared ± 10%."""
    hologram = _image(data / "images/hologram.jpg")
    light = {"wavelength": 0.496, "spacing": 0.0851}
    searches = [(hologram, ends) for ends in ((5, 40), (1, 100), (2, 12), (25, 60))]
    searches.append((hologram[180:390, 150:360], (5, 40)))
    return _known_distance(2450 / 2 * light["spacing"] ** 2 / light["wavelength"], 0.1, searches, light)


def die(data):
    """Score an off-axis hologram, in the region where the die appears."""
    hologram = _image(data / "images/die.bmp")
    hologram = hologram - scipy.ndimage.gaussian_filter(hologram, 3)
    options = {"wavelength": 632.8e-9, "spacing": 6.8e-6, "method": "fresnel", "region": [[260, 470], [400, 620]]}
    return _known_distance(1.054, 0.1, [(hologram, ends) for ends in ((0.7, 1.5), (0.5, 2), (1.3, 2))], options)


def cell(data):
    """Score the complex field of a cell, which is in focus where it is flattest."""
    field = np.load(data / "images/cell_field.npy")
    searches = [(field, ends) for ends in ((-5, 5), (-30, 20), (-1.2, -0.5), (1, 8), (-8, -2))]
    return _known_distance(-0.88, 0.1, searches, {"wavelength": 0.647 / 1.333, "spacing": 0.139, "measure": "flat"})


def swimmers(data):
    """Score each clear swimmer of the first frame and the last, in a region around it.

    The truth is another program's.
    """
    table, background = pd.read_csv(data / "swimmers.csv"), _image(data / "swimmers_background.png")
    light = {"wavelength": 0.4962, "spacing": 0.275}
    reach = 24  # In pixels.
    errors = []
    for frame in (0, 40):
        hologram = _image(data / f"swimmers/{frame:02}.png") / background
        clear = table[(table.file == f"{frame}.0.png") & (table.voxels >= 500) & (table.z > 35)]
        for row in clear.itertuples():
            centre = np.rint([row.y / light["spacing"], row.x / light["spacing"]]).astype(int)
            region = np.add.outer(centre, [-reach, reach]).clip(0, len(hologram)).tolist()
            errors.append(fd.autofocus(hologram, (20, 100), region=region, **light).distance / row.z - 1)
    return _figures(errors, 0.1)


def made_holograms():
    """Score made in-line holograms. Every fourth is also searched in a range beyond its focus.

    The seed is fixed, since the holograms are few.
    """
    holograms = list(varied_holograms(1))
    search = partial(fd.autofocus, **_MADE_LIGHT)
    errors = [search(hologram, (400, 4000)).distance / truth - 1 for hologram, truth in holograms]
    return _figures(errors, 0.01, [search(hologram, (1600, 4000)).distance for hologram, _ in holograms[1::4]])


def noise_alone(seed):
    """Return the fraction of images of noise, with and without an offset, that are given a distance."""
    images = noise((2, 20, 128, 128), seed, np.complex64).real + np.reshape([0, 10], (2, 1, 1, 1))
    distances = fd.autofocus(images, (400, 4000), **_MADE_LIGHT).distance
    return {"false": Figure(np.isfinite(distances).mean(), 0.01)}


FILES = {"inline.png": in_line, "hologram.jpg": sphere, "die.bmp": die, "cell_field.npy": cell, "swimmers": swimmers}


def entries(seed, data, quick, is_wanted):
    """Yield a family's name, the detector's, and its figures. `data` is the folder of real files, if there is one."""
    families = {"made holograms": made_holograms, "noise": partial(noise_alone, seed)}
    if data:
        families |= {name: partial(score, data) for name, score in FILES.items()}
    for name, score in families.items():
        if is_wanted(f"focus: {name}") and not (quick and name in _SLOW):
            yield f"focus: {name}", "autofocus", score()
