"""Score the search on made signals. Each public function returns a dict of `Figure`s, by measure."""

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
    """Return a list of `TrueChirp`s for each signal. Where looks are searched together, it is for the first look."""
    parts = scene.parts[:, 0] if "shared" in scene.options else scene.parts
    return [[TrueChirp(wave) for wave in waves] for waves in parts]


def _score_rows(scene, result, true_chirps):
    """Match a search's rows to each signal's true chirps, and return the figures `false`, `found` and `error`.

    The error is that of the rate over its Cramer-Rao bound. Where the scene gives no bound, it is that of the track,
    in resolution cells.
    """
    table = result.to_pandas()
    if "shared" in scene.options:
        table = table.query("dim_1 == 0")
    tracks = table.filter(regex=r"^track_").to_numpy()
    if not tracks.shape[1]:  # A straight chirp's track is its first and last frequency.
        tracks = table.frequency.to_numpy()[:, None] + np.outer(table.rate * table.duration, [-0.5, 0.5])
    signal, times, durations, rates = (table[name].to_numpy() for name in ("dim_0", "time", "duration", "rate"))
    real = np.isrealobj(scene.rest)
    fractions_found, false_rows, errors = [], [], []
    for number, chirps in enumerate(true_chirps):
        rows = np.flatnonzero(signal == number)
        distances = [[chirp.distance(times[j], durations[j], tracks[j], real) for chirp in chirps] for j in rows]
        distances = np.reshape(distances, (len(rows), len(chirps), 2))
        relative, in_frequency = distances[..., 0], distances[..., 1]
        matched = pairs(relative < 1, relative)
        false_rows.append(len(rows) - len(matched))
        if chirps:
            fractions_found.append(len(matched) / min(len(chirps), scene.options["max_chirps"]))
        for row, column in matched:
            rate, chirp = rates[rows[row]], chirps[column]
            if scene.noise_power is None:
                errors.append(in_frequency[row, column] * durations[rows[row]])
            else:
                rate_error = abs(rate) - abs(chirp.rate) if real else rate - chirp.rate
                errors.append(rate_error / chirp.bound(scene.noise_power))
    figures = {"false": mean_of(false_rows)}
    if fractions_found:
        figures["found"] = mean_of(fractions_found)
    if errors:
        figures["error"] = by_resampling(_rms, np.minimum(np.abs(errors), _MOST_BOUNDS))
    return figures


def score_search(scene, timed=True, **options):
    """Score `remove_chirps` on a scene, or `find_chirps` if it holds no chirps. The cost is that of `find_chirps`.

    `left` is the median of what removal leaves of the chirps, in dB. In a scene without chirps, a tone is a false row.
    """
    x = scene.x
    options = scene.options | options
    if not scene.parts.size:
        figures = _score_rows(scene, fd.find_chirps(x, **options), [[]] * len(x))
    else:
        cleaned, removed = fd.remove_chirps(x, **options)
        figures = _score_rows(scene, removed, _true_chirps(scene))
        if scene.parts.shape[-2] <= options["max_chirps"]:
            left = 10 * np.log10(_energy(cleaned - scene.rest) / _energy(scene.chirps))
            figures["left"] = by_resampling(np.median, left.reshape(len(x), -1)[:, 0])
    if timed:
        is_slow = "search" in options or "shared" in options
        samples = 1 << 15 if is_slow else 1 << 18
        few = x[: max(1, samples // x[0].size)]
        figures["cost"] = in_ffts(lambda: fd.find_chirps(few, **options), few.size)
    return figures


def score_spectrogram(scene):
    """Score the peaks of a spectrogram on a scene.

    A peak finds a chirp that passes within a bin of it. It tells no rate, and removes nothing.
    """
    window = 64 if scene.rest.shape[-1] > 256 else 16
    x = np.nan_to_num(scene.x[:, 0] if "shared" in scene.options else scene.x)
    real = np.isrealobj(x)
    fractions_found, false_rows = [], []
    for signal, chirps in zip(x, _true_chirps(scene), strict=True):
        places = peaks(signal, window, 4 * window)
        distances = [[chirp.distance(time, window, [hz, hz], real)[0] for chirp in chirps] for time, hz in places]
        matched = len(pairs(np.reshape(distances, (len(places), len(chirps))) < 1))
        false_rows.append(len(places) - matched)
        if chirps:
            fractions_found.append(min(1, matched / min(len(chirps), scene.options["max_chirps"])))
    figures = {"false": mean_of(false_rows)}
    if fractions_found:
        figures["found"] = mean_of(fractions_found)
    return figures


def score_separation(scene):
    """Score `separate_chirps`. `left` is the error of a signal's worse part in dB, which nine signals in ten beat."""
    parts, _ = fd.separate_chirps(scene.x, **scene.options)
    errors = 10 * np.log10(_energy(parts[:, : scene.parts.shape[1]] - scene.parts) / _energy(scene.parts))
    return {"left": by_resampling(lambda values, axis: np.quantile(values, 0.9, axis), errors.max(axis=1))}


def radar_frames(count, seed, timed=True):
    """Score the removal of other radars' sweeps from `count` frames of a car's radar.

    `left` is all but the targets, in dB over the noise, in the median frame. `false` is the fraction of the ramps
    without such sweeps that are changed.
    """
    errors, changed = [], []
    for number in range(count):
        targets, bursts, hiss = radar_ramps(_RAMPS_IN_A_FRAME, [seed, number])
        x = targets + bursts + hiss
        cleaned, _ = fd.remove_chirps(x, **_RADAR)
        errors.append(10 * np.log10(_energy(cleaned - targets).sum() / _energy(hiss).sum()))
        _, removed = fd.remove_chirps(targets + hiss, **_RADAR)
        changed += list(np.isfinite(removed.rate[:, 0]))
    figures = {"false": mean_of(changed), "left": by_resampling(np.median, errors)}
    if timed:
        figures["cost"] = in_ffts(lambda: fd.remove_chirps(x, **_RADAR), x.size)
    return figures


def calls_with_echoes(count, seed):
    """Score the screened search on a recording of `count` calls, each with a harmonic, an echo and a tail.

    `found` is the fraction of the calls of which removal leaves under -23 dB.
    """
    x, _ = field_recording(count, seed)
    cleaned, removed = fd.remove_chirps(x, search="screened", curved=True, max_chirps=2 * count)
    left = 10 * np.log10(_energy(cleaned.reshape(count, -1)) / _energy(x.reshape(count, -1)))
    times = removed.time[np.isfinite(removed.time)]
    rows = np.bincount((times * count // len(x)).astype(int), minlength=count)  # For each call.
    return {"found": mean_of(left < -23), "false": mean_of((rows - 1).clip(0)), "left": by_resampling(np.median, left)}


def score_notch(scene):
    """Score `remove_chirps` with `mode="notch"`. `left` is the most that a signal's energy has risen, in dB."""
    cleaned, _ = fd.remove_chirps(scene.x, mode="notch", **scene.options)
    return {"left": Figure(10 * np.log10((_energy(cleaned) / _energy(scene.x)).max()), 0.1)}
