"""A sharded batch and its gradient, run by test_batch.py: mesh_program.py [PORT RANK]."""

import re
import sys

import jax
import numpy as np
import reference
from numpy.testing import assert_allclose

import socjax as sj

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

points = np.random.default_rng(0).normal(size=(12, 3))
projected = np.array([reference.project(point, reference.K3) for point in points])


def solve(size, count, mesh):
    problem = sj.AffineSOCCP(size * np.eye(3), -points[:count], reference.K3)
    return sj.solve_batch(problem, sj.SmoothingNewton(), mesh=mesh).x


explicit = jax.make_mesh((4,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
automatic = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("hosts", "chips"))
for count, mesh in (11, explicit), (12, automatic):
    for shard in solve(2.0, count, mesh).addressable_shards:
        assert_allclose(shard.data, projected[:count][shard.index] / 2, atol=1e-8)
    gradient = jax.jit(jax.grad(lambda size, a=(count, mesh): solve(size, *a).sum()))
    compiled = gradient.lower(2.0).compile()
    assert_allclose(compiled(2.0).addressable_data(0), -projected[:count].sum() / 4, rtol=1e-7)
    # Loops are computations of their own, and come before the entry point.
    assert not re.search("all-reduce\\(|all-gather\\(", compiled.as_text().split("\nENTRY")[0])
print(f"agreed on {jax.device_count()} devices")
