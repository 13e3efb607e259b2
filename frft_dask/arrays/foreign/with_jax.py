"""Transform JAX's arrays.

On a CPU, `on_host.evaluate` is a primitive, with rules for forward mode, transposition, vmap and jit. Elsewhere JAX's
own operations do the work.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from frft_dask.arrays.arguments import checked_orders
from frft_dask.arrays.foreign import on_host
from frft_dask.arrays.foreign.with_array_api import AnyDevice
from frft_dask.common import machine
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.transforms.catalogue import Method


class _Options(NamedTuple):
    """These are the static parameters of the primitive. All but the first are those of `on_host.evaluate`."""

    # These are added to the flattened orders. By default JAX has no double precision, so plain numbers travel here.
    known: tuple[complex, ...]
    degrees: tuple[int, ...]
    axis: int
    method: Method
    adjoint: bool
    threads: int


_transform = Primitive("frft_dask_transform")


def _call(x: Any, orders: Any, options: _Options, **changes: Any) -> Any:
    return _transform.bind(x, orders, options=options._replace(**changes))


def _on_numpy(x: Any, orders: Any, options: _Options) -> Array:
    all_orders = np.asarray(orders) + np.reshape(options.known, orders.shape)
    return on_host.evaluate(
        np.asarray(x), all_orders, options.degrees, options.axis, options.method, options.adjoint, options.threads
    )


def _result_sharding(sharding: Any) -> Any:
    """Return where the result lies: as the data does, with its two new axes whole."""
    if isinstance(sharding, NamedSharding):
        return NamedSharding(sharding.mesh, PartitionSpec(None, None, *sharding.spec))
    return sharding


def _shape_only(x: Any, orders: Any, *, options: _Options) -> Any:
    """Return the result's type. It keeps the mesh axes along which the data varies, over which gradients are summed."""
    return x.update(shape=(orders.shape[0], len(options.degrees), *x.shape), sharding=_result_sharding(x.sharding))


def _run_eagerly(x: Any, orders: Any, *, options: _Options) -> Any:
    return jax.device_put(_on_numpy(x, orders, options), _result_sharding(getattr(x, "sharding", None)))


def _run_as_callback(x: Any, orders: Any, *, options: _Options) -> Any:
    result = jax.ShapeDtypeStruct((len(orders), len(options.degrees), *x.shape), x.dtype)
    return jax.pure_callback(partial(_on_numpy, options=options), result, x, orders)


def _forward_mode(primals: Sequence[Any], tangents: Sequence[Any], *, options: _Options) -> tuple[Any, Any]:
    """Return the result and its tangent. The tangent along the orders is the derivative of the next degree."""
    x, orders = primals
    data_tangent, orders_tangent = tangents
    count = len(options.degrees)
    on_host.require_gradients(options.method.name)
    parts = [] if isinstance(data_tangent, ad.Zero) else [_call(data_tangent, orders, options)]
    if isinstance(orders_tangent, ad.Zero):
        return _call(x, orders, options), parts[0]
    both = _call(x, orders, options, degrees=options.degrees + tuple(degree + 1 for degree in options.degrees))
    item_shape = orders.shape[1:] if orders.ndim > 1 else [1] * x.ndim
    broadcast_tangent = orders_tangent.reshape(len(orders), 1, *item_shape)
    along_the_orders = both[:, count:] * broadcast_tangent.astype(x.dtype)
    return both[:, :count], sum(parts, along_the_orders)


def _transposed(cotangent: Any, x: Any, orders: Any, *, options: _Options) -> tuple[Any, None]:
    """Return the cotangent of the data, and None for the orders. The transpose is the adjoint between conjugations."""
    if isinstance(cotangent, ad.Zero) or not options.known:
        return ad.Zero(x.aval), None
    adjoint_options = options._replace(adjoint=not options.adjoint)
    parts = [
        _call(cotangent[i, j].conj(), orders[i : i + 1], adjoint_options, known=tuple(known), degrees=(degree,))[0, 0]
        for i, known in enumerate(np.reshape(options.known, (len(orders), -1)).tolist())
        for j, degree in enumerate(options.degrees)
    ]
    return sum(parts[1:], parts[0]).conj(), None


def _batched(arrays: Sequence[Any], dims: Sequence[int | None], *, options: _Options) -> tuple[Any, int]:
    """Return the result under vmap, and the axis of it that is mapped over."""
    data_dim, orders_dim = dims
    x, orders = (array if dim is None else jnp.moveaxis(array, dim, 0) for array, dim in zip(arrays, dims, strict=True))
    if orders_dim is None:
        return _call(x, orders[:, None] if orders.ndim > 1 else orders, options, axis=options.axis + 1), 2
    if data_dim is None:
        result = _call(x, orders.reshape(-1, *orders.shape[2:]), options, known=options.known * len(orders))
        return result.reshape(*orders.shape[:2], *result.shape[1:]), 0
    return jax.lax.map(lambda pair: _call(pair[0], pair[1], options), (x, orders)), 0


_transform.def_impl(_run_eagerly)
_transform.def_abstract_eval(_shape_only)
mlir.register_lowering(_transform, mlir.lower_fun(_run_as_callback, multiple_results=False))
ad.primitive_jvps[_transform] = _forward_mode
ad.primitive_transposes[_transform] = _transposed
batching.primitive_batchers[_transform] = _batched


def is_on_cpu(x: Any) -> bool:
    """Tell whether `x` is on a CPU. A traced array does not know its device, and most likely runs on the default."""
    if isinstance(x, jax.core.Tracer):
        return jax.default_backend() == "cpu"
    return all(device.platform == "cpu" for device in x.devices())


class JaxOnCpu:
    """This `dispatch.Library` transforms JAX's arrays on a CPU by our own code."""

    def __init__(self, method: Method, threads: int) -> None:
        self._method, self._threads = method, threads or machine.cores()

    def orders(self, orders: Any) -> Any:
        """Return the orders as a NumPy array, or as JAX's if any of them is traced."""
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(orders)):
            return checked_orders(orders, self._method.has_a_basis, may_be_nan=True)
        traced = jnp.asarray(orders)
        if traced.dtype == bool or (jnp.iscomplexobj(traced) and not self._method.has_a_basis):
            raise InputError("An order must be a real number, or a real array of the data's own library.")
        return traced

    def sweep(self, x: Any, orders: Any, axis: int) -> Any:
        dtype = np.complex64 if x.dtype == jnp.bfloat16 else jax.dtypes.canonicalize_dtype(complex_dtype(x.dtype))
        is_known = isinstance(orders, np.ndarray)
        if is_known and orders.ndim == 1:
            checked_orders(orders, self._method.has_a_basis)
        known = orders if is_known else np.zeros(orders.shape)
        traced = jnp.zeros(orders.shape) if is_known else orders
        options = _Options(tuple(known.ravel().tolist()), (0,), axis, self._method, False, self._threads)
        x = x.astype(dtype)
        if not is_known:
            # Under shard_map, this marks the data as varying wherever the orders do. A compiler drops the sum.
            x = x + jnp.zeros_like(orders, dtype, shape=())
        return _call(x, traced, options)[:, 0]

    def transform(self, x: Any, order: Any, axis: int) -> Any:
        return self.sweep(x, order[None], axis)[0]

    def stack(self, arrays: list[Any]) -> Any:
        return jnp.stack(arrays)

    def unstack(self, array: Any) -> list[Any]:
        return list(array if isinstance(array, np.ndarray) else jnp.unstack(array))


@partial(jax.jit, static_argnames="axis")
def _unsharded_along(x: Any, axis: int) -> Any:
    """Return `x` with each signal along `axis` whole on one device. XLA's FFT across devices fails in complex128."""
    sharding = jax.typeof(x).sharding
    mesh = sharding.mesh
    if mesh.explicit_axes:
        spec = [None if index == axis else names for index, names in enumerate(sharding.spec)]
        x = jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec(*spec)))
    if mesh.auto_axes:
        spec = [None if index == axis else PartitionSpec.UNCONSTRAINED for index in range(x.ndim)]
        x = jax.lax.with_sharding_constraint(x, NamedSharding(mesh, PartitionSpec(*spec)))
    return x


class JaxOnDevice(AnyDevice):
    """This `dispatch.Library` leaves the placing of arrays to JAX.

    An array that is made without a device goes wherever the data is, also where that is sharded or traced.
    """

    def __init__(self, x: Any, method: str) -> None:
        super().__init__(x, method)
        self._sharding = None if isinstance(x, jax.core.Tracer) else x.sharding

    def _namespace_and_device(self, x: Any) -> tuple[Any, Any]:
        return jnp, None

    def _moved_to_the_data(self, orders: Any) -> Any:
        """Copy orders that are committed to other devices to each of those that hold the data."""
        sharding = self._sharding
        if sharding is None or isinstance(orders, jax.core.Tracer):
            return orders
        if not orders.committed or orders.devices() == sharding.device_set:
            return orders
        if isinstance(sharding, NamedSharding):
            sharding = NamedSharding(sharding.mesh, PartitionSpec())
        return jax.device_put(orders, sharding)

    def _rotated(self, x: Any, order: Any, axis: int) -> Any:
        if jax.typeof(x).sharding.mesh.empty:
            return super()._rotated(x, order, axis)
        # The compiler also infers a sharding backward, from what is done with the result.
        return _unsharded_along(super()._rotated(_unsharded_along(x, axis), order, axis), axis)
