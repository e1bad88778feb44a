"""Solved counts, accuracy and time on public problem files, beside other solvers.

Give it folders of FCLIB (.hdf5), CBF (.cbf, .cbf.gz) or Maros-Mészáros (.mat) files. Integer
marks are dropped. A problem counts as solved if its error, measured here, is below 1e-6 for a
program and 1e-8 for contact; socjax must also report success. Times are on one core, after
compilation.
"""

import argparse
from pathlib import Path

import jax
import measures
import numpy as np
import peers
import scipy.sparse as sp

import socjax as sj
from socjax._linalg import host

DENSE_UP_TO = 400
SICONOS_SECONDS = 5


def to_scipy(matrix):
    return sp.csr_array((matrix.data, (matrix.rows, matrix.cols)), shape=matrix.shape)


def ours(problem, **options):
    solution = jax.block_until_ready(sj.solve(problem, **options))
    times = []
    while len(times) < 3 and sum(times) < 1:
        host._recent.clear()  # The peers' times include their ordering, so ours must.
        times.append(measures.seconds(lambda: sj.solve(problem, **options)))
    return solution, min(times)


def program_rows(problem):
    sense, A, b, cones = (
        -1 if problem.maximize else 1,
        to_scipy(problem.A),
        problem.b,
        problem.cones,
    )
    n = len(problem.c)
    P, c = (
        sp.csr_array((n, n)) if problem.P is None else sense * to_scipy(problem.P),
        sense * problem.c,
    )
    solution, seconds = ours(problem)
    error = measures.program_error(P, c, A, b, cones, solution.x, solution.y)
    yield "socjax", bool(solution.success) and error < 1e-6, error, seconds
    for name, prepare, passes in ("Clarabel", peers.clarabel, 3), ("SCS", peers.scs, 1):
        [(x, y)], seconds = peers.time_each([prepare(P, c, A, b, cones)], passes)
        error = measures.program_error(P, c, A, b, cones, x, y)
        yield name, error < 1e-6, error, seconds


def contact_rows(problem):
    W, q, mu = to_scipy(problem.W), problem.q, problem.mu
    stored = W.toarray() if len(q) <= DENSE_UP_TO else W
    solution, seconds = ours(sj.FrictionalContact(stored, q, mu))
    error = measures.contact_error(W, q, mu, solution.x, coulomb=True)
    yield "socjax", bool(solution.success) and error < 1e-8, error, seconds
    for method in ("NSGS", "NSN_AC") if peers.has_siconos() else ():
        result = peers.siconos([(W.toarray(), q, mu)], method, 1e-12, SICONOS_SECONDS)
        (r,), seconds = result or ([np.nan * q], SICONOS_SECONDS)
        error = measures.contact_error(W, q, mu, r, coulomb=True)
        yield f"Siconos {method}", error < 1e-8, error, seconds


def summarise(folder, table):
    print(f"\n{folder}: {len(table['socjax'])} problems")
    solved_by_us, _, our_seconds, sizes = np.array(table["socjax"]).T
    for name, rows in table.items():
        solved, errors, seconds, _ = np.array(rows).T
        line = f"  {name:16} solved {int(solved.sum()):3}  median error {np.nanmedian(errors):.0e}"
        for label, chosen in (
            ("all", sizes > 0),
            (f"above {DENSE_UP_TO} unknowns", sizes > DENSE_UP_TO),
        ):
            both = chosen & (solved * solved_by_us > 0)
            if name != "socjax" and both.any():
                ratio = np.exp(np.log(our_seconds / seconds)[both].mean())
                line += f"  socjax takes {ratio:.2f}× as long ({label})"
        print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    folders = parser.parse_args().folders
    measures.pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print(measures.describe_machine())
    for folder in folders:
        table = {}
        for path in sorted(folder.iterdir()):
            problem = sj.io.read(path, relax=True)
            contact = isinstance(problem, sj.FrictionalContact)
            size = len(problem.q) if contact else len(problem.c) + len(problem.b)
            line = f"{path.name[:34]:34} {size:6}"
            for name, solved, error, seconds in (contact_rows if contact else program_rows)(
                problem
            ):
                table.setdefault(name, []).append((solved, error, seconds, size))
                line += f" | {name} {'ok' if solved else 'NO'} {error:5.0e} {seconds * 1e3:7.1f} ms"
            print(line, flush=True)
            jax.clear_caches()
        summarise(folder, table)


if __name__ == "__main__":
    main()
