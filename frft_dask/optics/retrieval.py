"""Retrieve a field's phase from its magnitudes in several planes, by cyclic projections with momentum.

The field visits the planes in turn, and in each takes the measured magnitude and keeps its phase (Gerchberg and Saxton,
Optik 35, 1972). After each round it continues in the direction in which that round moved it (Perraudin, Balazs and
Sondergaard, "A fast Griffin-Lim algorithm", 2013). For planes at distances, it starts from the field of a weak object
where that fits.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.boxes import Shape, Tile, tiles
from frft_dask.common.dtypes import Array, DType, complex_dtype, real_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share
from frft_dask.optics.propagation import AngularSpectrum, Optics
from frft_dask.optics.weak_objects import weak_object
from frft_dask.transforms import apply
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.plain import fft_in_place

SAMPLES_AT_ONCE = 1 << 16
# Of momenta from 0 to 1, tried on white, speckled, smooth and pure phase fields: only full momentum takes a white field
# out of its local minima, and near the answer 0.9 is quickest, if it is dropped whenever the misfit rises.
_NEAR_MISFIT = 0.05
_NEAR_MOMENTUM = 0.9
# A smooth field has almost all of its light in a few pixels of a far plane, which then traps it. So of four planes or
# more, the farthest is not imposed in the first fifth of the iterations, or 40. That halved the failures on 74 fields.
_FEWEST_TO_SPARE_ONE = 4
_LEAD_IN_PART = 0.2
_LONGEST_LEAD_IN = 40
_LEAD_IN_MOMENTUM = 0.95
# Noisy planes may never come near. For this last part of the iterations they count as near, so that they come to rest.
_SETTLING_PART = 0.25
# So many epsilons are three times the misfit that rounding leaves.
_ROUNDING = 16
# A field has settled below this misfit, or if so many iterations have lowered that by less than this fraction.
_NEGLIGIBLE = 1e-6
_WATCHED = 10
_LEAST_GAIN = 0.02
# The misfit must also be below this share of the planes' contrast. For a sphere of 1 rad, fields that had its edges but
# none of its depth left 0.12 to 0.16.
_UNEXPLAINED_SHARE = 0.1
# The field of a weak object is the start if it leaves less than this share of the contrast. In noise alone, two
# unknowns fitted to four planes leave 0.82.
_WEAK_SHARE = 0.9

Leg = Callable[[Array], Array]  # A leg takes fields from one plane to another, and may overwrite them.


@dataclass(frozen=True, eq=False)
class Retrieval:
    """This result of `retrieve_phase` holds the fields, and says how well they fit.

    Attributes
    ----------
    field : array
        ``(*batch, *item)``: the complex field at order or distance 0, from the iteration that fitted best. Magnitudes
        cannot tell a constant phase, so that of its sum is taken as 0.
    errors : array
        ``(*batch, iterations)``: the misfit after each iteration, which is the norm of the magnitudes' errors over
        that of the magnitudes. It stays at its last value once rounding is all that is left.
    converged : array
        ``(*batch,)``: whether the misfit has come to rest, within the tolerance and below a tenth of the planes'
        contrast. That is the norm of their differences from their mean, over that of the magnitudes.
    """

    field: Any
    errors: Any
    converged: Any


@dataclass(frozen=True)
class RetrievalSetup:
    """A retrieval's setup says where the planes lie, and when to stop.

    `places` has a row for each plane: its order along each axis, or with `optics` its distance.
    """

    places: tuple[tuple[float, ...], ...]
    optics: Optics | None
    iterations: int
    tolerance: float

    def check(self, count: int) -> None:
        """Raise `InputError` unless there is a place for each of `count` planes, and at least two places differ."""
        name = "distances" if self.optics else "orders"
        if count != len(self.places):
            raise InputError(f"There are {count} planes and {len(self.places)} {name}. Give one for each plane.")
        if len(set(self.places)) < 2:
            raise InputError(
                f"The phase cannot be retrieved from one plane. Give at least two different {name}; four work better."
            )

    def record(self, item: Shape, dtype: DType) -> DType:
        """Return the type of one item's result: its field, its misfits, and whether it converged."""
        return np.dtype(
            [("field", complex_dtype(dtype), item), ("errors", float, (self.iterations,)), ("converged", "?")]
        )

    def leg(self, start: Sequence[float], end: Sequence[float], fields: Array) -> Leg:
        """Return the function that takes fields from the plane `start` to the plane `end`.

        It is for arrays like `fields`, which is ``(count, height, width)``. Signals have a height of 1.
        """
        axes = [axis for axis in (2, 1) if fields.shape[axis] > 1]
        if self.optics:
            factor = AngularSpectrum(fields[0], self.optics).transfer_function(end[0] - start[0])

            def propagated(x: Array) -> Array:
                spectrum = fft_in_place(x, axes)
                spectrum *= factor
                return fft_in_place(spectrum, axes[::-1], inverse=True)

            return propagated
        plans = {}
        for axis in axes:
            n = fields.shape[axis]
            orders = (-start[axis - 3], end[axis - 3])
            plans[axis] = Method("shear").chained_plan(
                n, orders, backend.Route.for_batch(n, fields.size // n, fields.dtype)
            )

        def turned(x: Array) -> Array:
            for axis, plan in plans.items():
                apply.along(plan, x, x, axis, 1)
            return x

        return turned


def _energy(values: Array) -> Array:
    flat = values.reshape(len(values), -1)
    return np.einsum("ik,ik->i", flat, flat)


def _impose(fields: Array, magnitudes: Array) -> Array:
    """Give the fields those magnitudes, in place, and return the squared misfit that each had."""
    current = np.abs(fields)
    misfit = _energy(current - magnitudes)
    if not current.all():
        is_dark = current == 0
        fields[is_dark], current[is_dark] = 1, 1
    fields *= np.divide(magnitudes, current, out=current)
    return misfit


def _contrast(measured: Array) -> Array:
    """Return how much each item's planes differ from their mean. It is all that they show of a phase."""
    mean = measured.mean(axis=0)
    return np.sqrt(sum(_energy(plane - mean) for plane in measured))


def _has_converged(errors: Array, contrast: Array, tolerance: float, rounding: float) -> Array:
    least = errors.min(axis=1)
    earlier = errors[:, :-_WATCHED].min(axis=1, initial=np.inf)
    is_at_rest = (least <= max(rounding, _NEGLIGIBLE)) | (least >= (1 - _LEAST_GAIN) * earlier)
    explains_the_contrast = least <= np.maximum(rounding, _UNEXPLAINED_SHARE * contrast)
    return is_at_rest & explains_the_contrast & (least <= tolerance)


def _start(measured: Array, places: Sequence[Sequence[float]], optics: Optics | None) -> Array:
    """Return the fields in the first plane: those of weak objects where they fit, or else with a flat phase."""
    fields = measured[0].astype(complex_dtype(measured.dtype))
    if optics is None:
        return fields
    distances = [distance for (distance,) in places]
    for item, contrast in enumerate(_contrast(measured)):
        if contrast > 0:
            field, misfit = weak_object(measured[:, item], distances, optics)
            if misfit < _WEAK_SHARE * contrast:
                fields[item] = AngularSpectrum(field, optics).at(distances[0])
    return fields


def _iterate(measured: Array, places: Sequence[Sequence[float]], planes: RetrievalSetup) -> tuple[Array, Array]:
    """Run the projections, and return the best fields at order or distance 0, and each iteration's misfits.

    `measured` is ``(plane, count, height, width)``, with unit energy.
    """
    fields = _start(measured, places, planes.optics)
    legs = [planes.leg(start, end, fields) for start, end in zip(places, [*places[1:], places[0]], strict=True)]
    best, previous = fields.copy(), fields.copy()
    errors = np.empty((len(fields), planes.iterations))
    least_misfit = last_misfit = np.full(len(fields), np.inf)
    floor = _ROUNDING * np.finfo(measured.dtype).eps
    lead_in = min(_LONGEST_LEAD_IN, _LEAD_IN_PART * planes.iterations) if len(legs) >= _FEWEST_TO_SPARE_ONE else 0
    for k in range(planes.iterations):
        squared_misfit = np.zeros(len(fields))
        for plane, leg in enumerate(legs, 1):
            stopping.check()
            fields = leg(fields)
            is_spared = k < lead_in and plane == len(legs) - 1
            squared_misfit += _impose(fields.copy() if is_spared else fields, measured[plane % len(legs)])
        misfit = errors[:, k] = np.where(least_misfit > floor, np.sqrt(squared_misfit), least_misfit)
        np.copyto(best, fields, where=(misfit < least_misfit)[:, None, None])
        least_misfit = np.minimum(least_misfit, misfit)
        if not (least_misfit > floor).any():
            errors[:, k:] = misfit[:, None]
            break
        is_near = (misfit < _NEAR_MISFIT) | (k >= (1 - _SETTLING_PART) * planes.iterations)
        when_far = _LEAD_IN_MOMENTUM if k < lead_in else 1
        when_near = np.where(misfit <= last_misfit, _NEAR_MOMENTUM, 0.0)
        momentum = np.where(is_near, when_near, when_far).astype(measured.dtype)
        # In place: fields + momentum * (fields - previous), and the fields of this round become the previous ones.
        previous -= fields
        previous *= -momentum[:, None, None]
        previous += fields
        fields, previous = previous, fields
        last_misfit = misfit
    to_the_origin = planes.leg(places[0], [0.0] * len(places[0]), best)
    return to_the_origin(best), errors


def retrieve(magnitudes: Array, rank: int, planes: RetrievalSetup, threads: int = 1) -> tuple[None, Array]:
    """Retrieve each item's field from ``(*batch, plane, *item)``, with `rank` axes in an item.

    Return None, since no array is passed on, and a record for each item.
    """
    batch, item = magnitudes.shape[: -rank - 1], magnitudes.shape[-rank:]
    records = np.empty(batch, planes.record(item, magnitudes.dtype))
    # A flat phase is the best guess in the plane that is nearest to 0.
    sequence = sorted(range(len(planes.places)), key=lambda plane: np.abs(planes.places[plane]).sum())

    def work(tile: Tile) -> None:
        image_shape = (1, *item)[-2:]  # A signal gets a height of 1.
        raw = magnitudes[tile].reshape(-1, len(sequence), *image_shape)[:, sequence].astype(float)
        raw = np.where(np.isfinite(raw), raw.clip(0), np.nan)  # Noise may have taken some below 0.
        norms = np.sqrt(_energy(raw))[:, None, None]
        measured = np.moveaxis(raw / np.where(norms == 0, 1, norms)[:, None], 1, 0)
        measured = np.ascontiguousarray(measured, real_dtype(magnitudes.dtype))
        fields, errors = _iterate(measured, [planes.places[plane] for plane in sequence], planes)
        fields *= norms * np.exp(-1j * np.angle(fields.sum(axis=(1, 2), keepdims=True)))
        rounding = _ROUNDING * float(np.finfo(measured.dtype).eps)
        converged = _has_converged(errors, _contrast(measured), planes.tolerance, rounding)
        for name, values in (("field", fields), ("errors", errors), ("converged", converged)):
            records[name][tile] = values.reshape(records[name][tile].shape)

    with backend.for_work(magnitudes.size * planes.iterations):
        share(work, list(tiles(batch, max(1, SAMPLES_AT_ONCE // math.prod(item)))) if records.size else [], threads)
    return None, records


def convergence_warning(failed: int, count: int) -> str:
    """Return the warning for a retrieval in which `failed` of `count` items have not converged."""
    return (
        f"Phase retrieval has not converged for {failed:,} of {count:,}; see `errors`. "
        "If they are still falling, give more "
        "iterations. If not, check the orders or distances, add planes, or for noisy planes raise the tolerance. "
        "Noise of over a tenth of the planes' contrast never counts as converged."
    )
