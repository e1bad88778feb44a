"""A solver of your own from the public pieces: Levenberg-Marquardt on Fischer-Burmeister.

The pieces are ordinary JAX functions, so autodiff gives the Jacobian and vmap the batch.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import socjax as sj

jax.config.update("jax_enable_x64", True)
problem = sj.testproblems.hayashi_problem(3)
cones = problem.cones


def error(x):
    return sj.merit.fischer_burmeister(x, problem.fn(x, problem.args), cones)


def step(state, _):
    x, damping = state
    value, jacobian = error(x), jax.jacfwd(error)(x)
    size = jnp.linalg.norm(value)
    normal = jacobian.T @ jacobian + damping * jnp.eye(cones.size)
    trial = x - jnp.linalg.solve(normal, value @ jacobian)
    better = jnp.linalg.norm(error(trial)) < size
    return (jnp.where(better, trial, x), damping * jnp.where(better, 0.3, 4)), size


@jax.jit
@jax.vmap
def levenberg_marquardt(start):
    (x, _), sizes = jax.lax.scan(step, (start, 1.0), length=100)
    return x, sizes


starts = jax.vmap(cones.project)(np.random.default_rng(0).normal(size=(12, cones.size)))
found, sizes = levenberg_marquardt(starts)

distance = abs(found - sj.solve(problem).x).max()
print(f"largest distance from socjax's solution: {distance:.1e}")
assert distance < 1e-7

figure, axes = plt.subplots(layout="constrained")
axes.semilogy(sizes.T)
axes.set(xlabel="step", ylabel="‖φ_FB‖", title="twelve starts, solved at once")
figure.savefig("own_solver.png")
