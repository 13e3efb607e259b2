"""Finds the patterns of one image in rounds: scan, fit and subtract the best guesses, refit those that overlap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frft_dask.chirps.images.frame_scan import frame_seeds
from frft_dask.chirps.images.growth import Pattern, finished, grown
from frft_dask.chirps.images.model import Rings, Seed
from frft_dask.chirps.images.profile import with_profile
from frft_dask.chirps.images.pyramid import layers
from frft_dask.chirps.images.ring_scan import best_round_seeds, padded_spectrum, round_seeds
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.scenery import has_a_centre, has_hard_edges
from frft_dask.chirps.images.terms import Curves
from frft_dask.chirps.images.thresholds import R
from frft_dask.chirps.options import MAX_UNREPORTED, Search, threshold
from frft_dask.chirps.waves import rounding_floor, wrapped

_MOST_UNREPORTED = MAX_UNREPORTED // 3
_PIXELS_FOR_A_FAILURE = 1 << 17  # One more round guess may fail for so many.
_JPEG_BLOCK = 8  # The frequencies of its copies are off by eighths of a cycle.
# A range of rates is widened to at least this fraction of them, or two resolution cells. Real rings are no more exact.
_KNOWN_WITHIN = 0.05


@dataclass(eq=False)
class _Taken:
    """A pattern that has been subtracted."""

    pattern: Pattern
    side: int
    energy: float
    is_wanted: bool
    is_scenery: bool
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
    same_rates = R.same_rate * size + 4 / np.outer(old.lengths, old.lengths)
    same_frequency = R.same_centre * size * old.lengths + 1 / old.lengths
    # A guess has no amplitude yet.
    fraction = np.abs(rings.amplitudes).max() / np.abs(old.rings.amplitudes).max() or 1.0
    is_near = (np.abs(rings.origin - old.middle) < old.lengths).all()
    period = _JPEG_BLOCK if is_near and fraction < R.faint_copy else 1
    multiples = (1, 2, 3) if old.rings.fades and fraction < R.harmonic else (1,)
    return any(
        (np.abs(sign * rates - k * old_rates) < k * same_rates).all()
        and (np.abs(wrapped(period * (sign * frequency - k * old_frequency))) < k * period * same_frequency).all()
        for sign in ((1, -1) if real else (1,))
        for k in multiples
    )


def _is_outskirts(new: Pattern, old: Pattern, real: bool) -> bool:
    """Whether it is a faint stretch of the old one's outer rings: where it lies, they have its frequency."""
    is_faint = np.abs(new.rings.amplitudes).max() < R.harmonic * np.abs(old.rings.amplitudes).max()
    if not (is_faint and new.rings.fades and old.rings.fades):
        return False
    frequency, old_frequency = new.rings.at(new.middle)[1], old.rings.at(new.middle)[1]
    apart = min(np.hypot(*wrapped(sign * frequency - old_frequency)) for sign in ((1, -1) if real else (1,)))
    return bool(apart < R.same_centre * np.hypot(*frequency))


def _is_twin(seed: Seed, rings: Rings) -> bool:
    """Whether the rings have this round guess's rates, and their centre within its first ring."""
    (_, frequency, rates), guessed = rings.at(seed.rings.origin), seed.rings.at(seed.rings.origin)[2]
    size = np.abs(guessed).max()
    return bool(np.abs(np.abs(rates) - np.abs(guessed)).max() < R.same_rate * size and frequency @ frequency < 2 * size)


class _Pursuit:
    def __init__(self, scene: Scene, search: Search) -> None:
        self.scene, self.search, self.found = scene, search, list[_Taken]()
        # Two more dimensions than a signal has, and a margin for weights that are themselves estimated.
        self.threshold = 1.2 * threshold((0.85 * scene.shape.prod()) ** 2, search.false_alarm, 4)
        self.curves = Curves.TILT if search.curved else Curves.NONE
        self.is_printed = False

    def wanted(self) -> list[_Taken]:
        """Scenery comes last, so that it takes no room from what is to be removed."""
        return sorted(
            (each for each in self.found if each.is_wanted), key=lambda each: (each.is_scenery, -each.strength)
        )

    def _is_scenery(self, pattern: Pattern) -> bool:
        """Printed rings leave harmonics and their aliases, which are rings too. So after those, all is scenery."""
        if not has_a_centre(pattern.rings, pattern.view):
            return True
        self.is_printed = self.is_printed or has_hard_edges(self.scene, pattern)
        return self.is_printed

    def _take(self, pattern: Pattern, side: int, disturbs: bool) -> _Taken:
        rings = pattern.rings
        if self.scene.real and rings.at(pattern.point)[2][0, 0] < 0:
            pattern = replace(pattern, rings=rings.conjugate())
        is_wanted = _is_wanted(pattern, self.search)
        stays = bool(is_wanted and self.search.cautious) and self._is_scenery(pattern)
        new = _Taken(pattern, side, self.scene.add(pattern.rings, -1.0), is_wanted, stays)
        for old in self.found if disturbs else ():
            overlaps = (np.abs(pattern.middle - old.pattern.middle) < pattern.lengths + old.pattern.lengths).all()
            old.is_disturbed |= overlaps and new.energy > R.disturbing * old.energy
        self.found.append(new)
        return new

    def _is_known(self, rings: Rings) -> bool:
        return any(_repeats(rings, each.pattern, self.scene.real) for each in self.found)

    def _try(self, seed: Seed, side: int, others: Sequence[Seed] = ()) -> _Taken | None:
        """A large guess at a small pattern can settle on its outer rings. So one of the `others` may go instead."""
        if self._is_known(seed.rings) or not (fit := grown(self.scene, seed.rings, self.curves, side, self.threshold)):
            return None
        twins = (each for each in others if fit.rings.ends_within(fit.rings.everywhere) and _is_twin(each, fit.rings))
        if (twin := next(twins, None)) and (taken := self._try(twin, R.side)):
            return taken
        pattern = finished(self.scene, fit, side, self.threshold)
        if pattern is None or self._is_known(pattern.rings):
            return None
        is_left_over = any(_is_outskirts(pattern, each.pattern, self.scene.real) for each in self.found)
        return None if is_left_over else self._take(pattern, side, True)

    def scan(self) -> None:
        scene, search = self.scene, self.search
        patience = (R.patience + int(scene.shape.prod()) // _PIXELS_FOR_A_FAILURE) * (4 if search.exhaustive else 1)
        most, rows, large = 3 * search.max_chirps + 4 * patience, [], []
        for layer in layers(scene):
            large += frame_seeds(layer, scene.shape, search, self.threshold / 2)
            spectrum, layer = padded_spectrum(layer.detail), layer.without_pixels()
            rows.append(round_seeds(layer, spectrum, scene.shape, search, most, R.least_score * self.threshold))
            del spectrum
        small = best_round_seeds(np.vstack(rows), scene.shape, most)
        for seed in sorted(large, key=lambda seed: -seed.score):
            side = 0 if seed.rings.fades else int(math.sqrt(scene.shape.prod() * R.ample_statistic / seed.score))
            self._try(seed, max(R.side, side if search.exhaustive else min(side, R.largest_side)), small)
        # Large patterns leave the small ones their turn, since they may be the weaker.
        room, failures = search.max_chirps + R.rivals, 0
        for seed in small:
            if failures >= patience or room <= 0:
                break
            if not self._is_known(seed.rings):
                new = self._try(seed, R.side)
                failures, room = (0, room - (new.is_wanted and not new.is_scenery)) if new else (failures + 1, room)

    def refit(self) -> None:
        for _ in range(R.refits):
            wanted = self.wanted()
            unneeded = wanted[self.search.max_chirps :]
            for old in [each for each in self.found if each.is_disturbed and each not in unneeded]:
                self.found.remove(old)
                self.scene.add(old.pattern.rings, 1.0)
                rings, curves = replace(old.pattern.rings, profile=None), max(old.pattern.curves, self.curves)
                fit = grown(self.scene, rings, curves, old.side, self.threshold)
                if new := fit and finished(self.scene, fit, old.side, self.threshold):
                    self._take(new, old.side, disturbs=new.snr.sum() > 2 * old.pattern.snr.sum())

    def correct(self) -> None:
        """Ring by ring. It comes last, since a pattern that still has a neighbour lying over it seems to need that."""
        for each in self.found:
            if each.pattern.is_imperfect and not each.is_scenery:
                self.scene.add(each.pattern.rings, 1.0)
                rings = with_profile(self.scene, each.pattern.rings, each.pattern.point, each.pattern.view)
                each.pattern = replace(each.pattern, rings=rings, is_imperfect=False)
                self.scene.add(rings, -1.0)


def pursue(scene: Scene, search: Search, subtracts: bool) -> list[tuple[Pattern, bool]]:
    """The strongest first, each with whether it is scenery. They are subtracted from the scene, as others may be.

    Unless the caller `subtracts` them too, the last ones need no correction ring by ring.
    """
    pursuit = _Pursuit(scene, search)
    while scene.variance() > rounding_floor(scene.residual) * 1e4:
        known = len(pursuit.found)
        pursuit.scan()
        pursuit.refit()
        found, wanted = len(pursuit.found), sum(not each.is_scenery for each in pursuit.wanted())
        is_last = found <= known or wanted >= search.max_chirps or found - wanted > _MOST_UNREPORTED + wanted
        if subtracts or not is_last:
            pursuit.correct()
        if is_last:
            break
    return [(each.pattern, each.is_scenery) for each in pursuit.wanted()[: search.max_chirps]]
