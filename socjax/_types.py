"""Names for kinds of values. What users pass has no static type, and is checked at a solve."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from jax import Array

Tree = TypeVar("Tree")
Flag = Array | bool
Scalar = Array | float
Linear = Callable[[Array], Array]

PyTree: TypeAlias = Any
Numbers: TypeAlias = Any
"""A number, a NumPy or JAX array, or nested lists of numbers."""
MatrixLike: TypeAlias = Any
"""`Numbers`, a `SparseMatrix`, a SciPy sparse matrix, or JAX's BCOO or BCSR."""
Function: TypeAlias = Callable[..., PyTree]
"""A user's function of the unknowns and of `args`."""
