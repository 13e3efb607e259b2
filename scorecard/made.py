"""Scores a search on made signals."""

import numpy as np

import frft_dask as fd
from scorecard.cost import in_ffts
from scorecard.figures import Figure, by_resampling, mean_of
from scorecard.matching import TrueChirp, pairs
from scorecard.spectrogram import peaks
from tests.scenes import field_recording, radar_ramps

# A larger error counts as this one, so that a single outlier does not drown the figure. A wild one is no match anyway.
_MOST_BOUNDS = 5.0
_RAMPS_IN_A_FRAME = 32
_RADAR = {"max_chirps": 6, "curved": True}


def _rms(values, axis):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def _energy(x):
    return np.nansum(np.abs(x) ** 2, axis=-1)


def _true_chirps(scene):
    """Of looks, those of the first."""
    parts = scene.parts[:, 0] if "shared" in scene.options else scene.parts
    return [[TrueChirp(wave) for wave in each] for each in parts]


def _rows_against(scene, found, truths):
    table = found.to_pandas().query("dim_1 == 0") if "shared" in scene.options else found.to_pandas()
    tracks = table.filter(regex=r"^track_").to_numpy()
    if not tracks.shape[1]:
        tracks = table.frequency.to_numpy()[:, None] + np.outer(table.rate * table.duration, [-0.5, 0.5])
    signal, times, durations, rates = (table[name].to_numpy() for name in ("dim_0", "time", "duration", "rate"))
    shares, surplus, errors, real = [], [], [], np.isrealobj(scene.rest)
    for number, true in enumerate(truths):
        rows = np.flatnonzero(signal == number)
        misses = [[each.miss(times[j], durations[j], tracks[j], real) for each in true] for j in rows]
        misses = np.reshape(misses, (len(rows), len(true), 2))
        matched = pairs(misses[..., 0] < 1, misses[..., 0])
        surplus.append(len(rows) - len(matched))
        shares += [len(matched) / min(len(true), scene.options["max_chirps"])] if true else []
        for row, column in matched:
            rate, chirp = rates[rows[row]], true[column]
            if scene.noise_power is None:
                errors.append(misses[row, column, 1] * durations[rows[row]])
            else:
                miss = abs(rate) - abs(chirp.rate) if real else rate - chirp.rate
                errors.append(miss / chirp.bound(scene.noise_power))
    figures = {"false": mean_of(surplus)} | ({"found": mean_of(shares)} if shares else {})
    return figures | ({"error": by_resampling(_rms, np.minimum(np.abs(errors), _MOST_BOUNDS))} if errors else {})


def scored(scene, timed=True, truths=None, **options):
    """`left` is the median of what removal leaves of the chirps, in dB. Tones count as chirps where there are none."""
    x, options = scene.x, scene.options | options
    if not scene.parts.size:
        figures = _rows_against(scene, fd.find_chirps(x, **options), [[]] * len(x))
    else:
        cleaned, found = fd.remove_chirps(x, **options)
        figures = _rows_against(scene, found, truths or _true_chirps(scene))
        if scene.parts.shape[-2] <= options["max_chirps"]:
            left = 10 * np.log10(_energy(cleaned - scene.rest) / _energy(scene.chirps))
            figures["left"] = by_resampling(np.median, left.reshape(len(x), -1)[:, 0])
    few = x[: max(1, (1 << (15 if "search" in options or "shared" in options else 18)) // x[0].size)]
    return figures | ({"cost": in_ffts(lambda: fd.find_chirps(few, **options), few.size)} if timed else {})


def by_spectrogram(scene):
    """A peak finds a chirp that passes within a bin of it. It tells no rate, and removes nothing."""
    shares, surplus, window = [], [], 64 if scene.rest.shape[-1] > 256 else 16
    x = np.nan_to_num(scene.x[:, 0] if "shared" in scene.options else scene.x)
    for signal, true in zip(x, _true_chirps(scene), strict=True):
        found = peaks(signal, window, 4 * window)
        misses = [[each.miss(time, window, [hz, hz], np.isrealobj(x))[0] for each in true] for time, hz in found]
        matched = len(pairs(np.reshape(misses, (len(found), len(true))) < 1))
        surplus.append(len(found) - matched)
        shares += [min(1, matched / min(len(true), scene.options["max_chirps"]))] if true else []
    return {"false": mean_of(surplus)} | ({"found": mean_of(shares)} if shares else {})


def separated(scene):
    """`left` is the error of the worse part, in the signal that nine in ten are better than."""
    parts, _ = fd.separate_chirps(scene.x, **scene.options)
    errors = 10 * np.log10(_energy(parts[:, : scene.parts.shape[1]] - scene.parts) / _energy(scene.parts))
    return {"left": by_resampling(lambda values, axis: np.quantile(values, 0.9, axis), errors.max(axis=1))}


def radar_frames(count, seed, timed=True):
    """`left` is all but the targets, over the noise, in the median frame. `false` counts clean ramps changed."""
    errors, changed = [], []
    for number in range(count):
        targets, bursts, hiss = radar_ramps(_RAMPS_IN_A_FRAME, [seed, number])
        cleaned, _ = fd.remove_chirps(x := targets + bursts + hiss, **_RADAR)
        errors.append(10 * np.log10(_energy(cleaned - targets).sum() / _energy(hiss).sum()))
        changed += list(np.isfinite(fd.remove_chirps(targets + hiss, **_RADAR)[1].rate[:, 0]))
    figures = {"false": mean_of(changed), "left": by_resampling(np.median, errors)}
    return figures | ({"cost": in_ffts(lambda: fd.remove_chirps(x, **_RADAR), x.size)} if timed else {})


def events(count, seed):
    """Calls with a harmonic, an echo and a tail. `found` counts those of which removal leaves under -23 dB."""
    x, _ = field_recording(count, seed)
    cleaned, found = fd.remove_chirps(x, search="screened", curved=True, max_chirps=2 * count)
    left = 10 * np.log10(_energy(cleaned.reshape(count, -1)) / _energy(x.reshape(count, -1)))
    rows = np.bincount((found.time[np.isfinite(found.time)] * count // len(x)).astype(int), minlength=count)
    return {"found": mean_of(left < -23), "false": mean_of((rows - 1).clip(0)), "left": by_resampling(np.median, left)}


def notched(scene):
    """`left` is the most that a signal's energy has risen."""
    cleaned, _ = fd.remove_chirps(scene.x, mode="notch", **scene.options)
    return {"left": Figure(10 * np.log10((_energy(cleaned) / _energy(scene.x)).max()), 0.1)}
