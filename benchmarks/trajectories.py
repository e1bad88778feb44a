"""Trajectory optimisation beside IPOPT, through CasADi, from the same guesses and on one core."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from measures import best_seconds, describe_machine, pin_to_one_core, seconds

import socjax as sj

GRAVITY = 9.81


class Vehicle(NamedTuple):
    """Its functions take lists of states and of controls, and the module that has sin and cos."""

    rates: Callable
    margins: Callable  # each at least 0
    start: list[float]
    goal: list[float]
    cruise: list[float]  # the controls that cost nothing, which are also the guess
    duration: float


def within(values, limits):
    return [limit + sign * v for v, limit in zip(values, limits, strict=True) for sign in (1, -1)]


def outside(x, discs):
    return [(x[0] - a) ** 2 + (x[1] - b) ** 2 - radius**2 for a, b, radius in discs]


def rotor_rates(x, u, math):
    thrust = u[0] + u[1]
    push = [-thrust * math.sin(x[2]), thrust * math.cos(x[2]) - GRAVITY, 5 * (u[0] - u[1])]
    return [*x[3:], *push]


VEHICLES = {
    "car": Vehicle(
        lambda x, u, math: [
            x[3] * math.cos(x[2]),
            x[3] * math.sin(x[2]),
            x[3] * math.tan(u[0]),
            u[1],
        ],
        lambda x, u: outside(x, [(3, 0.4, 0.9), (7, -0.6, 0.9)]) + within(u, [0.5, 2]),
        start=[0, 0, 0, 1.5],
        goal=[10, 0, 0, 1.5],
        cruise=[0, 0],
        duration=6,
    ),
    "quadrotor": Vehicle(
        rotor_rates,
        lambda x, u: outside(x, [(2, 1.3, 0.7)]) + within([v - 4 for v in u], [4, 4]),
        start=[0, 0, 0, 0, 0, 0],
        goal=[4, 2, 0, 0, 0, 0],
        cruise=[GRAVITY / 2] * 2,
        duration=2.5,
    ),
    "pendulum": Vehicle(
        lambda x, u, math: [x[1], u[0] - GRAVITY * math.sin(x[0]) - 0.1 * x[1]],
        lambda x, u: within(u, [5]),
        start=[0, 0],
        goal=[np.pi, 0],
        cruise=[0],
        duration=4,
    ),
}


def collocation(vehicle, horizon, z, start, math, join):
    """The cost, the defects of the trapezoidal rule, and the margins."""
    dt, order = vehicle.duration / horizon, len(vehicle.start)
    series = [z[k : k + horizon] for k in range(0, z.shape[0], horizon)]
    x, u = series[:order], series[order:]
    earlier = [join([start[k : k + 1], x[k][:-1]]) for k in range(order)]
    ends = zip(x, earlier, vehicle.rates(x, u, math), vehicle.rates(earlier, u, math), strict=True)
    defects = join([new - old - dt / 2 * (a + b) for new, old, a, b in ends])
    effort = sum(math.dot(v - own, v - own) for v, own in zip(u, vehicle.cruise, strict=True))
    miss = sum((v[-1] - own) ** 2 for v, own in zip(x, vehicle.goal, strict=True))
    return dt * effort + 100 * miss, defects, join(vehicle.margins(x, u))


def with_ipopt(vehicle, horizon, starts, guesses):
    """The costs, which are infinite where it fails; the steps; the seconds; and the cones."""
    z, start = casadi.SX.sym("z", guesses.shape[1]), casadi.SX.sym("start", starts.shape[1])
    cost, defects, margins = collocation(vehicle, horizon, z, start, casadi, casadi.vcat)
    program = {"x": z, "p": start, "f": cost, "g": casadi.vertcat(defects, margins)}
    silent = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("ipopt", "ipopt", program, silent)
    cones = sj.Cones(zero=defects.numel(), nonneg=margins.numel())
    upper, results = np.where(np.arange(cones.size) < cones.zero, 0, np.inf), []

    def run():
        for own, guess in zip(starts, guesses, strict=True):
            cost, stats = solver(x0=guess, p=own, lbg=0, ubg=upper)["f"], solver.stats()
            results.append((float(cost) if stats["success"] else np.inf, stats["iter_count"]))

    time = seconds(run)
    return *np.array(results).T, time, cones


def race(name, horizon, count):
    vehicle = VEHICLES[name]
    starts = vehicle.start + np.random.default_rng(0).uniform(
        -0.25, 0.25, (count, len(vehicle.start))
    )
    lines = np.linspace(starts, np.array(vehicle.goal), horizon + 1, axis=2)[..., 1:]
    guesses = np.c_[
        lines.reshape(count, -1), np.tile(np.repeat(vehicle.cruise, horizon), (count, 1))
    ]
    costs, steps, theirs, cones = with_ipopt(vehicle, horizon, starts, guesses)

    def parts(z, start):
        return collocation(vehicle, horizon, z, start, jnp, jnp.concatenate)

    def solve(starts, guesses):
        functions = lambda *a: parts(*a)[0], lambda *a: jnp.concatenate(parts(*a)[1:])
        program = sj.NonlinearConeProgram(*functions, cones, guesses.shape[1], starts)
        return sj.solve_batch(program, init=guesses)

    def run(compiled=jax.jit(solve)):  # noqa: B008
        return compiled(starts, guesses)

    first, ours, found = seconds(run), best_seconds(run, 2), run()
    cost, defects, margins = map(np.array, jax.vmap(parts)(found.x, starts))
    solved = np.array(found.success) & (abs(defects).max(1) < 1e-6) & (margins.min(1) > -1e-6)
    cells = [
        f"{name} | {horizon} | {guesses.shape[1]:,}, {cones.size:,}",
        f"{1e3 * ours / count:.1f} | {1e3 * theirs / count:.1f} | {theirs / ours:.1f}",
        f"{solved.sum()}, {np.isfinite(costs).sum()}",
        f"{(solved & (cost < 0.99 * costs)).sum()}, {(solved & (cost > 1.01 * costs)).sum()}",
        f"{np.median(found.steps):.0f}, {np.median(steps):.0f} | {first - ours:.0f}",
    ]
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vehicles", nargs="*", default=list(VEHICLES))
    parser.add_argument("--horizons", type=int, nargs="+", default=[40, 400])
    parser.add_argument("--starts", type=int, default=16)
    options = parser.parse_args()
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    print(
        "| vehicle | horizon | variables, rows | socjax, ms | IPOPT, ms | times its speed | solved "
        "| lower, higher minimum | median steps | first answer, s |"
    )
    for name in options.vehicles:
        for horizon in options.horizons:
            race(name, horizon, options.starts)
