"""Cone programs beside Clarabel, ECOS, PIQP, DAQP and Moreau, on one core, in one run.

socjax solves a batch, and then one problem at a time inside a `scan`. It runs under `jit` at its
default tolerance, and each peer at its own, in float64. A peer's answer counts if its objective is
within 1e-5 of socjax's (1e-3 in float32).
"""

from functools import partial
from importlib.util import find_spec

import batch_peers
import jax
import measures
import numpy as np
import races
import scipy.sparse as sp
from workloads import WORKLOADS

import socjax as sj

PEER_SHARE, CHECKED = 4, 512


def ours(batch, dtype, gradient, single=False):
    """A function that returns the solution. Sparse matrices are captured, and the rest passed."""
    P, c, A, b = (part.astype(dtype) for part in batch[:4])

    def size(c, b, dense_P, dense_A):
        matrices = (given if M is None else M for given, M in ((P, dense_P), (A, dense_A)))
        data = next(matrices), c, next(matrices), b
        solution = races.solved(
            partial(sj.ConeProgram, cones=batch.cones), data, (2, 1, 2, 1), single
        )
        return (solution.x**2).sum(), solution

    compiled = jax.jit(jax.grad(size, (0, 1), has_aux=True) if gradient else size)
    return partial(
        compiled, *jax.device_put((c, b, *(None if sp.issparse(M) else M for M in (P, A))))
    )


def objectives(members, xs):
    pairs = zip(members, np.asarray(xs, float), strict=False)
    return np.array([x @ (P @ x / 2 + c) for (P, c, _, _), x in pairs])


def race(name, batch, options):
    run = ours(batch, options.dtype, options.gradient)
    first, solution = measures.seconds(run), jax.device_get(run()[1])
    time, limit = measures.best_seconds(run), 1e-5 if options.dtype == "float64" else 1e-3
    members = [batch.member(k) for k in range(min(batch.size // PEER_SHARE, CHECKED))]
    triples = zip(members, solution.x, solution.y, strict=False)
    error = max(measures.program_error(*member, batch.cones, x, y) for member, x, y in triples)

    peers = (
        {"Moreau": partial(batch_peers.moreau, gradient=True)}
        if options.gradient
        else batch_peers.PEERS
    )
    rows, best = {}, objectives(members, solution.x)
    for peer, prepare in {} if options.alone else peers.items():
        if theirs := find_spec(peer.lower()) and prepare(members, batch.cones):
            good = abs(objectives(members, theirs()) - best) <= limit * (1 + abs(best))
            rows[peer] = measures.best_seconds(theirs, 3) / max(good.sum(), 1), good.mean()
            time = min(time, measures.best_seconds(run, 2))  # The machine's speed drifts.

    each = time / max(solution.success.sum(), 1)
    print(
        f"{name}: {len(solution.x[0])} variables, {batch.cones.size} rows, batch {batch.size}\n"
        f"  {'socjax':10}{each * 1e6:9.2f} µs  solved {solution.success.mean():.2%}"
        f"  error {error:.0e}  steps {solution.steps.mean():.1f}  first answer {first - time:.1f} s"
    )
    single = ours(batch, options.dtype, options.gradient, single=True)
    races.compare(rows, each, None if options.alone else lambda: single()[1], batch.size)


def main():
    parser = races.parser(__doc__, "workloads", WORKLOADS)
    parser.add_argument("--gradient", action="store_true", help="add that of ‖x‖² in c and b")
    races.run(race, WORKLOADS, parser)


if __name__ == "__main__":
    main()
