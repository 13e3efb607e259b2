"""Make images whose rings are known, and images without any.

Each family's function takes a random generator and a photograph, and returns one `Picture`. The photograph is the
family's next one, or None if it has none. `RING_FAMILIES`, at the end, names the families.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from PIL import Image

from tests import scenes
from tests.oracles import noise

PHOTOGRAPHS = ("images/camera.png", "images/astronaut.png", "images/moon.png")
RINGED_PHOTOGRAPHS = ("images/powder.tif", "images/fir.png")
BUILDINGS = tuple(f"buildings/{number:03}.png" for number in range(4, 101, 4))


class Picture(NamedTuple):
    """A picture is one image, kept as its scene and the rings that are added to it, with the truth about those."""

    scene: np.ndarray  # What removal should leave.
    rings: np.ndarray | float = 0.0
    centres: np.ndarray | tuple = ()
    tolerance: float = 3.0  # The pixels by which a row's centre may miss.
    rate: float = np.nan  # The rate of a hologram's rings, which tells the depth.


def grey(path):
    """Return a file's picture in grey, as float32."""
    image = Image.open(path)
    return np.asarray(image if image.mode == "I" else image.convert("L"), np.float32)


def _white_noise(rng, shape):
    """Return real white noise of unit power."""
    return noise(shape, rng.integers(1 << 30)).real * 2**0.5


def _squared_distances(shape, centre):
    """Return each pixel's squared distance from the centre."""
    return np.square(np.indices(shape) - np.reshape(centre, (2, 1, 1))).sum(axis=0)


def _random_point(rng, shape, margin=0.2):
    """Return a random point of an image, at least `margin` of each side away from the edges."""
    return rng.uniform(margin, 1 - margin, 2) * shape


# These images have no rings to remove.


def as_it_is(rng, photo):
    """Return the photograph unchanged."""
    return Picture(photo)


def turned_and_resized(rng, photo):
    """Return the photograph mirrored or not, turned a little, and at another size."""
    mirrored = photo[:, :: rng.choice([-1, 1])]
    image = Image.fromarray(mirrored).rotate(rng.uniform(-8, 8), Image.Resampling.BICUBIC)
    box = np.array([0.1, 0.1, 0.9, 0.9]) * np.tile(image.size, 2)
    size = (rng.uniform(0.7, 1.3) * np.array(image.size)).astype(int)
    return Picture(np.asarray(image.resize(tuple(size), Image.Resampling.LANCZOS, tuple(box))))


def noise_alone(rng, _):
    """Return a small image of white noise."""
    return Picture(_white_noise(rng, (48, 64)))


def blobs(rng, _):
    """Return smooth random blobs."""
    smooth = scipy.ndimage.gaussian_filter(_white_noise(rng, (128, 128)), rng.uniform(2, 6))
    return Picture(np.rint(128 + 30 * smooth / smooth.std()))


def round_edge(rng, photo):
    """Return one round edge: a field stop around the photograph, a disc or a circle."""
    return Picture(scenes.round_things(photo, rng.integers(1 << 30))[rng.integers(3)])


def round_cells(rng, _):
    """Return a field of round blood cells."""
    return Picture(scenes.blood_smear(rng.uniform(12, 48), rng.integers(1 << 30)))


def regular_pattern(rng, _, kind):
    """Return a regular pattern, such as a brick wall, in perspective. Zone plates are seen nearly head on."""
    return Picture(scenes.in_perspective(kind, rng.integers(1 << 30), 5e-5 if "zone plate" in kind else 2e-3))


def ringed_subject(rng, _):
    """Return a made subject that consists of rings, such as a target, which must stay."""
    return Picture(scenes.ringed_subject(rng.choice(list(scenes.RINGED)), rng.integers(1 << 30)))


def ringed_photograph(rng, photo):
    """Return a photograph of rings, cropped and resized. Their centre is near the middle, and stays in view."""
    return Picture(scenes.reframed(photo, [np.divide(photo.shape, 2)], rng.integers(1 << 30))[0])


# These images have rings to remove.


def flat_rings(rng, photo, amplitude, is_round=False):
    """Return the photograph under ellipses, or circles, of constant amplitude."""
    centre = _random_point(rng, photo.shape)
    k = rng.uniform(0.2, 0.7, 2)
    rates = np.full(2, k[0] / max(photo.shape)) if is_round else k / photo.shape
    return Picture(photo, scenes.ellipses(photo.shape, rates[::-1], 0, centre, amplitude), [centre])


def arcs(rng, photo):
    """Return the photograph under ellipses whose centre lies up to half a frame beyond the edge."""
    direction = rng.normal(size=2)
    rates = rng.uniform(0.12, 0.25, 2) / max(photo.shape)
    centre = (0.5 + direction / np.abs(direction).max() * rng.uniform(0.5, 1)) * photo.shape
    return Picture(photo, scenes.ellipses(photo.shape, rates, 0, centre), [centre])


def faint_rings(rng, _):
    """Return ellipses far under white noise."""
    return flat_rings(rng, _white_noise(rng, (128, 160)), 0.15)


def tilted_rings(rng, photo):
    """Return the photograph under ellipses at any angle."""
    centre = _random_point(rng, photo.shape)
    rates = (5e-4 * (1 + rng.uniform(0.01, 0.5)), 5e-4)
    return Picture(photo, scenes.ellipses(photo.shape, rates, rng.uniform(0, 180), centre), [centre])


def gentle_fringes(rng, photo):
    """Return the photograph under arcs 14 pixels apart, whose centre is far outside the image."""
    rate = np.exp(rng.uniform(np.log(1e-5), np.log(1e-4)))
    angle = rng.uniform(0, 2 * np.pi)
    centre = np.divide(photo.shape, 2) + np.array([np.sin(angle), np.cos(angle)]) / (14 * rate)
    return Picture(photo, scenes.ellipses(photo.shape, (rate, rate), 0, centre, 10), [centre], tolerance=0.01 / rate)


def fading_saddle(rng, photo):
    """Return the photograph under hyperbolas or ellipses that fade away from their centre."""
    centre = _random_point(rng, photo.shape, 0.3)
    rates = rng.uniform(0.3, 0.8, 2) * [1, rng.choice([-1, 1])] / 512
    fade = np.exp(-_squared_distances(photo.shape, centre) / 7000)
    return Picture(photo, scenes.ellipses(photo.shape, rates, 0, centre) * fade, [centre])


def fading_rings(rng, _):
    """Return rings in uneven light, which fade but not as a Gaussian does."""
    y, x = np.indices((240, 300))
    centre = _random_point(rng, (240, 300))
    radii = np.sqrt(_squared_distances(y.shape, centre)) / 70
    fade = [1 / (1 + 2 * radii**2), np.exp(-1.5 * radii)][rng.integers(2)]
    rings = fade * scenes.ellipses(y.shape, (2e-3, 2e-3), 0, centre, 40)
    return Picture(90 + 0.3 * x + 40 * np.cos(y / 90) + 2 * _white_noise(rng, y.shape), rings, [centre])


def swelling_arcs(rng, _):
    """Return arcs in noise that swell and fade every few rings, about a centre that is mostly outside."""
    centre = (rng.uniform(-200, 100), rng.uniform(0, 200))
    radii = np.sqrt(_squared_distances((200, 200), centre))
    rings = (1 + np.sin(radii / 25)) * np.exp(-radii / 300) * scenes.ellipses(radii.shape, (4e-4, 4e-4), 0, centre, 20)
    return Picture(2 * _white_noise(rng, radii.shape), rings)


def small_rings(rng, _, radii, amplitude):
    """Return a small, fading pattern in noise. `radii` is the range of its first ring's radius."""
    centre = _random_point(rng, (160, 200), 0.3)
    radius = rng.uniform(*radii)
    fade = np.exp(-_squared_distances((160, 200), centre) / (3.5 * radius**2))
    rings = fade * scenes.ellipses(fade.shape, [2 / radius**2] * 2, 0, centre, amplitude)
    return Picture(_white_noise(rng, fade.shape), rings, [centre])


def dust(rng, photo, count):
    """Return the photograph under `count` small, fading patterns, as specks of dust make."""
    return Picture(photo, *scenes.specks(photo.shape, count, rng.integers(1 << 30)))


def particles(rng, _):
    """Return an in-line hologram of three particles at one depth."""
    centres = [np.add(corner, rng.uniform(-25, 25, 2)) for corner in ((70, 70), (70, 200), (190, 130))]
    radius, distance = rng.uniform(1.5, 3), rng.uniform(1500, 3000)
    hologram = scenes.in_line_hologram((256, 280), centres, radius, distance, 0.5, 2)
    return Picture(1 + 0.01 * _white_noise(rng, hologram.shape), hologram - 1, centres, rate=2**2 / (0.5 * distance))


def tilted_lines(rng, photo):
    """Return the photograph under a chirp along one direction alone, as a cylindrical lens makes.

    It has no centre to find.
    """
    centre = _random_point(rng, photo.shape)
    rates = (rng.uniform(3e-4, 6e-4), 0)
    return Picture(photo, scenes.ellipses(photo.shape, rates, rng.uniform(0, 180), centre))


class RingFamily(NamedTuple):
    """A family of images is a function that draws one, how many to score, its photographs, and the search's options."""

    draw: object
    count: int
    photos: tuple
    options: dict


def _family(draw, count, photos=(), **options):
    return RingFamily(draw, count, photos, options)


def _with_and_without_curved(name, *arguments, **options):
    """Return two families by their names: one searched without `curved`, and one with it."""
    return {name: _family(*arguments, **options), f"{name}, curved": _family(*arguments, curved=True, **options)}


RING_FAMILIES = {
    "noise": _family(noise_alone, 150, false_alarm=0.02),
    "blobs": _family(blobs, 100),
    "fields of round cells, curved": _family(round_cells, 12, curved=True, max_chirps=4),
    **_with_and_without_curved("round edges", round_edge, 12, PHOTOGRAPHS),
    **_with_and_without_curved("photographs", turned_and_resized, 12, (*PHOTOGRAPHS, "images/text.png"), max_chirps=3),
    **_with_and_without_curved("the buildings", as_it_is, 25, BUILDINGS),
    "the buildings, not cautious": _family(as_it_is, 25, BUILDINGS, cautious=False),
    **_with_and_without_curved("the buildings, seen anew", turned_and_resized, 25, BUILDINGS, max_chirps=3),
    **{
        name: family
        for kind in scenes.BUILT
        for name, family in _with_and_without_curved(kind, partial(regular_pattern, kind=kind), 4).items()
    },
    **_with_and_without_curved("made subjects of rings", ringed_subject, 24, max_chirps=3),
    **_with_and_without_curved("a powder and a tree, reframed", ringed_photograph, 8, RINGED_PHOTOGRAPHS, max_chirps=3),
    "faint rings in noise": _family(faint_rings, 60),
    "faint fading rings in noise": _family(partial(small_rings, radii=(18, 30), amplitude=0.65), 60),
    "the smallest rings in noise": _family(partial(small_rings, radii=(9, 13), amplitude=2.5), 40),
    "rings of amplitude 3 on photographs": _family(partial(flat_rings, amplitude=3), 12, PHOTOGRAPHS),
    "tilted rings on photographs": _family(tilted_rings, 12, PHOTOGRAPHS, curved=True),
    "tilted lines on photographs": _family(tilted_lines, 12, PHOTOGRAPHS, curved=True),
    **_with_and_without_curved("gentle fringes on photographs", gentle_fringes, 12, PHOTOGRAPHS),
    "a fading saddle on photographs": _family(fading_saddle, 12, PHOTOGRAPHS),
    **_with_and_without_curved("fading rings in uneven light", fading_rings, 12, max_chirps=2),
    "swelling arcs in noise": _family(swelling_arcs, 20),
    "swelling arcs in noise, not cautious": _family(swelling_arcs, 20, cautious=False),
    **_with_and_without_curved("holograms of particles", particles, 8, max_chirps=4),
    "dust on photographs": _family(partial(dust, count=10), 9, PHOTOGRAPHS, max_chirps=12),
    **_with_and_without_curved(
        "rings on the buildings", partial(flat_rings, amplitude=20, is_round=True), 25, BUILDINGS
    ),
    "faint rings on the buildings, curved": _family(
        partial(flat_rings, amplitude=5, is_round=True), 25, BUILDINGS, curved=True, max_chirps=4
    ),
    "ellipses on the buildings": _family(partial(flat_rings, amplitude=20), 25, BUILDINGS),
    "arcs on the buildings": _family(arcs, 25, BUILDINGS),
    "dust on the buildings": _family(partial(dust, count=2), 25, BUILDINGS, max_chirps=3),
    "dust on the buildings, not cautious": _family(partial(dust, count=2), 25, BUILDINGS, max_chirps=3, cautious=False),
}
