"""Controllers with soft rows, beside the same with hard ones and beside DAQP and qpax."""

import argparse
from functools import partial

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import qpax
import scipy.sparse as sp
from measures import describe_machine, pin_to_one_core, seconds

import socjax as sj

CONTROLS, BARRIERS, PENALTY = 6, 14, 100.0


def filters(count, conflicts):
    """A box of hard limits, and barriers that a share of the problems cannot all meet."""
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(count, BARRIERS, CONTROLS))
    safe = np.einsum("kij,kj->ki", normals, rng.uniform(-0.8, 0.8, (count, CONTROLS)))
    need = safe - rng.uniform(0, 4, safe.shape)
    need[:, :2] += 10 * (rng.uniform(size=(count, 1)) < conflicts)
    return rng.normal(size=(count, CONTROLS)), normals, need


def two_sided(penalty, c, normals, need):
    ones, none = jnp.ones(CONTROLS), jnp.full(BARRIERS, jnp.inf)
    rows = jnp.r_[jnp.eye(CONTROLS), normals], jnp.r_[-ones, need], jnp.r_[ones, none]
    prices = penalty and jnp.r_[jnp.inf * ones, jnp.full(BARRIERS, penalty)]
    return sj.QuadraticProgram(np.eye(CONTROLS), c, *rows, penalty=prices)


def one_sided(penalty, c, normals, need):
    eye, ones = jnp.eye(CONTROLS), jnp.ones(2 * CONTROLS)
    prices = penalty and jnp.r_[jnp.inf * ones, jnp.full(BARRIERS, penalty)]
    rows = jnp.r_[eye, -eye, -normals], jnp.r_[ones, -need], sj.Cones(nonneg=len(ones) + BARRIERS)
    return sj.ConeProgram(np.eye(CONTROLS), c, *rows, penalty=prices)


def with_slacks(c, normals, need):
    """P, c, the barriers' rows and their bounds, for solvers with no linear penalty."""
    # DAQP needs some curvature in every variable.
    P = np.diag(np.r_[np.ones(CONTROLS), np.full(BARRIERS, 1e-4)])
    return P, np.r_[c, np.full(BARRIERS, PENALTY)], np.c_[normals, np.eye(BARRIERS)], need


def by_daqp(data):
    inputs = [with_slacks(*one) for one in zip(*data, strict=True)]
    upper, box = np.r_[np.ones(CONTROLS), np.full(2 * BARRIERS, 1e30)], -np.ones(CONTROLS)
    inputs = [(P, c, A, upper, np.r_[box, 0 * need, need]) for P, c, A, need in inputs]
    return lambda: np.array([daqp.solve(*one)[0][:CONTROLS] for one in inputs])


def by_qpax(data):
    """Its elastic form softens every row, so the box is made steep."""

    def one(c, normals, need):
        box = 1e3 * jnp.r_[jnp.eye(CONTROLS), -jnp.eye(CONTROLS)]
        G, h = jnp.r_[box, -normals], jnp.r_[jnp.full(2 * CONTROLS, 1e3), -need]
        return qpax.solve_qp_elastic(jnp.eye(CONTROLS), c, G, h, PENALTY, solver_tol=1e-7)[0]

    return partial(jax.jit(jax.vmap(one)), *data)


def predictive(penalty, start, horizon=30, dt=0.1):
    """A cart with a hard limit on its force, and soft ones on its position and speed."""
    eye, last, rest = sp.eye_array(horizon), sp.eye_array(horizon, k=-1), jnp.zeros(horizon - 1)
    motion = sp.block_array([[eye - last, -dt * last, None], [None, eye - last, -dt * eye]])
    P, A = (
        sp.diags_array(np.repeat([1, 0.1, 0.1], horizon)),
        sp.vstack([motion, sp.eye(3 * horizon)]),
    )
    first = jnp.r_[start[0] + dt * start[1], rest, start[1], rest]
    bounds = (jnp.r_[first, sign * np.repeat([3.0, 1, 1], horizon)] for sign in (-1, 1))
    prices = penalty and np.repeat([np.inf, np.inf, penalty, penalty, np.inf], horizon)
    return sj.QuadraticProgram(P, np.zeros(3 * horizon), A, *bounds, penalty=prices)


@partial(jax.jit, static_argnums=(0, 1))
def by_socjax(pose, penalty, *data):
    found = jax.vmap(lambda *one: sj.solve(pose(penalty, *one)))(*data)
    return jnp.where(found.success[:, None], found.x, jnp.nan)


def race(title, runs, count):
    """The solvers take turns, so that a slow spell of the machine spoils no ratio."""
    print(title)
    first = {name: seconds(run) for name, run in runs.items()}
    times = np.min([[seconds(run) for run in runs.values()] for _ in range(30)], 0)
    truth = next(iter(runs.values()))()
    for (name, run), time in zip(runs.items(), times, strict=True):
        agrees = np.mean(abs(run() - truth).max(1) < 1e-3)
        print(
            f"  {name:26}{1e6 * time / count:8.2f} µs  first answer {first[name] - time:4.1f} s"
            f"  agrees in {agrees:.1%}"
        )


def ours(poses, penalties, *data):
    data = jax.device_put(data)
    return {
        f"socjax {pose.__name__} {'soft' if penalty else 'hard'}": partial(
            by_socjax, pose, penalty, *data
        )
        for pose in poses
        for penalty in penalties
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2048)
    count = parser.parse_args().size
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())

    for conflicts, penalties in (0, [PENALTY, None]), (0.25, [PENALTY]):
        data = filters(count, conflicts)
        runs = ours([two_sided, one_sided], penalties, *data)
        runs |= {"DAQP": by_daqp(data), "qpax": by_qpax(data)}
        race(f"filters, {conflicts:.0%} with barriers that conflict", runs, count)
    starts = np.random.default_rng(0).uniform(-1, 1, (max(count // 8, 1), 2)) * [2, 0.9]
    race("predictive control", ours([predictive], [PENALTY, None], starts), len(starts))


if __name__ == "__main__":
    main()
