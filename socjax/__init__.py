"""Second-order cone complementarity in JAX: find x ∈ K with F(x) ∈ K* and x·F(x) = 0."""

from socjax import games, io, jordan, merit, testproblems
from socjax._complementarity.interior_point import InteriorPoint
from socjax._complementarity.problems.affine import AffineSOCCP
from socjax._complementarity.problems.box import MCP
from socjax._complementarity.problems.game import RobustGame
from socjax._complementarity.problems.nonlinear import SOCCP, GeneralSOCCP
from socjax._complementarity.smoothing_newton import SmoothingNewton
from socjax._cones.cones import Cones
from socjax._contact.problem import FrictionalContact, MultibodyContact
from socjax._core.auto import Auto
from socjax._core.batch import solve_batch
from socjax._core.chain import Chain
from socjax._core.solve import solve, standard_form
from socjax._core.solver import AbstractSolver
from socjax._core.standard import StandardForm
from socjax._linalg.pattern import SparseMatrix
from socjax._nonlinear.equilibrium import NashGame, VariationalInequality
from socjax._nonlinear.problem import NonlinearConeProgram
from socjax._papers.descent import FBDescent, YFDescent
from socjax._papers.merit_minimizer import MeritMinimizer
from socjax._papers.merit_newton import MeritNewton
from socjax._papers.regularized_newton import RegularizedNewton
from socjax._papers.semismooth_newton import SemismoothNewton
from socjax._papers.splitting import BlockJacobi, BlockSOR
from socjax._programs.problem import ConeProgram
from socjax._programs.quadratic import QuadraticProgram
from socjax._solution import Solution
from socjax._status import Status

__all__ = [
    "MCP",
    "SOCCP",
    "AbstractSolver",
    "AffineSOCCP",
    "Auto",
    "BlockJacobi",
    "BlockSOR",
    "Chain",
    "ConeProgram",
    "Cones",
    "FBDescent",
    "FrictionalContact",
    "GeneralSOCCP",
    "InteriorPoint",
    "MeritMinimizer",
    "MeritNewton",
    "MultibodyContact",
    "NashGame",
    "NonlinearConeProgram",
    "QuadraticProgram",
    "RegularizedNewton",
    "RobustGame",
    "SemismoothNewton",
    "SmoothingNewton",
    "Solution",
    "SparseMatrix",
    "StandardForm",
    "Status",
    "VariationalInequality",
    "YFDescent",
    "games",
    "io",
    "jordan",
    "merit",
    "solve",
    "solve_batch",
    "standard_form",
    "testproblems",
]
