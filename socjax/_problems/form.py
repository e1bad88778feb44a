"""The one form that solvers see, and the base of the problem classes that reduce to it."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones import spectral
from socjax._cones.cones import Cones
from socjax._linalg.system import System
from socjax._numerics import Scalar
from socjax._problems import inputs
from socjax._pytrees import Packed
from socjax._status import Status

Family = Literal["affine", "coulomb", "program", "game", "function"]


class Scaling(NamedTuple):
    """A change of units, x = col·x̃ and ỹ = row·y, with one factor of each a cone."""

    col: Array
    row: Array
    matrix_size: Array  # of an affine problem's data, in its own units
    offset_size: Array


class Start(NamedTuple):
    """What the user gave as `init`, in the terms of the problem's solution."""

    x: Any = None
    y: Any = None


class Form(ABC):
    """Find x ∈ K with F(x) ∈ K* and x∘F(x) = smoothing²·e.

    Calling a form evaluates F. That, `jacobian` and `residual` work in the units of `scaling`;
    `start`, `settle` and `outputs` work in the problem's own.
    """

    affine: ClassVar[bool] = False
    """F is Mx + q, so infeasibility has certificates."""
    family: ClassVar[Family]
    """What else is known of F, from which solvers choose their way."""

    def __init__(self, cones: Cones, dtype: np.dtype, valid: Array):
        self.cones, self.blocks, self.dtype, self.valid = cones, cones._blocks, dtype, valid
        self.route = "dense"
        ones, one = jnp.ones(cones.size, dtype), jnp.ones((), dtype)
        self.scaling = Scaling(ones, ones, one, one)
        self.smoothing: Array | None = None

    def using(self, scaling: Scaling, smoothing: Array | None) -> Self:
        other = copy.copy(self)
        other.scaling, other.smoothing = scaling, smoothing
        return other

    def admissible(self, y: Array) -> Array:
        """Whether the data's values make sense, given F at the start."""
        return self.valid

    @property
    def target(self) -> Scalar:
        """The smoothing of each cone, in scaled units."""
        if self.smoothing is None:
            return 0.0
        row, col = self.blocks.heads(self.scaling.row), self.blocks.heads(self.scaling.col)
        return self.smoothing * jnp.sqrt(row) / jnp.sqrt(col)

    def __call__(self, x: Array) -> Array:
        return self.scaling.row * self._evaluate(self.scaling.col * x)

    def soften(self, y: Array, width: Scalar) -> Array:
        """y = F(x) with F's own kinks rounded off over `width`."""
        return y

    def natural(self, x: Array, y: Array, smoothing: Scalar) -> Array:
        if self.smoothing is None:
            return x - spectral.project(self.blocks, x - y)
        return x - spectral.smooth_sqrt(self.blocks, x - y, smoothing).value

    @abstractmethod
    def _evaluate(self, x: Array) -> Array:
        """F in the problem's own units."""

    @abstractmethod
    def jacobian(self, x: Array, y: Array, width: Scalar = 0.0) -> System:
        """The Jacobian at x, where y = F(x), of F softened over `width`."""

    @abstractmethod
    def residual(self, x: Array, y: Array) -> Array:
        """The relative error that `tol` bounds, for y = F(x)."""

    @abstractmethod
    def equilibrate(self, x: Array, smoothing: Array | None) -> Scaling:
        """Units in which the problem is well scaled near x."""

    def refresh(self, scaling: Scaling, x: Array) -> Scaling:
        """The units to go on in, once the iteration has reached x."""
        return scaling

    @abstractmethod
    def start(self, init: Start) -> tuple[Array, Array | None]:
        """The first x, and the first y if the user gave one."""

    def outputs(self, x: Array, y: Array) -> dict[str, Array]:
        """The fields of the solution."""
        return {"x": x, "y": y}

    def settle(self, x: Array) -> Array:
        """Among the x with the same outputs, the one to differentiate at."""
        return x

    def certify(self, rays: Array) -> tuple[Array, Array]:
        """The status that one of these directions proves, or STALLED; and it, in own units."""
        return jnp.int32(Status.STALLED), rays[0]

    def certificate(self, ray: Array) -> Array | None:
        """A certified direction as the user sees it."""
        return None

    def vector(self, name: str, value: Any, size: int, default: Any = None) -> Any:
        """A part of `init`, checked."""
        if value is None:
            return default
        return inputs.array(f"init's {name}", value, self.dtype, (size,))


class Problem(ABC):
    """A pytree of data. Subclasses are frozen dataclasses."""

    _ranks: ClassVar[dict[str, int]] = {}
    """The number of axes that each array field has in a single problem."""
    _functions: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in self._ranks:
            object.__setattr__(self, name, inputs.convert(name, getattr(self, name)))
        for name in self._functions:
            fn = getattr(self, name)
            if not callable(fn):
                raise TypeError(f"{name} must be callable; got {type(fn).__name__}")
            if not isinstance(fn, Packed):
                object.__setattr__(self, name, Packed.of(fn))

    @abstractmethod
    def _checked(self, dtype: np.dtype) -> Self:
        """A copy with checked arrays of this dtype, whose functions capture nothing."""

    @abstractmethod
    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        """The internal form of a checked problem."""
