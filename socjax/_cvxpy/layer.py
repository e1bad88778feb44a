"""A CVXPY problem as a JAX function."""

from collections.abc import Iterable
from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.expressions.leaf import Leaf
from jax import Array

from socjax._core import inputs
from socjax._core.batch import solve_batch
from socjax._core.implicit import OnFailure
from socjax._core.solve import solve
from socjax._core.solver import AbstractSolver
from socjax._cvxpy import leaves
from socjax._cvxpy.assembly import assembler
from socjax._cvxpy.canonical import canonical
from socjax._cvxpy.presolve import presolve
from socjax._jax.pytrees import is_numeric
from socjax._numerics import standard_promotion
from socjax._programs.problem import ConeProgram
from socjax._solution import Solution
from socjax._status import Status
from socjax._tolerances import INACCURATE
from socjax._types import Numbers, PyTree


class Layer:
    """The map θ ↦ x*(θ) of a DPP problem, for `jit`, `vmap` and derivatives of any mode.

    x*(θ) minimises ½xᵀP(θ)x + c(θ)ᵀx subject to b(θ) − A(θ)x ∈ K, with data affine in θ.

    Args:
        problem: A convex CVXPY problem that follows the DPP rules.
        parameters: All of its parameters, in the order in which a call passes their values.
        variables: The variables whose values a call returns. A constraint's `dual_variables` may be
            among them.
        gp: Whether the problem is a geometric program, under CVXPY's DGP rules.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Iterable[cp.Parameter],
        variables: Iterable[cp.Variable],
        gp: bool = False,
    ):
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem; got {type(problem).__name__}")
        self._parameters = _listed("parameters", parameters)
        self._gp = bool(gp)
        self._template, self._outputs = presolve(
            *canonical(problem, self._parameters, _listed("variables", variables), self._gp)
        )
        sizes = [p.size * (1 + (self._gp or p.is_complex())) for p in self._parameters]
        self._assemble = assembler(self._template, sizes)
        # The solve is compiled apart, so that layers of one shape share it and a batch outside
        # `jit` runs on all cores.
        self._before = jax.jit(self._program, static_argnums=(1, 2))
        self._after = jax.jit(self._variables, static_argnums=1)

    def __call__(
        self,
        *values: Numbers,
        solver: AbstractSolver | None = None,
        tol: Numbers = None,
        max_steps: int | None = None,
        smoothing: Numbers = 0.0,
        on_failure: OnFailure | None = None,
        init: Solution | None = None,
        return_status: bool = False,
        return_solution: bool = False,
    ) -> PyTree:
        """The tuple of the variables' values x*(θ), in the precision of `values`.

        A value with one extra leading axis is batched, and the others are shared. A problem that
        fails gives NaN, unless it ended close to its solution. With `on_failure` or a `return_`
        option it gives the best point found. Its derivatives are 0 by default. The options that are
        not listed here are those of `socjax.solve`.

        Args:
            values: One array for each parameter.
            init: A warm start: a solution that this layer returned.
            return_status: Return `(variables, status)`, with a `Status` code for each problem.
            return_solution: Return `(variables, solution)`, with the cone program's `Solution`.
        """
        if return_status and return_solution:
            raise ValueError("pass only return_solution; the status is that solution's `status`")
        if not isinstance(init, Solution | None):
            kind = type(init).__name__
            raise TypeError(f"init must be a solution from return_solution=True; got {kind}")
        arrays, batch, dtype = self._checked(values)
        solution = (solve_batch if batch else solve)(
            self._before(arrays, batch, dtype),
            solver,
            init=init,
            tol=tol,
            max_steps=max_steps,
            smoothing=smoothing,
            on_failure="zero" if on_failure is None else on_failure,
        )
        variables = self._after(
            solution, on_failure is None and not (return_status or return_solution)
        )
        if return_solution:
            return variables, solution
        return (variables, solution.status) if return_status else variables

    def _checked(
        self, values: tuple[Numbers, ...]
    ) -> tuple[list[Array], tuple[int, ...], np.dtype]:
        names = [p.name() for p in self._parameters]
        if len(values) != len(names):
            raise TypeError(f"the layer takes a value for each of {names}; got {len(values)}")
        converted = [inputs.convert(*pair) for pair in zip(names, values, strict=True)]
        dtype = inputs.common_dtype([v.real if is_numeric(v) else v for v in converted])
        arrays, sizes = [], []
        for name, parameter, value in zip(names, self._parameters, converted, strict=True):
            shape = parameter.shape
            if np.ndim(value) > len(shape) + 1:
                raise ValueError(
                    f"parameter {name} of shape {shape} may have one batch axis; "
                    f"got {np.shape(value)}. For more, use jax.vmap"
                )
            arrays.append(_array(f"parameter {name}", value, dtype, parameter))
            if arrays[-1].ndim > len(shape):
                sizes.append((name, len(arrays[-1])))
        if len({size for _, size in sizes}) > 1:
            found = ", ".join(f"{name} has {size}" for name, size in sizes)
            raise ValueError(f"batched parameters must agree on the batch size, but {found}")
        return arrays, (sizes[0][1],) if sizes else (), dtype

    @standard_promotion
    def _program(self, values: list[Array], batch: tuple[int, ...], dtype: np.dtype) -> ConeProgram:
        flat, valid = [], jnp.ones(batch, bool)
        for parameter, value in zip(self._parameters, values, strict=True):
            flat.append(value.reshape(*value.shape[: value.ndim - parameter.ndim], parameter.size))
            if parameter.is_complex():
                flat[-1] = jnp.concatenate([flat[-1].real, flat[-1].imag], -1)
                continue
            valid &= leaves.in_range(parameter, flat[-1])
            if self._gp:
                positive = flat[-1] > 0
                valid &= positive.all(-1) | (not parameter.is_pos())
                logarithm = jnp.log(jnp.where(positive, flat[-1], 1))
                flat[-1] = jnp.concatenate([flat[-1], logarithm], -1)
        program = self._assemble(flat, dtype)
        # A NaN in c gives that problem, and no other, the status INVALID_DATA.
        return replace(program, c=jnp.where(valid[..., None], program.c, jnp.nan))

    @standard_promotion
    def _variables(self, solution: Solution, unchecked: bool) -> tuple[Array, ...]:
        """If the status goes `unchecked`, a plausible point would pass for the answer."""
        x, y, status = solution.x, solution.y, solution.status
        ended = (status == Status.STALLED) | (status == Status.MAX_STEPS)
        usable = solution.success | (ended & (solution.residual <= INACCURATE[x.dtype]))

        def marked(own: Array) -> Array:
            kept = jnp.expand_dims(usable, range(usable.ndim, own.ndim))
            return jnp.where(kept, own, jnp.nan) if unchecked else own

        def value(places: np.ndarray, weights: np.ndarray, dual: bool) -> Array:
            own = (y if dual else x)[..., places.astype(np.int32)]
            own = jnp.exp(own) if self._gp and not dual else own
            kind = np.result_type(x.dtype, np.complex64) if np.iscomplexobj(weights) else x.dtype
            factors = jnp.broadcast_to(weights.astype(kind), own.shape)
            return jnp.where(factors == 0, 0, factors * own).sum(x.ndim - 1)

        return tuple(marked(value(*output)) for output in self._outputs)


def _array(name: str, value: Numbers, dtype: np.dtype, parameter: cp.Parameter) -> Array:
    shapes = parameter.shape, (-1, *parameter.shape)
    if not (parameter.is_complex() and is_numeric(value)):
        return inputs.array(name, value, dtype, *shapes)
    return jax.lax.complex(
        *(inputs.array(name, v, dtype, *shapes) for v in (value.real, value.imag))
    )


def _listed(name: str, items: Iterable[Leaf]) -> list[Leaf]:
    # A CVXPY expression can be iterated over, which would give a puzzling error later.
    if isinstance(items, cp.Expression) or not isinstance(items, Iterable):
        raise TypeError(f"{name} must be a list; got {type(items).__name__}")
    return list(items)
