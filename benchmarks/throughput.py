"""Batch throughput beside Clarabel, SCS, Moreau and Siconos, on one core, in one run.

Each problem has its own M = GGᵀ/n + 0.01·I and q, over cones of size 3. "convex" solves it,
"gradient" adds the gradient of Σx in M and q, and "coulomb" takes M as W with friction 0.5.
The error is the largest natural residual relative to q. socjax must keep it below 1e-7.
"""

import argparse
from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import measures
import numpy as np
import peers
import scipy.sparse as sp

import socjax as sj

BATCHES = {12: 4096, 48: 512, 150: 64}
PEER_SHARE = 4  # The slow peers solve the first quarter of each batch.
FRICTION = 0.5


def ours(workload, M, q):
    """A function that returns the solution, and the gradients if the workload has them."""
    cones = sj.Cones(soc=(3,) * (q.shape[1] // 3))
    M, q = jnp.asarray(M), jnp.asarray(q)
    if workload == "coulomb":
        return lambda: (None, sj.solve_batch(sj.FrictionalContact(M, q, FRICTION)))
    if workload == "convex":
        return lambda: (None, sj.solve_batch(sj.AffineSOCCP(M, q, cones)))

    def total(M, q):
        solution = sj.solve_batch(sj.AffineSOCCP(M, q, cones))
        return solution.x.sum(), solution

    return partial(jax.jit(jax.grad(total, (0, 1), has_aux=True)), M, q)


def theirs(workload, M, q):
    """Each installed peer's name, solutions and seconds."""
    n = q.shape[1]
    if workload == "convex":
        cones = sj.Cones(soc=(3,) * (n // 3))
        for name, prepare in ("Clarabel", peers.clarabel), ("SCS", peers.scs):
            if find_spec(name.lower()):
                constraint = -sp.identity(n), np.zeros(n), cones
                runs = [prepare(*one, *constraint) for one in zip(M, q, strict=True)]
                results, seconds = peers.time_each(runs)
                yield name, [x for x, _ in results], seconds
    if workload != "coulomb" and find_spec("moreau"):
        run = peers.moreau(M, q, gradient=workload == "gradient")
        yield "Moreau", run(), measures.best_seconds(run, 2)
    if workload != "gradient" and peers.has_siconos():
        mu = np.full(n // 3, FRICTION if workload == "coulomb" else 1.0)
        for method in ("NSN_AC", "NSGS") if workload == "coulomb" else ("SOCLCP",):
            problems = [(*one, mu) for one in zip(M, q, strict=True)]
            yield f"Siconos {method}", *peers.siconos(problems, method, 1e-8)


def worst_error(workload, M, q, x):
    law = (FRICTION, True) if workload == "coulomb" else (1.0, False)
    triples = zip(M, q, np.asarray(x), strict=False)
    return np.max([measures.contact_error(M, q, law[0], x, law[1]) for M, q, x in triples])


def newton_floor(workload, M, q):
    """Seconds a problem for SmoothingNewton's steps, if each cost only one LAPACK factorisation."""
    coulomb, n = workload == "coulomb", q.shape[1]
    cones = sj.Cones(soc=(3,) * (n // 3))
    problem = sj.FrictionalContact(M, q, FRICTION) if coulomb else sj.AffineSOCCP(M, q, cones)
    steps = float(sj.solve_batch(problem, sj.SmoothingNewton()).steps.mean())
    cholesky = partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    factor = jax.jit((lambda a: jax.lax.linalg.lu(a)[0]) if coulomb else cholesky)
    cached = jnp.asarray(M[: max(2**16 // n**2, 1)])
    return steps, steps * measures.best_seconds(lambda: factor(cached), 30) / len(cached)


def compare(workload, n, batch, dtype, with_peers):
    M, q = (a.astype(dtype) for a in measures.workload(batch, n))
    run = ours(workload, M, q)
    first, solution = measures.seconds(run), run()[1]
    time, error = measures.best_seconds(run), worst_error(workload, M, q, solution.x)
    rows = []
    for name, x, seconds in (
        theirs(workload, M[: batch // PEER_SHARE], q[: batch // PEER_SHARE]) if with_peers else ()
    ):
        rows.append((name, seconds / len(x), worst_error(workload, M, q, x)))
        time = min(time, measures.best_seconds(run))  # The machine's speed drifts.
    print(f"\n{workload}, n = {n}, batch {batch}, {dtype}")
    print(
        f"  {'socjax':16}{time / batch * 1e6:10.1f} µs  error {error:.0e}  solved "
        f"{solution.success.mean():.2%}  compile {first - time:.1f} s  "
        f"process peak {measures.peak_megabytes():.0f} MB"
    )
    for name, seconds, peer_error in rows:
        ratio = seconds * batch / time
        print(f"  {name:16}{seconds * 1e6:10.1f} µs  error {peer_error:.0e}  ratio {ratio:.1f}")
    if with_peers and workload != "gradient":
        steps, floor = newton_floor(workload, M, q)
        print(
            f"  {'Newton floor':16}{floor * 1e6:10.1f} µs  ({steps:.1f} factorisations)", flush=True
        )
    if dtype == "float64" and not (solution.success.all() and error < 1e-7):
        raise SystemExit("socjax missed the required accuracy")
    return {name: seconds for name, seconds, _ in rows}


def plot(path, n, peer_seconds):
    import matplotlib.pyplot as plt

    batches = 4 ** np.arange(8)
    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    rates = [b / measures.best_seconds(ours("convex", *measures.workload(b, n))) for b in batches]
    axes.loglog(batches, rates, "o-", color="black", label="socjax")
    for index, (name, seconds) in enumerate(peer_seconds.items()):
        axes.axhline(1 / seconds, color=f"C{index}", linestyle="--", label=name)
    axes.set(xlabel="batch size", ylabel="problems a second", title=f"convex, n = {n}, one core")
    axes.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    workloads = ["convex", "gradient", "coulomb"]
    parser.add_argument("--workloads", nargs="+", choices=workloads, default=workloads)
    parser.add_argument("--sizes", nargs="+", type=int, choices=BATCHES, default=list(BATCHES))
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--times", type=int, default=1, help="multiply the batch sizes")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    parser.add_argument("--plot", help="also plot throughput against batch size, to this file")
    options = parser.parse_args()
    measures.pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print(measures.describe_machine())
    results = {
        (workload, n): compare(
            workload, n, BATCHES[n] * options.times, options.dtype, not options.alone
        )
        for workload in options.workloads
        for n in options.sizes
    }
    if options.plot:
        plot(options.plot, options.sizes[0], results.get(("convex", options.sizes[0]), {}))


if __name__ == "__main__":
    main()
