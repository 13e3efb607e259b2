"""Time the transforms against torch-frft and torch-frft2d, each at the batch size that suits it best."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch_frft.dfrft_module import dfrftmtx
from torch_frft.frft_module import frft
from torch_frft2d import frft2d_multi

import frft_dask as fd
from benchmarks import sweeps
from benchmarks.harness import ORDERS, Row, median_times, require_close
from benchmarks.transforms import batch, checked_calls
from frft_dask.transforms.bases import library
from tests.oracles import noise, packets

torch.set_num_threads(1)
torch.set_grad_enabled(False)
# The peers work out their chirps' phases in single precision.
PEER_TOLERANCE = 1e-2


def in_batches(call: Callable[[Any], Any], items: Any, size: int) -> list[Any]:
    """Call a function on `size` items at a time, and return the list of its results."""
    return [call(items[start : start + size]) for start in range(0, len(items), size)]


def best_size(call: Callable[[Any], Any], items: Any, sizes: Sequence[int]) -> int:
    """Return the batch size, among `sizes`, at which a function gets through the items fastest."""
    times = median_times({size: partial(in_batches, call, items, size) for size in sizes}, 2)
    return min(times, key=times.__getitem__)


def frft2d(images: Any, order: float) -> Any:
    """Return torch-frft2d's transform of the images at one order."""
    return frft2d_multi(images, torch.full((len(images), 1), order * np.pi / 2, device=images.device))[:, 0]


def packet(order: float) -> np.ndarray:
    """Return an image of 512 by 512 that holds one packet, after the continuous transform of `order`."""
    return np.outer(*packets(512, order)[:2])


def signals() -> Iterator[Row]:
    """Yield how many times as fast as torch-frft `frft` is, at its worst order."""
    for n in (1024, 4096):
        x = batch(n)
        tensor = torch.from_numpy(x)
        size = best_size(partial(frft, a_param=0.77), tensor[:128], (1, 2, 4, 8, 16, 32, 64, 128))
        require_close(frft(tensor[:7], 0.77), packets(n, 0.77), PEER_TOLERANCE)
        calls = {("peer", a): partial(in_batches, partial(frft, a_param=a), tensor, size) for a in ORDERS}
        calls |= {(name, a): call for name in ("shear", "polyphase") for a, call in checked_calls(x, name).items()}
        times = median_times(calls, 5)
        for method, goal in (("shear", 75 if n == 1024 else 25), ("polyphase", 10)):
            ratio = min(times["peer", a] / times[method, a] for a in ORDERS)
            yield Row(f"`{method}`, N = {n}", "times as fast as torch-frft", ratio, at_least=goal)


def searches() -> Iterator[Row]:
    """Yield how many times as fast `sweep_peaks` is as a search by torch-frft.

    The peer gives the best order of the grid, and ours also refines that.
    """
    x, truth = sweeps.chirps_in_noise(256)
    orders = sweeps.ORDERS.tolist()

    def best_orders(part: Any) -> Any:
        heights = torch.stack([frft(part, order).abs().amax(-1) for order in orders])
        return sweeps.ORDERS[heights.argmax(0)]

    tensor = torch.from_numpy(x)
    size = best_size(partial(frft, a_param=0.77), tensor, (8, 16, 32, 64))
    peer = partial(in_batches, best_orders, tensor, size)
    require_close(np.concatenate(peer()), truth, PEER_TOLERANCE)
    times = median_times({"peer": peer, "ours": partial(fd.sweep_peaks, x, orders)}, 3)
    yield Row("`sweep_peaks`, N = 1024, 101 orders", "times as fast as torch-frft", times["peer"] / times["ours"])


def images() -> Iterator[Row]:
    """Yield how many times as fast as torch-frft2d `frft2` and `sweep2` are."""
    x = noise((8, 512, 512), dtype=np.complex64)
    x[0] = packet(0)
    tensor, orders = torch.from_numpy(x), np.linspace(0.1, 1.9, 16)
    size = best_size(partial(frft2d, order=0.77), tensor, (1, 2, 8))
    require_close(frft2d(tensor[:1], 0.77)[0], packet(0.77), PEER_TOLERANCE)

    def peer_sweep(some_angles: Any) -> Any:
        return frft2d_multi(tensor[:1], some_angles[None])

    angles = torch.tensor(orders * np.pi / 2, dtype=torch.float32)
    at_once = best_size(peer_sweep, angles, (1, 2, 4, 16))
    for method, goal in (("shear", 25), ("polyphase", 1.5)):
        calls = {("peer", a): partial(in_batches, partial(frft2d, order=a), tensor, size) for a in ORDERS}
        calls |= {(method, a): partial(fd.frft2, x, a, method=method) for a in ORDERS}
        calls["peer", "sweep"] = partial(in_batches, peer_sweep, angles, at_once)
        calls[method, "sweep"] = partial(fd.sweep2, x[:1], orders, method=method)
        require_close(calls[method, 0.77]()[0], packet(0.77))
        require_close(calls[method, "sweep"]()[3, 0], packet(orders[3]))
        times = median_times(calls, 5)
        measure = "times as fast as torch-frft2d"
        ratio = min(times["peer", a] / times[method, a] for a in ORDERS)
        yield Row(f"`frft2`, `{method}`, 512 by 512", measure, ratio, at_least=goal)
        ratio = times["peer", "sweep"] / times[method, "sweep"]
        yield Row(f"`sweep2`, `{method}`, 512 by 512, 16 orders", measure, ratio, at_least=min(goal, 12))


def gradients() -> Iterator[Row]:
    """Yield the gain over torch-frft in a forward and a backward pass, with gradients to the data and to the order."""
    tensor, weights = torch.from_numpy(batch(1024)[:512]), torch.linspace(0, 1, 1024)
    steps = itertools.count(1)

    def forward_and_backward(transform: Callable[[Any, Any], Any], order: float, part: Any) -> Any:
        x, a = part.clone().requires_grad_(), torch.tensor(order, requires_grad=True)
        with torch.enable_grad():
            (transform(x, a).real * weights).sum().backward()
        return x.grad

    def at_a_new_order(transform: Callable[[Any, Any], Any], part: Any) -> Any:
        return forward_and_backward(transform, 0.77 + 1e-5 * next(steps), part)

    def theirs(x: Any, a: Any) -> Any:
        return frft(x, a)

    exact = np.tile(fd.ifrft(weights.numpy(), 0.75), (7, 1))
    require_close(forward_and_backward(fd.frft, 0.75, tensor[:7]), exact)
    calls = {}
    transforms = {"peer": theirs, "shear": fd.frft, "polyphase": partial(fd.frft, method="polyphase")}
    for name, transform in transforms.items():
        size = best_size(partial(forward_and_backward, transform, 0.77), tensor, (8, 32, 128, 256, 512))
        calls |= {
            (name, a): partial(in_batches, partial(forward_and_backward, transform, a), tensor, size) for a in ORDERS
        }
        if name != "peer":  # As in training, which makes the tables again for each step.
            calls[name, "learning"] = partial(in_batches, partial(at_a_new_order, transform), tensor, size)
    times = median_times(calls, 5)
    for method, goal in (("shear", 40), ("polyphase", 15)):
        work, measure = f"`{method}` with gradients, N = 1024", "times as fast as torch-frft"
        yield Row(work, measure, min(times["peer", a] / times[method, a] for a in ORDERS), at_least=goal)
        yield Row(f"{work}, a new order each step", measure, times["peer", 0.77] / times[method, "learning"])


def bases() -> Iterator[Row]:
    """Yield how many times as fast as torch-frft's matrix an eigenbasis is built and applied."""
    x = packets(4096, 0, 0.02).astype(np.complex64)

    def build(approx_order: int | None) -> np.ndarray:
        library.CACHE.clear()
        return fd.frft(x, 0.77, method="candan", approx_order=approx_order)

    require_close(build(None), packets(4096, 0.77, 0.02))
    require_close(build(2), packets(4096, 0.77, 0.02), 1e-2)
    calls = {"peer": partial(dfrftmtx, 4096, 0.77), None: partial(build, None), 2: partial(build, 2)}
    times = median_times(calls, 3, warm=False)
    for approx_order, goal in ((None, 3), (2, 15)):
        work = "`candan` basis, N = 4096"
        if approx_order:
            work += ", `approx_order=2`"
        yield Row(work, "times as fast as torch-frft's `dfrftmtx`", times["peer"] / times[approx_order], at_least=goal)


def rows() -> Iterator[Row]:
    """Yield all figures against the peers."""
    for part in (signals, searches, images, gradients, bases):
        yield from part()
