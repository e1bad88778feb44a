"""The bases of the problem classes."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Self

import jax
import numpy as np

from socjax._complementarity import defaults
from socjax._core import inputs, sparsity
from socjax._core.form import Form
from socjax._core.stages import Method
from socjax._jax.pytrees import Packed, abstract, is_data, is_numeric
from socjax._jax.tracing import Traced
from socjax._solution import Solution
from socjax._types import Numbers, PyTree

Signature = tuple[inputs.Shape, inputs.Shape]
"""The sizes of a function's vectors, and the shape of its result."""


class Problem:
    """A pytree of data. Subclasses are frozen dataclasses."""

    _ranks: ClassVar[dict[str, int]] = {}
    """The number of axes that each array field has in a single problem."""

    def __post_init__(self) -> None:
        for name in self._ranks:
            object.__setattr__(self, name, inputs.convert(name, getattr(self, name)))

    def _prepared(self, example: Callable[[], Self], dtype: np.dtype, linear_solver: str) -> Self:
        """A copy in which what only the caller can see, outside `jit`, is static.

        This problem may be a batch. `example` gives the shapes of one of its members.
        """
        return self

    def _warm_start(self, init: PyTree) -> tuple[Numbers, Numbers]:
        """The x and the y that `init` gives, as vectors or None."""
        if isinstance(init, Solution):
            return init.x, init.y
        if isinstance(init, tuple) and len(init) == 2:
            x, y = (inputs.convert("init", part) for part in init)
            if np.ndim(x):
                return x, y
        return inputs.convert("init", init), None

    # What `_prepared` returns supplies the rest.

    def _checked(self, dtype: np.dtype) -> Self:
        """A copy with checked arrays of this dtype, whose functions take vectors alone."""
        raise NotImplementedError

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        """The internal form of a checked problem."""
        raise NotImplementedError

    def _default(self, form: Form, warm: bool, smoothed: bool) -> Method:
        """What `Auto` runs, given whether there is an `init` and a `smoothing`."""
        raise NotImplementedError


class FunctionProblem(Problem, ABC):
    """A problem with functions of vectors and of `args`."""

    args: PyTree
    sparsity: PyTree
    _functions: ClassVar[tuple[str, ...]]
    _takes_pattern: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "sparsity", sparsity.converted(self.sparsity, self._takes_pattern))
        for name in self._functions:
            fn = getattr(self, name)
            inputs.function(name, fn)
            if not isinstance(fn, Packed | Traced):
                object.__setattr__(self, name, Packed.of(fn))

    @abstractmethod
    def _signatures(self, dtype: np.dtype) -> dict[str, Signature]:
        """Of each function, for a single problem."""

    def _order(self, signatures: dict[str, Signature]) -> int:
        """Of the Jacobian that is factored."""
        return signatures["fn"][1][0]

    def _prepared(self, example: Callable[[], Self], dtype: np.dtype, linear_solver: str) -> Self:
        one: PyTree = example()
        signatures: dict[str, Signature] = {}
        arrays = Packed.of({name: getattr(one, name) for name in self._ranks}, is_data)

        def find_signatures(arrays: Packed) -> None:
            signatures.update(replace(one, **arrays.value)._signatures(dtype))

        jax.eval_shape(find_signatures, arrays)
        args = Packed.of(one.args, is_data).map(abstract)
        try:
            traced = {
                name: Traced.of(name, getattr(self, name), args, dtype, *signatures[name])
                for name in signatures
            }
        except (TypeError, IndexError) as error:
            sizes = [a for a in jax.tree.leaves(self.args) if isinstance(a, int)]
            if not sizes or not re.search("[Tt]race", str(error)):
                raise
            raise TypeError(
                f"numbers in args are traced, so an int there, such as {sizes[0]}, cannot be a "
                "size or decide a branch. Let the function capture it, in a closure or with "
                "functools.partial"
            ) from error
        functions, order = list(traced.values()), self._order(signatures)
        found = sparsity.resolved(replace(one, **traced), functions, order, dtype, linear_solver)
        return replace(self, **traced, sparsity=found)  # type: ignore[type-var]

    def _checked(self, dtype: np.dtype) -> Self:
        args = Packed.of(self.args, is_numeric).arrays
        bound = {name: getattr(self, name).bound(args) for name in self._functions}
        return replace(self, **bound, args=None)  # type: ignore[type-var]

    def _default(self, form: Form, warm: bool, smoothed: bool) -> Method:
        return defaults.function()
