"""Draws the figures of the docs, and fills the tables of methods and scores. Run it with `make figures`."""

import base64
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import frft_dask as fd
from benchmarks.chirps import chirps
from docs import draw_recipes
from docs.draw_recipes import DOCS, panels
from tests.oracles import error, grid, hermite_gauss, noise, packets, radon_of_wigner, rate_bound

METHODS = ["shear", "polyphase", "ozaktas", "fresnel", "candan", "pei", "krawtchouk", "weighted"]


def spectrogram(axes, x, length, limit):
    """In the plane of `fd.coordinates`."""
    middles = np.abs(fd.stfrft(x, 1, length=length, hop=2))[length // 4 - 1 :][: len(x) // 2]
    axes.imshow(middles.T**2, origin="lower", aspect="auto", extent=(-limit, limit, -limit, limit), cmap="magma")


def rotation():
    figure = Figure((10, 4), dpi=90, layout="constrained")
    t = grid(1024)
    x = np.exp(1j * np.pi * t**2 - (t / 6) ** 6) + 1.5 * np.exp(-np.pi * (t + 7) ** 2 + 2j * np.pi * 4 * t)
    for (above, below), order in zip(
        figure.subplots(2, 4, height_ratios=(2, 1), sharex=True).T, (0, 0.5, 1, 1.5), strict=True
    ):
        spectrogram(above, turned := fd.frft(x, order), 96, 16)
        above.set(title=f"order {order}", xlim=(-12, 12), ylim=(-12, 12))
        below.plot(t, np.abs(turned), linewidth=0.8)
        below.set(ylim=(0, 10), xlabel={0: "time", 1: "frequency"}.get(order, "u"))
    figure.axes[0].set_ylabel("frequency")
    figure.axes[4].set_ylabel("magnitude")
    return figure


def against_spectrogram():
    figure = Figure((10, 5.2), dpi=90, layout="constrained")
    t, orders = grid(1024), np.linspace(0, 2, 801)
    faint = 10 ** (-12 / 20) * np.exp(0.6j * np.pi * t**2) + noise(1024, seed=1)
    call = 2 * np.exp(-60j * np.pi * np.cos(t / 4) - (t / 13) ** 8) + noise(1024, seed=2)
    signals = {"a straight chirp at -12 dB": faint, "a curved call at 6 dB": call}
    for (left, right), (name, x) in zip(figure.subplots(2, 2), signals.items(), strict=True):
        spectrogram(left, x, 64, 16)
        left.set(title=f"{name}: spectrogram", xlabel="time", ylabel="frequency")
        right.plot(orders, (np.abs(fd.sweep(x, orders, method="polyphase")) ** 2).max(axis=1), linewidth=0.9)
        right.set(title="highest peak of the FrFT", xlabel="order", ylabel="power", ylim=(0, None))
    return figure


def rectangle():
    figure, axes = panels(5, 2.2)
    x = grid(1024)
    for each, order in zip(axes, (0, 0.25, 0.5, 0.75, 1), strict=True):
        each.plot(x, np.abs(fd.frft(np.heaviside(0.5 - np.abs(x), 0.5), order, method="ozaktas")))
        each.set(xlim=(-4, 4), ylim=(0, 1.4), title=f"order {order}", xlabel="x")
    axes[0].set_ylabel("magnitude")
    return figure


def focusing():
    figure, axes = panels(3)
    x, orders = grid(1024), np.linspace(0.1, 0.5, 401)
    chirp = np.exp(-2j * np.pi * x**2) * (np.abs(x) <= 5)
    axes[0].plot(x, chirp.real, linewidth=0.6)
    axes[0].set(xlim=(-6, 6), title="exp(-2 pi i x^2), real part", xlabel="x")
    axes[1].plot(orders, np.abs(fd.sweep(chirp, orders, method="ozaktas")).max(axis=1))
    axes[1].set(title="largest magnitude", xlabel="order")
    axes[2].plot(x, np.abs(fd.frft(chirp, 0.295, method="ozaktas")))
    axes[2].set(xlim=(-6, 6), title="magnitude at order 0.295", xlabel="x")
    return figure


def filtering():
    figure, axes = panels(3)
    x = grid(1024)
    mixed = np.exp(-np.pi * (x - 4) ** 2) + np.exp(-1j * np.pi * x**2) * (np.abs(x) <= 8)
    turned, kept = fd.frft(mixed, 0.5), (np.arange(1024) >= 556) & (np.arange(1024) < 650)
    titles = ("Gaussian and chirp", "order 0.5; the shaded part is kept", "transformed back")
    for each, values, title in zip(axes, (mixed, turned, fd.ifrft(turned * kept, 0.5)), titles, strict=True):
        each.plot(x, np.abs(values), linewidth=0.9)
        each.set(xlim=(-10, 10), title=title, xlabel="x")
    axes[0].set_ylabel("magnitude")
    axes[1].axvspan(x[556], x[650], alpha=0.15)
    return figure


def radon():
    figure, axes = panels(3)
    signal, orders = packets(256, 0, 0.3)[[0, 2, 3]].sum(axis=0), np.linspace(0, 2, 101)
    ours = np.abs(fd.sweep(signal, orders)) ** 2
    theirs = np.array([radon_of_wigner(signal, order) for order in orders])
    titles = ("squared magnitude of a sweep", "Radon transform of the Wigner distribution", "their difference")
    for each, values, title in zip(axes, (ours, theirs, np.abs(ours - theirs)), titles, strict=True):
        figure.colorbar(each.imshow(values.T, origin="lower", aspect="auto", extent=(0, 2, -8, 8)))
        each.set(xlabel="order", ylim=(-5, 5))
        each.set_title(title, fontsize=10)
    return figure


def eigenvectors():
    figure, axes = panels(1, 3.2)
    truth = np.stack([hermite_gauss(k, 128) for k in range(100)], axis=1)
    for p in (2, 4, 16, 64, None):
        misses = np.linalg.norm(fd.eigenbasis(128, approx_order=p).vectors[:, :100] - truth, axis=0)
        axes.semilogy(misses, label=p or "None")
    axes.set(xlabel="index k, at N = 128", ylabel="distance from Hermite-Gauss")
    figure.legend(title="approx_order", loc="outside right center")
    return figure


def precision():
    figure, (left, right) = panels(2, 3.4)
    levels = np.array([-16, -15, -14, -13, -12, -11, -10, -9, -6, -3, 0, 5, 10, 20])
    left.semilogy(levels, rate_bound(1024, levels) * 1024, "k", linewidth=1, label="Cramer-Rao bound")
    for search, count, marker in (("exhaustive", 300, "s"), ("fast", 2000, ".")):
        misses = []
        for level in levels:
            x, rates = chirps(count, level, seed=int(level) + 50)
            misses.append((fd.find_chirps(x, search=search, workers=-1).rate[:, 0] - rates) * 1024)
        shares = np.isfinite(misses).mean(axis=1)
        rms = [
            np.sqrt(np.nanmean(each**2)) if share > 0.5 else np.nan for each, share in zip(misses, shares, strict=True)
        ]
        left.semilogy(levels, rms, marker, label=search)
        right.plot(levels, 100 * shares, f"{marker}-", label=search)
        for level, share, each in zip(levels, shares, rms, strict=True):
            print(
                f"{search} {level} dB: {share:.1%} found, {each / rate_bound(1024, level) / 1024:.2f} times the bound"
            )
    left.set(xlabel="SNR per sample (dB)", ylabel="RMS error of k")
    right.set(xlabel="SNR per sample (dB)", ylabel="found (%)", xlim=(-16.5, -5.5))
    left.legend()
    right.legend()
    return figure


def speed():
    """From the table in performance.md, so that the chart shows the run that the table does."""
    figure, axes = panels(1, 3.4)
    found = re.findall(
        r"\| `(\w+)`, (complex64|complex128), N = (\d+) \| FFTs \| ([\d.]+)", (DOCS / "performance.md").read_text()
    )
    for method, dtype in dict.fromkeys(row[:2] for row in found):
        lengths, ratios = np.array([row[2:] for row in found if row[:2] == (method, dtype)], float).T
        style = {"color": "C0" if method == "shear" else "C1", "linestyle": "-" if dtype == "complex64" else "--"}
        axes.semilogx(lengths, ratios, marker="o", label=f"{method}, {dtype}", **style)
    axes.set_xticks(ticks := 4 ** np.arange(4, 9), [f"{length:,}" for length in ticks])
    axes.minorticks_off()
    axes.set(xlabel="N", ylabel="time over that of scipy.fft.fft", ylim=(0, None))
    figure.legend(loc="outside right center")
    return figure


def method_row(name, **options):
    def turn(x, order):
        return fd.frft(x, order, **options)

    n, hiss = 1024, noise(1024)
    chirp, focus = np.exp(0.6j * np.pi * grid(n) ** 2), 1 + 2 / np.pi * np.arctan(0.6)
    misses = (
        max(error(turn(packets(n, 0, 0.4), order), packets(n, order, 0.4)) for order in (0.3, 0.77, 1.4)),
        error(turn(turn(hiss, 0.77), -0.77), hiss),
        error(turn(turn(hiss, 0.3), 0.47), turn(hiss, 0.77)),
    )
    kept = np.abs(turn(chirp, focus)).max() ** 2 * np.sin(focus * np.pi / 2) / n
    return (
        f"| {name} | {' | '.join(f'{miss:.0e}' if miss < 0.01 else f'{miss:.2f}' for miss in misses)} | {kept:.2f} |\n"
    )


def fill_table(page, last_heading, rows):
    pattern = rf"({re.escape(last_heading)} \|\n.*\n)(\|.*\n)*"
    page.write_text(re.sub(pattern, lambda match: match[1] + "".join(rows), page.read_text()))


def method_table():
    rows = [method_row(f"`{name}`", method=name) for name in METHODS]
    rows.insert(5, method_row("`candan`, `approx_order=2`", method="candan", approx_order=2))
    fill_table(DOCS / "methods.md", "peak kept", rows)


def score_table():
    """From the scorecard's baseline, for each made family on which the spectrogram was tried too."""
    baseline, rows = json.loads((DOCS.parent / "scorecard/baseline.json").read_text()), []
    for family in (name.removesuffix(": fast") for name in baseline if name.endswith(": fast")):
        both = baseline[f"{family}: fast"], baseline.get(f"{family}: spectrogram", {})
        if "found" in both[1]:
            cells = [*(f"{each['found'][0]:.0%}" for each in both), *(f"{each['false'][0]:.2f}" for each in both)]
            rows.append(f"| {family} | {' | '.join(cells)} |\n")
    fill_table(DOCS / "scorecard.md", "false rows in a signal | spectrogram", rows)


def report_picture():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "frft_dask", "demo", folder], check=True, capture_output=True)
        page = Path(folder, "pings.html").read_text("utf-8")
    encoded = re.search(r'position plane" src="data:image/png;base64,(.*?)"', page)[1]
    (DOCS / "figures/report.png").write_bytes(base64.b64decode(encoded))


if __name__ == "__main__":
    method_table()
    score_table()
    (DOCS / "figures").mkdir(exist_ok=True)
    report_picture()
    for draw in (
        rotation,
        against_spectrogram,
        rectangle,
        focusing,
        filtering,
        radon,
        eigenvectors,
        speed,
        precision,
        *draw_recipes.FIGURES,
    ):
        draw().savefig(DOCS / "figures" / f"{draw.__name__}.png", metadata={"Software": None})
