"""Learn how two drivers weigh their costs, from the paths on which they cross.

Each plans a trajectory that is best against the other's, and they keep a distance. That is a game
that is not convex. Gradient steps through a batch of such games fit each driver's haste.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import socjax as sj

HORIZON, DT, DISTANCE = 15, 0.25, 0.9
GOALS, TRUE_HASTE = np.array([[2.0, 0], [0, 2]]), np.array([0.15, 0.6])
USUAL = np.array([[-2, 0, 0], [0, -2.8, np.pi / 2]])  # positions and headings
STARTS = USUAL + np.random.default_rng(0).uniform(-0.2, 0.2, (4, 2, 3))


def cost(driver):
    def total(plans, args):
        misses = ((plans[driver]["poses"][:, :2] - GOALS[driver]) ** 2).sum(1)
        effort = (plans[driver]["controls"] ** 2).sum()
        return DT * (effort + args["haste"][driver] * misses.sum()) + 10 * misses[-1]

    return total


def dynamics(driver):
    def defects(plan, args):
        before = jnp.r_[args["starts"][driver][None], plan["poses"][:-1]]
        (speed, turn), heading = plan["controls"].T, before[:, 2]
        rates = jnp.c_[speed * jnp.cos(heading), speed * jnp.sin(heading), turn]
        return (plan["poses"] - before - DT * rates).ravel()

    return defects, sj.Cones(zero=3 * HORIZON)


def clearance(plans, args):
    gaps = plans[0]["poses"][:, :2] - plans[1]["poses"][:, :2]
    return (gaps**2).sum(1) - DISTANCE**2


def straight_on(driver):
    poses = np.linspace(USUAL[driver], [*GOALS[driver], USUAL[driver, 2]], HORIZON + 1)[1:]
    return {"poses": poses, "controls": np.tile([1.0, 0], (HORIZON, 1))}


def paths(haste, starts):
    costs, guess, own = ([fn(0), fn(1)] for fn in (cost, straight_on, dynamics))
    shared, args = (clearance, sj.Cones(nonneg=HORIZON)), {"haste": haste, "starts": starts}
    found = sj.solve(sj.NashGame(costs, guess, own, shared, args))
    return jnp.stack([plan["poses"][:, :2] for plan in found.x])


def misfit(log_haste, observed):
    predicted = jax.vmap(paths, (None, 0))(jnp.exp(log_haste), STARTS)
    return ((predicted - observed) ** 2).mean(), predicted


slope = jax.grad(misfit, has_aux=True)
_, observed = slope(jnp.log(TRUE_HASTE), 0.0)
optimizer, log_haste = optax.adam(0.15, b1=0.5), jnp.log(jnp.array([0.3, 0.3]))
state, history = optimizer.init(log_haste), []
for _ in range(40):
    gradient, predicted = slope(log_haste, observed)
    update, state = optimizer.update(gradient, state)
    log_haste += update
    history.append(predicted)

print(f"haste: learnt {np.exp(log_haste).round(3)}, true {TRUE_HASTE}")
assert np.allclose(np.exp(log_haste), TRUE_HASTE, rtol=0.05)

figure, panels = plt.subplots(1, len(STARTS), figsize=(13, 3.8), sharey=True, layout="constrained")
styles = {
    "first guess": ("x", history[0]),
    "learnt": ("-", history[-1]),
    "observed": (".", observed),
}
for scene, axes in enumerate(panels):
    for label, (style, found) in styles.items():
        for driver in 0, 1:
            axes.plot(*found[scene, driver].T, f"C{driver}{style}", label=None if driver else label)
    axes.set(aspect="equal", xlabel="east (m)")
panels[0].set(ylabel="north (m)")
panels[0].legend()
figure.savefig("learn_driving.png")
