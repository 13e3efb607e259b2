"""Score `best_order` and the peaks of sweeps. An `error` of an order is in units of 1e-4."""

from functools import partial

import numpy as np
import pandas as pd

import frft_dask as fd
from scorecard.figures import Figure, by_resampling, mean_of
from scorecard.ring_families import BUILDINGS, PHOTOGRAPHS, grey
from tests.oracles import grid, noise, pulse
from tests.scenes import smeared_lines, under_fringes

_N = 1024
_ORDERS = np.linspace(0.5, 1.5, 101)
_ORDER_TOLERANCE = 5e-4
_ON_A_SWIMMER = 3  # In um, about a swimmer's length.


def _figures_from_errors(errors, tolerance=_ORDER_TOLERANCE):
    """Return the fraction of the errors that are within the tolerance, and their median. NaN counts as 1."""
    errors = np.nan_to_num(np.abs(errors), nan=1)
    return {"found": mean_of(errors < tolerance), "error": by_resampling(np.median, 1e4 * errors)}


def chirps(amplitudes, seed, count):
    """Score `sweep_peaks` on signals with a chirp for each amplitude, in white noise.

    A chirp is found if a row has its frequency within one cell, and its rate within three. `false` counts the other
    rows of a signal.
    """
    rng = np.random.default_rng(seed)
    k, frequencies = (rng.uniform(-most, most, (count, len(amplitudes))) for most in (0.8, 0.1))
    x = noise((count, _N), rng)
    for row, column in np.ndindex(k.shape):
        x[row] += pulse(_N, k[row, column] / _N, frequencies[row, column], amplitudes[column])
    peaks = fd.sweep_peaks(x.astype(np.complex64), _ORDERS, max_peaks=len(amplitudes) + 1)
    is_near = np.abs(peaks.rate[:, None] * _N - k[..., None]) < 3 / _N
    is_near &= np.abs(peaks.frequency[:, None] - frequencies[..., None]) < 1 / _N
    figures = {"false": mean_of((np.isfinite(peaks.rate) & ~is_near.any(axis=1)).sum(axis=1))}
    if amplitudes:
        return {"found": mean_of(is_near.any(axis=2).ravel())} | figures
    return figures


def smeared(seed, count):
    """Score `best_order` on made radar lines that one motion has smeared."""
    scenes = [smeared_lines([seed, number]) for number in range(count)]
    return _figures_from_errors([fd.best_order(lines, shared=0).order[0] - truth for lines, truth in scenes])


def radar(data):
    """Score `best_order` on real radar lines. The `error` is that of the change in k which follows an added smear."""
    errors = []
    smears = np.array([0, 0.05, -0.2, 0.4, -0.7, 0.9])
    for name in ("sar_1.npy", "sar_2.npy"):
        lines = np.load(data / "signals" / name)
        n = lines.shape[1]
        smeared_copies = lines * np.exp(1j * np.pi * smears[:, None, None] * grid(n) ** 2)
        k = n * fd.best_order(smeared_copies, shared=1).rate[:, 0]
        errors += list(k[1:] - k[0] - smears[1:])
    return _figures_from_errors(errors, 1e-3)


def fringes(data, names, count, seed):
    """Score `best_order2` on `count` frames of fringes over each of the named photographs."""
    errors = []
    for number, name in enumerate(names):
        frames, truth = under_fringes(grey(data / name), [seed, number], count)
        errors += list(np.abs(fd.best_order2(frames).order - truth).max(axis=1))
    return _figures_from_errors(errors)


def swimmers(data):
    """Score `sweep_peaks2` on holograms of swimmers, by the measures of `rings.swimmers`.

    `found` is for the clear swimmers, `false` for the rows on none at all, and `error` is the depths' median, in um.
    """
    table, background = pd.read_csv(data / "swimmers.csv"), grey(data / "swimmers_background.png")
    options = {"distances": range(10, 101), "wavelength": 0.4962, "spacing": 0.275, "max_peaks": 16, "separation": 3}
    is_found, is_false, errors = [], [], []
    for path in sorted((data / "swimmers").glob("*.png")):
        listed = table[table.file == f"{int(path.stem)}.0.png"]
        rows = fd.sweep_peaks2(grey(path) / background, **options).to_pandas()
        places = rows[["center_y", "center_x"]].to_numpy()
        distances = np.linalg.norm(places[:, None] - listed[["y", "x"]].to_numpy(), axis=-1)
        is_clear = ((listed.voxels >= 500) & (listed.z > 35)).to_numpy()
        is_hit = distances.min(axis=0) < _ON_A_SWIMMER
        is_found.extend(is_hit[is_clear])
        is_false.extend(distances.min(axis=1) >= _ON_A_SWIMMER)
        depths = rows.distance.to_numpy()[distances.argmin(axis=0)]  # That of the row nearest to each swimmer.
        errors.extend(np.abs(depths - listed.z.to_numpy())[is_clear & is_hit])
    return {"found": mean_of(is_found), "false": mean_of(is_false), "error": Figure(float(np.median(errors)))}


def entries(seed, data, quick, is_wanted):
    """Yield a family's name, the detector's, and its figures. `data` is the folder of real files, if there is one."""
    divisor = 4 if quick else 1
    made = {"noise": [], "a chirp at -10 dB": [0.316], "a chirp at -14 dB": [0.2], "three chirps": [3, 1.8, 1.1]}
    families = {
        (name, "sweep_peaks"): partial(chirps, amplitudes, seed, 400 // divisor) for name, amplitudes in made.items()
    }
    families["smeared lines", "best_order"] = partial(smeared, seed, 40 // divisor)
    if data:
        families["real radar, smeared", "best_order"] = partial(radar, data)
        families["fringes on photographs", "best_order2"] = partial(fringes, data, PHOTOGRAPHS, 8 // divisor, seed)
        families["fringes on the buildings", "best_order2"] = partial(fringes, data, BUILDINGS, 4 // divisor, seed)
        families["swimmers", "sweep_peaks2"] = partial(swimmers, data)
    for (name, detector), score in families.items():
        if is_wanted(f"sweeps: {name}"):
            yield f"sweeps: {name}", detector, score()
