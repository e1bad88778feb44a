"""Chen and Pan's experiments A to C, and Pan and Chen's Tables 1-2.

Published figures are those of the descent method and then of L-BFGS.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from papers_stepping import iterate, padded, row

import socjax as sj
from socjax import testproblems

# The papers allow 50,000 and 100,000 iterations, which unsolvable problems would use up.
LIMIT = 15_000
# (unknowns, cones, density, scale): evaluations; the median where the paper lists problems.
EXPERIMENTS = {
    "A": {
        (1000, 10, 0.005, 1): "14860, 1030",
        (1000, 10, 0.005, 50): "803, 812",
        (1000, 10, 0.1, 10): "2518, 737",
        (1000, 10, 0.1, 100): "114, 100",
    },
    "B": {
        (1000, 1, 0.001, 1): "568, 234 (4 of 10 solved)",
        (1000, 1, 0.01, 1): "7401, 5017",
        (1000, 1, 0.1, 10): "403, 312",
        (1000, 1, 0.5, 100): "472, 569",
    },
    "C": {
        (2000, 1, 0.01, 10): "201, 168",
        (2000, 10, 0.01, 10): "498, 217",
        (2000, 100, 0.01, 100): "116, 139",
    },
}


def chen_pan_rule(form, solver, before, after):
    return (
        jnp.maximum(after.state.merits[0], jnp.abs(after.x @ form(after.x)) / after.state.scale)
        <= 1e-4
    )


def pan_chen_rule(form, solver, before, after):
    return after.state.merits[0] <= 1e-8


def medians(solvers, problems, rule, start, count):
    parts = []
    for solver in solvers:
        results = [iterate(problem, solver, rule, start, start, LIMIT) for problem in problems]
        solved = [count(state) for state, _, done in results if done]
        parts.append(
            f"{np.median(solved) if solved else np.nan:.0f} ({len(solved)}/{len(results)})"
        )
    return ", ".join(parts)


def run(trials):
    rng = np.random.default_rng(0)
    for name, rows in EXPERIMENTS.items():
        print(
            f"\nChen and Pan, experiment {name}: median evaluations (solved) of YFDescent, L-BFGS"
        )
        for (n, m, density, scale), published in rows.items():
            cones = sj.Cones(soc=(n // m,) * m)
            batch = [testproblems.sparse_semidefinite(rng, cones, density) for _ in range(trials)]
            # Scaling the data, not the solver, lets the rows share a compilation.
            batch = [
                replace(p, M=replace(p.M, data=p.M.data / scale), q=p.q / scale) for p in batch
            ]
            dense = (
                [replace(p, M=p.M.to_dense()) for p in batch] if density >= 0.1 else padded(batch)
            )
            solvers, start = (sj.YFDescent(scale=1.0), sj.MeritMinimizer()), np.full(n, 1e-3)
            found = medians(solvers, dense, chen_pan_rule, start, lambda s: s.evaluations)
            row(f"m = {m}, density {density:.1%}, w = {scale}", found, published)

    rng = np.random.default_rng(0)
    print("\nPan and Chen, Tables 1-2: median iterations (solved) of FBDescent, L-BFGS")
    for m, published in (100, "5800, 383"), (20, "35078, 100000"):
        size = 1000 // m
        batch = padded([testproblems.block_semidefinite(rng, (size,) * m) for _ in range(trials)])
        tails = rng.uniform(size=(m, size - 1))
        start = np.c_[np.full(m, 10), tails / np.linalg.norm(tails, axis=1, keepdims=True)].ravel()
        solvers = sj.FBDescent(), sj.MeritMinimizer()
        found = medians(solvers, batch, pan_chen_rule, start, lambda s: s.steps)
        row(f"{m} cones", found, published)
