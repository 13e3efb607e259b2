"""Check JAX's transforms across two devices, on our kernels and on the path for other devices.

test_foreign.py runs it, since the number of devices is fixed at JAX's start.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import frft_dask as fd
from tests.arrays.gradients import on_the_portable_path, slope
from tests.oracles import error, packets

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
MESH, N = Mesh(np.array(jax.devices()), "batch"), 256
assert MESH.size == 2
X = packets(N, 0)
WEIGHTS = np.array([packets(N, 0.4).conj(), 3j * packets(N, 0.5).conj()])
SPLIT, WHOLE = P("batch"), P()


def loss(x, order, weights):
    return jnp.sum(weights * fd.frft(x, order)).real


def check_shard_map(data_spec, order_spec):
    """Each shard has its own weights. The data and the order are either split too, or shared."""
    x = np.array([X, X]) if data_spec == SPLIT else X[None]
    orders = np.array([0.3, 0.45] if order_spec == SPLIT else [0.3])
    total = jax.shard_map(
        lambda x, order, weights: jax.lax.psum(loss(x, order[0], weights), "batch"),
        mesh=MESH,
        in_specs=(data_spec, order_spec, SPLIT),
        out_specs=WHOLE,
    )
    to_data, to_order = jax.jit(jax.grad(total, (0, 1)))(jnp.asarray(x), jnp.asarray(orders), WEIGHTS)
    each_order = np.broadcast_to(orders, 2)
    slopes = np.array([slope(weights, order, N) for weights, order in zip(WEIGHTS, each_order, strict=True)])
    np.testing.assert_allclose(to_order, slopes if order_spec == SPLIT else slopes.sum(), rtol=1e-6)
    pulled = np.array([packets(N, 0.4 - each_order[0]).conj(), 3j * packets(N, 0.5 - each_order[1]).conj()])
    assert error(np.asarray(to_data), pulled if data_spec == SPLIT else pulled.sum(0, keepdims=True)) < 1e-6


def check_pmap():
    losses = jax.pmap(lambda *arguments: loss(*arguments), in_axes=(0, None, 0))  # A new function is traced again.
    to_order = jax.grad(lambda order: losses(np.array([X, X]), order, WEIGHTS).sum())(0.3)
    np.testing.assert_allclose(to_order, sum(slope(weights, 0.3, N) for weights in WEIGHTS), rtol=1e-6)


def check_sharded(mesh, spec):
    """The data is split along a batch axis, or along the axis of the transform."""
    x = jax.device_put(np.array([X, X]), NamedSharding(mesh, spec))
    expected = np.array([packets(N, 0.3)] * 2)
    eager = fd.frft(x, 0.3)
    compiled = jax.jit(lambda x, order: fd.frft(x, order))(x, 0.3)
    assert error(np.asarray(eager), expected) < 1e-9 and error(np.asarray(compiled), expected) < 1e-9
    if spec == SPLIT:
        assert eager.sharding.is_equivalent_to(x.sharding, 3)
    assert error(np.asarray(fd.frfilter(x, 0.3, np.ones(N))), np.asarray(x)) < 1e-12


def check_orders_on_one_of_the_devices():
    x = jax.device_put(np.array([X, X]), NamedSharding(MESH, SPLIT))
    y = fd.frft(x, jax.device_put(np.array([[0.3], [1.7]]), jax.devices()[1]))
    assert error(np.asarray(y), np.array([packets(N, 0.3), packets(N, 1.7)])) < 1e-9


def check_everything():
    check_shard_map(SPLIT, WHOLE)
    check_shard_map(WHOLE, SPLIT)
    check_pmap()
    for mesh in (MESH, jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Explicit,))):
        check_sharded(mesh, SPLIT)
        check_sharded(mesh, P(None, None, "batch"))
    check_orders_on_one_of_the_devices()


check_everything()
with on_the_portable_path():
    check_everything()
