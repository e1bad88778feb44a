"""A method as a list of stages."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._core.form import Form
from socjax._core.solver import UNLIMITED, Solver
from socjax._core.termination import Limits, Progress
from socjax._types import Flag


class Task(NamedTuple):
    """What no stage changes."""

    form: Form
    limits: Limits
    start: Array
    guess: Array | None  # the user's first F(x)
    default_start: Array  # without the user's `init`


Origin = Callable[[Task, Progress], Array]


def latest(task: Task, progress: Progress) -> Array:
    return progress.latest


def best(task: Task, progress: Progress) -> Array:
    return progress.best.x


def start(task: Task, progress: Progress) -> Array:
    return task.start


def default_start(task: Task, progress: Progress) -> Array:
    return task.default_start


def zero(task: Task, progress: Progress) -> Array:
    return jnp.zeros_like(task.start)


class Stage(NamedTuple):
    """One run of a solver."""

    solver: Solver
    origin: Origin = latest
    steps: Array | int = UNLIMITED
    patience: Array | int = UNLIMITED  # steps that may pass without halving the score
    when: Callable[[Progress], Array] | None = None  # It is skipped unless this holds.
    surveys: Flag = False  # whether it takes its units from `Form.surveyed`
    applies: Flag = True  # Like `when`, but known from the data.
    spare: int = 0  # steps of `max_steps` that it leaves to later stages


class Shortcut(NamedTuple):
    """A method that is faster than the general one, on the problems that it can solve."""

    leading: Stage  # before the general method, which is then a part of the rescue
    alone: Sequence[Stage]  # with no rescue


class Method(NamedTuple):
    """A problem class's default: what solves ordinary problems, and what gets those left."""

    first: Sequence[Stage]
    rescue: Sequence[Stage] = ()
    shortcut: Shortcut | None = None

    def automatic(self, rescue: bool) -> "Method":
        """What `Auto` runs."""
        if self.shortcut is None:
            return self if rescue else Method(self.first)
        leading, alone = self.shortcut
        return Method([leading], [*self.first, *self.rescue]) if rescue else Method(alone)


def following(stages: Sequence[Stage], progress: Progress, after: Array | int) -> Array:
    """The number of the next stage to run, or the number of stages."""
    tests = {stage.when: stage.when(progress) for stage in stages if stage.when}
    number = jnp.int32(after + 1)
    for k, stage in enumerate(stages):
        if stage.when or stage.applies is not True:
            wanted = jnp.asarray(stage.applies) & (tests[stage.when] if stage.when else True)
            number += (number == k) & ~wanted
    return number
