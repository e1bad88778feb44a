"""`socjax solve`: read, solve and report one file after another."""

import argparse
import io
import json
import math
import os
import sys
import time
import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from socjax._cli.interrupts import interruptible
from socjax._core.solve import solve
from socjax._programs.problem import ConeProgram
from socjax._solution import Solution
from socjax._status import Status
from socjax.io import read

# Each column after the file's name, with its width and the format of its values.
_COLUMNS = {
    "size": (8, "d"),
    "status": (12, "s"),
    "steps": (6, "d"),
    "residual": (8, ".1e"),
    "objective": (16, ".9g"),
    "seconds": (7, ".2f"),
}
# JAX keeps every program that it compiles, and files seldom share a shape.
_FILES_BETWEEN_CLEARING = 16


@dataclass
class _Row:
    file: str
    size: int | None = None
    status: str = "ERROR"
    steps: int | None = None
    residual: float | None = None
    objective: float | None = None
    seconds: float | None = None
    error: str | None = None


def run(arguments: argparse.Namespace) -> int:
    rows: list[_Row] = []
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _solve_all(arguments, rows)
    finally:
        # After Ctrl-C too, so that the files already solved are not lost.
        if arguments.json:
            _print(json.dumps([asdict(row) for row in rows], indent=2, allow_nan=False))
    return int(any(row.status != Status.SOLVED.name for row in rows))


def _solve_all(arguments: argparse.Namespace, rows: list[_Row]) -> None:
    files = arguments.files
    width = max(len(printable(name)) for name in ("file", *files))
    if not arguments.json:
        _print(_line("file", width, list(_COLUMNS)))
    # `disable=None` shows the bar only on a terminal.
    with tqdm(files, unit="file", leave=False, disable=None, file=sys.stderr) as progress:
        for file, target in zip(progress, arguments.targets, strict=True):
            progress.set_postfix_str(printable(os.path.basename(file)))
            row = _solve_file(file, target, arguments)
            rows.append(row)
            if not arguments.json:
                _print(_line(file, width, _cells(row)))
            if row.error:
                tqdm.write(f"socjax: {printable(row.error)}", file=sys.stderr)
            if len(rows) % _FILES_BETWEEN_CLEARING == 0:
                jax.clear_caches()


def _solve_file(file: str, target: Path | None, arguments: argparse.Namespace) -> _Row:
    row = _Row(file)
    try:
        problem: Any = read(file, relax=arguments.relax, max_size=arguments.max_size)
        row.size = len(problem.c if isinstance(problem, ConeProgram) else problem.q)
        start = time.perf_counter()
        options = {"tol": arguments.tol, "max_steps": arguments.max_steps}
        solution = interruptible(
            lambda: jax.device_get(solve(problem, arguments.solver, **options))
        )
        row.seconds = time.perf_counter() - start
        row.steps, row.residual = int(solution.steps), _finite(solution.residual)
        # The objective at a point that is not optimal would pass for the optimal value.
        if solution.success:
            row.objective = _finite(solution.objective)
        if target is not None:
            _save(target, solution)
        row.status = Status(int(solution.status)).name
    except Exception as error:  # whatever one file does, the others still run
        cause = str(error) or type(error).__name__
        row.error = cause if cause.startswith(f"{file}: ") else f"{file}: {cause}"
    return row


def _finite(value: jax.Array | None) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def printable(text: str) -> str:
    """Quoted, if it has anything that could move the cursor."""
    return text if text.isprintable() else repr(text)


def _cells(row: _Row) -> list[str]:
    values = [(getattr(row, name), spec) for name, (_, spec) in _COLUMNS.items()]
    return ["-" if value is None else format(value, spec) for value, spec in values]


def _line(file: str, width: int, cells: list[str]) -> str:
    padded = [cell.rjust(size) for cell, (size, _) in zip(cells, _COLUMNS.values(), strict=True)]
    return "  ".join([printable(file).ljust(width), *padded])


def _print(text: str) -> None:
    tqdm.write(text, file=sys.stdout)
    sys.stdout.flush()


def prepare_targets(files: Sequence[str], output: str | None) -> Sequence[Path | None]:
    """Where each file's solution goes. Clashes and bad folders show now, before any solve."""
    if output is None:
        return [None] * len(files)
    if not output:
        raise ValueError("the path is empty")
    if output.lower().endswith(".npz"):
        if len(files) > 1:
            raise ValueError(f"{output} holds one solution; for several files, name a folder")
        targets = [Path(output)]
    else:
        names = (Path(file) for file in files)
        stems = (Path(n.stem).stem if n.suffix.lower() == ".gz" else n.stem for n in names)
        targets = [Path(output, f"{stem}.npz") for stem in stems]
    sources: dict[str, str] = {}
    for file, target in zip(files, targets, strict=True):
        # Some file systems ignore case.
        if (key := target.name.casefold()) in sources:
            raise ValueError(f"{sources[key]} and {file} would both be saved as {target}")
        sources[key] = file
    targets[0].parent.mkdir(parents=True, exist_ok=True)
    return targets


def _save(target: Path, solution: Solution) -> None:
    """Write beside the target and rename, so that the target is never half written."""
    arrays = {name: value for name, value in vars(solution).items() if value is not None}
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)
