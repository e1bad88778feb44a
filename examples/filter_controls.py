"""A safety filter in closed loop, which still gives a control when no safe one exists.

A point mass heads for a goal behind some discs. Each control is the nearest to the wanted one that
respects a barrier for each disc. The motors' limits are hard and the barriers are soft, so a start
that is too fast to avoid a disc brakes as well as it can.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import socjax as sj

DT, STEPS, LIMIT, RATE, RADIUS, PENALTY = 0.02, 600, 2.0, 2.0, 0.7, 1e6
GOAL, DISCS = np.array([6.0, 0]), np.array([[1.8, 0.3], [4, -0.9], [3.8, 1.5]])


def filtered(position, velocity, last):
    """For h = distance² − radius², the barrier is ḧ + 2·RATE·ḣ + RATE²·h ≥ 0."""
    away = position - DISCS
    h, rise = (away**2).sum(1) - RADIUS**2, 2 * away @ velocity
    need = -2 * velocity @ velocity - 2 * RATE * rise - RATE**2 * h
    wanted = (GOAL - position) / 2 - 1.5 * velocity
    limits, none = jnp.full(2, LIMIT), jnp.full(len(DISCS), jnp.inf)
    problem = sj.QuadraticProgram(
        jnp.eye(2),
        -wanted,
        jnp.r_[jnp.eye(2), 2 * away],
        lower=jnp.r_[-limits, need],
        upper=jnp.r_[limits, none],
        penalty=jnp.r_[jnp.full(2, jnp.inf), jnp.full(len(DISCS), PENALTY)],
    )
    return sj.solve(problem, sj.Auto(rescue=False), init=last)


def drive(position, velocity):
    def step(state, _):
        position, velocity, last = state
        found = filtered(position, velocity, last)
        velocity += DT * found.x
        state = position + DT * velocity, velocity, (found.x, found.y)
        return state, (position, found)

    last = jnp.zeros(2), jnp.zeros(2 + len(DISCS))
    return jax.lax.scan(step, (position, velocity, last), length=STEPS)[1]


starts = np.c_[np.zeros(7), np.linspace(-1.5, 1.5, 7)]
speeds = np.outer([0, 0, 0, 3.5, 0, 0, 0], [1.0, 0])
paths, found = jax.jit(jax.vmap(drive))(starts, speeds)
clearance = np.linalg.norm(paths[:, :, None] - DISCS, axis=-1).min((1, 2)) - RADIUS
gave_way = np.array(found.violation.max((1, 2)) > 1e-3)
print(f"least clearances: {clearance.round(2)}; a barrier gave way: {gave_way}")
assert found.success.all() and abs(found.x).max() < LIMIT + 1e-4
assert gave_way[3] and (clearance[~gave_way] > -1e-3).all() and (~gave_way).any()

figure, axes = plt.subplots(layout="constrained")
for centre in DISCS:
    axes.add_patch(plt.Circle(centre, RADIUS, color="0.8"))
for path, soft in zip(paths, gave_way, strict=True):
    axes.plot(*path.T, "C3" if soft else "C0")
axes.plot(*GOAL, "k*")
axes.set(aspect="equal", title="red: a barrier had to give way")
figure.savefig("filter_controls.png")
