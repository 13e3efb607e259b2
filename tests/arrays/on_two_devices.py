"""Checks JAX's transforms across two devices. test_foreign.py runs it, since their number is fixed at JAX's start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import frft_dask as fd
from tests.arrays.gradients import slope
from tests.oracles import error, packets

jax.config.update("jax_enable_x64", True)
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


for specs in ((SPLIT, WHOLE), (WHOLE, SPLIT)):
    check_shard_map(*specs)

both, slopes = jnp.array([X, X]), [slope(weights, 0.3, N) for weights in WEIGHTS]
for mapping in (jax.pmap, jax.vmap):
    losses = mapping(loss, in_axes=(0, None, 0))
    to_order = jax.grad(lambda order, losses=losses: losses(both, order, WEIGHTS).sum())(0.3)
    np.testing.assert_allclose(to_order, sum(slopes), rtol=1e-6)

for mesh in (MESH, jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Explicit,))):
    sharded = jax.device_put(both, NamedSharding(mesh, SPLIT))
    for transform in (fd.frft, jax.jit(fd.frft)):
        assert error(np.asarray(transform(sharded, 0.3)), np.array([packets(N, 0.3)] * 2)) < 1e-9
