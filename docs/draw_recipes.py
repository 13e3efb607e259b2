"""The figures of the recipes. Each is drawn from what its page's own code computes."""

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
    figure = Figure((10, height), dpi=90, layout="constrained")
    return figure, figure.subplots(1, columns)


def computed_by(page):
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        demo_data.prepare(Path("frft-demo"))
        text = (DOCS / page).read_text("utf-8")
        for workflow in re.findall(r"```yaml\n(.*?)```", text, re.S):
            Path("workflow.yaml").write_text(workflow)
            fd.run("workflow.yaml")
        exec("".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    return SimpleNamespace(**names)


def radar():
    own, (figure, (left, right)) = computed_by("recipes/radar.md"), panels(2)
    for name, ramps, profiles in (("before", own.ramps, own.before), ("after", own.cleaned, own.after)):
        left.plot(ramps[0].real, linewidth=0.7)
        right.plot(profiles[0, :256], linewidth=0.9, label=name)
    left.set(xlabel="sample", ylabel="real part")
    right.set(xlabel="range bin", ylabel="dB")
    right.legend()
    return figure


def main_job():
    own, (figure, axes) = computed_by("sweeps.md"), panels(3, 2.7)
    orders, ping = np.linspace(0.2, 1.5, 521), own.pings[0]
    axes[0].plot(np.arange(len(ping)) / 48, np.abs(ping), linewidth=0.6)
    axes[0].set(xlabel="time (ms)", ylabel="magnitude", title="a ping", ylim=(0, 42))
    plane = np.abs(own.fd.sweep(ping, orders)).reshape(len(orders), -1, 4).max(axis=2)
    axes[1].imshow(plane.T, origin="lower", aspect="auto", extent=(0.2, 1.5, 0, len(ping)), cmap="magma", vmax=12)
    axes[1].plot(own.peaks.order[0], own.peaks.position[0], "o", mfc="none", mec="w", ms=16)
    axes[1].set(xlabel="order", ylabel="position", title="its sweep, and the peaks")
    axes[2].plot(np.abs(own.focused[0]), linewidth=0.6)
    axes[2].set(xlabel="position", title=f"in focus at order {own.peaks.order[0, 0]:.4f}", ylim=(0, 42))
    return figure


def smeared_radar():
    own, (figure, axes) = computed_by("recipes/smeared-radar.md"), panels(2, 3.2)
    for each, picture, title in zip(axes, (own.smeared, own.sharp), ("order 1", "the best order"), strict=True):
        each.imshow(picture[:, 176:336], aspect="auto", extent=(176, 336, 64, 0), cmap="magma", vmax=20)
        each.set(xlabel="position", ylabel="range line", title=title)
    return figure


def optimal_filter():
    own, (figure, axes) = computed_by("recipes/filter.md"), panels(3)
    axes[0].plot(own.design.orders, 10 * np.log10(own.design.errors / np.mean(own.clean**2)))
    axes[0].set(xlabel="order", ylabel="error (dB)", title=f"least at {own.design.order}; Wiener's is at 1")
    for each, values, title in zip(axes[1:], (own.noisy[400], own.filtered[0]), ("noisy", "filtered"), strict=True):
        each.plot(own.t, values.real, linewidth=0.9)
        each.plot(own.t, own.clean[400], "k:", label="clean")
        each.set(xlabel="t", title=title)
    axes[2].legend()
    return figure


def short_time():
    own, (figure, axes) = computed_by("recipes/short-time.md"), panels(2, 3.4)
    for each, values, title in zip(axes, (own.spectrogram, own.sharp), ("order 1", '"auto"'), strict=True):
        each.imshow(np.abs(values).T, origin="lower", aspect="auto", cmap="magma")
        each.set(xlabel="frame", ylabel="bin", title=title)
    return figure


def phase_retrieval():
    own, (figure, axes) = computed_by("recipes/phase-retrieval.md"), panels(4)
    images = {"distance 0": own.planes[0], "distance 600": own.planes[2], "retrieved phase": np.angle(own.found.field)}
    for each, (title, values) in zip(axes, images.items(), strict=False):
        each.imshow(values, cmap="viridis" if "phase" in title else "gray")
        each.set(title=title, xticks=[], yticks=[])
    axes[3].semilogy(own.found.errors)
    axes[3].set(xlabel="iteration", title="misfit")
    return figure


def learning():
    own, (figure, axes) = computed_by("recipes/learning.md"), panels(2)
    axes[0].plot([1, *own.history], label="learned")
    axes[0].axhline(own.truth, color="k", linestyle=":", label="true")
    axes[0].set(xlabel="step", ylabel="order")
    for order in (1, own.history[-1]):
        axes[1].plot(own.t, own.fd.frft(own.x[0], order).abs(), label=f"order {order:.3f}")
    axes[1].set(xlabel="u", ylabel="magnitude")
    for each in axes:
        each.legend()
    return figure


def complex_orders():
    own, (figure, axes) = computed_by("recipes/complex-orders.md"), panels(3, 2.4)
    for each, order, values in zip(axes, own.orders, own.damped, strict=True):
        each.plot(own.t, np.abs(values))
        each.set(xlim=(-4, 4), ylim=(0, 1.5), xlabel="u", title=f"order {str(order).strip('()')}")
    axes[0].set_ylabel("magnitude")
    return figure


FIGURES = (main_job, smeared_radar, radar, optimal_filter, short_time, phase_retrieval, learning, complex_orders)
