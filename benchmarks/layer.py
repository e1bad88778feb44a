"""A batch of small SOCPs with gradients: socjax's Layer beside cvxpylayers with diffcp.

Each problem is: minimise cᵀx subject to ‖Aᵢx + bᵢ‖ ≤ dᵢᵀx + eᵢ for i = 1, 2, 3 and ‖x‖ ≤ r, with
6 variables, 3 rows in each Aᵢ, and its own data. Both layers give x and the gradient of Σ w·x in
every parameter, in float64. To give both one core: taskset -c 0 python benchmarks/layer.py
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from cvxpylayers.jax import CvxpyLayer

from socjax import Status
from socjax.cvxpy import Layer

VARIABLES, CONES, ROWS, TARGET = 6, 3, 3, 20


def model() -> tuple[cp.Problem, list[cp.Parameter], list[cp.Variable]]:
    x, c, r = cp.Variable(VARIABLES), cp.Parameter(VARIABLES), cp.Parameter()
    parameters, constraints = [c, r], [cp.norm(x) <= r]
    for _ in range(CONES):
        A, b, d, e = map(cp.Parameter, [(ROWS, VARIABLES), ROWS, VARIABLES, ()])
        parameters += [A, b, d, e]
        constraints.append(cp.norm(A @ x + b) <= d @ x + e)
    return cp.Problem(cp.Minimize(c @ x), constraints), parameters, [x]


def data(batch: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Random problems in which x = 0 is strictly feasible."""
    values = [rng.normal(size=(batch, VARIABLES)), rng.uniform(1, 2, batch)]
    for _ in range(CONES):
        A, b, d = (rng.normal(size=(batch, *s)) for s in [(ROWS, VARIABLES), (ROWS,), (VARIABLES,)])
        values += [A, b, d, np.linalg.norm(b, axis=1) + rng.uniform(0.5, 1.5, batch)]
    return values


def with_gradients(layer: Callable[..., Any], weights: np.ndarray) -> Callable[..., Any]:
    def run(values: list[jax.Array]) -> Any:
        (x,), pull_back = jax.vjp(layer, *values)
        return x, pull_back((weights,))

    return run


def timed(run: Callable[..., Any], values: Any, repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(run(values))
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def differences(ours: Any, theirs: Any) -> np.ndarray:
    """Each problem's relative difference."""
    a, b = (
        np.hstack([np.reshape(part, (len(part), -1)) for part in jax.tree.leaves(result)])
        for result in (ours, theirs)
    )
    return np.linalg.norm(a - b, axis=1) / (1 + np.linalg.norm(b, axis=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    values = jax.device_put(data(options.batch, rng))
    weights = jax.device_put(rng.normal(size=(options.batch, VARIABLES)))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

    layer = Layer(*model())
    start = time.perf_counter()
    compiled = jax.jit(with_gradients(layer, weights)).lower(values).compile()
    compilation = time.perf_counter() - start
    seconds, ours = timed(compiled, values, options.repeats)
    status = jax.jit(lambda values: layer(*values, return_status=True)[1])(values)
    solved = int((status == Status.SOLVED).sum())
    print(f"{options.batch} problems, {cores} cores; socjax solved {solved}")
    print(f"socjax: {seconds:.3f} s, after {compilation:.1f} s of compilation")

    # diffcp's default accuracy is too low to check against, so it also runs at socjax's.
    threads = {"n_jobs_forward": cores, "n_jobs_backward": cores}
    accurate = {"eps": 1e-9, "max_iters": 100_000, "mode": "dense"}
    for name, settings in ("default", {}), ("accurate", accurate):
        peer = CvxpyLayer(*model(), solver="DIFFCP", solver_args=threads | settings)
        run = with_gradients(peer, weights)
        first, _ = timed(run, values, 1)
        peer_seconds, theirs = timed(run, values, options.repeats)
        print(f"cvxpylayers, {name}: {peer_seconds:.3f} s (first call {first:.1f} s)")
        print(f"  ratio {peer_seconds / seconds:.1f} (target {TARGET})")
        errors = [differences(a, b) for a, b in zip(ours, theirs, strict=True)]
        for what, error in zip(("values", "gradients"), errors, strict=True):
            print(f"  {what} differ by {np.median(error):.0e} (median), {error.max():.0e} (most)")
    if solved < options.batch or not (errors[0].max() < 1e-5 and errors[1].max() < 1e-3):
        raise SystemExit("The two layers disagree.")


if __name__ == "__main__":
    main()
