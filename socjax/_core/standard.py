"""The public view of a form."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from socjax import _tolerances as tolerances
from socjax._cones.cones import Cones
from socjax._cones.smoothing import smooth_sqrt
from socjax._core.form import Fields, Form
from socjax._core.view import View
from socjax._jax.opaque import opaque_call
from socjax._jax.pytrees import register
from socjax._numerics import standard_promotion


@register
@dataclass(frozen=True, eq=False, repr=False)
class StandardForm:
    """Any problem as: find x ∈ K with F(x) ∈ K* and x·F(x) = 0. `form(x)` is F.

    Get one from `standard_form`, or as an argument of a solver's methods. It is a pytree.
    """

    _own: Form  # in the problem's own units
    _form: Form  # in the solver's
    _reference: View  # whose residual decides the status
    _start: Array
    _guess: Array | None = None  # the user's first F(x)

    @property
    def cones(self) -> Cones:
        """K. Where the unknowns are multipliers, its exponential and power cones are the duals."""
        return self._own.cones

    @property
    def start(self) -> Array:
        """The first x."""
        return self._start

    @property
    def active(self) -> Array:
        """True. In a batch, no loop waits for a problem that has finished."""
        return jnp.bool_(True)

    def _vector(self, name: str, value: ArrayLike) -> Array:
        vector = jnp.asarray(value, self._own.dtype)
        if vector.shape != (self.cones.size,):
            raise ValueError(f"{name} must have shape {(self.cones.size,)}; got {vector.shape}")
        return vector

    @standard_promotion
    def __call__(self, x: ArrayLike) -> Array:
        return self._form(self._vector("x", x))

    def project(self, z: ArrayLike, smoothing: ArrayLike = 0.0) -> Array:
        """The nearest point of K, as `Cones.project`."""
        return self.cones.project(self._vector("z", z), smoothing)

    @standard_promotion
    def natural(self, x: ArrayLike, smoothing: ArrayLike = 0.0) -> Array:
        """x − project(x − F(x)), which is 0 exactly at a solution."""
        x = self._vector("x", x)
        return x - self.project(x - self(x), smoothing)

    def residual(self, x: ArrayLike) -> Array:
        """The relative error that `tol` bounds, as one number without derivatives."""
        return _residual(*lax.stop_gradient((self._form, self._reference, self._vector("x", x))))

    def solve_newton(
        self, x: ArrayLike, rhs: ArrayLike, smoothing: ArrayLike = 0.0, shift: ArrayLike = 0.0
    ) -> Array:
        """The d with N·d = rhs, by the problem's own linear solver; not finite if N is singular.

        N is the Jacobian of `natural(·, smoothing)` at x, with shift·I added to that of F.
        """
        x, rhs = self._vector("x", x), self._vector("rhs", rhs)
        return _newton(self._form, x, rhs, *(jnp.asarray(a, x.dtype) for a in (smoothing, shift)))

    @standard_promotion
    def outputs(self, x: ArrayLike) -> Fields:
        """The fields that a `Solution` at this x would have, such as "x" and "y"."""
        return self._own.outputs(self._form.back(self._vector("x", x)))

    def __repr__(self) -> str:
        return f"StandardForm({self.cones})"


@jax.jit
def _residual(form: Form, reference: View, x: Array) -> Array:
    return opaque_call(lambda x: reference.residual(reference.into(form.back(x))).relative, x)


@jax.jit
@standard_promotion
def _newton(form: Form, x: Array, rhs: Array, smoothing: Array, shift: Array) -> Array:
    y, jacobian = form.jacobian(x)
    weights = smooth_sqrt(form.product, x - y, smoothing).weights
    return jacobian.solve(weights, shift, tolerances.step_accuracy(x), rhs)
