"""Draw the figures of the recipes, each from what its page's own code computes."""

import contextlib
import re
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

import frft_dask as fd
from frft_dask.cli import demo_data

DOCS = Path(__file__).parent


def panels(columns, height=2.8):
    """Return a new figure with one row of panels, and their axes."""
    figure = Figure((10, height), dpi=90, layout="constrained")
    return figure, figure.subplots(1, columns)


def computed_by(page_name):
    """Run a page's workflows and Python code in their order, beside the demo's data. Return the code's variables.

    The functions below read these by name, so a variable that is renamed in a page must be renamed here too.
    """
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        demo_data.prepare(Path("frft-demo"))
        text = (DOCS / page_name).read_text("utf-8")
        for language, block in re.findall(r"```(yaml|python)\n(.*?)```", text, re.S):
            if language == "yaml":
                Path("workflow.yaml").write_text(block)
                fd.run("workflow.yaml")
            else:
                exec(block, names)
    return SimpleNamespace(**names)


def radar():
    """Draw a radar's ramp and its range profile, before and after cleaning."""
    page = computed_by("recipes/radar.md")
    figure, (left, right) = panels(2)
    for name, ramps, profiles in (("before", page.ramps, page.before), ("after", page.cleaned, page.after)):
        left.plot(ramps[0].real, linewidth=0.7)
        right.plot(profiles[0, :256], linewidth=0.9, label=name)
    left.set(xlabel="sample", ylabel="real part")
    right.set(xlabel="range bin", ylabel="dB")
    right.legend()
    return figure


def main_job():
    """Draw a ping, its sweep with the peaks, and the ping in focus."""
    page = computed_by("sweeps.md")
    figure, axes = panels(3, 2.7)
    orders, ping = np.linspace(0.2, 1.5, 521), page.pings[0]
    axes[0].plot(np.arange(len(ping)) / 48, np.abs(ping), linewidth=0.6)
    axes[0].set(xlabel="time (ms)", ylabel="magnitude", title="a ping", ylim=(0, 42))
    plane = np.abs(fd.sweep(ping, orders)).reshape(len(orders), -1, 4).max(axis=2)
    axes[1].imshow(plane.T, origin="lower", aspect="auto", extent=(0.2, 1.5, 0, len(ping)), cmap="magma", vmax=12)
    axes[1].plot(page.peaks.order[0], page.peaks.position[0], "o", mfc="none", mec="w", ms=16)
    axes[1].set(xlabel="order", ylabel="position", title="its sweep, and the peaks")
    axes[2].plot(np.abs(page.focused[0]), linewidth=0.6)
    axes[2].set(xlabel="position", title=f"in focus at order {page.peaks.order[0, 0]:.4f}", ylim=(0, 42))
    return figure


def smeared_radar():
    """Draw the radar lines at order 1 and at their best order."""
    page = computed_by("recipes/smeared-radar.md")
    figure, axes = panels(2, 3.2)
    for panel, picture, title in zip(axes, (page.smeared, page.sharp), ("order 1", "the best order"), strict=True):
        panel.imshow(picture[:, 176:336], aspect="auto", extent=(176, 336, 64, 0), cmap="magma", vmax=20)
        panel.set(xlabel="position", ylabel="range line", title=title)
    return figure


def optimal_filter():
    """Draw the filter's error against the order, and one signal before and after it."""
    page = computed_by("recipes/filter.md")
    figure, axes = panels(3)
    axes[0].plot(page.design.orders, 10 * np.log10(page.design.errors / np.mean(page.clean**2)))
    axes[0].set(xlabel="order", ylabel="error (dB)", title=f"least at {page.design.order}; Wiener's is at 1")
    for panel, values, title in zip(axes[1:], (page.noisy[400], page.filtered[0]), ("noisy", "filtered"), strict=True):
        panel.plot(page.t, values.real, linewidth=0.9)
        panel.plot(page.t, page.clean[400], "k:", label="clean")
        panel.set(xlabel="t", title=title)
    axes[2].legend()
    return figure


def short_time():
    """Draw a spectrogram beside the short-time transform with automatic orders."""
    page = computed_by("recipes/short-time.md")
    figure, axes = panels(2, 3.4)
    for panel, values, title in zip(axes, (page.spectrogram, page.sharp), ("order 1", '"auto"'), strict=True):
        panel.imshow(np.abs(values).T, origin="lower", aspect="auto", cmap="magma")
        panel.set(xlabel="frame", ylabel="bin", title=title)
    return figure


def phase_retrieval():
    """Draw two measured planes, the retrieved phase, and the misfit at each iteration."""
    page = computed_by("recipes/phase-retrieval.md")
    figure, axes = panels(4)
    images = {
        "distance 0": page.planes[0],
        "distance 600": page.planes[2],
        "retrieved phase": np.angle(page.found.field),
    }
    for panel, (title, values) in zip(axes, images.items(), strict=False):
        panel.imshow(values, cmap="viridis" if "phase" in title else "gray")
        panel.set(title=title, xticks=[], yticks=[])
    axes[3].semilogy(page.found.errors)
    axes[3].set(xlabel="iteration", title="misfit")
    return figure


def learning():
    """Draw the order at each step of training, and a signal's transform before and after."""
    page = computed_by("recipes/learning.md")
    figure, axes = panels(2)
    axes[0].plot([1, *page.history], label="learned")
    axes[0].axhline(page.truth, color="k", linestyle=":", label="true")
    axes[0].set(xlabel="step", ylabel="order")
    for order in (1, page.history[-1]):
        axes[1].plot(page.t, fd.frft(page.x[0], order).abs(), label=f"order {order:.3f}")
    axes[1].set(xlabel="u", ylabel="magnitude")
    for panel in axes:
        panel.legend()
    return figure


def complex_orders():
    """Draw a slit's transform at orders with a growing imaginary part."""
    page = computed_by("recipes/complex-orders.md")
    figure, axes = panels(3, 2.4)
    for panel, order, values in zip(axes, page.orders, page.damped, strict=True):
        panel.plot(page.t, np.abs(values))
        panel.set(xlim=(-4, 4), ylim=(0, 1.5), xlabel="u", title=f"order {str(order).strip('()')}")
    axes[0].set_ylabel("magnitude")
    return figure


FIGURES = (main_job, smeared_radar, radar, optimal_filter, short_time, phase_retrieval, learning, complex_orders)
