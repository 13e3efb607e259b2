"""Design a fractional Wiener filter with `optimal_filter`, and apply it or save it for a workflow."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from frft_dask.arrays.arguments import AxisLike, one_or_two_axes
from frft_dask.arrays.filters import best_filter, frfilter
from frft_dask.common.dtypes import Array
from frft_dask.transforms.catalogue import choose


@dataclass(frozen=True, eq=False)
class FractionalFilter:
    """A fractional filter holds what `optimal_filter` has designed. Call it on data to apply it.

    Attributes
    ----------
    order : float or tuple
        The order of the domain in which it filters; for images, one for each axis.
    response : ndarray
        The complex response, with the shape of one signal or image.
    orders : ndarray
        The orders that were tried: ``(K,)``, or for images ``(K, 2)``.
    errors : ndarray
        ``(K,)``: the mean squared error of a sample that the best filter at each order leaves on the examples.
    method, axes
        As they were given.

    Examples
    --------
    >>> clean = np.random.default_rng(0).normal(size=(20, 16))
    >>> fd.optimal_filter(clean, 4 * clean, orders=[0.5]).save("design.npz")
    >>> fd.FractionalFilter.load("design.npz")(np.full(16, 8.0)).real.round(6)[:3]
    array([2., 2., 2.])
    """

    order: float | tuple[float, float]
    response: Array = field(repr=False)
    orders: Array = field(repr=False)
    errors: Array = field(repr=False)
    method: str = "shear"
    axes: tuple[AxisLike, ...] = (-1,)

    def __call__(self, x: Any, axes: AxisLike | Sequence[AxisLike] | None = None, *, workers: int | None = None) -> Any:
        """Apply `frfilter` with this design, along the examples' axes unless others are given."""
        axes = self.axes if axes is None else axes
        return frfilter(x, self.order, self.response, axes, method=self.method, workers=workers)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the file for the step ``filter: {design: path}``. Only `overwrite` replaces one that is no design."""
        from frft_dask.formats import filter_design

        filter_design.write(Path(path).expanduser(), vars(self), overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FractionalFilter":
        """Read what `save` wrote."""
        from frft_dask.formats import filter_design

        return cls(**filter_design.read(Path(path).expanduser()))


def optimal_filter(
    clean: Any,
    noisy: Any,
    axes: AxisLike | Sequence[AxisLike] = (-1,),
    *,
    orders: ArrayLike | None = None,
    method: str = "shear",
    workers: int | None = None,
) -> FractionalFilter:
    """Design the fractional Wiener filter: the order and response that best take noisy examples to clean ones.

    It suits noise or blur that sweeps in frequency, which an ordinary Wiener filter, that of order 1, cannot follow.
    Bins in which the noisy examples have no energy pass nothing.

    Parameters
    ----------
    clean, noisy
        Examples of one shape; all axes but `axes` count them, and `clean` may be one for all. Dask arrays may be
        larger than memory. They are read once for all orders, or twice for a method that is not unitary.
    axes
        One axis for signals, or two for images.
    orders
        The orders to try: ``(K,)``, or for images also ``(K, 2)``. By default they run from 0 to 2 in steps of 0.01,
        and for images in steps of 0.1 along each axis. Those hold 0 and 1, so the error is never above theirs.
    method, workers
        As for `frft`.

    Returns
    -------
    FractionalFilter

    References
    ----------
    Kutay, Ozaktas, Arikan and Onural, "Optimal filtering in fractional Fourier domains", IEEE Trans. Signal
    Processing 45, 1997.

    Examples
    --------
    >>> rng, t = np.random.default_rng(0), fd.coordinates(128)
    >>> clean = rng.normal(size=(100, 128))
    >>> sweeps = 10 * rng.normal(size=(100, 1)) * np.exp(1j * np.pi * t**2 - (t / 2) ** 2)
    >>> round(fd.optimal_filter(clean, clean + sweeps).order, 1)
    1.5
    """
    axes = one_or_two_axes(axes)
    chosen_method = choose(method)
    tried_orders, errors, response = best_filter(clean, noisy, axes, orders, chosen_method, workers)
    best = tried_orders[errors.argmin()].tolist()
    if len(axes) == 1:
        return FractionalFilter(best[0], response, tried_orders[:, 0], errors, chosen_method.name, axes)
    return FractionalFilter(tuple(best), response, tried_orders, errors, chosen_method.name, axes)
