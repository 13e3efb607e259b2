"""Find the patterns of one image in rounds: scan, fit and subtract the best guesses, and refit those that overlap.

Scenery is a pattern that belongs to the picture, such as a facade or a tree's rings. It is reported, but not removed.
"""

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
from frft_dask.chirps.images.ring_scan import best_round_seeds, padded_spectrum, round_candidates
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.scenery import has_a_centre
from frft_dask.chirps.images.subject import is_the_subject, surroundings
from frft_dask.chirps.images.terms import Curves
from frft_dask.chirps.images.thresholds import R
from frft_dask.chirps.options import MAX_UNREPORTED, Search, threshold
from frft_dask.chirps.waves import rounding_floor, wrapped

# The search ends once it has fitted more patterns in vain than this, and two more for each one that is wanted.
_MOST_UNREPORTED = MAX_UNREPORTED // 3
_PIXELS_FOR_A_FAILURE = 1 << 17  # One more round guess may fail for each time that the image has this many pixels.
_JPEG_BLOCK = 8  # The copies that JPEG's blocks make of a pattern are off in frequency by eighths of a cycle.
# A range of rates is widened to at least this fraction of them, or two resolution cells. Real rings are no more exact.
_KNOWN_WITHIN = 0.05


@dataclass(eq=False)
class _Subtracted:
    """This is the record of a pattern that has been subtracted from the scene."""

    pattern: Pattern
    side: int  # Its patches had this side while it grew.
    energy: float
    noise: float  # This is the power of the noise in a pixel, where it lies.
    is_wanted: bool  # Whether its rates are among those that the user asked for.
    is_scenery: bool
    is_disturbed: bool = False  # Whether a later pattern overlaps it, so that it needs a refit.
    is_judged: bool = False  # Whether it has been tested for being the image's subject.

    @property
    def strength(self) -> float:
        """Return its energy, weighted by how far it stands out, and less where the noise hides it in each pixel.

        Without the last, a camera's faint fringes would outrank a glaring particle by their area alone.
        """
        power = self.energy / self.pattern.lengths.prod()
        visibility = power / max(power, R.visible * self.noise, 1e-300)
        return float(self.energy * math.sqrt(self.pattern.snr.sum()) * visibility)


class Source(NamedTuple):
    """A source is what one row reports: the patterns about one centre, with the strongest first."""

    patterns: list[Pattern]
    is_scenery: bool


def _is_wanted(pattern: Pattern, search: Search) -> bool:
    """Tell whether both of a pattern's rates are within the user's range, and one of them is steep enough."""
    lengths = pattern.lengths
    for axis, rate in enumerate(np.diagonal(pattern.rates)):
        low, high = search.rate_range(axis)
        least_width = max(_KNOWN_WITHIN * abs(rate), 2 / lengths[axis] ** 2)
        slack = max(0, least_width - (high - low))
        if not low - slack <= rate <= high + slack:
            return False
    # A tilt counts as a rate too. Higher terms can bend a tone at its edge, so its middle must sweep as well.
    steepest = np.minimum(np.abs(pattern.rates), np.abs(pattern.rings.rates_at(pattern.middle))).max(axis=1)
    snr = pattern.snr.sum()
    return any(search.is_steep_enough(steepest[axis], lengths[axis], snr, axis) for axis in (0, 1))


def _signs(real: bool) -> tuple[int, ...]:
    """Return the signs that a phase may have and still give the same image."""
    return (1, -1) if real else (1,)


def _repeats(rings: Rings, old: Pattern, real: bool) -> bool:
    """Tell whether the rings are the old pattern again, what its model misses, or an alias or harmonic of it."""
    if rings.fades and math.dist(rings.origin, old.middle) > 3 * max(old.lengths):
        return False
    _, frequency, rates = rings.at(old.middle)
    _, old_frequency, old_rates = old.rings.at(old.middle)
    # What a flat pattern leaves is the same within the resolution. What a fading one leaves may differ by more.
    fading_rate = np.abs(old_rates).max() if old.rings.fades else 0.0
    rate_tolerance = R.same_rate * fading_rate + 4 / np.outer(old.lengths, old.lengths)
    frequency_tolerance = R.same_centre * fading_rate * old.lengths + 1 / old.lengths

    amplitude_ratio = np.abs(rings.amplitudes).max() / np.abs(old.rings.amplitudes).max()
    if amplitude_ratio == 0:  # A guess has no amplitude yet.
        amplitude_ratio = 1.0
    is_near = (np.abs(rings.origin - old.middle) < old.lengths).all()
    period = _JPEG_BLOCK if is_near and amplitude_ratio < R.faint_copy else 1
    harmonics = (1, 2, 3) if old.rings.fades and amplitude_ratio < R.harmonic else (1,)
    for sign in _signs(real):
        for harmonic in harmonics:
            if (np.abs(sign * rates - harmonic * old_rates) < harmonic * rate_tolerance).all():
                apart = np.abs(wrapped(period * (sign * frequency - harmonic * old_frequency)))
                if (apart < harmonic * period * frequency_tolerance).all():
                    return True
    return False


def _is_outskirts(new: Pattern, old: Pattern, real: bool) -> bool:
    """Tell whether `new` is a faint stretch of the outer rings of `old`: where it lies, they have its frequency."""
    is_faint = np.abs(new.rings.amplitudes).max() < R.harmonic * np.abs(old.rings.amplitudes).max()
    if not (is_faint and new.rings.fades and old.rings.fades):
        return False
    frequency = new.rings.frequency_at(new.middle)
    old_frequency = old.rings.frequency_at(new.middle)
    apart = min(np.hypot(*wrapped(sign * frequency - old_frequency)) for sign in _signs(real))
    return bool(apart < R.same_centre * np.hypot(*frequency))


def _matches_round_seed(rings: Rings, seed: Seed) -> bool:
    """Tell whether the rings have a round seed's rates, and their centre within its first ring."""
    _, frequency, rates = rings.at(seed.rings.origin)
    guessed_rates = np.abs(seed.rings.rates_at(seed.rings.origin))
    largest = guessed_rates.max()
    has_same_rates = np.abs(np.abs(rates) - guessed_rates).max() < R.same_rate * largest
    return bool(has_same_rates and frequency @ frequency < 2 * largest)


def _share_a_centre(first: Pattern, second: Pattern) -> bool:
    """Tell whether two patterns are zones of one source's rings: one fades, and their centres cannot be resolved.

    The rings of a particle fade, return with the opposite sign, and slow down at wide angles. No one fit follows that.
    """
    distance = math.dist(first.centre, second.centre)
    # A chirp's focus is one over its rate times its length wide. The limit is the geometric mean of the two widths.
    is_unresolved = distance**2 * first.rate * max(first.lengths) * second.rate * max(second.lengths) < 1
    return is_unresolved and (first.rings.fades or second.rings.fades)


class _Pursuit:
    """A pursuit holds the patterns that have been subtracted from one scene. Its public methods are a round's steps."""

    def __init__(self, scene: Scene, search: Search) -> None:
        self.scene = scene
        self.search = search
        # The search has two more dimensions than a signal's, and a margin for weights that are themselves estimated.
        self.threshold = 1.2 * threshold((0.85 * scene.shape.prod()) ** 2, search.false_alarm, 4)
        self.curves = Curves.TILT if search.curved else Curves.NONE
        self.subtracted: list[_Subtracted] = []
        self.subjects: list[_Subtracted] = []  # These patterns were found to be the image's subject.

    def wanted_groups(self) -> list[list[_Subtracted]]:
        """Group the wanted patterns by their centres, strongest first. Scenery comes last, so that it takes no room."""
        groups: list[list[_Subtracted]] = []
        for record in sorted(self.subtracted, key=lambda record: (record.is_scenery, -record.strength)):
            if not record.is_wanted:
                continue
            for group in groups:
                if _share_a_centre(group[0].pattern, record.pattern):
                    group.append(record)
                    break
            else:
                groups.append([record])
        return sorted(groups, key=lambda group: (group[0].is_scenery, -sum(record.strength for record in group)))

    def _subtract(self, pattern: Pattern, side: int, disturbs: bool) -> _Subtracted:
        """Subtract a pattern and return its record. If it `disturbs`, mark those that it overlaps for a refit."""
        if self.scene.real and pattern.rates[0, 0] < 0:
            pattern = replace(pattern, rings=pattern.rings.conjugate())
        is_wanted = _is_wanted(pattern, self.search)
        is_scenery = False
        if is_wanted and self.search.cautious:
            is_scenery = not has_a_centre(pattern.rings, pattern.view)
        energy = self.scene.add(pattern.rings, -1.0)
        new = _Subtracted(pattern, side, energy, self.scene.noise(pattern.view), is_wanted, is_scenery)
        if disturbs:
            for old in self.subtracted:
                overlaps = (np.abs(pattern.middle - old.pattern.middle) < pattern.lengths + old.pattern.lengths).all()
                if overlaps and new.energy > R.disturbing * old.energy:
                    old.is_disturbed = True
        self.subtracted.append(new)
        return new

    def _finish(self, fit: GrownFit, side: int) -> Pattern | None:
        """Make the last fit, and return the pattern if it passes the test.

        A depth is read from the larger principal rate, so with a wavelength the tilt is always fitted.
        """
        return finish(self.scene, fit, side, self.threshold, may_tilt=self.search.wavelength is not None)

    def _is_known(self, rings: Rings) -> bool:
        """Tell whether the rings repeat a pattern that has been subtracted."""
        return any(_repeats(rings, old.pattern, self.scene.real) for old in self.subtracted)

    def _try(self, seed: Seed, side: int, round_seeds: Sequence[Seed] = ()) -> _Subtracted | None:
        """Fit a seed, and subtract it if it becomes a new pattern. Return its record, or else None.

        A large guess at a small pattern can settle on its outer rings. So if one of `round_seeds` matches the fit, that
        is tried first.
        """
        if self._is_known(seed.rings):
            return None
        fit = grow(self.scene, seed.rings, self.curves, side, self.threshold)
        if fit is None:
            return None
        if round_seeds and fit.rings.ends_within(fit.rings.everywhere):
            match = next((other for other in round_seeds if _matches_round_seed(fit.rings, other)), None)
            if match is not None:
                record = self._try(match, R.side)
                if record is not None:
                    return record
        pattern = self._finish(fit, side)
        if pattern is None or self._is_known(pattern.rings):
            return None
        if any(_is_outskirts(pattern, old.pattern, self.scene.real) for old in self.subtracted):
            return None
        return self._subtract(pattern, side, disturbs=True)

    def _try_with_fallbacks(self, seed: Seed) -> list[_Subtracted]:
        """Try the guesses at one place in turn, until a fit leaves no rings there. Return what was subtracted."""
        records = []
        for guess in (seed.rings, *seed.fallbacks):
            record = self._try(Seed(guess, seed.score), R.side)
            if record is not None:
                records.append(record)
                if not record.pattern.is_imperfect:
                    break
        return records

    def _needs_a_row(self, new: _Subtracted) -> bool:
        """Tell whether a pattern takes up one of `max_chirps`. A further zone of an earlier source does not."""
        earlier = self.subtracted[: self.subtracted.index(new)]
        is_a_zone = any(_share_a_centre(old.pattern, new.pattern) for old in earlier)
        return new.is_wanted and not new.is_scenery and not is_a_zone

    def _seeds(self, most: int) -> tuple[list[Seed], list[Seed]]:
        """Return the seeds of large patterns, and at most `most` seeds of round ones. Each list has its best first."""
        scene, search = self.scene, self.search
        least_score = R.least_score * self.threshold
        large_seeds: list[Seed] = []
        candidates = []
        for layer in layers(scene):
            large_seeds += frame_seeds(layer, scene.shape, search, self.threshold / 2)
            # The pixels and the spectrum are large, so each is freed as soon as it has been used.
            spectrum = padded_spectrum(layer.detail)
            layer = layer.without_pixels()
            candidates.append(round_candidates(layer, spectrum, scene.shape, search, most, least_score))
            del spectrum
        large_seeds.sort(key=lambda seed: -seed.score)
        return large_seeds, best_round_seeds(np.vstack(candidates), scene.shape, most)

    def _side_for(self, large_seed: Seed) -> int:
        """Return the side of the patches on which a large seed grows. A faint, flat one needs more pixels."""
        if large_seed.rings.fades:
            return R.side
        side = int(math.sqrt(self.scene.shape.prod() * R.ample_statistic / large_seed.score))
        if not self.search.exhaustive:
            side = min(side, R.largest_side)
        return max(R.side, side)

    def scan(self) -> None:
        """Scan the residual for seeds, and subtract those that become patterns."""
        patience = R.patience + int(self.scene.shape.prod()) // _PIXELS_FOR_A_FAILURE
        if self.search.exhaustive:
            patience *= 4
        large_seeds, round_seeds = self._seeds(most=3 * self.search.max_chirps + 4 * patience)
        for seed in large_seeds:
            self._try(seed, self._side_for(seed), round_seeds)

        # Large patterns take none of the round ones' rows, since they may be the weaker.
        free_rows = self.search.max_chirps + R.extra_guesses
        failures = 0.0
        for seed in round_seeds:
            if failures >= patience or free_rows <= 0:
                break
            if self._is_known(seed.rings):
                continue
            records = self._try_with_fallbacks(seed)
            if records:
                failures = 0
                if self._needs_a_row(records[0]):
                    free_rows -= 1
            else:
                failures = failures + 1 + len(seed.fallbacks) * R.fallback_cost

    def refit(self) -> None:
        """Put each disturbed pattern back and fit it again, now that its neighbours are gone. Drop it if that fails."""
        for _ in range(R.refits):
            unreported = [record for group in self.wanted_groups()[self.search.max_chirps :] for record in group]
            disturbed = [record for record in self.subtracted if record.is_disturbed and record not in unreported]
            for old in disturbed:
                self.subtracted.remove(old)
                self.scene.add(old.pattern.rings, 1.0)
                rings = replace(old.pattern.rings, profile=None)
                curves = max(old.pattern.curves, self.curves)
                fit = grow(self.scene, rings, curves, old.side, self.threshold)
                if fit is None:
                    continue
                pattern = self._finish(fit, old.side)
                if pattern is not None:
                    self._subtract(pattern, old.side, disturbs=pattern.snr.sum() > 2 * old.pattern.snr.sum())

    def correct_rings(self) -> None:
        """Correct ring by ring the patterns that stray from their model.

        This comes after the refits, since a pattern that still has a neighbour lying over it seems to need it.
        """
        for record in self.subtracted:
            pattern = record.pattern
            if pattern.is_imperfect and not record.is_scenery:
                self.scene.add(pattern.rings, 1.0)
                rings = with_profile(self.scene, pattern.rings, pattern.point, pattern.view)
                record.pattern = replace(pattern, rings=rings, is_imperfect=False)
                self.scene.add(rings, -1.0)

    def mark_subjects(self) -> None:
        """Mark as scenery the rings that are the image's subject, and the patterns that lie among them.

        Those are other parts of the subject, or aliases of its harmonics, which are true fringes about other centres.
        """
        for subject in self.subjects:
            self._mark_as_scenery(subject)
        for group in self.wanted_groups():
            zones = [record for record in group if not record.is_scenery]
            if all(zone.is_judged for zone in zones):
                continue
            staying = [record.pattern.rings for record in self.subtracted if record.is_scenery or not record.is_wanted]
            if is_the_subject(self.scene, [zone.pattern for zone in zones], staying):
                self.subjects.append(zones[0])
                self._mark_as_scenery(zones[0])
            for zone in zones:
                zone.is_judged = True

    def _mark_as_scenery(self, subject: _Subtracted) -> None:
        """Mark a subject as scenery, and with it the patterns among its rings that are not far stronger."""
        first, end = surroundings(subject.pattern)
        for record in self.subtracted:
            is_inside = ((first <= record.pattern.middle) & (record.pattern.middle < end)).all()
            is_among = is_inside or _share_a_centre(subject.pattern, record.pattern)
            if is_among and record.strength < R.over_a_subject * subject.strength:
                record.is_scenery = True


def pursue(scene: Scene, search: Search, subtracts: bool) -> list[Source]:
    """Return at most `max_chirps` sources of rings in a scene, with the strongest first and scenery last.

    They are subtracted from the scene, as other patterns may be. `subtracts` says whether the caller will subtract them
    from the image too. If it will not and the search is not cautious, the last ones need no correction ring by ring.
    """
    pursuit = _Pursuit(scene, search)
    while scene.variance() > rounding_floor(scene.residual) * 1e4:
        count_before = len(pursuit.subtracted)
        pursuit.scan()
        pursuit.refit()
        if subtracts or search.cautious:
            pursuit.correct_rings()
        if search.cautious:
            pursuit.mark_subjects()
        count = len(pursuit.subtracted)
        wanted = len([group for group in pursuit.wanted_groups() if not group[0].is_scenery])
        if count <= count_before or wanted >= search.max_chirps or count - wanted > _MOST_UNREPORTED + 2 * wanted:
            break
        pursuit.correct_rings()

    sources = []
    for group in pursuit.wanted_groups()[: search.max_chirps]:
        is_scenery = group[0].is_scenery
        sources.append(Source([record.pattern for record in group if record.is_scenery == is_scenery], is_scenery))
    return sources
