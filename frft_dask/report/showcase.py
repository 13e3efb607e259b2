"""The demo's made-up data, its workflows, and its results set against the truth."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.ndimage

from frft_dask.errors import InputError
from frft_dask.report.reading import Result
from frft_dask.storage.formats.base import Options
from frft_dask.storage.ingest import ingest
from frft_dask.transforms.grid import Array

_MARK = ".frft-dask-demo"
_SAMPLE_RATE = 48_000.0
_TEXTS = {
    "pings": """\
# Measure the two chirps in each ping, and take them out.
input:
  path: pings.zarr
steps:
  - sweep: {orders: {start: 0, stop: 2, count: 201}, method: polyphase}
  - remove_chirps: {max_chirps: 3, name: chirps}
  - save: cleaned
output:
  path: pings-result.zarr
""",
    "images": """\
# Take the interference rings out of each image.
input:
  path: images.zarr
  axes: [y, x]
steps:
  - remove_chirps
  - save: cleaned
output:
  path: images-result.zarr
""",
}


def _pings() -> tuple[Array, Array]:
    """A long rising chirp, a short falling one and a tone, in noise; and the two rates of each ping."""
    rng, t = np.random.default_rng(1), (np.arange(1024) - 512) / _SAMPLE_RATE
    rates = rng.normal([9e5, -3.2e6], [1e5, 2e5], (96, 2))
    pings = (rng.normal(size=(96, 1024, 2)) @ [0.5, 0.5j]) + 0.4 * np.exp(2j * np.pi * 17e3 * t)
    pings += rng.uniform(0.8, 1.6, (96, 1)) * np.exp(1j * np.pi * (rates[:, :1] * t**2 + 6e3 * t))
    pings += 1.2 * np.exp(1j * np.pi * (rates[:, 1:] * t**2 - 2e4 * t)) * (np.abs(t + 2e-3) < 4e-3)
    return pings.astype(np.complex64), rates


def _images() -> tuple[Array, Array]:
    """Cell-like blobs in uneven light, with rings and without."""
    rng, (y, x) = np.random.default_rng(2), np.indices((192, 256))
    blobs = scipy.ndimage.gaussian_filter(rng.normal(size=(6, 192, 256)), (0, 7, 7))
    scenes = 70 + 0.2 * x + 70 / (1 + np.exp(6 - 200 * blobs)) + rng.normal(0, 2, blobs.shape)
    cy, cx = rng.uniform([60, 80], [130, 180], (6, 2)).T[..., None, None]
    rings = 22 * np.cos(np.pi * (1.6e-3 * (y - cy) ** 2 + 2.1e-3 * (x - cx) ** 2))
    return (scenes + rings).astype(np.float32), scenes


def prepare(folder: Path) -> None:
    names = [f"{name}{end}" for name in _TEXTS for end in (".npy", ".zarr", ".yaml", ".html", "-result.zarr")]
    if folder.is_file() or (not (folder / _MARK).exists() and any((folder / name).exists() for name in names)):
        raise InputError(f"{folder} holds files that the demo would replace. Give a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()
    made = {"pings": (_pings()[0], Options(sample_rate=_SAMPLE_RATE)), "images": (_images()[0], Options(axes=(1, 2)))}
    for name, (data, options) in made.items():
        np.save(folder / f"{name}.npy", data)
        ingest([str(folder / f"{name}.npy")], str(folder / f"{name}.zarr"), options, overwrite=True)
        (folder / f"{name}.yaml").write_text(_TEXTS[name])


def _about_pings(result: Result) -> list[str]:
    truth, rates = _pings()[1], result.root["chirps/rate"][:]
    misses = np.nanmin(np.abs(rates[:, None] / truth[..., None] - 1), axis=-1)
    found = " and ".join(f"{rate / 1e3:,.1f}" for rate in rates[0][np.isfinite(rates[0])])
    return [
        f"Found {np.isfinite(rates).sum()} chirps in {len(rates)} noisy pings, where {truth.size} were put.",
        f"Ping 0 sweeps at {found} kHz/s; the truth is {truth[0, 0] / 1e3:,.1f} and {truth[0, 1] / 1e3:,.1f}.",
        f"The median error of a rate is {np.median(misses):.3%}.",
    ]


def _about_images(result: Result) -> list[str]:
    spoiled, scenes = _images()
    before, after = (
        10 * np.log10(255**2 / np.mean((each - scenes) ** 2)) for each in (spoiled, result.root["cleaned"][:])
    )
    count = np.isfinite(result.root["removed/amplitude"][:]).sum()
    return [f"Removed rings from {count} of {len(scenes)} images: PSNR rose from {before:.1f} to {after:.1f} dB."]


WORKFLOWS: dict[str, Callable[[Result], list[str]]] = {"pings": _about_pings, "images": _about_images}
