"""Coulomb contact, in batches and in turn, beside Siconos, on one core, in one run.

socjax gets M and J, and Siconos the condensed W without its unused slots. An answer counts if its
natural residual relative to q is below 1e-7 (1e-3 in float32).
"""

from functools import partial

import jax
import measures
import numpy as np
import peers
import races
from scenes import SCENES

import socjax as sj

PEER_SHARE, CHECKED = 4, 1024
METHODS = {"NSN_AC": 100, "NSGS": 5000, "ADMM": 2000}  # with their most iterations


def solutions(data, single=False):
    return races.solved(sj.MultibodyContact, data, (2, 2, 1, 1, 1), single)


def race(name, scene, options):
    data = jax.device_put([part.astype(options.dtype) for part in scene])
    run = partial(jax.jit(solutions), data)
    first, solution, time = measures.seconds(run), run(), measures.best_seconds(run)
    size, (W, q) = len(scene.f), scene.condensed()
    problems = list(zip(W, q, scene.mu.repeat(q.shape[1] // 3, 1), strict=True))[:CHECKED]

    def share(impulses, limit):
        pairs = zip(problems, np.asarray(impulses), strict=False)
        return np.mean([measures.contact_error(*problem, r, True) < limit for problem, r in pairs])

    rows = {}
    for method, steps in METHODS.items() if peers.has_siconos() and not options.alone else ():
        r, seconds = peers.siconos(problems[: size // PEER_SHARE], method, 1e-9, steps=steps)
        rows[method] = seconds / max(share(r, 1e-7) * len(r), 1), share(r, 1e-7)
        time = min(time, measures.best_seconds(run, 2))  # The machine's speed drifts.
    limit = 1e-7 if options.dtype == "float64" else 1e-3
    solved = min(solution.success.mean(), share(solution.x, limit))
    each = time / size / solved
    print(
        f"{name}: {scene.f.shape[1]} velocities, {q.shape[1]} rows, batch {size}\n"
        f"  {'socjax':10}{each * 1e6:9.1f} µs  solved {solved:.2%}  steps "
        f"{solution.steps.mean():.1f} (most {solution.steps.max()})  "
        f"first answer {first - time:.1f} s"
    )
    single = None if options.alone else partial(jax.jit(partial(solutions, single=True)), data)
    races.compare(rows, each, single, size)


def main():
    races.run(race, SCENES, races.parser(__doc__, "scenes", SCENES))


if __name__ == "__main__":
    main()
