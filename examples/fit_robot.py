"""Fit a robot's friction and masses to its motion, by gradients through MJX rollouts.

A cart drags itself along the floor by swinging an arm. Rollouts under known torques are observed,
and Gauss-Newton steps through `socjax.mjx.step` recover the floor's friction and both masses.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import mujoco
import numpy as np
from mujoco import mjx

from socjax.mjx import step

ROBOT = """<mujoco><option timestep="0.01" cone="elliptic"/><worldbody>
<geom type="plane" size="5 5 1"/>
<body pos="0 0 0.1"><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/>
  <geom size="0.1" mass="1"/>
  <body pos="0 0 0.5"><joint name="arm" axis="0 1 0" damping="0.1"/>
    <geom size="0.05" pos="0 0 -0.3" mass="1" contype="0" conaffinity="0"/></body></body>
</worldbody><actuator><motor joint="arm"/></actuator></mujoco>"""
NAMES, TRUTH = ("friction", "cart's mass", "arm's mass"), np.array([0.15, 1.4, 0.7])
TIMES = 0.01 * np.arange(100)
TORQUES = np.array([[1.2], [-1.5]]) * np.sin(np.array([[6.0], [9]]) * TIMES)

model = mujoco.MjModel.from_xml_string(ROBOT)
nominal, rest = mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")


def motion(logs):
    """The cart's position and the arm's angle, in each rollout."""
    friction, *masses = jnp.exp(logs)
    m = nominal.replace(
        geom_friction=nominal.geom_friction.at[:, 0].set(friction),
        body_mass=nominal.body_mass.at[1:].set(masses),
    )

    def advance(d, torque):
        d = step(m, d.replace(ctrl=torque[None]))
        return d, d.qpos[::2]

    found = jax.vmap(lambda torques: jax.lax.scan(advance, rest, torques)[1])(TORQUES)
    return found.ravel(), found


slopes = jax.jit(jax.jacfwd(motion, has_aux=True))
_, observed = slopes(np.log(TRUTH))
logs, history = np.log([0.1, 1, 1]), []
for _ in range(10):
    jacobian, predicted = slopes(logs)
    history.append(predicted)
    logs += np.clip(np.linalg.lstsq(jacobian, (observed - predicted).ravel())[0], -0.3, 0.3)

print(", ".join(f"{name} {value:.3f}" for name, value in zip(NAMES, np.exp(logs), strict=True)))
assert np.allclose(np.exp(logs), TRUTH, rtol=0.01)

figure, panels = plt.subplots(2, sharex=True, layout="constrained")
for k, (axes, label) in enumerate(zip(panels, ("cart (m)", "arm (rad)"), strict=True)):
    for style, found in ("C1:", history[0]), ("C0-", history[-1]), ("k.", observed):
        every = 4 if found is observed else 1
        axes.plot(TIMES[::every], found[:, ::every, k].T, style)
    axes.set(ylabel=label)
panels[0].set(title="dotted: first guess; solid: fitted; points: observed")
panels[1].set(xlabel="time (s)")
figure.savefig("fit_robot.png")
