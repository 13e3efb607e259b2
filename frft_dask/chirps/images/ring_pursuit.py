"""Finds the patterns of one image in rounds: scan, fit and subtract the best guesses, refit those that overlap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frft_dask.chirps.images.frame_scan import frame_seeds
from frft_dask.chirps.images.pyramid import layers
from frft_dask.chirps.images.ring_growth import Pattern, fitted
from frft_dask.chirps.images.ring_model import Rings, RingSeed
from frft_dask.chirps.images.ring_scan import best_round_seeds, round_seeds
from frft_dask.chirps.images.ring_terms import Curves
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.options import MAX_UNREPORTED, Search, threshold
from frft_dask.chirps.waves import rounding_floor, wrapped

_MOST_UNREPORTED = MAX_UNREPORTED // 3
# The round guesses that may fail in a row: so many, and one more for so many pixels.
_FAILURES, _PIXELS_FOR_A_FAILURE = 5, 1 << 17
_RIVALS = 2  # Guesses are not in the order of strength, so this many more are fitted than are asked for.
# The sides of the patches on which a guess grows. A faint one gets as many pixels as give it ample evidence.
_SIDE, _LARGEST_SIDE, _AMPLE_EVIDENCE = 128, 512, 600.0
_REFITS = 4
_DISTURBING = 0.02  # A neighbour with this share of a pattern's energy has bent its fit.
# What a fading pattern leaves has its rates within this share, and its centre within this share of its length.
_SAME_RATE, _SAME_CENTRE = 0.25, 0.1
# JPEG's blocks and a colour sensor's mosaic make faint copies, whose frequencies are off by eighths of a cycle.
_FAINT_COPY, _JPEG_BLOCK = 0.05, 8
_HARMONIC = 0.25  # Of a real fringe's amplitude, at most.
# A range of rates is widened to at least this share of them, or two resolution cells. Real rings are no more exact.
_KNOWN_WITHIN = 0.05


@dataclass(eq=False)
class _Taken:
    """A pattern that has been subtracted."""

    pattern: Pattern
    side: int
    energy: float
    is_wanted: bool
    is_disturbed: bool = False

    @property
    def strength(self) -> float:
        """Its energy, weighted by how far it stands out. That ranks a large, faint pattern that a smooth scene cannot
        hide, and a small, glaring one, much as the eye does.
        """
        return self.energy * math.sqrt(self.pattern.snr.sum())


def _is_wanted(pattern: Pattern, search: Search) -> bool:
    matrix, lengths, snr = pattern.rings.at(pattern.point)[2], pattern.lengths, pattern.snr.sum()
    for axis, rate in enumerate(np.diagonal(matrix)):
        low, high = search.span(axis)
        slack = max(0, max(_KNOWN_WITHIN * abs(rate), 2 / lengths[axis] ** 2) - (high - low))
        if not low - slack <= rate <= high + slack:
            return False
    # A tilt counts as a rate too. Higher terms can bend a tone at its edge, so its middle must sweep as well.
    sizes = np.minimum(np.abs(matrix), np.abs(pattern.rings.at(pattern.middle)[2])).max(axis=1)
    return any(search.steep(sizes[axis], lengths[axis], snr, axis) for axis in (0, 1))


def _repeats(rings: Rings, old: Pattern, real: bool) -> bool:
    """Whether they are the old pattern again, what its model misses, or an alias or harmonic of it."""
    if rings.fades and math.dist(rings.origin, old.middle) > 3 * max(old.lengths):
        return False
    (_, frequency, rates), (_, old_frequency, old_rates) = rings.at(old.middle), old.rings.at(old.middle)
    size = np.abs(old_rates).max() * old.rings.fades
    same_rates = _SAME_RATE * size + 4 / np.outer(old.lengths, old.lengths)
    same_frequency = _SAME_CENTRE * size * old.lengths + 1 / old.lengths
    # A guess has no amplitude yet.
    share = np.abs(rings.amplitudes).max() / np.abs(old.rings.amplitudes).max() or 1.0
    is_near = (np.abs(rings.origin - old.middle) < old.lengths).all()
    period = _JPEG_BLOCK if is_near and share < _FAINT_COPY else 1
    multiples = (1, 2, 3) if old.rings.fades and share < _HARMONIC else (1,)
    return any(
        (np.abs(sign * rates - k * old_rates) < k * same_rates).all()
        and (np.abs(wrapped(period * (sign * frequency - k * old_frequency))) < k * period * same_frequency).all()
        for sign in ((1, -1) if real else (1,))
        for k in multiples
    )


def _is_outskirts(new: Pattern, old: Pattern, real: bool) -> bool:
    """Whether it is a faint stretch of the old one's outer rings: where it lies, they have its frequency."""
    is_faint = np.abs(new.rings.amplitudes).max() < _HARMONIC * np.abs(old.rings.amplitudes).max()
    if not (is_faint and new.rings.fades and old.rings.fades):
        return False
    frequency, old_frequency = new.rings.at(new.middle)[1], old.rings.at(new.middle)[1]
    apart = min(np.hypot(*wrapped(sign * frequency - old_frequency)) for sign in ((1, -1) if real else (1,)))
    return bool(apart < _SAME_CENTRE * np.hypot(*frequency))


class _Pursuit:
    def __init__(self, scene: Scene, search: Search) -> None:
        self.scene, self.search, self.found = scene, search, list[_Taken]()
        # Two more dimensions than a signal has, and a margin for weights that are themselves estimated.
        self.level = 1.2 * threshold((0.85 * scene.shape.prod()) ** 2, search.false_alarm, 4)
        self.curves = Curves.TILT if search.curved else Curves.NONE

    def wanted(self) -> list[_Taken]:
        return sorted((each for each in self.found if each.is_wanted), key=lambda each: -each.strength)

    def _take(self, pattern: Pattern, side: int, disturbs: bool) -> _Taken:
        rings = pattern.rings
        if self.scene.real and rings.at(pattern.point)[2][0, 0] < 0:
            pattern = replace(pattern, rings=rings.conjugate())
        new = _Taken(pattern, side, self.scene.add(pattern.rings, -1.0), _is_wanted(pattern, self.search))
        is_above_noise = pattern.snr.sum() > pattern.lengths.prod()
        for old in self.found if disturbs else ():
            overlaps = (np.abs(pattern.middle - old.pattern.middle) < pattern.lengths + old.pattern.lengths).all()
            old.is_disturbed |= overlaps and (is_above_noise or new.energy > _DISTURBING * old.energy)
        self.found.append(new)
        return new

    def _is_known(self, rings: Rings) -> bool:
        return any(_repeats(rings, each.pattern, self.scene.real) for each in self.found)

    def _try(self, seed: RingSeed, side: int, others: Sequence[RingSeed] = ()) -> _Taken | None:
        """A fading pattern is also fitted from one of the `others` that guesses the same. The better fit is kept."""
        pattern = fitted(self.scene, seed.rings, self.curves, side, self.level)
        if pattern is None or self._is_known(pattern.rings):
            return None
        if any(_is_outskirts(pattern, each.pattern, self.scene.real) for each in self.found):
            return None
        twins = (each for each in others if pattern.rings.fades and _repeats(each.rings, pattern, self.scene.real))
        other = (twin := next(twins, None)) and fitted(self.scene, twin.rings, self.curves, _SIDE, self.level)
        return self._take(other if other and other.snr.sum() > pattern.snr.sum() else pattern, side, True)

    def scan(self) -> None:
        scene, search = self.scene, self.search
        patience = (_FAILURES + int(scene.shape.prod()) // _PIXELS_FOR_A_FAILURE) * (4 if search.exhaustive else 1)
        most, rows, large = 3 * search.max_chirps + 4 * patience, [], []
        for layer in layers(scene):
            rows.append(round_seeds(layer, scene.shape, search, most))
            large += frame_seeds(layer, scene.shape, search, self.level / 2)
        small = best_round_seeds(np.vstack(rows), scene.shape, most)
        for seed in sorted(large, key=lambda seed: -seed.score):
            side = 0 if seed.rings.fades else int(math.sqrt(scene.shape.prod() * _AMPLE_EVIDENCE / seed.score))
            if not self._is_known(seed.rings):
                self._try(seed, max(_SIDE, side if search.exhaustive else min(side, _LARGEST_SIDE)), small)
        # Large patterns leave the small ones their turn, since they may be the weaker.
        room, failures = search.max_chirps + _RIVALS, 0
        for seed in small:
            if failures >= patience or room <= 0:
                break
            if not self._is_known(seed.rings):
                new = self._try(seed, _SIDE)
                failures, room = (0, room - new.is_wanted) if new else (failures + 1, room)

    def refit(self) -> None:
        for _ in range(_REFITS):
            wanted = self.wanted()
            unneeded = wanted[self.search.max_chirps :]
            for old in [each for each in self.found if each.is_disturbed and each not in unneeded]:
                self.found.remove(old)
                self.scene.add(old.pattern.rings, 1.0)
                rings, curves = replace(old.pattern.rings, profile=None), max(old.pattern.curves, self.curves)
                if new := fitted(self.scene, rings, curves, old.side, self.level):
                    self._take(new, old.side, disturbs=new.snr.sum() > 2 * old.pattern.snr.sum())


def pursue(scene: Scene, search: Search) -> list[Pattern]:
    """The strongest first. They are subtracted from the scene, with others that were in the way."""
    pursuit = _Pursuit(scene, search)
    while scene.variance() > rounding_floor(scene.residual) * 1e4:
        known = len(pursuit.found)
        pursuit.scan()
        pursuit.refit()
        found, wanted = len(pursuit.found), len(pursuit.wanted())
        if found <= known or wanted >= search.max_chirps or found - wanted > _MOST_UNREPORTED + wanted:
            break
    return [each.pattern for each in pursuit.wanted()[: search.max_chirps]]
