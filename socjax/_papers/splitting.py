"""Matrix splitting for symmetric positive definite affine problems: Hayashi (2004), chapter 4."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._complementarity.forms.affine import AffineForm
from socjax._control import for_range
from socjax._core.form import Form
from socjax._core.parameters import require_between
from socjax._core.solver import Report, Solver, unknown
from socjax._core.standard import StandardForm
from socjax._linalg.operators import Unpatterned
from socjax._numerics import all_finite, dot, safe_divide
from socjax._papers.block_subproblem import Block, solve_block
from socjax._papers.partition import Group, groups
from socjax._types import Scalar


class _State(NamedTuple):
    groups: list[Group]
    blocks: list[Block]
    stalled: Array
    length: Array


class _Splitting(Solver):
    default_steps = 10_000
    # The iterates do not depend on the units, but the subproblems' squares stay in range in these.
    equilibrated = True
    _factors = False

    def _check_suits(self, form: Form) -> None:
        super()._check_suits(form)
        if not form.often_symmetric:
            fit = "InteriorPoint" if form.affine else "SmoothingNewton"
            raise TypeError(
                f"{type(self).__name__} needs a symmetric positive definite AffineSOCCP, or "
                f"FrictionalContact with law='convex'; for this problem use Auto() or {fit}()"
            )

    def _state(self, form: Form, omega: float, gamma: float) -> _State:
        self._check_suits(form)
        parts = groups(form.cones._blocks, _matrix(form))
        split = jax.vmap(partial(Block.of, omega=omega, gamma=gamma))
        blocks = [split(part.diagonal_blocks(_matrix(form))) for part in parts]
        return _State(parts, blocks, jnp.bool_(False), jnp.array(jnp.nan, form.dtype))

    def _report(self, state: _State) -> Report:
        return Report(state.stalled, state.length, unknown(state.length))


def _matrix(form: Form) -> Unpatterned:
    assert isinstance(form, AffineForm)
    return form.scaled_matrix


def _solve_cone(free: bool, block: Block, x: Array, y: Array) -> Array:
    """The solution of one cone's problem, with F replaced by y + B·(z − x)."""
    return x - y / block.b1 if free else solve_block(block, y - block @ x)[0]


def _advanced(state: _State, start: Array, x: Array, length: Scalar) -> tuple[Array, _State]:
    stalled = ~all_finite(x) | (x == start).all()
    return x, state._replace(stalled=stalled, length=jnp.asarray(length, x.dtype))


@dataclass(frozen=True)
class BlockSOR(_Splitting):
    """Block successive overrelaxation, for a symmetric positive definite M.

    A sweep solves each cone's problem exactly in turn, with its diagonal block [[a, bᵀ], [b, C]]
    replaced by [[a/ω, 0], [γb, C/ω]]. Cones are taken in order of size. It converges for
    ω ≤ 2/max(γ, 2 − γ) and ω < 2, and in practice beyond. `steps` counts sweeps.
    """

    omega: float = 1.1
    gamma: float = 1.0

    def __post_init__(self) -> None:
        require_between(self, 0, 2, "omega")
        if isinstance(self.gamma, jax.core.Tracer) or self.gamma != 0:
            require_between(self, 0, math.inf, "gamma")

    def init(self, form: StandardForm, x: Array) -> _State:
        return self._state(form._form, self.omega, self.gamma)

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        view = form._form
        assert isinstance(view, AffineForm)
        matrix, offset = view.scaled_matrix, view.scaled_offset

        def relax(group: Group, blocks: Block, index: Array, x: Array) -> Array:
            start = group.starts[index]
            own, constant = (lax.dynamic_slice_in_dim(v, start, group.size) for v in (x, offset))
            y = group.row_product(matrix, index, x) + constant
            z = _solve_cone(group.free, jax.tree.map(lambda a: a[index], blocks), own, y)
            return lax.dynamic_update_slice_in_dim(x, z, start, 0)

        start = x
        for group, blocks in zip(state.groups, state.blocks, strict=True):
            x = for_range(0, len(group.starts), partial(relax, group, blocks), x)
        return _advanced(state, start, x, 1.0)


@dataclass(frozen=True)
class BlockJacobi(_Splitting):
    """The parallel variant of `BlockSOR`: all cones' problems are solved at once.

    With B the block diagonal of the splitting and z their solution, x moves along d = z − x by
    t = min(1, dᵀBd/dᵀMd). The subproblems give F(x)·d ≤ −dᵀBd, so ½xᵀMx + q·x falls by at least
    t·dᵀBd/2, and the iterates converge for every symmetric positive definite M.
    """

    def init(self, form: StandardForm, x: Array) -> _State:
        return self._state(form._form, 1.0, 1.0)

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        fx = form(x)
        direction, curvature = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        for group, blocks in zip(state.groups, state.blocks, strict=True):
            index = group.starts[:, None] + np.arange(group.size, dtype=np.int32)
            solve = jax.vmap(partial(_solve_cone, group.free))
            move = solve(blocks, x[index], fx[index]) - x[index]
            direction = direction.at[index].set(move)
            curvature += dot(move, jax.vmap(Block.__matmul__)(blocks, move))
        length = safe_divide(curvature, dot(direction, _matrix(form._form) @ direction), 1.0)
        length = jnp.minimum(length, 1)
        return _advanced(state, x, x + length * direction, length)
