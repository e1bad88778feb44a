"""Safety filters with soft barriers, beside the same with hard ones and beside DAQP and qpax."""

import argparse
from functools import partial

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from measures import best_seconds, describe_machine, pin_to_one_core, seconds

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


def report(name, run, count, truth=None):
    first, time = seconds(run), best_seconds(run, 15)
    agrees = "" if truth is None else f"  agrees in {np.mean(abs(run() - truth).max(1) < 1e-3):.1%}"
    print(f"  {name:28}{1e6 * time / count:8.2f} µs  first answer {first - time:4.1f} s{agrees}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2048)
    count = parser.parse_args().size
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())

    @partial(jax.jit, static_argnums=(0, 1))
    def ours(pose, penalty, *data):
        found = jax.vmap(lambda *one: sj.solve(pose(penalty, *one)))(*data)
        return jnp.where(found.success[:, None], found.x, jnp.nan)

    for conflicts in 0, 0.25:
        print(f"{conflicts:.0%} of the problems with barriers that conflict")
        data, truth = filters(count, conflicts), None
        for pose in two_sided, one_sided:
            for penalty in [PENALTY] if conflicts else [PENALTY, None]:
                run = partial(ours, pose, penalty, *data)
                report(f"socjax {pose.__name__} {'soft' if penalty else 'hard'}", run, count, truth)
                truth = run() if truth is None else truth
        report("DAQP", by_daqp(data), count, truth)
        report("qpax", by_qpax(data), count, truth)


if __name__ == "__main__":
    main()
