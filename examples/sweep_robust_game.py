"""A robust game's equilibrium over a grid of uncertainty radii, in one batch."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import socjax as sj

jax.config.update("jax_enable_x64", True)

radii = np.linspace(0, 10, 41)
rho_a, rho_b = (grid.ravel() for grid in np.meshgrid(radii, radii))


def game(rho_a, rho_b):
    return sj.testproblems.hayashi_game(1, sj.games.FrobeniusUncertainty(rho_a, rho_b))


solution = sj.solve_batch(game(rho_a, rho_b))
print(solution)

# No player gains by deviating, and the corner is the last row of Hayashi's Table 5.2.
regrets = jax.vmap(lambda a, b, x, y: sj.games.regrets(game(a, b), x, y))
assert solution.success.all() and regrets(rho_a, rho_b, solution.x, solution.y).max() < 1e-6
assert np.allclose(solution.x[-1], [0.5934, 0.1961, 0.2105], atol=1e-4)

figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for axes, costs, player in zip(panels, solution.costs.T, ("first", "second"), strict=True):
    figure.colorbar(axes.pcolormesh(radii, radii, costs.reshape(41, 41)))
    axes.set(xlabel="rho_a", ylabel="rho_b", title=f"the {player} player's nominal cost")
figure.savefig("sweep_robust_game.png")
