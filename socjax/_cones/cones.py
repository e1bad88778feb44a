"""The static description of a product of cones."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from socjax._cones.blocks import Blocks
from socjax._cones.product import Product
from socjax._numerics import power_of_two, standard_promotion
from socjax._types import Tree


@jax.tree_util.register_static
@dataclass(frozen=True)
class Cones:
    """The product K = Rᶠʳᵉᵉ × {0}ᶻᵉʳᵒ × R₊ⁿᵒⁿⁿᵉᵍ × the cones below, with entries in that order.

    Complementarity problems use `free`, and programs use `zero` for equalities.

    Attributes:
        soc: The sizes of second-order cones {(t, v) : ‖v‖ ≤ t}, scalar part first.
        psd: The orders of semidefinite matrices. The entries of one are its lower triangle by
            columns, times √2 off the diagonal.
        exp: The number of cones y·exp(x/y) ≤ z.
        power: The α of cones x^α·y^(1−α) ≥ |z|.
    """

    free: int = 0
    zero: int = 0
    nonneg: int = 0
    soc: Sequence[int] = ()
    psd: Sequence[int] = ()
    exp: int = 0
    power: Sequence[float] = ()

    def __post_init__(self) -> None:
        for name in ("free", "zero", "nonneg", "exp"):
            object.__setattr__(self, name, _count(name, getattr(self, name), least=0))
        for name in ("soc", "psd"):
            sizes = _listed(name, getattr(self, name), "cone sizes, such as (3, 3)")
            object.__setattr__(
                self, name, tuple(_count(f"each size in {name}", k, 1) for k in sizes)
            )
        exponents = _listed("power", self.power, "exponents, such as (0.5, 0.25)")
        object.__setattr__(self, "power", tuple(map(_exponent, exponents)))

    @cached_property
    def size(self) -> int:
        """The number of entries."""
        return self.free + self.zero + self.nonneg + sum(self.soc) + sum(self._other_sizes)

    def project(self, x: ArrayLike, smoothing: ArrayLike = 0.0) -> Array:
        """The nearest point of K to x. That of K* is x + project(−x).

        With smoothing μ, a spectral value λ becomes (λ + √(λ² + 4μ²))/2 and not max(λ, 0). In an
        exponential or power cone, the point minimises ½‖p − x‖² plus μ² times a barrier.
        """
        return _project(vectors(self, None, x=x)[1][0], jnp.asarray(smoothing), self)

    @property
    def _other_sizes(self) -> list[int]:
        return [k * (k + 1) // 2 for k in self.psd] + [3] * (self.exp + len(self.power))

    @property
    def _heads(self) -> np.ndarray:
        """The first entry of each second-order cone."""
        return self.free + self.zero + self.nonneg + np.cumsum((0, *self.soc))[:-1]

    def _refuse_others(self, user: str, advice: str = "") -> None:
        if names := [name for name in ("psd", "exp", "power") if getattr(self, name)]:
            raise TypeError(
                f"{user} is defined only for second-order cones, and not for {' or '.join(names)} "
                f"cones{advice}"
            )

    @cached_property
    def _blocks(self) -> Blocks:
        """The layout of second-order cones, in which `zero` entries count as free."""
        scalars = np.ones(self.free + self.zero + self.nonneg, int)
        return Blocks(np.r_[scalars, np.array(self.soc, int)], self.free + self.zero)

    @cached_property
    def _constraints(self) -> Product:
        """The cones, for a slack in K. `free` and `zero` entries are both equalities."""
        simple = Product.of(self.free + self.zero, self.nonneg, tuple(self.soc))
        if not self._other_sizes:
            return simple
        return simple.extended(tuple(self.psd), self.exp, tuple(self.power))

    @cached_property
    def _product(self) -> Product:
        """The same, for an unknown in K."""
        return self._constraints.swapped()

    def _with_variables(self, n: int) -> "Cones":
        """The cone of a program's (x, y). The multipliers of equalities are free as well."""
        return _Dual(n + self.zero, 0, self.nonneg, self.soc, self.psd, self.exp, self.power)

    def _where_zero(self, zero: ArrayLike, other: Array) -> Array:
        return other.at[self.free : self.free + self.zero].set(
            jnp.broadcast_to(zero, other.shape)[self.free : self.free + self.zero]
        )

    def __repr__(self) -> str:
        parts = [f"{k}={getattr(self, k)}" for k in ("free", "zero", "nonneg") if getattr(self, k)]
        for name in ("soc", "psd", "exp", "power"):
            value = getattr(self, name)
            if name != "exp" and len(value) > 3 and len(set(value)) == 1:
                parts.append(f"{name}=({value[0]},) * {len(value)}")
            elif value:
                parts.append(f"{name}={value}")
        return f"Cones({', '.join(parts)})"


@jax.tree_util.register_static
class _Dual(Cones):
    """With the duals of the exponential and power cones."""

    @cached_property
    def _product(self) -> Product:
        return self._constraints


@partial(jax.jit, static_argnums=2)
@standard_promotion
def _project(x: Array, smoothing: Array, cones: Cones) -> Array:
    product, smoothing = cones._product, smoothing.astype(x.dtype)
    # Dividing by a power of two near each cone's size keeps squares in range.
    unit = power_of_two(product.peak(jax.lax.stop_gradient(jnp.abs(x) + jnp.abs(smoothing))))
    return cones._where_zero(0, unit * product.project(x / unit, smoothing / unit, 0.0))


def merged(parts: Sequence[Cones]) -> tuple[Cones, tuple[int, ...]]:
    """The product of programs' cones, and for each of its entries the place among theirs."""
    names = "zero", "nonneg", "soc", "psd", "exp", "power"
    sizes = [Cones(**{name: getattr(part, name)}).size for part in parts for name in names]
    order = np.argsort(
        np.repeat(np.arange(len(sizes)) % len(names), np.array(sizes, int)), kind="stable"
    )
    whole = {name: sum((getattr(p, name) for p in parts), getattr(Cones(), name)) for name in names}
    return Cones(**whole), tuple(order.tolist())


def _listed(name: str, value: Iterable[Tree], what: str) -> list[Tree]:
    try:
        return list(value)
    except TypeError:
        raise TypeError(f"{name} must list {what}; got {value!r}") from None


def _exponent(value: float) -> float:
    if (
        isinstance(value, str | jax.core.Tracer)
        or np.ndim(value)
        or not hasattr(value, "__float__")
    ):
        raise TypeError(f"each α in power must be a fixed number; got {value!r}")
    if not 0 < float(value) < 1:
        raise ValueError(f"each α in power must be above 0 and below 1; got {value}")
    return float(value)


def _count(name: str, value: int, least: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer; got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}")
    return count


@standard_promotion
def vectors(
    cones: Cones | None, user: str | None, /, **named: ArrayLike
) -> tuple[Cones, list[Array]]:
    """Check vectors against `cones` (by default one cone); return it and them, in one dtype.

    `user` names the caller, if it is defined only for second-order cones.
    """
    arrays = {name: jnp.asarray(value) for name, value in named.items()}
    dtype = jnp.result_type(float, *arrays.values())
    if not isinstance(cones, Cones | None):
        raise TypeError(f"cones must be a socjax.Cones; got {type(cones).__name__}")
    if cones and user:
        cones._refuse_others(user)
    for name, array in arrays.items():
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real; got {array.dtype}")
        if array.ndim != 1:
            raise ValueError(f"{name} must be a vector (vmap a batch); got shape {array.shape}")
        cones = cones or Cones(soc=(len(array),))
        if len(array) != cones.size:
            raise ValueError(f"{name} has {len(array)} entries, but {cones} has {cones.size}")
    assert cones is not None
    return cones, [array.astype(dtype) for array in arrays.values()]
