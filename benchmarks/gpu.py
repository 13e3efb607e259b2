"""Time the transforms on a CUDA device, against PyTorch's FFT there, and against torch-frft and torch-frft2d."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch_frft.frft_module import frft as peer_frft

import frft_dask as fd
from benchmarks.harness import ORDERS, Row, median_times, require_close
from benchmarks.peers import PEER_TOLERANCE, frft2d, packet
from tests.oracles import packets

# In complex64 this is 256 MiB, several times a GPU's cache.
SAMPLES = 1 << 25
METHODS = ("shear", "polyphase")


def gpu_times(calls: Mapping[Any, Callable[[], Any]], rounds: int = 15) -> dict[Any, float]:
    """Return the median time of each call, until the GPU has finished its work."""

    def call_and_wait(call: Callable[[], Any]) -> None:
        call()
        torch.cuda.synchronize()

    return median_times({name: partial(call_and_wait, call) for name, call in calls.items()}, rounds)


def batch(n: int, count: int) -> torch.Tensor:
    """Return signals of noise on the GPU. The first seven are packets whose transform is known."""
    x = torch.randn(count, n, dtype=torch.complex64, device="cuda")
    x[:7] = torch.from_numpy(packets(n, 0))
    return x


def as_a_graph(call: Callable[[], Any]) -> Callable[[], Any]:
    """Return a function that replays `call` as a CUDA graph, and returns its result."""
    call()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        result = call()

    def replay() -> Any:
        graph.replay()
        return result

    return replay


def comparison_rows(
    calls: Mapping[tuple[str, Any], Callable[[], Any]], fft: Callable[[], Any], work: str, rounds: int = 15
) -> Iterator[Row]:
    """Yield the figures of each of our variants in its worst case.

    A key of `calls` is a pair: the name of a variant or "peer", and a case such as an order.
    """
    times = gpu_times(calls, rounds)
    # The FFT is timed apart from the others, since a call after a backward pass waits for its graph to be freed.
    fft_time = gpu_times({"fft": fft})["fft"]
    cases = [case for variant, case in calls if variant == "peer"]
    for variant in dict.fromkeys(variant for variant, _ in calls if variant != "peer"):
        longest = max(times[variant, case] for case in cases)
        gain = min(times["peer", case] / times[variant, case] for case in cases)
        yield Row(f"{work}, {variant}", "ms", longest * 1e3)
        yield Row(f"{work}, {variant}", "FFTs", longest / fft_time)
        yield Row(f"{work}, {variant}", "times as fast as the peer", gain)


def signals(n: int, count: int) -> Iterator[Row]:
    """Yield the figures of `frft` on `count` signals of `n` samples."""
    x = batch(n, count)
    transforms = {"peer": partial(peer_frft, x)}
    transforms |= {method: partial(fd.frft, x, method=method) for method in METHODS}
    calls = {(name, order): partial(call, order) for name, call in transforms.items() for order in ORDERS}
    for order in ORDERS:
        tensor = torch.tensor(order, dtype=torch.float64, device="cuda")
        calls["shear, the order a tensor", order] = partial(fd.frft, x, tensor)
        if x.numel() < SAMPLES:
            calls["shear, as a CUDA graph", order] = as_a_graph(partial(fd.frft, x, order))
    for (name, order), call in calls.items():
        tolerance = PEER_TOLERANCE * n / 1024 if name == "peer" else 1e-5
        require_close(call()[:7].cpu(), packets(n, order), tolerance)
    yield from comparison_rows(calls, partial(torch.fft.fft, x), f"`frft`, {count:,} by {n:,}")


def sweeps(count: int) -> Iterator[Row]:
    """Yield the figures of `sweep` on `count` signals."""
    x, orders = batch(1024, count), np.linspace(0.05, 1.95, 101).tolist()
    calls = {(method, "sweep"): partial(fd.sweep, x, orders, method=method) for method in METHODS}
    calls["peer", "sweep"] = lambda: torch.stack([peer_frft(x, order) for order in orders])
    for (name, _), call in calls.items():
        require_close(call()[40, :7].cpu(), packets(1024, orders[40]), PEER_TOLERANCE if name == "peer" else 1e-5)
    fft = partial(torch.fft.fft, x.repeat(len(orders), 1))
    yield from comparison_rows(calls, fft, f"`sweep`, 101 orders of {count:,} by 1,024", 5)


def images() -> Iterator[Row]:
    """Yield the figures of `frft2`."""
    x = torch.randn(SAMPLES // 512**2, 512, 512, dtype=torch.complex64, device="cuda")
    x[0] = torch.from_numpy(packet(0))
    transforms = {"peer": partial(frft2d, x), "shear": partial(fd.frft2, x)}
    calls = {(name, order): partial(call, order) for name, call in transforms.items() for order in ORDERS}
    for name in transforms:
        require_close(calls[name, 0.77]()[0].cpu(), packet(0.77), PEER_TOLERANCE if name == "peer" else 1e-5)
    yield from comparison_rows(calls, partial(torch.fft.fft2, x), f"`frft2`, {len(x)} of 512 by 512")


def gradients(count: int) -> Iterator[Row]:
    """Yield the figures of a forward and a backward pass, with gradients to the data and to the order."""
    x, weights = batch(1024, count).requires_grad_(), batch(1024, count)

    def forward_and_backward(transform: Callable[[Any, Any], Any], order: torch.Tensor) -> Any:
        with torch.enable_grad():
            return torch.autograd.grad(transform(x, order), (x, order), weights)

    transforms = {"peer": peer_frft} | {method: partial(fd.frft, method=method) for method in METHODS}
    calls = {
        (name, order): partial(forward_and_backward, transform, torch.tensor(order, device="cuda", requires_grad=True))
        for name, transform in transforms.items()
        for order in ORDERS
    }
    to_data, _ = calls["shear", 0.77]()
    require_close(to_data[:7].cpu(), packets(1024, -float(np.float32(0.77))))
    yield from comparison_rows(calls, partial(torch.fft.fft, weights), f"gradients, {count:,} by 1,024")


def rows() -> Iterator[Row]:
    """Yield the figures for batches that fill the GPU, and for small ones, where the launches take longest."""
    if not torch.cuda.is_available():
        return
    for n, count in ((1024, SAMPLES // 1024), (65536, SAMPLES // 65536), (1024, 64)):
        yield from signals(n, count)
    for count in (1024, 16):
        yield from sweeps(count)
    yield from images()
    for count in (SAMPLES // 1024, 64):
        yield from gradients(count)
