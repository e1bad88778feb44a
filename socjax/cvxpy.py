"""CVXPY models in socjax: a solver for `problem.solve`, and a differentiable JAX layer."""

try:
    import cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError(
        "socjax.cvxpy needs CVXPY; install it with: pip install cvxpy", name="cvxpy"
    ) from error

from socjax._cvxpy.layer import Layer
from socjax._cvxpy.solver import Solver

__all__ = ["Layer", "Solver"]
