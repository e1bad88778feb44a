"""The command line's arguments and exit codes."""

import argparse
import importlib
import math
import os
import sys
from collections.abc import Callable, Sequence

import jax

import socjax
from socjax._cli import solve_files
from socjax._cli.interrupts import interruptible
from socjax._core.solver import AbstractSolver
from socjax._files.checks import MAX_SIZE

_SOLVERS = {
    name: value
    for name in socjax.__all__
    if isinstance(value := getattr(socjax, name), type)
    and issubclass(value, AbstractSolver)
    and name not in ("AbstractSolver", "Chain")
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 for success, 1 for an unsolved problem and 2 for wrong usage.

    Without `argv`, Ctrl-C ends the process at once, with the code 130.
    """
    try:
        arguments = _parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    jax.config.update("jax_enable_x64", True)
    try:
        if arguments.command == "demo":
            return interruptible(lambda: importlib.import_module("socjax._cli.demo").run())
        return solve_files.run(arguments)
    except KeyboardInterrupt:
        if argv is None:
            # XLA is still at work on another thread, and would crash Python's own shutdown.
            sys.stdout.flush()
            os._exit(130)
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="socjax", description="Second-order cone complementarity in JAX."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser(
        "solve",
        help="solve problems from files",
        description="Solve each file in float64. The exit code is 0 only if all are solved.",
    )
    add = solve.add_argument
    add("files", nargs="+", metavar="FILE", help="a .hdf5, .h5, .cbf, .cbf.gz or .mat file")
    add("--json", action="store_true", help="print a JSON list in place of the table")
    add(
        "--output",
        metavar="PATH",
        help="save the solution: to PATH if it ends in .npz (one file only), "
        "else to PATH/NAME.npz for each file",
    )
    add("--solver", type=_solver, metavar="NAME", help=f"{', '.join(_SOLVERS)} (default: Auto)")
    add("--tol", type=_at_least(0, float), help="bound on the relative residual (default: 1e-9)")
    add("--max-steps", type=_at_least(0, int), metavar="N", help="default: the solver's own")
    add("--relax", action="store_true", help="drop the integer marks of CBF files")
    add(
        "--max-size",
        type=_at_least(1, int),
        default=MAX_SIZE,
        metavar="N",
        help="most rows, columns or entries of any array in a file (default: %(default)s)",
    )
    commands.add_parser(
        "demo",
        help="solve and differentiate a few thousand contact problems "
        "and check them against the closed form",
    )
    arguments = parser.parse_args(argv)
    if arguments.command == "solve":
        try:
            arguments.targets = solve_files.prepare_targets(arguments.files, arguments.output)
        except (ValueError, OSError) as error:
            solve.error(f"argument --output: {solve_files.printable(str(error))}")
    return arguments


def _solver(name: str) -> AbstractSolver:
    for known, solver in _SOLVERS.items():
        if known.lower() == name.lower().replace("-", "").replace("_", ""):
            return solver()
    raise argparse.ArgumentTypeError(f"must be one of {', '.join(_SOLVERS)}; got {name!r}")


def _at_least(least: int, kind: type) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf:
            expected = "an integer" if kind is int else "a finite number"
            raise argparse.ArgumentTypeError(f"must be {expected}, {least} or more; got {text!r}")
        return value

    return convert
