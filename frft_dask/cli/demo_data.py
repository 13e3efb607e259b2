"""The demo's made-up data, its workflows, and its results set against the truth."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.io.wavfile
import scipy.ndimage
from PIL import Image

from frft_dask.dtypes import Array
from frft_dask.engine.ingesting.ingest import ingest_files
from frft_dask.engine.settings import Settings
from frft_dask.errors import InputError
from frft_dask.formats.recording import Stated
from frft_dask.outputs.reading import OpenResult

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


def _write_stack(folder: Path, pictures: str, store: str, images: Array, stated: Stated) -> None:
    (folder / pictures).mkdir(exist_ok=True)
    paths = [str(folder / pictures / f"frame{j + 1}.png") for j in range(len(images))]
    for path, image in zip(paths, images, strict=True):
        Image.fromarray(image).save(path)
    ingest_files(paths, str(folder / store), stated, Settings(), overwrite=True)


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


def prepare(folder: Path) -> None:
    names = [f"{name}{end}" for name in _TEXTS for end in (".zarr", ".yaml", ".html", "-result.zarr")]
    names += ["pings.npy", "frames", "recording.wav", "holograms", "holograms.zarr", "background.png"]
    taken = any((folder / name).exists() for name in names)
    if folder.is_file() or (taken and not (folder / _MARK).exists()):
        raise InputError(f"{folder} holds files that the demo would replace. Give a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()
    scipy.io.wavfile.write(folder / "recording.wav", int(_SAMPLE_RATE), _recording())
    np.save(folder / "pings.npy", _pings()[0])
    stated = Stated(sample_rate=_SAMPLE_RATE)
    ingest_files([str(folder / "pings.npy")], str(folder / "pings.zarr"), stated, Settings(), overwrite=True)
    _write_stack(folder, "frames", "images.zarr", _images()[0], Stated())
    holograms, light = _holograms()
    _write_stack(folder, "holograms", "holograms.zarr", holograms, Stated(spacing=(2.0, 2.0)))
    Image.fromarray(light).save(folder / "background.png")
    for name, text in _TEXTS.items():
        (folder / f"{name}.yaml").write_text(text)


def _about_pings(result: OpenResult) -> list[str]:
    truth, rates = _pings()[1], result.root["chirps/rate"][:]
    misses = np.nanmin(np.abs(rates[:, None] / truth[..., None] - 1), axis=-1)
    found = " and ".join(f"{rate / 1e3:,.1f}" for rate in rates[0][np.isfinite(rates[0])])
    return [
        f"Found {np.isfinite(rates).sum()} chirps in {len(rates)} noisy pings, where {truth.size} were put.",
        f"Ping 0 sweeps at {found} kHz/s; the truth is {truth[0, 0] / 1e3:,.1f} and {truth[0, 1] / 1e3:,.1f}.",
        f"The median error of a rate is {np.median(misses):.3%}.",
    ]


def _about_images(result: OpenResult) -> list[str]:
    spoiled, scenes = _images()
    before, after = (
        10 * np.log10(255**2 / np.mean((each - scenes) ** 2)) for each in (spoiled, result.root["cleaned"][:])
    )
    count = np.isfinite(result.root["removed/amplitude"][:]).sum()
    return [f"Removed rings from {count} of {len(scenes)} images: PSNR rose from {before:.1f} to {after:.1f} dB."]


WORKFLOWS: dict[str, Callable[[OpenResult], list[str]]] = {"pings": _about_pings, "images": _about_images}
