"""Any problem as cones and a function F, which is what the general solvers see."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones import smoothing as smoothed
from socjax._cones.cones import Cones
from socjax._cones.product import Product
from socjax._core.root import root
from socjax._core.termination import Progress
from socjax._core.view import Equilibration, FixedPoint, Linearisation, View
from socjax._jax.chunks import Chunking
from socjax._jax.pytrees import STATIC
from socjax._linalg.refine import Regularised, determined_part
from socjax._linalg.system import Jacobian, NewtonSolver
from socjax._types import Flag, PyTree, Scalar

if TYPE_CHECKING:
    from socjax._core.standard import StandardForm

Fields = dict[str, PyTree]
"""Of a `Solution`, by name."""


class Start(NamedTuple):
    """What the user gave as `init`, in the terms of the problem's solution."""

    x: Array | None = None
    y: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Form(FixedPoint):
    """Find x ∈ K with F(x) ∈ K* and x∘F(x) = smoothing²·e. A form is an immutable pytree.

    A problem builds it in its own units, and `equilibrated` and `using` turn that one into others.
    """

    cones: Cones = field(metadata=STATIC)
    dtype: np.dtype = field(metadata=STATIC)
    linear_solver: NewtonSolver = field(metadata=STATIC)
    units: Equilibration | None = None
    smoothing: Array | None = None

    affine: ClassVar[bool] = False
    """F is Mx + q."""
    finite_everywhere: ClassVar[bool] = True
    """Whether an F that is not finite at 0 can only come of bad data."""
    has_multipliers: ClassVar[bool] = False
    """The cones hold multipliers, and their part of F is a constraint on the free variables."""
    has_kinks: ClassVar[bool] = False
    """F is not smooth, and `soften` rounds it off."""
    often_symmetric: ClassVar[bool] = False
    """The Jacobian is a constant matrix that may well be symmetric and positive definite."""

    @classmethod
    def of(cls, form: "StandardForm") -> Self:
        """The form that a solver is given, which must be of this kind."""
        assert isinstance(form._form, cls)
        return form._form

    @property
    def product(self) -> Product:
        return self.cones._product

    @property
    def entries(self) -> int:
        """About how many numbers a solve of one problem needs."""
        return self.linear_solver.entries

    @property
    def chunking(self) -> Chunking:
        """For the problem's default method and its derivative."""
        return self.linear_solver.chunking

    # In the problem's own units.

    def admissible(self) -> Array:
        """Whether the data's values make sense. NaN and infinity show in F instead."""
        return jnp.bool_(True)

    def is_known_convex(self) -> Flag:
        """Whether the next two tests are needless."""
        return True

    def is_nonconvex(self) -> Flag:
        """Whether a solution of these conditions need not be the minimum that was asked for."""
        return False

    def is_saddle(self, x: Array, units: Equilibration) -> Flag:
        """Whether a solution of these conditions shows as much, where that test could not."""
        return False

    @abstractmethod
    def start(self, init: Start) -> tuple[Array, Array | None]:
        """The first x, and the first y if the user gave one."""

    def outputs(self, x: Array) -> Fields:
        return {"x": x, "y": self.evaluate(x)}

    def shown(self, x: Array) -> PyTree:
        """x as `record` sees it."""
        return x

    def certificate(self, ray: Array) -> Array | None:
        """A certified direction as the user sees it, if the class has certificates."""
        return None

    def differentiable(self, x: Array, units: Equilibration, smoothing: Array | None) -> Fields:
        """The `outputs` at a solution, with their derivatives. It was found in these units."""
        data = self, units, smoothing
        return self.outputs(root(_evaluate, _using, data, x, self.chunking))

    # Changes of units.

    def no_units(self, smoothing: Array | None) -> Equilibration:
        """The identity, in the structure of the units that `reference` will have."""
        return Equilibration.identity(self.cones.size, self.dtype)

    def using(self, units: Equilibration, smoothing: Array | None) -> Self:
        return replace(self, units=units, smoothing=smoothing)

    @abstractmethod
    def equilibrated(self, x: Array, smoothing: Array | None, last: Equilibration) -> Self:
        """In units in which the problem is well scaled near x. `last` are the previous stage's."""

    def reference(self, x: Array, smoothing: Array | None, last: Equilibration) -> View:
        """The view whose residual decides the status, whichever solver runs."""
        return self.equilibrated(x, smoothing, last)

    def surveyed(self, x: Array, smoothing: Array | None, wanted: Flag) -> View:
        """The same, in units from a costlier look at the problem where that is `wanted`."""
        raise NotImplementedError

    def revised(self, progress: Progress) -> tuple[Array, Equilibration] | None:
        """Whether what the stages have found calls for running them again, and in what units."""
        return None

    # In its units.

    @property
    def target(self) -> Scalar:
        """The smoothing, at each entry."""
        if self.smoothing is None:
            return 0.0
        assert self.units is not None
        return self.smoothing * jnp.sqrt(self.units.row) / jnp.sqrt(self.units.col)

    def __call__(self, x: Array) -> Array:
        return self.bounded(self.evaluate(self.back(x)))

    def bounded(self, y: Array) -> Array:
        """Scale a value of F. However large a finite slack is, sums of it stay finite."""
        return jnp.minimum(self.scale(y), jnp.where(y < jnp.inf, tolerances.most(y), y))

    def soften(self, y: Array, width: Scalar) -> Array:
        """y = F(x) with F's own kinks rounded off over `width`."""
        return y

    @abstractmethod
    def jacobian(self, x: Array, width: Scalar = 0.0) -> tuple[Array, Jacobian]:
        """F(x), and the Jacobian of F softened over `width`."""

    def nearest(self, z: Array) -> Array:
        return smoothed.project(self.product, z)

    def natural(self, x: Array, y: Array, mu: Scalar | None = None) -> Array:
        """x − P(x − y), smoothed by `target` unless there is another μ."""
        if self.smoothing is None:
            return x - self.nearest(x - y)
        return x - self.product.split(x - y, self.target if mu is None else mu)[0]

    def project(self, z: Array) -> Array:
        return self.product.project(z, self.target, lax.stop_gradient(self.kink(z)))

    def kink(self, z: Array) -> Array:
        """Spectral values of z up to this count as 0. `project` and `linearise` round differently,
        and must not land on opposite sides of a kink, so within it neither takes a side."""
        return tolerances.kink(z) * jnp.maximum(self.product.peak(z), self.least_size())

    def least_size(self) -> Scalar:
        """The smallest size that the data gives any part of the problem, at most 1."""
        return 1.0

    def local_sizes(self, x: Array) -> Scalar:
        """Each cone's own size near x, as far as the units do not already express it."""
        return 1.0

    def linearise(self, x: Array) -> Linearisation:
        y, jacobian = self.jacobian(x)
        weights = smoothed.Weights.of(self.product.linearise(x - y, self.target, self.kink(x - y)))
        shift, accuracy = tolerances.derivative_shift(x), tolerances.step_accuracy(x)

        def inverse(rhs: Array, transpose: bool = False) -> Array:
            def product(v: Array) -> Array:
                if transpose:
                    return weights.on_x(v) + jacobian.transposed(weights.on_y(v))
                return weights.on_x(v) + weights.on_y(jacobian @ v)

            solve = jacobian.factor(weights, shift, accuracy, exact=True)
            return determined_part(Regularised(product, lambda v: solve(v, transpose)), rhs)

        return Linearisation(inverse, lambda rhs, transpose=False: weights.on_y(rhs))


_Data = tuple[Form, Equilibration, Array | None]


def _evaluate(data: _Data, x: Array) -> Array:
    return replace(data[0], units=data[1]).evaluate(x)


def _using(data: _Data) -> Form:
    return data[0].using(*data[1:])


def given(name: str, value: Array | None, size: int) -> Array | None:
    """A part of `init`, checked."""
    if value is not None and value.shape != (size,):
        raise ValueError(f"init's {name} must have shape {(size,)}; got {value.shape}")
    return value


def given_or(name: str, value: Array | None, default: Array) -> Array:
    checked = given(name, value, len(default))
    return default if checked is None else checked
