"""These PyTorch layers transform their input at an order which they can learn. Importing this loads PyTorch."""

from collections.abc import Callable, Sequence
from typing import Any, Self

try:
    import torch
except ImportError as error:
    raise ImportError("frft_dask.nn needs PyTorch. Install it with: pip install torch") from error

from frft_dask.arrays.arguments import checked_orders, two_axes
from frft_dask.arrays.foreign import with_torch  # noqa: F401 - A saved program needs its operator.
from frft_dask.arrays.foreign.on_host import require_gradients
from frft_dask.arrays.transforms import frft, frft2
from frft_dask.common.errors import InputError
from frft_dask.transforms.catalogue import choose

__all__ = ["FrFT", "FrFT2"]

# An order is a phase: an error of e in it turns the ends of N samples by about N e radians. So half precision is
# too coarse for it.
_ORDER_DTYPES = (torch.float32, torch.float64)


def _order_dtype(wanted: torch.dtype) -> torch.dtype:
    return wanted if wanted in _ORDER_DTYPES else torch.float32


class _Layer(torch.nn.Module):
    """This base class holds a layer's order, and keeps it in single or double precision."""

    def __init__(self, order: Any, axis_count: int, trainable: bool, method: str) -> None:
        super().__init__()
        order = order.tolist() if isinstance(order, torch.Tensor) else order
        orders = checked_orders(order)
        if axis_count == 2 and orders.ndim and orders.shape[-1] != 2:
            raise InputError(f"The order has the shape {orders.shape}. Give one number, or pairs for the two axes.")
        self.method = choose(method).name
        if trainable:
            require_gradients(self.method)
        start = torch.tensor(orders.tolist(), dtype=_order_dtype(torch.get_default_dtype()))
        self.order: Any = torch.nn.Parameter(start, requires_grad=trainable)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        """Move or cast the order and its gradient, but to no other type than single or double precision."""

        def keeping_precision(tensor: torch.Tensor) -> torch.Tensor:
            converted = fn(tensor)
            return converted if converted.dtype in _ORDER_DTYPES else tensor.to(converted.device)

        return super()._apply(keeping_precision, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Widen a stored order of half precision. With ``assign=True`` the parameter would take that type."""
        order = state_dict.get(f"{prefix}order")
        if isinstance(order, torch.Tensor):
            state_dict[f"{prefix}order"] = order.to(_order_dtype(order.dtype))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def extra_repr(self) -> str:
        """Return the order, as a printed model shows it."""
        text = "?" if self.order.is_meta else ", ".join(f"{order:.4g}" for order in self.order.reshape(-1).tolist())
        return f"order=({text})" if self.order.ndim else f"order={text}"


class FrFT(_Layer):
    """This layer applies `frft`, at an order that is its parameter `order`.

    Parameters
    ----------
    order
        The first value. A list gives each channel of an input ``(batch, channel, N)`` its own; any shape broadcasts as
        in `frft`. The parameter has single or double precision, and keeps that when the model is cast to half.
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

    def __init__(self, order: Any = 1.0, dim: int = -1, trainable: bool = True, *, method: str = "shear") -> None:
        super().__init__(order, 1, trainable, method)
        self.dim = dim

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the transform of `x` along `dim`."""
        return frft(x, self.order, self.dim, method=self.method)


class FrFT2(_Layer):
    """This layer applies `frft2`, at an order that is its parameter `order`.

    Parameters
    ----------
    order
        One number that both dimensions share, a pair that is learned apart, or such a pair for each channel.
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
        self, order: Any = 1.0, dim: Sequence[int] = (-2, -1), trainable: bool = True, *, method: str = "shear"
    ) -> None:
        super().__init__(order, 2, trainable, method)
        self.dim = two_axes(dim)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the transform of `x` along both of `dim`."""
        return frft2(x, self.order, self.dim, method=self.method)
