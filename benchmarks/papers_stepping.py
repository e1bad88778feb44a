"""Step a method until a paper's own stopping rule holds. It reads the methods' private states."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import socjax as sj
from socjax._linalg.operators import Triplets


class Iterate(NamedTuple):
    x: jax.Array
    state: object


@partial(jax.jit, static_argnums=(1, 2))
def iterate(problem, solver, converged, x, y, limit):
    """The last state, the steps taken, and whether converged(form, solver, before, after) held."""
    form = replace(sj.standard_form(problem), _guess=y)

    def advance(carry):
        before, steps, _ = carry
        after = Iterate(*solver.step(form, *before))
        return after, steps + 1, converged(form, solver, before, after)

    start = Iterate(x, solver.init(form, x)), 0, False
    last, steps, done = jax.lax.while_loop(
        lambda c: ~c[2] & ~c[0].state.stalled & (c[1] < limit), advance, start
    )
    return last.state, steps, done


def padded(problems):
    """The sparse problems with equally many stored entries, so that they compile once."""
    most = max(len(problem.M.data) for problem in problems)

    def pad(M):
        extra = most - len(M.data)
        spread = np.arange(extra, dtype=np.int32) % M.shape[0]
        return Triplets(
            np.pad(M.data, (0, extra)), np.r_[M.rows, spread], np.r_[M.cols, spread], M.shape
        )

    return [replace(problem, M=pad(problem.M)) for problem in problems]


def row(label, ours, published):
    print(f"  {label:34} {ours:34} published {published}", flush=True)
