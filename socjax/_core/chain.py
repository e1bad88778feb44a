"""Methods in turn, each on the problems that the earlier ones left unsolved."""

import operator
from dataclasses import dataclass

from jax import Array

from socjax._core.solver import AbstractSolver
from socjax._core.standard import StandardForm
from socjax._types import PyTree


class Composite(AbstractSolver):
    """A solver that `solve` runs as several."""

    def init(self, form: StandardForm, x: Array) -> PyTree:
        raise TypeError(
            f"{type(self).__name__} has no single step; pass it to solve, or to a Chain"
        )

    def step(self, form: StandardForm, x: Array, state: PyTree) -> tuple[Array, PyTree]:
        return self.init(form, x)


@dataclass(frozen=True, init=False)
class Chain(Composite):
    """Solvers in turn. Each gets the problems that are still unsolved, at the best x so far.

    A stage is a solver, which may take its default number of steps, or a pair (solver, most steps).
    `max_steps` bounds the sum.
    """

    stages: tuple[tuple[AbstractSolver, int], ...]

    def __init__(self, *stages: AbstractSolver | tuple[AbstractSolver, int]):
        if not stages:
            raise ValueError("a Chain needs at least one stage")
        object.__setattr__(self, "stages", tuple(map(_checked, stages)))

    @property
    def default_steps(self) -> int:  # type: ignore[override]
        return sum(steps for _, steps in self.stages)


def _checked(stage: AbstractSolver | tuple[AbstractSolver, int]) -> tuple[AbstractSolver, int]:
    if isinstance(stage, AbstractSolver):
        return stage, stage.default_steps
    try:
        solver, steps = stage
        if isinstance(solver, AbstractSolver) and operator.index(steps) >= 0:
            return solver, operator.index(steps)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"a stage must be a solver, or a pair of one and a number of steps; got {stage!r}"
    )
