"""Scores of `best_order` and of the peaks of sweeps. An `error` of an order is in units of 1e-4."""

from functools import partial

import numpy as np
import pandas as pd

import frft_dask as fd
from scorecard.figures import Figure, by_resampling, mean_of
from scorecard.ring_families import BUILDINGS, PHOTOGRAPHS, grey
from tests.oracles import grid, noise, pulse
from tests.scenes import smeared_lines, under_fringes

_N, _ORDERS, _WITHIN = 1024, np.linspace(0.5, 1.5, 101), 5e-4


def _of_misses(misses, within=_WITHIN):
    misses = np.nan_to_num(np.abs(misses), nan=1)
    return {"found": mean_of(misses < within), "error": by_resampling(np.median, 1e4 * misses)}


def chirps(amplitudes, seed, share):
    """A chirp is found if a row has its frequency within one cell, and its rate within three.

    `false` counts the other rows of a signal.
    """
    rng, count = np.random.default_rng(seed), 400 // share
    k, frequencies = (rng.uniform(-most, most, (count, len(amplitudes))) for most in (0.8, 0.1))
    x = noise((count, _N), rng)
    for row, column in np.ndindex(k.shape):
        x[row] += pulse(_N, k[row, column] / _N, frequencies[row, column], amplitudes[column])
    found = fd.sweep_peaks(x.astype(np.complex64), _ORDERS, max_peaks=len(amplitudes) + 1)
    is_near = np.abs(found.rate[:, None] * _N - k[..., None]) < 3 / _N
    is_near &= np.abs(found.frequency[:, None] - frequencies[..., None]) < 1 / _N
    figures = {"false": mean_of((np.isfinite(found.rate) & ~is_near.any(axis=1)).sum(axis=1))}
    return {"found": mean_of(is_near.any(axis=2).ravel())} | figures if amplitudes else figures


def smeared(seed, share):
    scenes = [smeared_lines([seed, number]) for number in range(40 // share)]
    return _of_misses([fd.best_order(lines, shared=0).order[0] - truth for lines, truth in scenes])


def radar(data):
    """The `error` is that of the change in k which follows an added smear."""
    misses, smears = [], np.array([0, 0.05, -0.2, 0.4, -0.7, 0.9])
    for name in ("sar_1.npy", "sar_2.npy"):
        lines = np.load(data / "signals" / name)
        n = lines.shape[1]
        k = n * fd.best_order(lines * np.exp(1j * np.pi * smears[:, None, None] * grid(n) ** 2), shared=1).rate[:, 0]
        misses += list(k[1:] - k[0] - smears[1:])
    return _of_misses(misses, 1e-3)


def fringes(data, names, count, seed):
    misses = []
    for number, name in enumerate(names):
        frames, truth = under_fringes(grey(data / name), [seed, number], count)
        misses += list(np.abs(fd.best_order2(frames).order - truth).max(axis=1))
    return _of_misses(misses)


def swimmers(data):
    """As for the search in rings: the clear swimmers, the rows on none at all, and the depths' median `error` in um."""
    table, background = pd.read_csv(data / "swimmers.csv"), grey(data / "swimmers_background.png")
    options = {"distances": range(10, 101), "wavelength": 0.4962, "spacing": 0.275, "max_peaks": 16, "separation": 3}
    is_found, is_false, errors = [], [], []
    for path in sorted((data / "swimmers").glob("*.png")):
        listed, rows = (
            table[table.file == f"{int(path.stem)}.0.png"],
            fd.sweep_peaks2(grey(path) / background, **options).to_pandas(),
        )
        misses = np.linalg.norm(
            rows[["center_y", "center_x"]].to_numpy()[:, None] - listed[["y", "x"]].to_numpy(), axis=-1
        )
        is_clear, is_hit = ((listed.voxels >= 500) & (listed.z > 35)).to_numpy(), misses.min(axis=0) < 3
        is_found.extend(is_hit[is_clear])
        is_false.extend(misses.min(axis=1) >= 3)
        errors.extend(np.abs(rows.distance.to_numpy()[misses.argmin(axis=0)] - listed.z.to_numpy())[is_clear & is_hit])
    return {"found": mean_of(is_found), "false": mean_of(is_false), "error": Figure(float(np.median(errors)))}


def entries(seed, data, quick, is_wanted):
    """Yield a family's name, the detector's, and its figures. `data` is the folder of real files, if there is one."""
    share = 4 if quick else 1
    made = {"noise": [], "a chirp at -10 dB": [0.316], "a chirp at -14 dB": [0.2], "three chirps": [3, 1.8, 1.1]}
    families = {(name, "sweep_peaks"): partial(chirps, amplitudes, seed, share) for name, amplitudes in made.items()}
    families["smeared lines", "best_order"] = partial(smeared, seed, share)
    if data:
        families["real radar, smeared", "best_order"] = partial(radar, data)
        families["fringes on photographs", "best_order2"] = partial(fringes, data, PHOTOGRAPHS, 8 // share, seed)
        families["fringes on the buildings", "best_order2"] = partial(fringes, data, BUILDINGS, 4 // share, seed)
        families["swimmers", "sweep_peaks2"] = partial(swimmers, data)
    for (name, detector), score in families.items():
        if is_wanted(f"sweeps: {name}"):
            yield f"sweeps: {name}", detector, score()
