"""The demo's made-up data, its workflows, and its results set against the truth."""

import io
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.io.wavfile
import scipy.ndimage

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.engine.ingesting.ingest import ingest_files
from frft_dask.engine.ingesting.new_store import mark_of
from frft_dask.engine.settings import Settings
from frft_dask.formats.pictures import png_of
from frft_dask.formats.recording import Stated
from frft_dask.results.member import MemberResult
from frft_dask.storage.own_folder import OwnFolder
from frft_dask.storage.places import files_at
from frft_dask.storage.sources import origins

_SAMPLE_RATE, _PULSE_RATE = 48_000.0, 500.0
# For each store: how the names of its files begin, and what they do not say.
_STORES = {
    "pings.zarr": ("pings.npy", Stated(sample_rate=_SAMPLE_RATE)),
    "ramps.zarr": ("ramps.npy", Stated(sample_rate=2e7)),
    "lines.zarr": ("lines.npy", Stated(sample_rate=_PULSE_RATE)),
    "images.zarr": ("frames/", Stated()),
    "holograms.zarr": ("holograms/", Stated(spacing=(2.0, 2.0))),
    "movie.zarr": ("movie/", Stated(spacing=(2.2, 2.2))),
}
WITH_A_PAGE = ("focus", "images", "pings")
_TEXTS = {
    "focus": """\
# Sweep the orders, locate the two highest peaks of each ping, and write it back in focus at the first.
input:
  path: pings.zarr
steps:
  - sweep: {orders: {start: 0.2, stop: 1.5, count: 131}, peaks: 2}
  - transform: {order: peaks}
  - save: focused
output:
  path: focus-result.zarr
""",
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


def _ramps() -> Array:
    """Those of a car's radar: four targets as tones, and another radar's sweep through the receiver's filter."""
    rng, t = np.random.default_rng(5), np.arange(512)
    targets = np.exp(2j * np.pi * (np.outer(t, [0.05, 0.12, 0.2, 0.31]) + rng.random((8, 1, 4)))) @ [3, 1, 2, 0.5]
    since = t - rng.uniform(50, 450, (8, 1))
    bursts = 50 * np.exp(0.008j * np.pi * since**2) / (1 + 0.02j * since) ** 4
    return (targets + bursts + rng.normal(size=(8, 512, 2)) @ [0.2, 0.2j]).astype(np.complex64)


def _range_lines() -> Array:
    """Return a radar's range lines by pulses: the scatterers along a ship's hull and mast, smeared by 150 Hz/s."""
    rng, t = np.random.default_rng(7), (np.arange(512) - 256) / _PULSE_RATE
    lines = rng.normal(size=(64, 512, 2)) @ [2, 2j]
    hull = [(row, side * 40 * math.sqrt(1 - ((row - 32) / 27) ** 2)) for row in range(6, 59, 2) for side in (-1, 1)]
    for row, doppler in [*hull, *((row, 0) for row in range(20, 45, 3))]:
        lines[row] += rng.uniform(0.7, 1.3) * np.exp(2j * np.pi * (rng.random() + doppler * t + 150 / 2 * t**2))
    return lines.astype(np.complex64)


def _images() -> tuple[Array, Array]:
    """Cell-like blobs in uneven light, with rings and without."""
    rng, (y, x) = np.random.default_rng(2), np.indices((192, 256))
    blobs = scipy.ndimage.gaussian_filter(rng.normal(size=(6, 192, 256)), (0, 7, 7))
    scenes = 70 + 0.2 * x + 70 / (1 + np.exp(6 - 200 * blobs)) + rng.normal(0, 2, blobs.shape)
    cy, cx = rng.uniform([60, 80], [130, 180], (6, 2)).T[..., None, None]
    rings = 22 * np.cos(np.pi * (1.6e-3 * (y - cy) ** 2 + 2.1e-3 * (x - cx) ** 2))
    return np.rint(scenes + rings).clip(0, 255).astype(np.uint8), scenes


def _holograms() -> tuple[Array, Array]:
    """Three specks that sink from 2 to 3 mm above a sensor with pixels of 2 um, in light of 0.5 um; and that light."""
    rng, (y, x) = np.random.default_rng(4), np.indices((256, 320))
    light = 130 * np.exp(-((y - 110) ** 2 + (x - 170) ** 2) / 400**2) * (1 + 0.04 * np.sin(x / 5 + y / 9))
    fy, fx = (scipy.fft.fftfreq(2 * n, 2.0) for n in y.shape)
    holograms = []
    for j, height in enumerate(np.linspace(2000, 3000, 5)):
        specks = np.array([(70, 80), (170, 130), (95, 235)]) + j * np.array([3.5, 2.0])
        shadow = sum((3 - np.hypot(y - row, x - column)).clip(0, 1) for row, column in specks)
        spectrum = scipy.fft.fft2(shadow, (len(fy), len(fx))) * np.exp(
            -0.5j * np.pi * height * (fy[:, None] ** 2 + fx**2)
        )
        holograms.append(light * np.abs(1 - scipy.fft.ifft2(spectrum)[:256, :320]) ** 2 + rng.normal(size=y.shape))
    return np.rint(holograms).astype(np.uint8), np.rint(light).astype(np.uint8)


def _movie() -> Array:
    """Three particles that drift and sink behind a dirty window, with pixels of 2.2 um, in light of 0.532 um."""
    rng, (y, x), frequency = np.random.default_rng(6), np.indices((256, 256)), scipy.fft.fftfreq(512, 2.2)
    squares = frequency[:, None] ** 2 + frequency**2

    def shadow(row: float, column: float, height: float) -> Array:
        spectrum = scipy.fft.fft2((2.7 - np.hypot(y - row, x - column)).clip(0, 1).astype(np.float32), (512, 512))
        return scipy.fft.ifft2(spectrum * np.exp(-0.532j * np.pi * height * squares))[:256, :256]

    window = 1 - sum(shadow(*rng.uniform([0, 0, 2000], [256, 256, 5000])) for _ in range(6))
    light = 150 * np.exp(scipy.ndimage.gaussian_filter(rng.normal(size=y.shape), 2))
    starts, speeds = (
        np.array([(50, 60, 2500), (70, 170, 3000), (170, 80, 3500)]),
        np.array([(6, 2, 30), (5, -3, 30), (-2, 7, 30)]),
    )
    fields = (window - sum(shadow(*place) for place in starts + j * speeds) for j in range(9))
    return np.array([rng.poisson(8 * light * np.abs(field) ** 2) for field in fields], np.uint16)


def _recording() -> Array:
    """Two seconds with eight tapered calls, a whistle and noise, for the tutorial."""
    rng, t = np.random.default_rng(3), np.arange(96_000) / _SAMPLE_RATE
    sound = 0.03 * rng.normal(size=len(t)) + 0.05 * np.sin(2 * np.pi * 1000 * t)
    for middle in np.arange(0.15, 2, 0.24):
        u = t - middle
        sound += (
            0.4 * np.cos(np.pi * (rng.normal(5e5, 5e4) * u**2 + 2e4 * u)) * np.clip((0.01 - np.abs(u)) / 0.003, 0, 1)
        )
    return (sound * 32767).astype(np.int16)


def _files() -> dict[str, bytes]:
    (holograms, light), files = _holograms(), {f"{name}.yaml": text.encode() for name, text in _TEXTS.items()}
    for folder, images in (("frames", _images()[0]), ("holograms", holograms), ("movie", _movie())):
        files |= {f"{folder}/frame{j + 1}.png": png_of(image) for j, image in enumerate(images)}
    scipy.io.wavfile.write(sound := io.BytesIO(), int(_SAMPLE_RATE), _recording())
    np.save(pings := io.BytesIO(), _pings()[0])
    np.save(ramps := io.BytesIO(), _ramps())
    np.save(lines := io.BytesIO(), _range_lines())
    files |= {"ramps.npy": ramps.getvalue(), "lines.npy": lines.getvalue()}
    return files | {"background.png": png_of(light), "recording.wav": sound.getvalue(), "pings.npy": pings.getvalue()}


def _is_a_users(store: Path, names: list[str]) -> bool:
    """Whether other files than the demo's have been ingested there."""
    listed = mark_of(files_at(str(store.absolute()))).get(origins.KEY, {})
    return bool(listed) and [Path(each).name for each in listed.get("files", ())] != [Path(each).name for each in names]


def prepare(folder: Path, overwrite: bool = False) -> OwnFolder:
    files, own = _files(), OwnFolder(folder, overwrite)
    members = {store: [name for name in files if name.startswith(start)] for store, (start, _) in _STORES.items()}
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a new folder.")
    own.check([*files, *(f"{name}.html" for name in WITH_A_PAGE)])
    is_demo = own.lists("pings.yaml")
    for store, names in members.items():
        if (folder / store).exists() and not overwrite and (not is_demo or _is_a_users(folder / store, names)):
            raise InputError(f"{folder} holds another {store}. Give a new folder, or replace that with --overwrite.")
    for name, content in files.items():
        with own.writing(name) as draft:
            draft.write_bytes(content)
    for store, (_, stated) in _STORES.items():
        ingest_files([str(folder / name) for name in members[store]], str(folder / store), stated, Settings(), True)
    return own


def _about_focus(result: MemberResult) -> list[str]:
    truth, (orders, rates) = _pings()[1][:, 0], (result.root[f"peaks/{name}"][:] for name in ("order", "rate"))
    before, after = (np.abs(x).max(axis=1) for x in (_pings()[0], result.root["focused"][:]))
    return [
        f"Ping 0 comes into focus at order {orders[0, 0]:.4f}, so it sweeps at {rates[0, 0] / 1e3:.1f} kHz/s. "
        f"The truth is {truth[0] / 1e3:.1f}.",
        f"All {len(orders)} pings are written back in focus, where their peaks are {np.median(after / before):.0f} "
        "times as high.",
    ]


def _about_pings(result: MemberResult) -> list[str]:
    truth, rates = _pings()[1], result.root["chirps/rate"][:]
    misses = np.nanmin(np.abs(rates[:, None] / truth[..., None] - 1), axis=-1)
    found = " and ".join(f"{rate / 1e3:,.1f}" for rate in rates[0][np.isfinite(rates[0])])
    return [
        f"Found {np.isfinite(rates).sum()} chirps in {len(rates)} noisy pings, where {truth.size} were put.",
        f"Ping 0 sweeps at {found} kHz/s; the truth is {truth[0, 0] / 1e3:,.1f} and {truth[0, 1] / 1e3:,.1f}.",
        f"The median error of a rate is {np.median(misses):.3%}.",
    ]


def _about_images(result: MemberResult) -> list[str]:
    spoiled, scenes = _images()
    before, after = (
        10 * np.log10(255**2 / np.mean((each - scenes) ** 2)) for each in (spoiled, result.root["cleaned"][:])
    )
    count = np.isfinite(result.root["removed/amplitude"][:]).sum()
    return [f"Removed rings from {count} of {len(scenes)} images: PSNR rose from {before:.1f} to {after:.1f} dB."]


# The last needs what takes longest to compile.
WORKFLOWS: dict[str, Callable[[MemberResult], list[str]]] = {
    "focus": _about_focus,
    "images": _about_images,
    "pings": _about_pings,
}
