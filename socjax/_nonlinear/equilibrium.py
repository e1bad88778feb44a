"""Variational inequalities and Nash games, whose unknowns are pytrees."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from socjax._cones.cones import Cones
from socjax._core import inputs
from socjax._jax.pytrees import STATIC, Packed, register
from socjax._jax.tracing import call
from socjax._nonlinear.kkt import Players
from socjax._nonlinear.problem import Flat, OverPytrees
from socjax._nonlinear.unknowns import Unknowns
from socjax._types import Function, Numbers, PyTree


@register
@dataclass(frozen=True, eq=False)
class VariationalInequality(OverPytrees):
    """Find x with constraint(x, args) ∈ K and fn(x, args)·(z − x) ≥ 0 for every such z.

    x and the result of `fn` are pytrees shaped as `like`, which is also the start and is never
    batched. The constraint returns a vector. The solution has `x`, the constraint's value `s`, and
    its multipliers `y` ∈ K*, with fn = ∇constraintᵀy. That is the inequality if the set is convex.
    """

    fn: Function
    constraint: Function
    cones: Cones = field(metadata=STATIC)
    like: PyTree
    args: PyTree = None
    sparsity: PyTree = field(default="auto", kw_only=True, metadata=STATIC)

    _functions: ClassVar = ("fn", "constraint")

    def _flat(self) -> Flat:
        unknowns, cones = Unknowns.of(self.like), inputs.cones(self.cones, program=True)
        constraint = _Constraints(unknowns, [self.constraint], (("constraint", None, cones),))
        fn, players = _Field(unknowns, self.fn), Players((unknowns.size,), symmetric=False)
        rest = unknowns, self.like, self.args, self.sparsity
        return Flat(fn, None, constraint, None, (cones,), players, *rest)


@register
@dataclass(frozen=True, eq=False)
class NashGame(OverPytrees):
    """Player i minimises `costs[i](xs, args)` over `xs[i]`, given the others.

    `like` has a pytree for each player; it is also the start, and is never batched. An entry of
    `constraints` is None or (fn, cones), for fn(xs[i], args) ∈ K. `shared` is (fn, cones), for
    fn(xs, args) ∈ K, and all players have the same multipliers for it.

    The solution has the tuple xs as `x`, and `costs`. `y` has each player's multipliers in turn and
    then the shared ones, and `s` the constraints' values. It is an equilibrium if each player's
    problem is convex. Otherwise the default method seeks a local minimum for each player.
    """

    costs: Sequence[Function]
    like: Sequence[PyTree]
    constraints: PyTree = None
    shared: PyTree = None
    args: PyTree = None
    sparsity: PyTree = field(default="auto", kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.like, list):
            object.__setattr__(self, "like", tuple(self.like))
        for name in "costs", "constraints", "shared":
            if not isinstance(value := getattr(self, name), Packed | None):
                object.__setattr__(self, name, Packed.of(value))

    def _warm_start(self, init: PyTree) -> tuple[Numbers, Numbers]:
        return super()._warm_start(tuple(init) if isinstance(init, list) else init)

    def _flat(self) -> Flat:
        costs, own, shared = (p and p.value for p in (self.costs, self.constraints, self.shared))  # type: ignore[union-attr]
        if not isinstance(self.like, tuple) or not self.like:
            raise TypeError("like must be a tuple with a pytree for each player")
        own = [None] * len(self.like) if own is None else own
        for name, given in ("costs", costs), ("constraints", own):
            if not isinstance(given, list | tuple) or len(given) != len(self.like):
                raise ValueError(
                    f"{name} must list one entry for each of the {len(self.like)} players"
                )
        named = [(f"constraints[{k}]", k, pair) for k, pair in enumerate(own)] + [
            ("shared", None, shared)
        ]
        functions, parts = [], []
        for name, player, pair in (entry for entry in named if entry[2] is not None):
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise TypeError(f"{name} must be None or a pair (fn, cones); got {pair!r}")
            functions.append(inputs.function(name, pair[0]))
            parts.append((name, player, inputs.cones(pair[1], program=True)))
        unknowns = Unknowns.of(self.like)
        values = _Costs(
            unknowns, [inputs.function(f"costs[{k}]", fn) for k, fn in enumerate(costs)]
        )
        constraint = _Constraints(unknowns, functions, tuple(parts))
        players = Players(tuple(Unknowns.of(own).size for own in self.like), symmetric=False)
        rest = players, unknowns, self.like, self.args, self.sparsity
        return Flat(
            _OwnGradients(values), None, constraint, values, tuple(p[2] for p in parts), *rest
        )


# These are pytrees and not closures, so that an unchanged problem is not compiled again.


@register
@dataclass(frozen=True)
class _Field:
    unknowns: Unknowns = field(metadata=STATIC)
    fn: Function

    def __call__(self, x: Array, args: PyTree) -> Array:
        result = call("fn", self.fn, self.unknowns.tree(x), args)
        return self.unknowns.flat("the result of fn", result)


@register
@dataclass(frozen=True)
class _Costs:
    unknowns: Unknowns = field(metadata=STATIC)
    functions: list[PyTree]

    def of(self, player: int, xs: PyTree, args: PyTree) -> Array:
        name, dtype = f"costs[{player}]", jax.tree.leaves(xs)[0].dtype
        return inputs.result(name, call(name, self.functions[player], xs, args), dtype, ())

    def __call__(self, x: Array, args: PyTree) -> Array:
        xs = self.unknowns.tree(x)
        return jnp.stack([self.of(player, xs, args) for player in range(len(xs))])


@register
@dataclass(frozen=True)
class _OwnGradients:
    costs: _Costs

    def __call__(self, x: Array, args: PyTree) -> Array:
        xs = self.costs.unknowns.tree(x)

        def gradient(k: int) -> PyTree:
            cost, slopes = jax.value_and_grad(
                lambda own: self.costs.of(k, (*xs[:k], own, *xs[k + 1 :]), args)
            )(xs[k])
            # A gradient can be finite where its function is not, as that of log is below 0.
            return jax.tree.map(lambda a: jnp.where(jnp.isfinite(cost), a, jnp.nan), slopes)

        return self.costs.unknowns.flat("the gradients", tuple(map(gradient, range(len(xs)))))


@register
@dataclass(frozen=True)
class _Constraints:
    unknowns: Unknowns = field(metadata=STATIC)
    functions: list[PyTree]
    parts: tuple[tuple[str, int | None, Cones], ...] = field(metadata=STATIC)  # with their players

    def __call__(self, x: Array, args: PyTree) -> Array:
        xs, values = self.unknowns.tree(x), [x[:0]]
        for fn, (name, player, cones) in zip(self.functions, self.parts, strict=True):
            value = call(name, fn, xs if player is None else xs[player], args)
            shapes = [(cones.size,), ()] if cones.size == 1 else [(cones.size,)]
            values.append(inputs.result(name, value, x.dtype, *shapes).ravel())
        return jnp.concatenate(values)
