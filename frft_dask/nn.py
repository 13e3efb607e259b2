"""PyTorch layers that transform their input at an order which they can learn. Importing this loads PyTorch."""

from collections.abc import Sequence
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("frft_dask.nn needs PyTorch. Install it with: pip install torch") from error

from frft_dask.arrays.arguments import checked_orders, order_per_axis, two_axes
from frft_dask.arrays.foreign import with_torch  # noqa: F401 - A saved program needs its operator.
from frft_dask.arrays.foreign.on_host import require_gradients
from frft_dask.arrays.transforms import frft, frft2
from frft_dask.transforms.catalogue import choose

__all__ = ["FrFT", "FrFT2"]


class _Layer(torch.nn.Module):
    def __init__(self, order: float | Sequence[float], axis_count: int, trainable: bool, method: str) -> None:
        super().__init__()
        order = order.tolist() if isinstance(order, torch.Tensor) else order
        order_per_axis(order, axis_count)
        self.method = choose(method).name
        if trainable:
            require_gradients(self.method)
        self.order: Any = torch.nn.Parameter(torch.tensor(checked_orders(order).tolist()), requires_grad=trainable)

    def extra_repr(self) -> str:
        order = "?" if self.order.is_meta else ", ".join(f"{each:.4g}" for each in self.order.reshape(-1).tolist())
        return f"order=({order})" if self.order.ndim else f"order={order}"


class FrFT(_Layer):
    """A layer that applies `frft`, with the parameter `order`.

    Parameters
    ----------
    order
        Where it starts. The parameter has PyTorch's default precision.
    dim
        The dimension to transform. The result is complex, and has the shape of the input.
    trainable
        Whether `order` gets a gradient.
    method
        ``"shear"`` or ``"polyphase"``.

    References
    ----------
    Koc, Alikasifoglu, Aras and Koc, "Trainable fractional Fourier transform", IEEE Signal Processing Letters 31, 2024.

    Examples
    --------
    >>> import torch
    >>> layer = fd.nn.FrFT(0.5)
    >>> layer(torch.randn(8, 64)).abs().max().backward()
    >>> layer.order.grad.shape
    torch.Size([])
    """

    def __init__(self, order: float = 1.0, dim: int = -1, trainable: bool = True, *, method: str = "shear") -> None:
        super().__init__(order, 1, trainable, method)
        self.dim = dim

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return frft(x, self.order, self.dim, method=self.method)


class FrFT2(_Layer):
    """A layer that applies `frft2`, with the parameter `order`.

    Parameters
    ----------
    order
        One number that both dimensions share, or a pair that is learned apart.
    dim
        The two dimensions to transform.
    trainable, method
        As for `FrFT`.

    Examples
    --------
    >>> fd.nn.FrFT2((0.5, 1.25))
    FrFT2(order=(0.5, 1.25))
    """

    def __init__(
        self,
        order: float | Sequence[float] = 1.0,
        dim: Sequence[int] = (-2, -1),
        trainable: bool = True,
        *,
        method: str = "shear",
    ) -> None:
        super().__init__(order, 2, trainable, method)
        self.dim = two_axes(dim)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return frft2(x, self.order, self.dim, method=self.method)
