"""Sharded runs beside unsharded ones. The devices are fixed when JAX starts, so this is a script.

With no arguments it uses four devices. With a port and an index, it is one of two processes.
"""

import dataclasses
import sys

import jax
import numpy as np
import pytest
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
if sys.argv[1:]:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )

from linear import KEY, OSCILLATOR, TS, US, YS, model_of  # noqa: E402  (it starts JAX)

import cdfilter_jax as cdf  # noqa: E402

MESH, SPLIT = jax.make_mesh((4,), ("all",)), PartitionSpec("all")
MODEL, DATA, EULER = model_of(OSCILLATOR), cdf.Data(TS, YS, US), cdf.Euler(5)


def assert_same(split, whole):
    np.testing.assert_allclose(process_allgather(split, tiled=True), whole, rtol=0, atol=1e-10)


def check_sample(function, method):
    sharded = dataclasses.replace(method, sharding=NamedSharding(MESH, SPLIT))
    whole, split = (function(MODEL, x, DATA, key=KEY) for x in (method, sharded))
    assert split.state.particles.addressable_shards[0].data.shape == (100, 2)
    assert_same(split.state.particles, whole.state.particles)  # so each has the same parent
    assert_same(split.mean, whole.mean)
    assert_same(split.log_likelihood, whole.log_likelihood)


def check_gradient():
    def score(linear, sharding):
        method = cdf.ParticleFilter(400, solver=EULER, sharding=sharding)
        return cdf.filter(model_of(linear), method, DATA, key=KEY).log_likelihood

    gradient = jax.jit(jax.grad(score), static_argnums=1)
    split, whole = (gradient(OSCILLATOR, x) for x in (NamedSharding(MESH, SPLIT), None))
    jax.tree.map(assert_same, split, whole)


def check_records():
    def means(ys):
        return cdf.filter(MODEL, cdf.EKF(solver=EULER), cdf.Data(TS, ys, US)).mean

    records = np.stack([YS + shift for shift in range(8)])
    whole = np.stack([means(ys) for ys in records])
    automatic = jax.make_mesh((4,), ("all",), axis_types=(AxisType.Auto,))
    by_hand = jax.shard_map(
        jax.vmap(means), mesh=MESH, in_specs=SPLIT, out_specs=SPLIT, check_vma=False
    )
    for mesh, batch in (MESH, by_hand), (automatic, jax.vmap(means)):
        sharding = NamedSharding(mesh, SPLIT)
        split = jax.jit(batch)(jax.make_array_from_process_local_data(sharding, records, (8, 7, 2)))
        assert len(split.addressable_shards[0].data) == 2
        assert_same(split, whole)


def check_refusals():
    sharding = NamedSharding(MESH, SPLIT)
    with pytest.raises(ValueError, match="sample of 10 into equal parts"):
        cdf.EnKF(10, sharding=sharding)
    with pytest.raises(ValueError, match="only the first axis"):
        cdf.EnKF(8, sharding=NamedSharding(MESH, PartitionSpec(None, "all")))
    with pytest.raises(TypeError, match="`sharding` must be"):
        cdf.EnKF(8, sharding=MESH)
    with jax.set_mesh(MESH), pytest.raises(ValueError, match="explicit axes"):
        cdf.init(MODEL, cdf.EnKF(8, sharding=sharding), 0, key=KEY)


if sys.argv[1:]:
    check_sample(cdf.filter, cdf.ParticleFilter(400, solver=EULER, resample_below=1))
else:
    two_point = cdf.Euler(5, noise="two-point")
    check_sample(cdf.smooth, cdf.ParticleFilter(400, solver=two_point, resample_below=1))
    check_sample(cdf.filter, cdf.EnKF(400))
    check_gradient()
    check_refusals()
check_records()
print("agreed on", jax.device_count(), "devices in", jax.process_count())
