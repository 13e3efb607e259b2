"""Provide what the tests of PyTorch's and JAX's gradients share."""

from unittest import mock

import numpy as np
import pytest

from tests.oracles import error, packets

METHODS = pytest.mark.parametrize("method", ["shear", "polyphase"])
JIT_TRACE = pytest.mark.filterwarnings(
    r"ignore:`torch\.jit\.(trace|trace_method|script_method|save|load)` is deprec:DeprecationWarning"
)
# PyTorch's forward mode scripts some of its own rules when it is first used.
FORWARD_MODE = pytest.mark.filterwarnings(r"ignore:`torch\.jit\.script` is deprecated:DeprecationWarning")


def on_the_portable_path():
    """Return a context in which arrays on the CPU take the path of those on a GPU.

    There the library differentiates its own FFTs, and so checks our derivatives without sharing them.
    """
    # torch.compile can follow a function, but not a Mock.
    return mock.patch("frft_dask.arrays.foreign.dispatch._on_our_kernels", lambda *arguments: None)


def assert_gradient(got, expected, method):
    """Check a gradient to data of 256 samples.

    `polyphase` is the continuous transform only within the disc, so it is checked only along changes that lie there.
    """
    changes = np.vstack([packets(256, order, reach) for order in (0, 0.2) for reach in (0.2, 0.5)])
    assert error(np.asarray(got) @ changes.T, expected @ changes.T) < 1e-6
    if method != "polyphase":
        assert error(got, expected) < 1e-6


def slope(weights, order, n):
    """Return the derivative of ``Re sum(weights * frft(packets))`` by the order, from the closed form."""
    step = 1e-3
    near, far, farthest = (packets(n, order + k * step) - packets(n, order - k * step) for k in (1, 2, 3))
    # The factors are those of the central difference of sixth order.
    return np.sum(weights * (45 * near - 9 * far + farthest) / (60 * step)).real
