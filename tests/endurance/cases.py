"""A numbered case is an input and a set of options. Both follow from its number and the seed alone."""

import itertools
from typing import NamedTuple

import numpy as np

import frft_dask as fd
from tests.endurance.families import IMAGES, LONG_SIGNALS, SIGNALS

_LONG_ONE_IN = 500


class Case(NamedTuple):
    family: str
    x: np.ndarray
    options: dict
    is_image: bool = False

    @property
    def group(self):
        """Those whose costs are compared. The exhaustive search, and that in looks, are meant to cost more."""
        return self.family, self.options["search"] + ", shared" * (not self.is_image and "shared" in self.options)

    def run(self):
        """Raises if the search does, or if what it gives is not sound."""
        options, is_image = dict(self.options), self.is_image
        if (mode := options.pop("mode")) is None:
            found = (fd.find_chirps2 if is_image else fd.find_chirps)(self.x, **options)
        elif mode == "separate":
            parts, found = fd.separate_chirps(self.x, **options)
            assert np.isfinite(parts).all() and not parts[np.isnan(found.snr_db)].any(), "a part has no row"
        else:
            cleaned, found = (fd.remove_chirps2 if is_image else fd.remove_chirps)(self.x, mode=mode, **options)
            assert np.array_equal(np.isfinite(cleaned), np.isfinite(self.x)), "removal changed what is finite"
        reported = np.isfinite(found.snr_db)
        for field in (found.rate, found.amplitude, found.phase, found.order):
            assert np.isfinite(field[reported]).all(), "a row has a gap"


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _options(rng, n, exhaustive_share):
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
    rng = np.random.default_rng([seed, number])
    is_long = number % _LONG_ONE_IN == _LONG_ONE_IN - 1
    families = LONG_SIGNALS if is_long else SIGNALS
    family = list(families)[(number // _LONG_ONE_IN if is_long else number) % len(families)]
    x = families[family](int(rng.integers(1 << 31)))
    x = x.real if rng.random() < 0.2 else x
    x = x.astype(_pick(rng, "f4", "f8") if np.isrealobj(x) else _pick(rng, "c8", "c16"))
    if rng.random() < 0.15:  # Single samples are lost, and a run of them.
        x[rng.integers(len(x), size=rng.integers(10))] = np.nan
        x[rng.integers(len(x)) :][: rng.integers(len(x) // 5)] = np.inf
    # The exhaustive search grows as the square of the length, and would take hours for a long signal.
    options = _options(rng, len(x), 0 if is_long else 0.1)
    options |= {
        "band": _pick(rng, *[None] * 9, (0.1, None), (None, 0.3), tuple(rng.uniform(0, 0.4) + np.array([0, 0.1])))
    }
    options |= {"mode": "separate"} if rng.random() < 0.1 else {}
    if is_long and rng.random() < 0.7:
        options["search"] = "screened"
    elif not is_long and rng.random() < 0.02:
        x, options["shared"] = np.stack([x, -np.roll(x, rng.integers(2))]), 0
    return Case(family, x, options)


def image_case(seed, number):
    rng = np.random.default_rng([seed, number, 2])
    family = list(IMAGES)[number % len(IMAGES)]
    x = IMAGES[family](int(rng.integers(1 << 31))).astype(_pick(rng, "f4", "f4", "f8", "c8"))
    options = _options(rng, len(x), 0.05)
    options |= {"mask": _pick(rng, None, None, "auto", rng.random(x.shape) < 0.9), "spacing": _pick(rng, 1, (1, 1.3))}
    if rng.random() < 0.1:
        x, options["shared"] = np.stack([x, 0.5 * x + rng.normal(size=x.shape).astype("f4")]), 0
    return Case(family, x, options, is_image=True)


KINDS = {"signals": signal_case, "images": image_case}


def numbered(signals, images, first=0):
    counts = {"signals": signals, "images": images}
    return itertools.chain(*([(kind, first + j) for j in range(count)] for kind, count in counts.items()))
