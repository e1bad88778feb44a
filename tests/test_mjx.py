"""The step for MJX, against MuJoCo's C engine and against mechanics."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from mujoco import mjx
from numpy.testing import assert_allclose

from socjax.mjx import step

GRAVITY = 9.81
WORLD = """<mujoco>
<option timestep="0.005" cone="{cone}" integrator="{integrator}" tolerance="1e-15" impratio="2"/>
<default><geom contype="0" friction="0.5 0.02 0.01"/></default>
<worldbody><geom type="plane" size="5 5 1" contype="1" condim="1"/>{bodies}</worldbody>{rest}
</mujoco>"""
BALL = '<body pos="0 0 0.1"><freejoint/><geom size="0.1" condim="6"/></body>'
ARM = """<body pos="1 0 0.2"><joint name="shoulder" axis="0 1 0" frictionloss="0.4" damping="0.1"/>
  <geom size="0.05" pos="0.3 0 -0.14" condim="3"/></body>
<body pos="2 0 1"><joint name="follower" type="slide" range="-0.002 1"/>
  <geom size="0.05" conaffinity="0"/></body>"""
GEAR = '<equality><joint joint1="follower" joint2="shoulder" polycoef="0 -0.1 0 0 0"/></equality>'


@pytest.fixture(autouse=True)
def usual_promotion():
    """MJX needs JAX's default rules."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def world(bodies, rest="", cone="pyramidal", integrator="Euler"):
    return mujoco.MjModel.from_xml_string(WORLD.format(**locals()))


def rollout(model, steps, **options):
    m, d = mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")

    def run(qvel, grip=1.0):
        own = m.replace(geom_friction=grip * m.geom_friction)
        first = d.replace(qvel=jnp.asarray(qvel))
        return jax.lax.scan(
            lambda d, _: step(own, d, return_solution=True, **options), first, length=steps
        )

    return run


def in_c(model, steps, qvel, grip=1.0):
    own = model.__copy__()
    own.geom_friction *= grip
    data = mujoco.MjData(own)
    data.qvel = qvel
    mujoco.mj_step(own, data, steps)
    return data


SPIN = np.array([1, 0.4, -0.2, 3, -2, 6, 0.5, 0])


@pytest.mark.parametrize("cone, integrator", [("elliptic", "RK4"), ("pyramidal", "implicitfast")])
def test_every_kind_of_row_follows_mujoco(cone, integrator):
    model = world(BALL + ARM, GEAR, cone, integrator)
    (end, found), truth = jax.jit(rollout(model, 40))(SPIN), in_c(model, 40, SPIN)
    assert found.success.all() and found.steps.mean() < 4
    assert_allclose(
        np.r_[end.qpos, end.qvel, end.time], np.r_[truth.qpos, truth.qvel, 0.2], atol=1e-6
    )


@pytest.mark.parametrize("cone", ["elliptic", "pyramidal"])
def test_friction_down_to_none_follows_mujoco_in_float32(cone):
    model, grips = world(BALL.replace('"6"', '"3"'), cone=cone), np.array([0, 1e-4, 1e-3, 1e-2])
    with jax.enable_x64(False):
        run = rollout(model, 40)
        end, found = jax.jit(jax.vmap(lambda grip: run(SPIN[:6], grip)))(grips)
    assert found.success.all()
    assert_allclose(end.qvel, [in_c(model, 40, SPIN[:6], g).qvel for g in grips], atol=1e-3)


def test_a_float32_batch_has_the_slopes_of_mujocos_rollout():
    model, grips = world(BALL, cone="elliptic"), np.linspace(0.5, 1.5, 12)
    with jax.enable_x64(False):
        run = rollout(model, 20)
        slope = jax.grad(lambda grip: run(np.float32(SPIN[:6]), grip)[0].qpos[0])
        slopes = np.array(jax.jit(jax.vmap(slope))(np.float32(grips)))
    ends = [[in_c(model, 20, SPIN[:6], g + h).qpos[0] for g in grips] for h in (1e-6, -1e-6)]
    assert_allclose(slopes, np.subtract(*ends) / 2e-6, rtol=0.02, atol=1e-4)


@pytest.mark.parametrize("cone", ["pyramidal", "elliptic"])
def test_rigid_contact_limits_and_friction_loss_obey_mechanics(cone):
    """A sled slides to rest, a weight falls on its limit, and a braked wheel runs down."""
    bodies = """<body pos="0 0 0.1"><joint type="slide" axis="1 0 0"/><joint type="slide"/>
      <geom size="0.1" mass="2" condim="4"/><site name="sole" size="0.2"/></body>
    <body pos="0 1 1"><joint type="slide" range="-0.1 1"/><geom size="0.1" condim="{}"/></body>
    <body pos="0 2 1"><joint frictionloss="0.01"/>
      <geom size="0.1" mass="1" conaffinity="0"/></body>"""
    model = world(
        bodies.format(1 if cone == "pyramidal" else 3),
        '<sensor><touch site="sole"/></sensor>',
        cone,
    )
    end, found = jax.jit(rollout(model, 200, contact="rigid"))(np.array([2.0, 0, 0, 2]))
    assert found.success.all() and found.steps.mean() < 2
    assert_allclose(end.qvel, 0, atol=1e-8)
    assert_allclose(
        end.qpos, [2 / (0.5 * GRAVITY), 0, -0.1, 2 * 0.004 / 0.01], rtol=0.015, atol=1e-9
    )
    assert_allclose(end.sensordata, 2 * GRAVITY)


def test_a_model_with_no_constraint_and_a_broken_state():
    model = world(
        '<body pos="0 0 1"><joint type="slide"/><geom size="0.1" conaffinity="0"/></body>'
    )
    end, found = jax.jit(jax.vmap(rollout(model, 10)))(np.array([[0.0], [np.nan]]))
    assert found.success.all(1).tolist() == [True, False]
    assert_allclose(end.qvel, [[-0.05 * GRAVITY], [np.nan]])


def test_a_state_of_integers_moves():
    model = world('<body><joint type="slide"/><geom size="0.1" conaffinity="0"/></body>')
    m, d = mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")
    assert jax.eval_shape(step, m, d.replace(time=0, qpos=jnp.array([0]))).qpos.dtype == float


def test_what_cannot_be_simulated_is_refused_by_name():
    model = world(BALL, integrator="RK4")
    m, d = mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")
    for error, message, arguments, options in [
        (NotImplementedError, "RK4", (m, d), {"contact": "rigid"}),
        (ValueError, "contact must be", (m, d), {"contact": "hard"}),
        (ValueError, "smoothing needs", (m, d), {"smoothing": 0.1}),
        (TypeError, r"m must be an mjx\.Model", (model, d), {}),
    ]:
        with pytest.raises(error, match=message):
            step(*arguments, **options)
