"""Passing arbitrary Python values through JAX."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from socjax._jax.jaxprs import AbstractValue
from socjax._types import PyTree

Node = TypeVar("Node")

STATIC = {"static": True}
"""The metadata of a field that is no leaf."""


def is_array(value: object) -> bool:
    return isinstance(value, Array | np.ndarray | np.number | np.bool_)


def is_numeric(value: object) -> bool:
    return is_array(value) or isinstance(value, int | float | complex)


def is_data(value: object) -> bool:
    return is_numeric(value) or isinstance(value, jax.ShapeDtypeStruct)


def abstract(value: PyTree) -> jax.ShapeDtypeStruct:
    return value if isinstance(value, jax.ShapeDtypeStruct) else plain_type(jax.typeof(value))


def plain_type(aval: AbstractValue) -> jax.ShapeDtypeStruct:
    """The type without its sharding, or the axes over which it varies."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def register(cls: type[Node]) -> type[Node]:
    """Make a frozen dataclass a pytree, which JAX rebuilds without calling its constructor.

    `jax.tree_util.register_dataclass` will not do: it takes two classes with alike fields for the
    same structure, so `jit` would run one's program on the other's data.
    """
    names = {entry.name: entry.metadata.get("static", False) for entry in fields(cls)}  # type: ignore[arg-type]
    data = [name for name, static in names.items() if not static]
    meta = [name for name, static in names.items() if static]

    def flatten(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        return [getattr(node, name) for name in data], tuple(getattr(node, name) for name in meta)

    def flatten_with_keys(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        children, statics = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), statics

    def unflatten(statics: tuple[Hashable, ...], children: PyTree) -> Node:
        node = object.__new__(cls)
        node.__dict__.update(zip(meta + data, (*statics, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


class _Constant:
    """A leaf that is not an array. It is compared by value if hashable, else by identity."""

    def __init__(self, value: object):
        self.value = value
        try:
            hash(value)
            self._key: object = type(value), value
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Packed:
    """Any value as a pytree: its arrays are the leaves and everything else is static."""

    arrays: list[PyTree]
    structure: PyTree = field(metadata=STATIC)
    constants: tuple[_Constant | None, ...] = field(metadata=STATIC)
    # Equal structures may differ in a dataclass's type (see `register`), but their hashes do not.
    fingerprint: int = field(metadata=STATIC)

    @classmethod
    def of(cls, value: PyTree, dynamic: Callable[[PyTree], bool] = is_array) -> "Packed":
        leaves, structure = jax.tree.flatten(value)
        constants = tuple(None if dynamic(leaf) else _Constant(leaf) for leaf in leaves)
        arrays = [leaf for leaf in leaves if dynamic(leaf)]
        return cls(arrays, structure, constants, hash(structure))

    @property
    def value(self) -> PyTree:
        arrays = iter(self.arrays)
        return self.structure.unflatten([c.value if c else next(arrays) for c in self.constants])

    def map(self, fn: Callable[[PyTree], PyTree]) -> "Packed":
        return replace(self, arrays=[fn(a) for a in self.arrays])

    def __call__(self, *args: PyTree) -> PyTree:
        return self.value(*args)

    def __repr__(self) -> str:
        return repr(self.value)
