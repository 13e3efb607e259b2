"""Make the cases of the campaign of searches. Each follows from its number and the seed alone."""

from typing import NamedTuple

import numpy as np

import frft_dask as fd
from tests.endurance.families import IMAGES, LONG_SIGNALS, SIGNALS

_LONG_ONE_IN = 500


class Case(NamedTuple):
    """A case is one input from a family, and the options with which to search it."""

    family: str
    x: np.ndarray
    options: dict
    is_image: bool = False

    @property
    def group(self):
        """Return the key of the cases whose costs are compared with this one's.

        The exhaustive search, and that in looks, are meant to cost more.
        """
        search = self.options["search"]
        if "shared" in self.options and not self.is_image:
            search += ", shared"
        return self.family, search

    def run(self):
        """Search the input. Raise if the search does, or if what it gives is not sound."""
        options = dict(self.options)
        mode = options.pop("mode")
        if mode is None:
            find = fd.find_chirps2 if self.is_image else fd.find_chirps
            chirps = find(self.x, **options)
        elif mode == "separate":
            parts, chirps = fd.separate_chirps(self.x, **options)
            assert np.isfinite(parts).all() and not parts[np.isnan(chirps.snr_db)].any(), "a part has no row"
        else:
            remove = fd.remove_chirps2 if self.is_image else fd.remove_chirps
            cleaned, chirps = remove(self.x, mode=mode, **options)
            assert np.array_equal(np.isfinite(cleaned), np.isfinite(self.x)), "removal changed what is finite"
        reported = np.isfinite(chirps.snr_db)
        for field in (chirps.rate, chirps.amplitude, chirps.phase, chirps.order):
            assert np.isfinite(field[reported]).all(), "a row has a gap"


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _options(rng, n, exhaustive_share):
    """Return random options that suit both signals and images of length `n`."""
    rate = rng.uniform(-1, 1) / n
    rates = _pick(rng, None, None, None, (0, np.inf), (rate, rate), (rate - 0.05 / n, rate + 0.05 / n), (-40 / n, 0))
    return {
        "mode": _pick(rng, None, "subtract", "subtract", "notch"),
        "max_chirps": _pick(rng, 1, 2, 3, 6, 6, 16),
        "search": "exhaustive" if rng.random() < exhaustive_share else "fast",
        "false_alarm": _pick(rng, 1e-3, 1e-3, 1e-9, 0.2),
        "rates": rates,
        "min_rate": _pick(rng, None, 0.0, abs(rate) / 2),
        "curved": _pick(rng, False, True),
    }


def signal_case(seed, number):
    """Return the case of signals with that number. The families take turns."""
    rng = np.random.default_rng([seed, number])
    is_long = number % _LONG_ONE_IN == _LONG_ONE_IN - 1
    if is_long:
        families, turn = LONG_SIGNALS, number // _LONG_ONE_IN
    else:
        families, turn = SIGNALS, number
    family = list(families)[turn % len(families)]
    x = families[family](int(rng.integers(1 << 31)))
    if rng.random() < 0.2:
        x = x.real
    x = x.astype(_pick(rng, "f4", "f8") if np.isrealobj(x) else _pick(rng, "c8", "c16"))
    if rng.random() < 0.15:  # Single samples are lost, and a run of them.
        x[rng.integers(len(x), size=rng.integers(10))] = np.nan
        run_start = rng.integers(len(x))
        run_length = rng.integers(len(x) // 5)
        x[run_start : run_start + run_length] = np.inf
    # The exhaustive search grows as the square of the length, and would take hours for a long signal.
    options = _options(rng, len(x), 0 if is_long else 0.1)
    narrow_band = tuple(rng.uniform(0, 0.4) + np.array([0, 0.1]))
    options["band"] = _pick(rng, *[None] * 9, (0.1, None), (None, 0.3), narrow_band)
    if rng.random() < 0.1:
        options["mode"] = "separate"
    if is_long and rng.random() < 0.7:
        options["search"] = "screened"
    elif not is_long and rng.random() < 0.02:
        x = np.stack([x, -np.roll(x, rng.integers(2))])
        options["shared"] = 0
    return Case(family, x, options)


def image_case(seed, number):
    """Return the case of images with that number. The families take turns."""
    rng = np.random.default_rng([seed, number, 2])
    family = list(IMAGES)[number % len(IMAGES)]
    x = IMAGES[family](int(rng.integers(1 << 31))).astype(_pick(rng, "f4", "f4", "f8", "c8"))
    options = _options(rng, len(x), 0.05)
    options["mask"] = _pick(rng, None, None, "auto", rng.random(x.shape) < 0.9)
    options["spacing"] = _pick(rng, 1, (1, 1.3))
    if rng.random() < 0.1:
        x = np.stack([x, 0.5 * x + rng.normal(size=x.shape).astype("f4")])
        options["shared"] = 0
    return Case(family, x, options, is_image=True)


KINDS = {"signals": signal_case, "images": image_case}


def numbered(signals, images, first=0):
    """Yield the kind and the number of so many cases of signals and of images, each counted from `first`."""
    for kind, count in (("signals", signals), ("images", images)):
        for number in range(first, first + count):
            yield kind, number
