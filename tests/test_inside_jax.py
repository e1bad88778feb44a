"""socjax inside other people's programs. The strict promotion rules are on in every test."""

import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import K3

import socjax as sj
from socjax._core import batch
from socjax._linalg import host

EYE = np.eye(3)
PROJECTIONS = {
    "affine": lambda p: sj.AffineSOCCP(EYE, -p, K3),
    "function": lambda p: sj.SOCCP(lambda x, p: x - p, K3, p),
    "program": lambda p: sj.ConeProgram(EYE, -p, -EYE, np.zeros(3), K3),
    "contact": lambda p: sj.MultibodyContact(EYE, EYE, -p, np.zeros(3), 1.0, "convex"),
}


def test_sharded_batches_stay_sharded():
    script = Path(__file__).with_name("sharded_program.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=900)
    assert done.stdout.endswith("ok\n"), done.stderr


@pytest.mark.parametrize("name", PROJECTIONS)
def test_no_tracer_leaks(name):
    with jax.checking_leaks():
        slopes = jax.grad(lambda p: sj.solve_batch(PROJECTIONS[name](p[None])).x.sum())
        assert_allclose(slopes(np.array([1.0, 3, 4])), [1.2, 0.816, 0.888], atol=1e-7)


def test_every_thread_of_a_batch_keeps_the_default_device(monkeypatch):
    seen, solve = [], batch._programs

    def noting(*args, **options):
        seen.append(jax.default_device.value)
        return solve(*args, **options)

    monkeypatch.setattr(batch, "_programs", noting)
    with jax.default_device(device := jax.devices("cpu")[0]):
        sj.solve_batch(PROJECTIONS["affine"](np.ones((4, 3))), sj.FBDescent(), progress=True)
    assert seen == [device] * 4


def test_sparse_factors_are_freed_on_the_thread_that_made_them(monkeypatch):
    events, freed = [], threading.Semaphore(0)

    class Factors:
        def __init__(self, *_, **__):
            self.maker = threading.current_thread()

        def __del__(self):
            events.append(threading.get_ident() == self.maker.ident)
            freed.release()

    monkeypatch.setattr(host, "splu", Factors)
    lu = host._SuperLU()
    for _ in range(2):
        caller = threading.Thread(target=lu.factor, args=(None,))
        caller.start()
        caller.join()
    del lu
    assert freed.acquire(timeout=30) and freed.acquire(timeout=30) and events == [True, True]
