import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import socjax as sj
from socjax import games, testproblems

norm = np.linalg.norm

# Hayashi (2004), Tables 5.1 to 5.3: the radii, both strategies and both costs.
TABLES = {
    (1, games.StrategyUncertainty): [
        (0.01, 0.01, 0.4896, 0.1814, 0.3290, 0.1702, 0.2697, 0.5601, 3.650, -1.668),
        (0.1, 0.1, 0.5630, 0.1482, 0.2888, 0.1758, 0.3304, 0.4938, 3.039, -2.305),
        (0.1, 0.5, 0.5621, 0.1560, 0.2819, 0.1948, 0.6032, 0.2019, 0.345, -2.122),
        (0.5, 0.1, 0.8891, 0.0011, 0.1098, 0.1812, 0.3272, 0.4916, 2.506, -5.152),
        (0.5, 0.5, 0.8840, 0.0432, 0.0729, 0.2129, 0.5929, 0.1942, -2.424, -4.232),
    ],
    (1, games.FrobeniusUncertainty): [
        (0.1, 0.1, 0.4841, 0.1797, 0.3362, 0.1721, 0.2623, 0.5656, 3.700, -1.615),
        (1, 1, 0.5097, 0.1376, 0.3527, 0.1969, 0.2552, 0.5479, 3.640, -1.835),
        (1, 10, 1, 0, 0, 0.2931, 0.2326, 0.4743, 2.830, -6.190),
        (10, 1, 0.5083, 0.1950, 0.2967, 0.3497, 0.2453, 0.4050, 3.074, -1.843),
        (10, 10, 0.5934, 0.1961, 0.2105, 0.3326, 0.3002, 0.3672, 2.396, -2.565),
    ],
    (2, games.FrobeniusUncertainty): [
        (0.1, 0.1, 0, 0, 1, 0, 0, 1, -2, -4),
        (1, 1, 0, 0, 1, 0, 0, 1, -2, -4),
        (1, 10, 0, 0, 1, 0, 0.3110, 0.6890, -2.311, -2.445),
        (10, 1, 0, 0.4286, 0.5714, 0, 0, 1, -1.143, -3.571),
        (10, 10, 0, 0.3783, 0.6217, 0, 0.1935, 0.8065, -1.144, -2.581),
    ],
}


@pytest.mark.parametrize("number, kind", TABLES)
def test_tables_5_1_to_5_3(number, kind):
    for row in np.array(TABLES[number, kind]):
        solution = sj.solve(testproblems.hayashi_game(number, kind(*row[:2])))
        assert_allclose(np.r_[solution.x, solution.y], row[2:8], atol=1e-4)
        assert_allclose(solution.costs, row[8:], atol=1e-3)


def ball_regret(cost, radius, own):
    """For the worst cost cost·s + radius·‖s‖, whose least value v has ‖(v − cost)₊‖ = radius."""
    low = cost.min()
    best = brentq(lambda v: norm(np.maximum(v - cost, 0)) - radius, low, low + 2 * radius + 1)
    return cost @ own + radius * norm(own) - best


def strategy_regret(matrix, radius, own, other):
    import cvxpy as cp

    s, spread = cp.Variable(len(own), nonneg=True), matrix.T - matrix.mean(1)
    worst = matrix @ other @ s + radius * cp.norm(spread @ s)
    best = cp.Problem(cp.Minimize(worst), [cp.sum(s) == 1]).solve(cp.CLARABEL)
    return own @ matrix @ other + radius * norm(spread @ own) - best


# Each kind's radii, and a player's regret from their matrix, radius, strategy and opponent's.
KINDS = {
    None: ((), lambda A, r, x, y: x @ A @ y - (A @ y).min()),
    games.EntryUncertainty: ((10, 10), lambda A, r, x, y: x @ (A + r) @ y - ((A + r) @ y).min()),
    games.ColumnRowUncertainty: ((10,), lambda A, r, x, y: ball_regret(A @ y, r @ y, x)),
    games.FrobeniusUncertainty: ((), lambda A, r, x, y: ball_regret(A @ y, r * norm(y), x)),
    games.StrategyUncertainty: ((), strategy_regret),
}


@pytest.mark.parametrize("kind", KINDS)
def test_random_games_reach_an_equilibrium(kind):
    rng, (shape, regret) = np.random.default_rng(0), KINDS[kind]
    A, B = rng.uniform(-10, 10, (2, 200, 10, 10))
    radii = rng.uniform(0, 0.5 if kind is games.StrategyUncertainty else 3, (2, 200, *shape))
    solution = sj.solve_batch(sj.RobustGame(A, B, kind and kind(*radii)))
    assert solution.success.mean() >= 0.99
    first, second = radii[::-1] if kind is games.StrategyUncertainty else radii
    for i in np.flatnonzero(solution.success):
        x, y = np.asarray(solution.x)[i], np.asarray(solution.y)[i]
        assert min(x.min(), y.min()) >= 0 and abs(x.sum() - 1) + abs(y.sum() - 1) < 1e-8
        assert regret(A[i], first[i], x, y) < 1e-6 and regret(B[i].T, second[i].T, y, x) < 1e-6


def test_rectangular_game_its_regrets_and_derivatives():
    rng = np.random.default_rng(1)
    A, B = rng.normal(size=(2, 2, 4))

    def game(t):
        return sj.RobustGame(A + t * B**2, B, games.StrategyUncertainty(0.3 + t, 0.2))

    solution = sj.solve(game(0.0))
    assert_allclose(games.regrets(game(0.0), solution.x, solution.y), 0, atol=1e-7)
    x, y = np.array([0.9, 0.1]), np.full(4, 0.25)
    expected = strategy_regret(A, 0.2, x, y), strategy_regret(B.T, 0.3, y, x)
    assert_allclose(games.regrets(game(0.0), x, y), expected, atol=1e-6)
    worst = x @ A @ y + 0.2 * norm(x @ A - (x @ A).mean())
    assert_allclose(games.worst_case_costs(game(0.0), x, y)[0], worst)

    def costs(t):
        return sj.solve(game(t), tol=1e-13).costs

    assert_allclose(jax.jacfwd(costs)(0.0), reference.difference(costs, 0.0, 1), atol=1e-6)
    assert sj.solve(game(-1.0)).status == sj.Status.INVALID_DATA
