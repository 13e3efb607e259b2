"""Draw the figures of the docs, and fill the tables of methods and scores. Run it with `make figures`.

Each figure is saved in docs/figures, under the name of the function that draws it.
"""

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
    """Draw a signal's spectrogram on the axes, in the plane of `fd.coordinates`."""
    magnitudes = np.abs(fd.stfrft(x, 1, length=length, hop=2))[length // 4 - 1 :][: len(x) // 2]
    axes.imshow(magnitudes.T**2, origin="lower", aspect="auto", extent=(-limit, limit, -limit, limit), cmap="magma")


def rotation():
    """Draw how the transform turns a chirp and a pulse in the time-frequency plane."""
    figure = Figure((10, 4), dpi=90, layout="constrained")
    t = grid(1024)
    x = np.exp(1j * np.pi * t**2 - (t / 6) ** 6) + 1.5 * np.exp(-np.pi * (t + 7) ** 2 + 2j * np.pi * 4 * t)
    columns = figure.subplots(2, 4, height_ratios=(2, 1), sharex=True).T
    for (above, below), order in zip(columns, (0, 0.5, 1, 1.5), strict=True):
        transformed = fd.frft(x, order)
        spectrogram(above, transformed, 96, 16)
        above.set(title=f"order {order}", xlim=(-12, 12), ylim=(-12, 12))
        below.plot(t, np.abs(transformed), linewidth=0.8)
        below.set(ylim=(0, 10), xlabel={0: "time", 1: "frequency"}.get(order, "u"))
    figure.axes[0].set_ylabel("frequency")
    figure.axes[4].set_ylabel("magnitude")
    return figure


def against_spectrogram():
    """Draw a faint straight chirp and a curved call, each as a spectrogram and as the peaks of a sweep."""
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
    """Draw the transform of a rectangle at five orders."""
    figure, axes = panels(5, 2.2)
    x = grid(1024)
    for panel, order in zip(axes, (0, 0.25, 0.5, 0.75, 1), strict=True):
        panel.plot(x, np.abs(fd.frft(np.heaviside(0.5 - np.abs(x), 0.5), order, method="ozaktas")))
        panel.set(xlim=(-4, 4), ylim=(0, 1.4), title=f"order {order}", xlabel="x")
    axes[0].set_ylabel("magnitude")
    return figure


def focusing():
    """Draw a chirp, the height of its transform against the order, and the transform that focuses it."""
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
    """Draw how a mask at order 0.5 parts a Gaussian from a chirp."""
    figure, axes = panels(3)
    x = grid(1024)
    mixed = np.exp(-np.pi * (x - 4) ** 2) + np.exp(-1j * np.pi * x**2) * (np.abs(x) <= 8)
    transformed = fd.frft(mixed, 0.5)
    kept = (np.arange(1024) >= 556) & (np.arange(1024) < 650)
    titles = ("Gaussian and chirp", "order 0.5; the shaded part is kept", "transformed back")
    for panel, values, title in zip(axes, (mixed, transformed, fd.ifrft(transformed * kept, 0.5)), titles, strict=True):
        panel.plot(x, np.abs(values), linewidth=0.9)
        panel.set(xlim=(-10, 10), title=title, xlabel="x")
    axes[0].set_ylabel("magnitude")
    axes[1].axvspan(x[556], x[650], alpha=0.15)
    return figure


def radon():
    """Draw a sweep beside the Radon transform of the Wigner distribution, and their difference."""
    figure, axes = panels(3)
    signal, orders = packets(256, 0, 0.3)[[0, 2, 3]].sum(axis=0), np.linspace(0, 2, 101)
    ours = np.abs(fd.sweep(signal, orders)) ** 2
    theirs = np.array([radon_of_wigner(signal, order) for order in orders])
    titles = ("squared magnitude of a sweep", "Radon transform of the Wigner distribution", "their difference")
    for panel, values, title in zip(axes, (ours, theirs, np.abs(ours - theirs)), titles, strict=True):
        figure.colorbar(panel.imshow(values.T, origin="lower", aspect="auto", extent=(0, 2, -8, 8)))
        panel.set(xlabel="order", ylim=(-5, 5))
        panel.set_title(title, fontsize=10)
    return figure


def eigenvectors():
    """Draw how far the eigenvectors of each `approx_order` lie from the Hermite-Gauss functions."""
    figure, axes = panels(1, 3.2)
    truth = np.stack([hermite_gauss(k, 128) for k in range(100)], axis=1)
    for p in (2, 4, 16, 64, None):
        errors = np.linalg.norm(fd.eigenbasis(128, approx_order=p).vectors[:, :100] - truth, axis=0)
        axes.semilogy(errors, label=p or "None")
    axes.set(xlabel="index k, at N = 128", ylabel="distance from Hermite-Gauss")
    figure.legend(title="approx_order", loc="outside right center")
    return figure


def precision():
    """Draw the rate's error and the fraction of chirps found against the SNR, and print the same figures."""
    figure, (left, right) = panels(2, 3.4)
    levels = np.array([-16, -15, -14, -13, -12, -11, -10, -9, -6, -3, 0, 5, 10, 20])
    left.semilogy(levels, rate_bound(1024, levels) * 1024, "k", linewidth=1, label="Cramer-Rao bound")
    for search, count, marker in (("exhaustive", 300, "s"), ("fast", 2000, ".")):
        errors = []
        for level in levels:
            x, rates = chirps(count, level, seed=int(level) + 50)
            errors.append((fd.find_chirps(x, search=search, workers=-1).rate[:, 0] - rates) * 1024)
        fractions = np.isfinite(errors).mean(axis=1)
        rms = np.full(len(levels), np.nan)
        for index in np.flatnonzero(fractions > 0.5):
            rms[index] = np.sqrt(np.nanmean(errors[index] ** 2))
        left.semilogy(levels, rms, marker, label=search)
        right.plot(levels, 100 * fractions, f"{marker}-", label=search)
        for level, fraction, level_rms in zip(levels, fractions, rms, strict=True):
            ratio = level_rms / rate_bound(1024, level) / 1024
            print(f"{search} {level} dB: {fraction:.1%} found, {ratio:.2f} times the bound")
    left.set(xlabel="SNR per sample (dB)", ylabel="RMS error of k")
    right.set(xlabel="SNR per sample (dB)", ylabel="found (%)", xlim=(-16.5, -5.5))
    left.legend()
    right.legend()
    return figure


def speed():
    """Draw the cost in FFTs against the length.

    The values come from the table in performance.md, so that the chart shows the run that the table does.
    """
    figure, axes = panels(1, 3.4)
    pattern = r"\| `(\w+)`, (complex64|complex128), N = (\d+) \| FFTs \| ([\d.]+)"
    rows = re.findall(pattern, (DOCS / "performance.md").read_text())
    for method, dtype in dict.fromkeys(row[:2] for row in rows):
        lengths, ratios = np.array([row[2:] for row in rows if row[:2] == (method, dtype)], float).T
        style = {"color": "C0" if method == "shear" else "C1", "linestyle": "-" if dtype == "complex64" else "--"}
        axes.semilogx(lengths, ratios, marker="o", label=f"{method}, {dtype}", **style)
    axes.set_xticks(ticks := 4 ** np.arange(4, 9), [f"{length:,}" for length in ticks])
    axes.minorticks_off()
    axes.set(xlabel="N", ylabel="time over that of scipy.fft.fft", ylim=(0, None))
    figure.legend(loc="outside right center")
    return figure


def method_row(name, **options):
    """Return one method's row of the table: its error, that of a round trip and of additivity, and the peak kept."""

    def transform(x, order):
        return fd.frft(x, order, **options)

    n, white_noise = 1024, noise(1024)
    chirp, focus = np.exp(0.6j * np.pi * grid(n) ** 2), 1 + 2 / np.pi * np.arctan(0.6)
    errors = (
        max(error(transform(packets(n, 0, 0.4), order), packets(n, order, 0.4)) for order in (0.3, 0.77, 1.4)),
        error(transform(transform(white_noise, 0.77), -0.77), white_noise),
        error(transform(transform(white_noise, 0.3), 0.47), transform(white_noise, 0.77)),
    )
    kept = np.abs(transform(chirp, focus)).max() ** 2 * np.sin(focus * np.pi / 2) / n
    cells = [f"{value:.0e}" if value < 0.01 else f"{value:.2f}" for value in errors]
    return f"| {name} | {' | '.join(cells)} | {kept:.2f} |\n"


def fill_table(page, last_heading, rows):
    """Replace the rows of the page's Markdown table whose header ends with `last_heading`."""
    pattern = rf"({re.escape(last_heading)} \|\n.*\n)(\|.*\n)*"
    page.write_text(re.sub(pattern, lambda match: match[1] + "".join(rows), page.read_text()))


def method_table():
    """Fill the table of methods in methods.md."""
    rows = [method_row(f"`{name}`", method=name) for name in METHODS]
    rows.insert(5, method_row("`candan`, `approx_order=2`", method="candan", approx_order=2))
    fill_table(DOCS / "methods.md", "peak kept", rows)


def score_table():
    """Fill the first table of scorecard.md from the baseline, with the families on which the spectrogram was tried."""
    baseline = json.loads((DOCS.parent / "scorecard/baseline.json").read_text())
    rows = []
    for family in (name.removesuffix(": fast") for name in baseline if name.endswith(": fast")):
        ours, plain = baseline[f"{family}: fast"], baseline.get(f"{family}: spectrogram", {})
        if "found" in plain:
            cells = [f"{figures['found'][0]:.0%}" for figures in (ours, plain)]
            cells += [f"{figures['false'][0]:.2f}" for figures in (ours, plain)]
            rows.append(f"| {family} | {' | '.join(cells)} |\n")
    fill_table(DOCS / "scorecard.md", "false rows in a signal | spectrogram", rows)


def report_picture():
    """Run the demo, and save the picture of the order-position plane from its report."""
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
