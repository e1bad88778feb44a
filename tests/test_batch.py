import os
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import CONTACTS, K3

import socjax as sj
from socjax._core import batch, pieces
from socjax._jax import lapack


def workload(count, cones=CONTACTS, **options):
    rng = np.random.default_rng(0)
    return reference.stacked(lambda: reference.monotone(rng, cones, **options), count)


def test_batch_agrees_with_vmap_and_failures_change_no_neighbour():
    M, q, x = workload(1031)
    M[20:40], q[20:40], _ = workload(20, rank=3)
    clean = sj.solve_batch(sj.AffineSOCCP(M, q, CONTACTS))
    assert clean.success.all()
    assert_allclose(clean.x[40:], x[40:], atol=1e-6)

    q[5, 7] = M[9, 0, 0] = np.nan
    M[1030], q[1030] = 0, -1
    problem, others = sj.AffineSOCCP(M, q, CONTACTS), ~np.isin(np.arange(1031), [5, 9, 1030])
    solution, vmapped = sj.solve_batch(problem), jax.vmap(sj.solve)(problem)
    failures = [sj.Status.INVALID_DATA, sj.Status.INVALID_DATA, sj.Status.INFEASIBLE]
    assert solution.status[~others].tolist() == failures
    assert_array_equal(solution.x[others], clean.x[others])
    assert_array_equal(solution.status, vmapped.status)
    assert_allclose(solution.x[40:1030], vmapped.x[40:1030], atol=1e-8)
    assert "1028 SOLVED, 1 INFEASIBLE, 2 INVALID_DATA" in repr(solution)


def test_cholesky_and_lu_lanes_share_a_chunk():
    cones = sj.Cones(free=2, nonneg=3, soc=(3, 1, 2, 20, 3))
    parts = zip(workload(4, cones), workload(3, cones, skew=1.0), strict=True)
    M, q, x = map(np.concatenate, parts)
    solution = sj.solve_batch(
        sj.AffineSOCCP(M, q, cones), sj.SmoothingNewton(), tol=np.full(7, 1e-12)
    )
    assert solution.steps.max() < 12
    assert_allclose(solution.x, x, atol=1e-9)


def test_gradient_of_a_shared_matrix_accumulates_over_uneven_blocks(monkeypatch):
    monkeypatch.setattr(batch, "_entries", lambda *_: batch._CPU_ENTRIES // 4)
    rng = np.random.default_rng(1)
    M, q, direction = np.diag([1.0, 2, 3]), rng.normal(size=(11, 3)), rng.normal(size=(3, 3))
    q[3] = np.nan

    def loss(M):
        return (
            sj.solve_batch(sj.AffineSOCCP(M, q, K3), sj.SmoothingNewton(), tol=1e-13).x ** 2
        ).sum()

    both = jax.jit(jax.value_and_grad(loss))
    slope = reference.difference(lambda M: both(M)[0], M, direction)
    assert_allclose((both(M)[1] * direction).sum(), slope, rtol=1e-7)


def test_in_axes_threads_and_the_progress_bar(monkeypatch, capsys):
    threads, pool = [], pieces.ThreadPoolExecutor
    monkeypatch.setattr(pieces, "ThreadPoolExecutor", lambda n: threads.append(n) or pool(n))
    monkeypatch.setattr(pieces, "_WORTH_THREADS", 0)
    monkeypatch.setattr(pieces, "_cores", lambda: 2)
    points = np.random.default_rng(2).normal(size=(3, 45))
    problem = sj.SOCCP(lambda x, a: a[0] @ x - a[2] * a[1], K3, (np.eye(3), points, 2.0))
    solution = sj.solve_batch(problem, sj.SmoothingNewton(), in_axes=(None, 1, 0), progress=True)
    assert_allclose(solution.x, [reference.project(2 * p, K3) for p in points.T], atol=1e-7)
    assert "45/45" in capsys.readouterr().err
    assert threads == [2 if jax.default_backend() == "cpu" else 1]


def test_empty_batch():
    solution = sj.solve_batch(sj.AffineSOCCP(np.eye(3), np.zeros((0, 3)), K3))
    chex.assert_shape([solution.x, solution.status], [(0, 3), (0,)])


def test_nested_vmap():
    sizes, points = np.array([1.0, 2]), np.random.default_rng(3).normal(size=(3, 3))

    def solve(size, point):
        return sj.solve(sj.AffineSOCCP(size * np.eye(3), -point, K3)).x

    grid = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(sizes, points)
    expected = np.array([reference.project(p, K3) for p in points]) / sizes[:, None, None]
    assert_allclose(grid, expected, atol=1e-8)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="concerns jaxlib's CPU kernels")
def test_lapack_never_gets_a_batch_that_it_would_hand_to_the_thread_pool():
    G = np.random.default_rng(4).normal(size=(5, 7, 30, 30))
    matrices, factor = G @ G.swapaxes(2, 3), jax.jit(jax.vmap(jax.vmap(lapack.cholesky)))
    assert_allclose(factor(matrices), np.linalg.cholesky(matrices), atol=1e-9)
    text = factor.lower(matrices).as_text()
    counts = re.findall(r"potrf.*\(tensor<(?:(\d+)x)?30x30xf64>", text)
    # jaxlib hands over from 200,000 flops on, and all 35 matrices are well above that.
    assert counts and all(int(count or 1) * 30**3 < 200_000 for count in counts)


def launch(*arguments, devices):
    script = Path(__file__).with_name("mesh_program.py")
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, script, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(processes):
    try:
        return [process.communicate(timeout=300)[0].splitlines()[-1:] for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_mesh_of_several_devices():
    assert finish([launch(devices=4)]) == [["agreed on 4 devices"]]


def test_mesh_of_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert (
        finish([launch(port, rank, devices=2) for rank in (0, 1)]) == [["agreed on 4 devices"]] * 2
    )


def test_a_users_maximum_keeps_nan():
    problem = sj.SOCCP(lambda x, a: x - a.max(), sj.Cones(nonneg=3), np.array([np.nan, 1, 2]))
    assert sj.solve(problem, sj.SmoothingNewton()).status == sj.Status.INVALID_DATA


def test_a_function_with_a_callback_runs_in_a_large_batch():
    seen = []

    def fn(x, q):
        jax.debug.callback(seen.append, x)
        return x + q

    q = np.random.default_rng(0).normal(size=(13, 2))
    found = sj.solve_batch(sj.SOCCP(fn, sj.Cones(nonneg=2), q), sj.SmoothingNewton())
    assert_allclose(found.x, np.maximum(-q, 0), atol=1e-7)
    assert seen


def test_the_first_piece_does_not_hold_up_the_other_cores(monkeypatch):
    both, run = threading.Barrier(2, timeout=60), pieces.run

    def together(solve, *rest):
        return run(lambda piece: (both.wait(), solve(piece))[1], *rest)

    monkeypatch.setattr(pieces, "_cores", lambda: 2)
    monkeypatch.setattr(pieces, "run", together)
    q = np.random.default_rng(0).normal(size=(8000, 3))
    found = sj.solve_batch(sj.AffineSOCCP(np.eye(3), q, sj.Cones(nonneg=3)))
    assert_allclose(found.x, np.maximum(-q, 0), atol=1e-9)
