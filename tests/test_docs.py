"""The code in the README and the manual, the examples and the demo all run."""

import inspect
import os
import re
import runpy
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

import socjax as sj
import socjax.cvxpy
import socjax.mjx
from socjax._cli import demo
from socjax._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    if "```python" in page.read_text()
]


@pytest.fixture(autouse=True)
def usual_promotion():
    """Readers run these under JAX's default rules, and optax needs them."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def run_blocks(text, namespace):
    """In float32, unless the text turns on float64."""
    with jax.enable_x64("jax_enable_x64" in text):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(block, namespace)
    return namespace


@pytest.mark.parametrize("name", [n for n in sj.__all__ if "```" in getattr(sj, n).__doc__])
def test_examples_in_docstrings(name):
    run_blocks(inspect.getdoc(getattr(sj, name)), {"np": np, "sj": sj})


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = run_blocks(page.read_text(), {})
    solutions = [value for value in namespace.values() if isinstance(value, sj.Solution)]
    assert all(solution.success.all() for solution in solutions)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example_checks_its_result_and_draws(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    with jax.enable_x64("jax_enable_x64" in script.read_text()):
        runpy.run_path(str(script), run_name="__main__")
    assert os.listdir() == [f"{script.stem}.png"]


def test_demo_agrees_with_the_closed_form_and_says_so_when_it_does_not(capsys, monkeypatch):
    assert main(["demo"]) == 0
    assert "agree with the closed form" in capsys.readouterr().out
    monkeypatch.setattr(demo, "_sliding_speed", lambda angle, friction: (angle, angle > 0))
    assert main(["demo"]) == 1


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    for module in sj, sj.games, sj.io, sj.jordan, sj.merit, sj.testproblems, sj.cvxpy, sj.mjx:
        for name in module.__all__:
            # A dataclass without a docstring gets its signature for one.
            text = getattr(module, name).__doc__
            assert text and not text.startswith(f"{name}("), name
            assert module.__name__ in listed or f"{module.__name__}.{name}" in listed
