"""`on_host.evaluate` as a JAX primitive, with rules for forward mode, transposition, vmap and jit."""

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
    # Added to the flattened orders. By default JAX has no double precision, so plain numbers travel here.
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
    return on_host.evaluate(np.asarray(x), np.asarray(orders) + np.reshape(options.known, orders.shape), *options[1:])


def _result_sharding(sharding: Any) -> Any:
    """Return where the result lies: as the data does, with its two new axes whole."""
    if isinstance(sharding, NamedSharding):
        return NamedSharding(sharding.mesh, PartitionSpec(None, None, *sharding.spec))
    return sharding


def _shape_only(x: Any, orders: Any, *, options: _Options) -> Any:
    """Return the result's type. It keeps the mesh axes along which the data varies, over which gradients are summed."""
    return x.update(shape=(orders.shape[0], len(options.degrees), *x.shape), sharding=_result_sharding(x.sharding))


def _now(x: Any, orders: Any, *, options: _Options) -> Any:
    return jax.device_put(_on_numpy(x, orders, options), _result_sharding(getattr(x, "sharding", None)))


def _compiled(x: Any, orders: Any, *, options: _Options) -> Any:
    result = jax.ShapeDtypeStruct((len(orders), len(options.degrees), *x.shape), x.dtype)
    return jax.pure_callback(partial(_on_numpy, options=options), result, x, orders)


def _forward_mode(primals: Sequence[Any], steps: Sequence[Any], *, options: _Options) -> tuple[Any, Any]:
    (x, orders), (data_step, orders_step), count = primals, steps, len(options.degrees)
    on_host.require_gradients(options.method.name)
    parts = [] if isinstance(data_step, ad.Zero) else [_call(data_step, orders, options)]
    if isinstance(orders_step, ad.Zero):
        return _call(x, orders, options), parts[0]
    both = _call(x, orders, options, degrees=options.degrees + tuple(degree + 1 for degree in options.degrees))
    laid_out = orders_step.reshape(len(orders), 1, *(orders.shape[1:] or [1] * x.ndim))
    along_the_orders = both[:, count:] * laid_out.astype(x.dtype)
    return both[:, :count], sum(parts, along_the_orders)


def _transposed(cotangent: Any, x: Any, orders: Any, *, options: _Options) -> tuple[Any, None]:
    """JAX wants the transpose, which is the adjoint between two conjugations."""
    if isinstance(cotangent, ad.Zero) or not options.known:
        return ad.Zero(x.aval), None
    back = options._replace(adjoint=not options.adjoint)
    parts = [
        _call(cotangent[i, j].conj(), orders[i : i + 1], back, known=tuple(known), degrees=(degree,))[0, 0]
        for i, known in enumerate(np.reshape(options.known, (len(orders), -1)).tolist())
        for j, degree in enumerate(options.degrees)
    ]
    return sum(parts[1:], parts[0]).conj(), None


def _batched(arrays: Sequence[Any], dims: Sequence[int | None], *, options: _Options) -> tuple[Any, int]:
    x, orders = (each if dim is None else jnp.moveaxis(each, dim, 0) for each, dim in zip(arrays, dims, strict=True))
    if dims[1] is None:
        return _call(x, orders[:, None] if orders.ndim > 1 else orders, options, axis=options.axis + 1), 2
    if dims[0] is None:
        found = _call(x, orders.reshape(-1, *orders.shape[2:]), options, known=options.known * len(orders))
        return found.reshape(*orders.shape[:2], *found.shape[1:]), 0
    return jax.lax.map(lambda pair: _call(pair[0], pair[1], options), (x, orders)), 0


_transform.def_impl(_now)
_transform.def_abstract_eval(_shape_only)
mlir.register_lowering(_transform, mlir.lower_fun(_compiled, multiple_results=False))
ad.primitive_jvps[_transform] = _forward_mode
ad.primitive_transposes[_transform] = _transposed
batching.primitive_batchers[_transform] = _batched


def is_on_cpu(x: Any) -> bool:
    """A traced array does not know its device, and most likely runs on the default one."""
    if isinstance(x, jax.core.Tracer):
        return jax.default_backend() == "cpu"
    return all(device.platform == "cpu" for device in x.devices())


class JaxOnCpu:
    """See `dispatch.Library`."""

    def __init__(self, method: Method, threads: int) -> None:
        self._method, self._threads = method, threads or machine.cores()

    def orders(self, given: Any) -> Any:
        """As NumPy's, unless any of them is traced."""
        if not any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves(given)):
            return checked_orders(given, self._method.has_a_basis, may_be_nan=True)
        found = jnp.asarray(given)
        if found.dtype == bool or (jnp.iscomplexobj(found) and not self._method.has_a_basis):
            raise InputError("An order must be a real number, or a real array of the data's own library.")
        return found

    def sweep(self, x: Any, orders: Any, axis: int) -> Any:
        dtype = np.complex64 if x.dtype == jnp.bfloat16 else jax.dtypes.canonicalize_dtype(complex_dtype(x.dtype))
        is_known = isinstance(orders, np.ndarray)
        if is_known and orders.ndim == 1:
            checked_orders(orders, self._method.has_a_basis)
        known, traced = (orders, jnp.zeros(orders.shape)) if is_known else (np.zeros(orders.shape), orders)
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

    def transform(self, x: Any, order: Any, axis: int) -> Any:
        if jax.typeof(x).sharding.mesh.empty:
            return super().transform(x, order, axis)
        # The compiler also infers a sharding backward, from what is done with the result.
        return _unsharded_along(super().transform(_unsharded_along(x, axis), order, axis), axis)
