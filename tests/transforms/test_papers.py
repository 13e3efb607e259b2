"""Test the papers' examples. The Gaussian that is freed from a chirp is a workflow, in test_steps."""

import numpy as np
import pytest

import frft_dask as fd
from tests.oracles import error, grid, hermite_gauss, packets, radon_of_wigner

X = grid(1024)


@pytest.mark.parametrize("method", ["shear", "ozaktas", "fresnel"])
def test_a_rectangle_turns_into_a_sinc(method):
    rectangle, near = np.heaviside(0.5 - np.abs(X), 0.5), np.abs(X) < 4
    misses = [
        error(np.abs(fd.frft(rectangle, a, method=method))[near], np.abs(np.sinc(X[near])))
        for a in (0.25, 0.5, 0.75, 0.99)
    ]
    assert misses == sorted(misses, reverse=True)
    assert misses[-1] < 0.01 < 0.25 < misses[0]


@pytest.mark.parametrize("method", ["shear", "ozaktas", "fresnel", "candan"])
def test_the_chirp_focuses_at_order_0_295(method):
    orders = np.linspace(0, 2, 401)
    heights = np.abs(fd.sweep(np.exp(-2j * np.pi * X**2) * (np.abs(X) <= 5), orders, method=method))
    best, position = np.unravel_index(heights.argmax(), heights.shape)
    assert (orders[best], position) == (pytest.approx(0.295), 512)


def test_a_sweep_is_the_radon_transform_of_the_wigner_distribution():
    signal, orders = packets(256, 0, 0.2)[[0, 2, 3]].sum(axis=0), np.linspace(0, 2, 11)
    assert error(np.abs(fd.sweep(signal, orders)) ** 2, np.array([radon_of_wigner(signal, a) for a in orders])) < 1e-5


def test_eigenvectors_near_the_hermite_gauss_functions_as_the_order_grows():
    truth = np.stack([hermite_gauss(k, 64) for k in range(8)], axis=1)
    misses = [error(fd.eigenbasis(64, approx_order=p).vectors[:, :8], truth) for p in (2, 4, 8, 16, 32, None)]
    assert misses == sorted(misses, reverse=True)
    assert misses[-1] < 1e-12
