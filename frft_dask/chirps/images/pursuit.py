"""Finds the patterns of one image in rounds: scan, fit and subtract the best guesses, refit those that overlap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images.frame_scan import frame_seeds
from frft_dask.chirps.images.growth import GrownFit, Pattern, finish, grow
from frft_dask.chirps.images.model import Rings, Seed
from frft_dask.chirps.images.profile import with_profile
from frft_dask.chirps.images.pyramid import layers
from frft_dask.chirps.images.ring_scan import best_round_seeds, padded_spectrum, round_seeds
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.scenery import has_a_centre
from frft_dask.chirps.images.subject import is_the_subject, surroundings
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
    noise: float  # The power of the noise in a pixel, where it lies.
    is_wanted: bool
    is_scenery: bool
    is_disturbed: bool = False
    is_judged: bool = False  # Whether it has been tested for being the image's subject.

    @property
    def strength(self) -> float:
        """Its energy, weighted by how far it stands out, and less where the noise hides it in each pixel.

        Without the last, a camera's faint fringes would outrank a glaring particle by their area alone.
        """
        power = self.energy / self.pattern.lengths.prod()
        visibility = power / max(power, R.visible * self.noise, 1e-300)
        return float(self.energy * math.sqrt(self.pattern.snr.sum()) * visibility)


class Source(NamedTuple):
    """What one row reports: the patterns about one centre, with the strongest first."""

    patterns: list[Pattern]
    is_scenery: bool


def _is_wanted(pattern: Pattern, search: Search) -> bool:
    matrix, lengths, snr = pattern.rings.at(pattern.point)[2], pattern.lengths, pattern.snr.sum()
    for axis, rate in enumerate(np.diagonal(matrix)):
        low, high = search.rate_range(axis)
        slack = max(0, max(_KNOWN_WITHIN * abs(rate), 2 / lengths[axis] ** 2) - (high - low))
        if not low - slack <= rate <= high + slack:
            return False
    # A tilt counts as a rate too. Higher terms can bend a tone at its edge, so its middle must sweep as well.
    sizes = np.minimum(np.abs(matrix), np.abs(pattern.rings.at(pattern.middle)[2])).max(axis=1)
    return any(search.is_steep_enough(sizes[axis], lengths[axis], snr, axis) for axis in (0, 1))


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


def _share_a_centre(first: Pattern, second: Pattern) -> bool:
    """Return whether they are two zones of one source's rings: one fades, and their centres cannot be resolved.

    The rings of a particle fade, return with the opposite sign, and slow down at wide angles. No one fit follows that.
    """
    distance = math.dist(first.centre, second.centre)
    # A chirp's focus is one over its rate times its length wide. The limit is the geometric mean of the two widths.
    is_unresolved = distance**2 * first.rate * max(first.lengths) * second.rate * max(second.lengths) < 1
    return is_unresolved and (first.rings.fades or second.rings.fades)


class _Pursuit:
    def __init__(self, scene: Scene, search: Search) -> None:
        self.scene, self.search, self.found = scene, search, list[_Taken]()
        # Two more dimensions than a signal has, and a margin for weights that are themselves estimated.
        self.threshold = 1.2 * threshold((0.85 * scene.shape.prod()) ** 2, search.false_alarm, 4)
        self.curves = Curves.TILT if search.curved else Curves.NONE
        self.subjects = list[_Taken]()  # The patterns that were found to be the image's subject.

    def wanted(self) -> list[list[_Taken]]:
        """Group the wanted patterns by their centres, strongest first. Scenery comes last, so that it takes no room."""
        groups: list[list[_Taken]] = []
        for taken in sorted(self.found, key=lambda taken: (taken.is_scenery, -taken.strength)):
            if not taken.is_wanted:
                continue
            for group in groups:
                if _share_a_centre(group[0].pattern, taken.pattern):
                    group.append(taken)
                    break
            else:
                groups.append([taken])
        return sorted(groups, key=lambda group: (group[0].is_scenery, -sum(taken.strength for taken in group)))

    def _take(self, pattern: Pattern, side: int, disturbs: bool) -> _Taken:
        rings = pattern.rings
        if self.scene.real and rings.at(pattern.point)[2][0, 0] < 0:
            pattern = replace(pattern, rings=rings.conjugate())
        is_wanted = _is_wanted(pattern, self.search)
        stays = bool(is_wanted and self.search.cautious) and not has_a_centre(pattern.rings, pattern.view)
        energy = self.scene.add(pattern.rings, -1.0)
        new = _Taken(pattern, side, energy, self.scene.noise(pattern.view), is_wanted, stays)
        for old in self.found if disturbs else ():
            overlaps = (np.abs(pattern.middle - old.pattern.middle) < pattern.lengths + old.pattern.lengths).all()
            old.is_disturbed |= overlaps and new.energy > R.disturbing * old.energy
        self.found.append(new)
        return new

    def _finished(self, fit: GrownFit, side: int) -> Pattern | None:
        """A depth is read from the larger principal rate, so with a wavelength the tilt is always fitted."""
        return finish(self.scene, fit, side, self.threshold, may_tilt=self.search.wavelength is not None)

    def _is_known(self, rings: Rings) -> bool:
        return any(_repeats(rings, each.pattern, self.scene.real) for each in self.found)

    def _try(self, seed: Seed, side: int, others: Sequence[Seed] = ()) -> _Taken | None:
        """A large guess at a small pattern can settle on its outer rings. So one of the `others` may go instead."""
        if self._is_known(seed.rings) or not (fit := grow(self.scene, seed.rings, self.curves, side, self.threshold)):
            return None
        twins = (each for each in others if fit.rings.ends_within(fit.rings.everywhere) and _is_twin(each, fit.rings))
        if (twin := next(twins, None)) and (taken := self._try(twin, R.side)):
            return taken
        pattern = self._finished(fit, side)
        if pattern is None or self._is_known(pattern.rings):
            return None
        is_left_over = any(_is_outskirts(pattern, each.pattern, self.scene.real) for each in self.found)
        return None if is_left_over else self._take(pattern, side, True)

    def _try_with_fallbacks(self, seed: Seed) -> list[_Taken]:
        """Try the guesses at one place in turn, until a fit leaves no rings there."""
        taken = []
        for guess in (seed.rings, *seed.fallbacks):
            if new := self._try(Seed(guess, seed.score), R.side):
                taken.append(new)
                if not new.pattern.is_imperfect:
                    break
        return taken

    def _needs_a_row(self, new: _Taken) -> bool:
        is_a_zone = any(_share_a_centre(old.pattern, new.pattern) for old in self.found[: self.found.index(new)])
        return new.is_wanted and not new.is_scenery and not is_a_zone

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
        room, failures = search.max_chirps + R.extra_guesses, 0.0
        for seed in small:
            if failures >= patience or room <= 0:
                break
            if not self._is_known(seed.rings):
                taken = self._try_with_fallbacks(seed)
                failures = 0 if taken else failures + 1 + len(seed.fallbacks) * R.fallback_cost
                if taken and self._needs_a_row(taken[0]):
                    room -= 1

    def refit(self) -> None:
        for _ in range(R.refits):
            unneeded = [taken for group in self.wanted()[self.search.max_chirps :] for taken in group]
            for old in [each for each in self.found if each.is_disturbed and each not in unneeded]:
                self.found.remove(old)
                self.scene.add(old.pattern.rings, 1.0)
                rings, curves = replace(old.pattern.rings, profile=None), max(old.pattern.curves, self.curves)
                fit = grow(self.scene, rings, curves, old.side, self.threshold)
                if new := fit and self._finished(fit, old.side):
                    self._take(new, old.side, disturbs=new.snr.sum() > 2 * old.pattern.snr.sum())

    def correct(self) -> None:
        """Ring by ring. It comes last, since a pattern that still has a neighbour lying over it seems to need that."""
        for each in self.found:
            if each.pattern.is_imperfect and not each.is_scenery:
                self.scene.add(each.pattern.rings, 1.0)
                rings = with_profile(self.scene, each.pattern.rings, each.pattern.point, each.pattern.view)
                each.pattern = replace(each.pattern, rings=rings, is_imperfect=False)
                self.scene.add(rings, -1.0)

    def judge(self) -> None:
        """Mark as scenery the rings that are the image's subject, and the patterns that lie among them.

        Those are other parts of the subject, or aliases of its harmonics, which are true fringes about other centres.
        """
        for subject in self.subjects:
            self._mark_as_scenery(subject)
        for group in self.wanted():
            zones = [taken for taken in group if not taken.is_scenery]
            if not all(taken.is_judged for taken in zones):
                staying = [taken.pattern.rings for taken in self.found if taken.is_scenery or not taken.is_wanted]
                if is_the_subject(self.scene, [taken.pattern for taken in zones], staying):
                    self.subjects.append(zones[0])
                    self._mark_as_scenery(zones[0])
                for taken in zones:
                    taken.is_judged = True

    def _mark_as_scenery(self, subject: _Taken) -> None:
        first, end = surroundings(subject.pattern)
        for taken in self.found:
            is_among = ((first <= taken.pattern.middle) & (taken.pattern.middle < end)).all()
            is_among = is_among or _share_a_centre(subject.pattern, taken.pattern)
            if is_among and taken.strength < R.over_a_subject * subject.strength:
                taken.is_scenery = True


def pursue(scene: Scene, search: Search, subtracts: bool) -> list[Source]:
    """The strongest first, each with whether it is scenery. They are subtracted from the scene, as others may be.

    Unless the caller `subtracts` them too, the last ones need no correction ring by ring.
    """
    pursuit = _Pursuit(scene, search)
    while scene.variance() > rounding_floor(scene.residual) * 1e4:
        known = len(pursuit.found)
        pursuit.scan()
        pursuit.refit()
        if subtracts or search.cautious:
            pursuit.correct()
        if search.cautious:
            pursuit.judge()
        found, wanted = len(pursuit.found), sum(not group[0].is_scenery for group in pursuit.wanted())
        if found <= known or wanted >= search.max_chirps or found - wanted > _MOST_UNREPORTED + 2 * wanted:
            break
        pursuit.correct()
    return [
        Source([taken.pattern for taken in group if taken.is_scenery == group[0].is_scenery], group[0].is_scenery)
        for group in pursuit.wanted()[: search.max_chirps]
    ]
