"""Rerun the papers' experiments, and print our counts beside the published ones.

Methods are stepped directly, so that each stops by its paper's rule and not by socjax's.
"""

import argparse

import jax
import papers_descent
import papers_newton
import papers_splitting


def games():
    import socjax as sj

    print("\nHayashi (2004), Tables 5.1-5.3: radii, x, y and costs")
    strategy, frobenius = sj.games.StrategyUncertainty, sj.games.FrobeniusUncertainty
    small = [(0.01, 0.01), (0.1, 0.1), (0.1, 0.5), (0.5, 0.1), (0.5, 0.5)]
    large = [(0.1, 0.1), (1.0, 1.0), (1.0, 10.0), (10.0, 1.0), (10.0, 10.0)]
    for number, kind, rows in (1, strategy, small), (1, frobenius, large), (2, frobenius, large):
        for radii in rows:
            found = sj.solve(sj.testproblems.hayashi_game(number, kind(*radii)))
            values = " ".join(f"{v:7.4f}" for v in (*found.x, *found.y, *found.costs))
            print(f"  game {number}, {kind.__name__:21}{radii!s:13} {values}")


def plot(path):
    import matplotlib.pyplot as plt
    import numpy as np

    import socjax as sj

    problem = sj.testproblems.sparse_definite(0, sj.Cones(soc=(5,) * 20), 0.1)
    newton = "SmoothingNewton InteriorPoint RegularizedNewton MeritNewton SemismoothNewton"
    first_order = "BlockSOR BlockJacobi MeritMinimizer YFDescent FBDescent"
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    for axes, names, unit in zip(
        panels, (newton, first_order), ("Newton systems", "iterations"), strict=True
    ):
        for name in names.split():
            history = sj.solve(problem, getattr(sj, name)(), history=True, max_steps=5000).history
            axes.semilogy(np.arange(len(history)), history, label=name)
        axes.set(xlabel=unit)
        axes.legend()
    panels[0].set(ylabel="relative natural residual", ylim=(1e-12, 10))
    panels[1].set_xscale("symlog")
    panels[1].set_xlim(left=0)
    figure.savefig(path, dpi=100)


PARTS = {
    "newton": papers_newton.run,
    "splitting": papers_splitting.run,
    "descent": papers_descent.run,
    "games": lambda trials: games(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--trials", type=int, default=3, help="problems a row, on large problems")
    parser.add_argument("--plot", help="also plot every method's convergence, to this file")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in options.only:
        PARTS[part](options.trials)
    if options.plot:
        plot(options.plot)
