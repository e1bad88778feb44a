"""Hayashi (2002), Tables 1-2, and Hayashi (2004), Tables 3.1-3.4."""

import numpy as np
from papers_stepping import iterate, row

import socjax as sj
from socjax import testproblems
from socjax._papers.damped import Pair, natural_merit

TABLE_3_1 = {100: "5.28, 7.12", 200: "5.58, 7.93", 500: "5.77, 8.89", 1000: "5.98, 9.52"}
TABLE_3_2 = {99: "5.40, 7.35", 70: "5.25, 7.12", 40: "5.23, 7.13", 10: "4.89, 6.37"}
TABLE_3_3 = {
    (100, 2, 100, 4): "5.07, 11.07",
    (100, 20, 100, 25): "5.21, 18.55",
    (400, 8, 300, 5): "5.30, 9.23",
    (400, 40, 300, 50): "5.53, 11.52",
    (800, 4, 900, 3): "5.74, 9.67",
    (800, 50, 900, 60): "5.71, 12.24",
}
TABLE_3_4 = {
    (0.5, 0.5): "16.79, 26.34",
    (0.5, 0.1): "12.20, 13.70",
    (0.5, 0.01): "10.50, 10.75",
    (0.5, 0.001): "9.58, 9.85",
    (0.1, 0.1): "8.35, 19.11",
    (0.1, 0.01): "8.13, 13.51",
    (0.1, 0.001): "7.66, 11.25",
    (0.01, 0.01): "5.99, 14.32",
    (0.01, 0.001): "5.73, 12.35",
}


def converged(form, solver, before, after):
    bound = 1e-20 if isinstance(solver, sj.MeritNewton) else 1e-16 / 2
    ended = after.state.schedule.outer > before.state.schedule.outer
    return ended & (natural_merit(form._form, Pair(after.x, after.state.y, form(after.x))) < bound)


def counts(solver, runs):
    """The mean outer iterations and Newton systems over (problem, start) pairs."""
    results = [iterate(problem, solver, converged, *start, 500) for problem, start in runs]
    solved = [(state.schedule.outer, steps) for state, steps, done in results if done]
    outer, systems = np.mean(solved, 0)
    return f"{outer:.2f}, {systems:.2f}  ({len(solved)}/{len(results)} solved)"


def start(rng, problem, length):
    w = rng.uniform(-1, 1, (2, problem.cones.size))
    return problem, length * w / np.linalg.norm(w)


def run(trials):
    rng = np.random.default_rng(0)
    print("\nHayashi (2002), Table 1: outer iterations, Newton systems")
    for number, published in (1, "10, 10"), (2, "15, 19"), (3, "about 26"):
        problem = testproblems.hayashi_problem(number)
        far = np.full(problem.cones.size, 100.0)
        row(f"problem {number}", counts(sj.MeritNewton(), [(problem, (far, -far))]), published)
    print("Table 2: starts of length up to 1e10, 1e3 and 50")
    for number, digits, published in (
        (1, 10, "8 to 15"),
        (2, 3, "not legible"),
        (3, 1.7, "15 to 22"),
    ):
        problem = testproblems.hayashi_problem(number)
        runs = [start(rng, problem, 10 ** rng.uniform(-2, digits)) for _ in range(20)]
        row(f"problem {number}", counts(sj.MeritNewton(), runs), published)

    def affine(label, make, count, published):
        runs = [start(rng, make(), 10 ** rng.uniform(-3, 3)) for _ in range(count)]
        row(label, counts(sj.RegularizedNewton(), runs), published)

    print("\nHayashi (2004), Table 3.1: outer iterations, Newton systems")
    for n, published in TABLE_3_1.items():

        def make(n=n):
            return testproblems.rank_deficient(rng, n, rng.integers(0.9 * n, n))

        affine(f"n = {n}", make, 100 if n == 100 else 3 * trials, published)
    print("Table 3.2")
    for rank, published in TABLE_3_2.items():
        affine(
            f"rank {rank}", lambda r=rank: testproblems.rank_deficient(rng, 100, r), 100, published
        )
    print("Table 3.3")
    for (n, N, m, M), published in TABLE_3_3.items():
        sizes = (n // N,) * N, (m // M,) * M
        count = 20 if n == 100 else trials
        affine(
            f"{n, N}, {m, M}",
            lambda s=sizes: testproblems.linear_program(rng, *s),
            count,
            published,
        )
    print("Table 3.4")
    runs = [start(rng, testproblems.hayashi_problem(3), rng.uniform(0, 10)) for _ in range(100)]
    for rates, published in TABLE_3_4.items():
        row(f"eta, eta_bar = {rates}", counts(sj.RegularizedNewton(*rates), runs), published)
