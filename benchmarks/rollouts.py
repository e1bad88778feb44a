"""Batched rollouts of Gymnasium's robots beside `mjx.step`, with and without gradients."""

import argparse
from functools import partial
from importlib.resources import files

import jax
import mujoco
import numpy as np
from measures import best_seconds, describe_machine, pin_to_one_core, seconds
from mujoco import mjx

from socjax.mjx import step

ROBOTS, STEPS = ("hopper", "ant", "humanoid"), 25


def robot(name, cone):
    """With Euler's integrator and Newton's solver, converged; and its state on the ground."""
    path = files("gymnasium") / "envs" / "mujoco" / "assets" / f"{name}.xml"
    model = mujoco.MjModel.from_xml_path(str(path))
    model.opt.integrator, model.opt.solver = (
        mujoco.mjtIntegrator.mjINT_EULER,
        mujoco.mjtSolver.mjSOL_NEWTON,
    )
    model.opt.cone = getattr(mujoco.mjtCone, f"mjCONE_{cone.upper()}")
    model.opt.iterations, model.opt.tolerance = 100, 1e-10
    data = mujoco.MjData(model)
    mujoco.mj_step(model, data, int(0.4 / model.opt.timestep))
    return model, data


def rollouts(advance, m, d, derivative=None):
    def end(ctrl):
        first = d.replace(ctrl=ctrl)
        return jax.lax.scan(lambda d, _: (advance(m, d), None), first, length=STEPS)[0].qpos

    def total(ctrl):
        return end(ctrl).sum()

    return jax.jit(jax.vmap(derivative(total) if derivative else end))


def race(name, options):
    model, data = robot(name, options.cone)
    m, d = mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")
    d = jax.jit(mjx.kinematics)(m, d.replace(qpos=data.qpos.copy(), qvel=data.qvel.copy()))
    d = jax.jit(mjx.tendon)(m, mjx.com_pos(m, d))  # It changes the types of some fields.
    controls = np.random.default_rng(0).uniform(-0.3, 0.3, (options.size, model.nu))
    # A converged `mjx.step` has forward derivatives only.
    rivals = {"socjax": (step, jax.grad), "mjx.step": (mjx.step, jax.jacfwd)}
    print(f"{name}: {model.nv} velocities, batch {options.size}, {STEPS} steps")
    results = []
    for label, (advance, derivative) in rivals.items():
        run = partial(rollouts(advance, m, d, derivative if options.gradient else None), controls)
        first, time = seconds(run), best_seconds(run, 2)
        results.append(np.array(run()))
        each = 1e6 * time / options.size / STEPS
        print(f"  {label:10}{each:9.1f} µs a step  first answer {first - time:.0f} s", flush=True)
    print(f"  median difference {np.median(abs(results[0] - results[1]).max(1)):.0e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("robots", nargs="*", default=ROBOTS)
    parser.add_argument("--cone", choices=["pyramidal", "elliptic"], default="pyramidal")
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--gradient", action="store_true", help="of the last positions' sum")
    options = parser.parse_args()
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    for name in options.robots:
        race(name, options)
