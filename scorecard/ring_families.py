"""Images whose rings are known, and images without any. Each family's function draws one, and gives a `Picture`."""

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
    scene: np.ndarray  # What removal should leave.
    rings: np.ndarray | float = 0.0
    centres: np.ndarray | tuple = ()
    within: float = 3.0  # The pixels by which a row's centre may miss.
    rate: float = np.nan  # Of a hologram's rings, which tells the depth.


def grey(path):
    image = Image.open(path)
    return np.asarray(image if image.mode == "I" else image.convert("L"), np.float32)


def _hiss(rng, shape):
    return noise(shape, rng.integers(1 << 30)).real * 2**0.5


def _squares(shape, centre):
    return np.square(np.indices(shape) - np.reshape(centre, (2, 1, 1))).sum(axis=0)


def _somewhere(rng, shape, margin=0.2):
    return rng.uniform(margin, 1 - margin, 2) * shape


# Scenes. `photo` is the family's next photograph, if it has any.


def as_it_is(rng, photo):
    return Picture(photo)


def seen_anew(rng, photo):
    """Mirrored or not, turned a little, and at another size."""
    image = Image.fromarray(photo[:, :: rng.choice([-1, 1])]).rotate(rng.uniform(-8, 8), Image.Resampling.BICUBIC)
    box = np.array([0.1, 0.1, 0.9, 0.9]) * np.tile(image.size, 2)
    size = (rng.uniform(0.7, 1.3) * np.array(image.size)).astype(int)
    return Picture(np.asarray(image.resize(tuple(size), Image.Resampling.LANCZOS, tuple(box))))


def noise_alone(rng, _):
    return Picture(_hiss(rng, (48, 64)))


def blobs(rng, _):
    smooth = scipy.ndimage.gaussian_filter(_hiss(rng, (128, 128)), rng.uniform(2, 6))
    return Picture(np.rint(128 + 30 * smooth / smooth.std()))


def round_edge(rng, photo):
    return Picture(scenes.round_things(photo, rng.integers(1 << 30))[rng.integers(3)])


def round_cells(rng, _):
    return Picture(scenes.blood_smear(rng.uniform(12, 48), rng.integers(1 << 30)))


def built(rng, _, kind):
    """Test charts are photographed nearly head on."""
    return Picture(scenes.in_perspective(kind, rng.integers(1 << 30), 5e-5 if "zone plate" in kind else 2e-3))


def ringed_subject(rng, _):
    return Picture(scenes.ringed_subject(rng.choice(list(scenes.RINGED)), rng.integers(1 << 30)))


def ringed_photograph(rng, photo):
    """Its rings' centre is near the middle, and stays in view."""
    return Picture(scenes.reframed(photo, [np.divide(photo.shape, 2)], rng.integers(1 << 30))[0])


# Rings.


def flat_rings(rng, photo, amplitude, is_round=False):
    centre, k = _somewhere(rng, photo.shape), rng.uniform(0.2, 0.7, 2)
    rates = np.full(2, k[0] / max(photo.shape)) if is_round else k / photo.shape
    return Picture(photo, scenes.ellipses(photo.shape, rates[::-1], 0, centre, amplitude), [centre])


def arcs(rng, photo):
    """Ellipses whose centre lies up to half a frame beyond the edge."""
    way, rates = rng.normal(size=2), rng.uniform(0.12, 0.25, 2) / max(photo.shape)
    centre = (0.5 + way / np.abs(way).max() * rng.uniform(0.5, 1)) * photo.shape
    return Picture(photo, scenes.ellipses(photo.shape, rates, 0, centre), [centre])


def faint_rings(rng, _):
    return flat_rings(rng, _hiss(rng, (128, 160)), 0.15)


def tilted_rings(rng, photo):
    centre, rates = _somewhere(rng, photo.shape), (5e-4 * (1 + rng.uniform(0.01, 0.5)), 5e-4)
    return Picture(photo, scenes.ellipses(photo.shape, rates, rng.uniform(0, 180), centre), [centre])


def gentle_fringes(rng, photo):
    """Arcs 14 pixels apart, whose centre is far outside the image."""
    rate, angle = np.exp(rng.uniform(np.log(1e-5), np.log(1e-4))), rng.uniform(0, 2 * np.pi)
    centre = np.divide(photo.shape, 2) + np.array([np.sin(angle), np.cos(angle)]) / (14 * rate)
    return Picture(photo, scenes.ellipses(photo.shape, (rate, rate), 0, centre, 10), [centre], 0.01 / rate)


def fading_saddle(rng, photo):
    """Or an ellipse."""
    centre, rates = _somewhere(rng, photo.shape, 0.3), rng.uniform(0.3, 0.8, 2) * [1, rng.choice([-1, 1])] / 512
    fade = np.exp(-_squares(photo.shape, centre) / 7000)
    return Picture(photo, scenes.ellipses(photo.shape, rates, 0, centre) * fade, [centre])


def fading_rings(rng, _):
    """In uneven light, and not as a Gaussian does."""
    (y, x), centre = np.indices((240, 300)), _somewhere(rng, (240, 300))
    radii = np.sqrt(_squares(y.shape, centre)) / 70
    fade = [1 / (1 + 2 * radii**2), np.exp(-1.5 * radii)][rng.integers(2)]
    rings = fade * scenes.ellipses(y.shape, (2e-3, 2e-3), 0, centre, 40)
    return Picture(90 + 0.3 * x + 40 * np.cos(y / 90) + 2 * _hiss(rng, y.shape), rings, [centre])


def swelling_arcs(rng, _):
    """They swell and fade every few rings, about a centre that is mostly outside."""
    centre = (rng.uniform(-200, 100), rng.uniform(0, 200))
    radii = np.sqrt(_squares((200, 200), centre))
    rings = (1 + np.sin(radii / 25)) * np.exp(-radii / 300) * scenes.ellipses(radii.shape, (4e-4, 4e-4), 0, centre, 20)
    return Picture(2 * _hiss(rng, radii.shape), rings)


def small_rings(rng, _, radii, amplitude):
    """In noise. `radii` is the range of the first ring's."""
    centre, radius = _somewhere(rng, (160, 200), 0.3), rng.uniform(*radii)
    fade = np.exp(-_squares((160, 200), centre) / (3.5 * radius**2))
    rings = fade * scenes.ellipses(fade.shape, [2 / radius**2] * 2, 0, centre, amplitude)
    return Picture(_hiss(rng, fade.shape), rings, [centre])


def dust(rng, photo, count):
    return Picture(photo, *scenes.specks(photo.shape, count, rng.integers(1 << 30)))


def particles(rng, _):
    centres = [np.add(corner, rng.uniform(-25, 25, 2)) for corner in ((70, 70), (70, 200), (190, 130))]
    radius, distance = rng.uniform(1.5, 3), rng.uniform(1500, 3000)
    hologram = scenes.in_line_hologram((256, 280), centres, radius, distance, 0.5, 2)
    return Picture(1 + 0.01 * _hiss(rng, hologram.shape), hologram - 1, centres, rate=2**2 / (0.5 * distance))


def tilted_lines(rng, photo):
    """A chirp along one direction alone, as a cylindrical lens makes. It has no centre to find."""
    centre, rates = _somewhere(rng, photo.shape), (rng.uniform(3e-4, 6e-4), 0)
    return Picture(photo, scenes.ellipses(photo.shape, rates, rng.uniform(0, 180), centre))


class RingFamily(NamedTuple):
    draw: object
    count: int
    photos: tuple
    options: dict


def _family(draw, count, photos=(), **options):
    return RingFamily(draw, count, photos, options)


def _both_ways(name, *arguments, **options):
    return {name: _family(*arguments, **options), f"{name}, curved": _family(*arguments, curved=True, **options)}


RING_FAMILIES = {
    "noise": _family(noise_alone, 150, false_alarm=0.02),
    "blobs": _family(blobs, 100),
    "fields of round cells, curved": _family(round_cells, 12, curved=True, max_chirps=4),
    **_both_ways("round edges", round_edge, 12, PHOTOGRAPHS),
    **_both_ways("photographs", seen_anew, 12, (*PHOTOGRAPHS, "images/text.png"), max_chirps=3),
    **_both_ways("the buildings", as_it_is, 25, BUILDINGS),
    "the buildings, not cautious": _family(as_it_is, 25, BUILDINGS, cautious=False),
    **_both_ways("the buildings, seen anew", seen_anew, 25, BUILDINGS, max_chirps=3),
    **{
        name: family for kind in scenes.BUILT for name, family in _both_ways(kind, partial(built, kind=kind), 4).items()
    },
    **_both_ways("made subjects of rings", ringed_subject, 24, max_chirps=3),
    **_both_ways("a powder and a tree, reframed", ringed_photograph, 8, RINGED_PHOTOGRAPHS, max_chirps=3),
    "faint rings in noise": _family(faint_rings, 60),
    "faint fading rings in noise": _family(partial(small_rings, radii=(18, 30), amplitude=0.65), 60),
    "the smallest rings in noise": _family(partial(small_rings, radii=(9, 13), amplitude=2.5), 40),
    "rings of amplitude 3 on photographs": _family(partial(flat_rings, amplitude=3), 12, PHOTOGRAPHS),
    "tilted rings on photographs": _family(tilted_rings, 12, PHOTOGRAPHS, curved=True),
    "tilted lines on photographs": _family(tilted_lines, 12, PHOTOGRAPHS, curved=True),
    **_both_ways("gentle fringes on photographs", gentle_fringes, 12, PHOTOGRAPHS),
    "a fading saddle on photographs": _family(fading_saddle, 12, PHOTOGRAPHS),
    **_both_ways("fading rings in uneven light", fading_rings, 12, max_chirps=2),
    "swelling arcs in noise": _family(swelling_arcs, 20),
    "swelling arcs in noise, not cautious": _family(swelling_arcs, 20, cautious=False),
    **_both_ways("holograms of particles", particles, 8, max_chirps=4),
    "dust on photographs": _family(partial(dust, count=10), 9, PHOTOGRAPHS, max_chirps=12),
    **_both_ways("rings on the buildings", partial(flat_rings, amplitude=20, is_round=True), 25, BUILDINGS),
    "faint rings on the buildings, curved": _family(
        partial(flat_rings, amplitude=5, is_round=True), 25, BUILDINGS, curved=True, max_chirps=4
    ),
    "ellipses on the buildings": _family(partial(flat_rings, amplitude=20), 25, BUILDINGS),
    "arcs on the buildings": _family(arcs, 25, BUILDINGS),
    "dust on the buildings": _family(partial(dust, count=2), 25, BUILDINGS, max_chirps=3),
    "dust on the buildings, not cautious": _family(partial(dust, count=2), 25, BUILDINGS, max_chirps=3, cautious=False),
}
