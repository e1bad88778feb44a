"""How socjax scales: with structure, cores, batch size, precision and sparse size.

Each check runs in a process of its own, on one core unless it is about cores.
"""

import argparse
import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import measures
import numpy as np
import scipy.sparse as sp

import socjax as sj

BATCHES = {12: 4096, 48: 512, 150: 64}


def problem(M, q):
    return sj.AffineSOCCP(jnp.asarray(M), jnp.asarray(q), sj.Cones(soc=(3,) * (q.shape[-1] // 3)))


def structure():
    """A shared M, a warm start after a change of 1e-4 in q, and a plain vmap."""
    for n, batch in BATCHES.items():
        M, q = measures.workload(batch, n)
        general, shared = problem(M, q), problem(M[0], q)
        earlier = sj.solve_batch(problem(M, q + 1e-4 * np.roll(q, 1, 0))).x
        cold, vmapped = jnp.zeros_like(earlier), jax.jit(jax.vmap(sj.solve))
        repeated = problem(np.broadcast_to(M[0], M.shape), q)
        runs = [(general, cold), (general, earlier), (repeated, cold), (shared, cold)]
        base, warm, copies, one = (
            measures.best_seconds(lambda p=p, x=x: sj.solve_batch(p, init=x), 15) for p, x in runs
        )
        plain = measures.best_seconds(lambda f=vmapped, p=general: f(p), 15)
        print(
            f"n = {n}: a shared M is {copies / one:.1f} times as fast and a warm start "
            f"{base / warm:.1f}; vmap takes {plain / base:.2f} times as long",
            flush=True,
        )


def rates():
    for n, batch in BATCHES.items():
        many = problem(*measures.workload(4 * batch, n))
        print(measures.best_seconds(lambda many=many: sj.solve_batch(many), 15))


def cores():
    def run(*pin):
        command = [sys.executable, __file__, "rates", *pin]
        return np.array(subprocess.check_output(command, text=True).split(), float)

    for n, gain in zip(BATCHES, run("--one-core") / run(), strict=True):
        print(f"n = {n}: {os.cpu_count()} cores are {gain:.2f} times as fast as one")


def million():
    block = measures.workload(1000, 12)
    M, q = (np.tile(a, (1000,) + (1,) * (a.ndim - 1)) for a in block)
    q += 0.1 * np.random.default_rng(1).normal(size=(len(q), 1))
    before, cones = measures.peak_megabytes(), sj.Cones(soc=(3,) * 4)
    for size in 100_000, 1_000_000:
        part = sj.AffineSOCCP(M[:size], q[:size], cones)
        solution = sj.solve_batch(part)
        solved, results = solution.success.mean(), sum(a.nbytes for a in jax.tree.leaves(solution))
        del solution
        seconds = measures.seconds(lambda part=part: sj.solve_batch(part))
        extra = measures.peak_megabytes() - before - results / 2**20
        print(
            f"{size:,} problems: {seconds:.2f} s, {solved:.4%} solved, {extra:.0f} MB beyond the "
            "data and results, compilation included"
        )


def float32():
    for n, batch in BATCHES.items():
        M, q = (a.astype("float32") for a in measures.workload(8 * batch, n))
        solution = sj.solve_batch(problem(M, q))
        print(f"n = {n}: {solution.success.mean():.3%} of {len(q):,} solved in float32")


def banded():
    """Solve and differentiate a nonsymmetric problem with five diagonals, of bandwidth 30."""
    for n in 100_002, 1_000_002:
        M = sp.diags_array([-1.0, -1.2, 4.5, -0.8, -1.0], offsets=[-30, -1, 0, 1, 30], shape=(n, n))
        q, cones = np.random.default_rng(0).normal(size=n), sj.Cones(soc=(3,) * (n // 3))
        sparse = sj.AffineSOCCP(M, q, cones).M

        def total(q, M, cones=cones):
            solution = sj.solve(sj.AffineSOCCP(M, q, cones))
            return solution.x.sum(), solution

        gradient = jax.jit(jax.grad(total, has_aux=True))
        solution = jax.block_until_ready(gradient(q, sparse))[1]
        # New values each time, so that no factorisation is left over from an earlier call.
        seconds = min(measures.seconds(partial(gradient, np.roll(q, k), sparse)) for k in (1, 2))
        status = sj.Status(solution.status).name
        print(f"n = {n:,}: {status}, {seconds:.2f} s, peak {measures.peak_megabytes():.0f} MB")


def first_call():
    M, q = measures.workload(2, 12)
    first, second = (measures.seconds(lambda k=k: sj.solve(problem(M[k], q[k]))) for k in (0, 1))
    print(f"n = 12: the first solve takes {first:.1f} s, and the next {second * 1e3:.1f} ms")


CHECKS = {f.__name__: f for f in (first_call, structure, cores, million, float32, banded)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", nargs="?", choices=[*CHECKS, "rates"])
    parser.add_argument("--one-core", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one_core or options.check in ("structure", "million", "banded"):
        measures.pin_to_one_core()
    if options.check:
        CHECKS.get(options.check, rates)()
    else:
        for name in CHECKS:
            print(f"\n{name}", flush=True)
            subprocess.run([sys.executable, __file__, name], check=True)
