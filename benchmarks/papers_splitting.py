"""Hayashi (2004), Tables 4.1-4.4."""

import jax
import jax.numpy as jnp
import numpy as np
from papers_stepping import iterate, padded, row

import socjax as sj
from socjax import testproblems
from socjax._papers.block_subproblem import Block, solve_block

TABLES_4_1_AND_4_2 = {
    (100, 0.05): 4.40,
    (500, 0.05): 5.09,
    (1000, 0.05): 5.31,
    (1000, 0.002): 3.89,
    (1000, 0.01): 4.83,
    (1000, 0.1): 5.43,
}
TABLE_4_3 = {
    (0.1, 1.0): 335.16,
    (0.5, 1.0): 59.35,
    (1.1, 0.0): 17.88,
    (1.1, 1.0): 16.97,
    (1.1, 2.0): 18.33,
    (1.5, 1.0): 29.53,
    (1.9, 1.0): 128.84,
}
TABLE_4_4 = {1: 36.00, 2: 28.25, 5: 23.05, 20: 21.10, 160: 19.34, 800: 14.95, 1600: 11.99}


@jax.jit
def subproblem_iterations(problem):
    return solve_block(Block.of(problem.M.to_dense(), 1.0, 2.0), problem.q)[1]


def converged(form, solver, before, after):
    return jnp.linalg.norm(after.x - before.x) < 1e-8


def problems(rng, count, size, total, density):
    cones = sj.Cones(soc=(size,) * (total // size))
    return padded([testproblems.sparse_definite(rng, cones, density) for _ in range(count)])


def sweeps(solver, batch):
    zero = np.zeros(batch[0].cones.size)
    results = [iterate(problem, solver, converged, zero, zero, 2000) for problem in batch]
    solved = [steps for _, steps, done in results if done]
    return f"{np.mean(solved):.1f}  ({len(solved)}/{len(batch)} solved)"


def run(trials):
    rng = np.random.default_rng(0)
    print("\nHayashi (2004), Tables 4.1-4.2: iterations to rounding (published: to 1e-4)")
    for (n, density), published in TABLES_4_1_AND_4_2.items():
        found = [subproblem_iterations(p) for p in problems(rng, trials, n, n, density)]
        row(f"size {n}, density {density:.1%}", f"{np.mean(found):.1f}", published)
    print("Table 4.3: sweeps")
    batch = problems(rng, 20, 20, 400, 0.01)
    for pair, published in TABLE_4_3.items():
        row(f"omega, gamma = {pair}", sweeps(sj.BlockSOR(*pair), batch), published)
    row("BlockJacobi", sweeps(sj.BlockJacobi(), batch), "nothing")
    print("Table 4.4: sweeps")
    for size, published in TABLE_4_4.items():
        batch = problems(rng, trials, size, 1600, 0.01)
        row(f"cones of size {size}", sweeps(sj.BlockSOR(), batch), published)
