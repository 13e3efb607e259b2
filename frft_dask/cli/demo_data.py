"""Make the demo's synthetic data and workflows, and compare its results with the known truth."""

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
from frft_dask.engine.ingesting.new_store import read_ingest_mark
from frft_dask.engine.settings import Settings
from frft_dask.formats.pictures import png_of
from frft_dask.formats.recording import ReaderOptions
from frft_dask.results.member import MemberResult
from frft_dask.storage.own_folder import JournaledFolder
from frft_dask.storage.places import files_at
from frft_dask.storage.sources import origins

_SAMPLE_RATE, _PULSE_RATE = 48_000.0, 500.0
# Each store has the prefix of its files' names, and the options that state what those files do not.
_STORES = {
    "pings.zarr": ("pings.npy", ReaderOptions(sample_rate=_SAMPLE_RATE)),
    "ramps.zarr": ("ramps.npy", ReaderOptions(sample_rate=2e7)),
    "lines.zarr": ("lines.npy", ReaderOptions(sample_rate=_PULSE_RATE)),
    "images.zarr": ("frames/", ReaderOptions()),
    "holograms.zarr": ("holograms/", ReaderOptions(spacing=(2.0, 2.0))),
    "movie.zarr": ("movie/", ReaderOptions(spacing=(2.2, 2.2))),
}
WITH_A_REPORT = ("focus", "images", "pings")
_WORKFLOW_TEXTS = {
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
    """Return pings with a long rising chirp, a short falling one and a tone in noise; and each ping's two rates."""
    rng = np.random.default_rng(1)
    t = (np.arange(1024) - 512) / _SAMPLE_RATE
    rates = rng.normal([9e5, -3.2e6], [1e5, 2e5], (96, 2))
    pings = (rng.normal(size=(96, 1024, 2)) @ [0.5, 0.5j]) + 0.4 * np.exp(2j * np.pi * 17e3 * t)
    pings += rng.uniform(0.8, 1.6, (96, 1)) * np.exp(1j * np.pi * (rates[:, :1] * t**2 + 6e3 * t))
    pings += 1.2 * np.exp(1j * np.pi * (rates[:, 1:] * t**2 - 2e4 * t)) * (np.abs(t + 2e-3) < 4e-3)
    return pings.astype(np.complex64), rates


def _ramps() -> Array:
    """Return a car radar's ramps: four targets as tones, and another radar's sweep through the receiver's filter."""
    rng = np.random.default_rng(5)
    t = np.arange(512)
    targets = np.exp(2j * np.pi * (np.outer(t, [0.05, 0.12, 0.2, 0.31]) + rng.random((8, 1, 4)))) @ [3, 1, 2, 0.5]
    since = t - rng.uniform(50, 450, (8, 1))
    bursts = 50 * np.exp(0.008j * np.pi * since**2) / (1 + 0.02j * since) ** 4
    return (targets + bursts + rng.normal(size=(8, 512, 2)) @ [0.2, 0.2j]).astype(np.complex64)


def _range_lines() -> Array:
    """Return a radar's range lines by pulses: the scatterers along a ship's hull and mast, smeared by 150 Hz/s."""
    rng = np.random.default_rng(7)
    t = (np.arange(512) - 256) / _PULSE_RATE
    lines = rng.normal(size=(64, 512, 2)) @ [2, 2j]
    hull = [(row, side * 40 * math.sqrt(1 - ((row - 32) / 27) ** 2)) for row in range(6, 59, 2) for side in (-1, 1)]
    for row, doppler in [*hull, *((row, 0) for row in range(20, 45, 3))]:
        lines[row] += rng.uniform(0.7, 1.3) * np.exp(2j * np.pi * (rng.random() + doppler * t + 150 / 2 * t**2))
    return lines.astype(np.complex64)


def _images() -> tuple[Array, Array]:
    """Return images of cell-like blobs in uneven light with rings, and the same images without the rings."""
    rng = np.random.default_rng(2)
    y, x = np.indices((192, 256))
    blobs = scipy.ndimage.gaussian_filter(rng.normal(size=(6, 192, 256)), (0, 7, 7))
    scenes = 70 + 0.2 * x + 70 / (1 + np.exp(6 - 200 * blobs)) + rng.normal(0, 2, blobs.shape)
    cy, cx = rng.uniform([60, 80], [130, 180], (6, 2)).T[..., None, None]
    rings = 22 * np.cos(np.pi * (1.6e-3 * (y - cy) ** 2 + 2.1e-3 * (x - cx) ** 2))
    return np.rint(scenes + rings).clip(0, 255).astype(np.uint8), scenes


def _holograms() -> tuple[Array, Array]:
    """Return holograms of three specks, and the light without the specks.

    The specks move from 2 to 3 mm above a sensor with pixels of 2 um, in light of 0.5 um.
    """
    rng = np.random.default_rng(4)
    y, x = np.indices((256, 320))
    light = 130 * np.exp(-((y - 110) ** 2 + (x - 170) ** 2) / 400**2) * (1 + 0.04 * np.sin(x / 5 + y / 9))
    fy, fx = (scipy.fft.fftfreq(2 * n, 2.0) for n in y.shape)
    holograms = []
    for j, height in enumerate(np.linspace(2000, 3000, 5)):
        specks = np.array([(70, 80), (170, 130), (95, 235)]) + j * np.array([3.5, 2.0])
        shadow = sum((3 - np.hypot(y - row, x - column)).clip(0, 1) for row, column in specks)
        propagator = np.exp(-0.5j * np.pi * height * (fy[:, None] ** 2 + fx**2))
        spectrum = scipy.fft.fft2(shadow, (len(fy), len(fx))) * propagator
        holograms.append(light * np.abs(1 - scipy.fft.ifft2(spectrum)[:256, :320]) ** 2 + rng.normal(size=y.shape))
    return np.rint(holograms).astype(np.uint8), np.rint(light).astype(np.uint8)


def _movie() -> Array:
    """Return holograms of three particles that drift and sink behind a dirty window.

    The pixels measure 2.2 um, and the light's wavelength is 0.532 um.
    """
    rng = np.random.default_rng(6)
    y, x = np.indices((256, 256))
    frequency = scipy.fft.fftfreq(512, 2.2)
    squares = frequency[:, None] ** 2 + frequency**2

    def shadow(row: float, column: float, height: float) -> Array:
        spectrum = scipy.fft.fft2((2.7 - np.hypot(y - row, x - column)).clip(0, 1).astype(np.float32), (512, 512))
        return scipy.fft.ifft2(spectrum * np.exp(-0.532j * np.pi * height * squares))[:256, :256]

    window = 1 - sum(shadow(*rng.uniform([0, 0, 2000], [256, 256, 5000])) for _ in range(6))
    light = 150 * np.exp(scipy.ndimage.gaussian_filter(rng.normal(size=y.shape), 2))
    starts = np.array([(50, 60, 2500), (70, 170, 3000), (170, 80, 3500)])
    speeds = np.array([(6, 2, 30), (5, -3, 30), (-2, 7, 30)])
    fields = (window - sum(shadow(*place) for place in starts + j * speeds) for j in range(9))
    return np.array([rng.poisson(8 * light * np.abs(field) ** 2) for field in fields], np.uint16)


def _recording() -> Array:
    """Return two seconds of sound with eight tapered calls, a whistle and noise, for the tutorial."""
    rng = np.random.default_rng(3)
    t = np.arange(96_000) / _SAMPLE_RATE
    sound = 0.03 * rng.normal(size=len(t)) + 0.05 * np.sin(2 * np.pi * 1000 * t)
    for middle in np.arange(0.15, 2, 0.24):
        u = t - middle
        taper = np.clip((0.01 - np.abs(u)) / 0.003, 0, 1)
        sound += 0.4 * np.cos(np.pi * (rng.normal(5e5, 5e4) * u**2 + 2e4 * u)) * taper
    return (sound * 32767).astype(np.int16)


def _files() -> dict[str, bytes]:
    """Return the content of each of the demo's files, by its name."""
    holograms, light = _holograms()
    files = {f"{name}.yaml": text.encode() for name, text in _WORKFLOW_TEXTS.items()}
    for folder, images in (("frames", _images()[0]), ("holograms", holograms), ("movie", _movie())):
        files |= {f"{folder}/frame{j + 1}.png": png_of(image) for j, image in enumerate(images)}
    sound, pings, ramps, lines = (io.BytesIO() for _ in range(4))
    scipy.io.wavfile.write(sound, int(_SAMPLE_RATE), _recording())
    np.save(pings, _pings()[0])
    np.save(ramps, _ramps())
    np.save(lines, _range_lines())
    files |= {"ramps.npy": ramps.getvalue(), "lines.npy": lines.getvalue()}
    return files | {"background.png": png_of(light), "recording.wav": sound.getvalue(), "pings.npy": pings.getvalue()}


def _holds_other_files(store: Path, names: list[str]) -> bool:
    """Tell whether files other than the demo's have been ingested into the store."""
    origin = read_ingest_mark(files_at(str(store.absolute()))).get(origins.KEY, {})
    if not origin:
        return False
    ingested_names = [Path(path).name for path in origin.get("files", ())]
    return ingested_names != [Path(path).name for path in names]


def prepare(folder: Path, overwrite: bool = False) -> JournaledFolder:
    """Write the demo's files into a folder and ingest them into Zarr stores. Return the folder, for writing reports."""
    files = _files()
    demo_folder = JournaledFolder(folder, overwrite)
    members = {}
    for store, (prefix, _) in _STORES.items():
        members[store] = [name for name in files if name.startswith(prefix)]
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a new folder.")
    demo_folder.check([*files, *(f"{name}.html" for name in WITH_A_REPORT)])
    is_demo = demo_folder.lists("pings.yaml")
    for store, names in members.items():
        if (folder / store).exists() and not overwrite and (not is_demo or _holds_other_files(folder / store, names)):
            raise InputError(f"{folder} holds another {store}. Give a new folder, or replace that with --overwrite.")
    for name, content in files.items():
        with demo_folder.writing(name) as draft:
            draft.write_bytes(content)
    for store, (_, options) in _STORES.items():
        paths = [str(folder / name) for name in members[store]]
        ingest_files(paths, str(folder / store), options, Settings(), overwrite=True)
    return demo_folder


def _describe_focus(result: MemberResult) -> list[str]:
    pings, true_rates = _pings()
    truth = true_rates[:, 0]
    orders, rates = (result.root[f"peaks/{name}"][:] for name in ("order", "rate"))
    before, after = (np.abs(x).max(axis=1) for x in (pings, result.root["focused"][:]))
    return [
        f"Ping 0 comes into focus at order {orders[0, 0]:.4f}, so it sweeps at {rates[0, 0] / 1e3:.1f} kHz/s. "
        f"The truth is {truth[0] / 1e3:.1f}.",
        f"All {len(orders)} pings are written back in focus, where their peaks are {np.median(after / before):.0f} "
        "times as high.",
    ]


def _describe_pings(result: MemberResult) -> list[str]:
    _, truth = _pings()
    rates = result.root["chirps/rate"][:]
    rate_errors = np.nanmin(np.abs(rates[:, None] / truth[..., None] - 1), axis=-1)
    first_rates = " and ".join(f"{rate / 1e3:,.1f}" for rate in rates[0][np.isfinite(rates[0])])
    return [
        f"Found {np.isfinite(rates).sum()} chirps in {len(rates)} noisy pings, where {truth.size} were added.",
        f"Ping 0 sweeps at {first_rates} kHz/s; the truth is {truth[0, 0] / 1e3:,.1f} and {truth[0, 1] / 1e3:,.1f}.",
        f"The median error of a rate is {np.median(rate_errors):.3%}.",
    ]


def _describe_images(result: MemberResult) -> list[str]:
    with_rings, scenes = _images()
    before, after = (
        10 * np.log10(255**2 / np.mean((images - scenes) ** 2)) for images in (with_rings, result.root["cleaned"][:])
    )
    count = np.isfinite(result.root["removed/amplitude"][:]).sum()
    return [f"Removed rings from {count} of {len(scenes)} images: PSNR rose from {before:.1f} to {after:.1f} dB."]


# Each workflow has a function that describes its result. The last one needs the code that takes longest to compile.
WORKFLOWS: dict[str, Callable[[MemberResult], list[str]]] = {
    "focus": _describe_focus,
    "images": _describe_images,
    "pings": _describe_pings,
}
