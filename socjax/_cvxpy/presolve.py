"""Removal of the helper variables that CVXPY adds. Each costs two unknowns in a Newton system."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from socjax._cvxpy.leaves import UNSTORED
from socjax._cvxpy.terms import CONSTANT, Output, Template, Terms, product


def presolve(template: Template, outputs: list[Output]) -> tuple[Template, list[Output]]:
    """A smaller template with the same outputs, and where those went."""
    for step in _inline_norm_bounds, _inline_shifts:
        hidden, shown = np.ones(template.size, bool), np.zeros(template.cones.size, bool)
        for places, _, dual in outputs:
            (shown if dual else hidden)[places[places != UNSTORED]] = dual
        # The rows whose duals are wanted stay, and so do their variables.
        G = template.constraints
        hidden[G.col[shown[G.row] & (G.col != CONSTANT)]] = False
        template, rows, cols = step(template, hidden)
        template, new_row, new_col = _without(template, rows, cols)
        outputs = [
            own._replace(places=(new_row if own.dual else new_col)[own.places]) for own in outputs
        ]
    return template, outputs


def _inline_norm_bounds(template: Template, hidden: np.ndarray) -> tuple[Template, list, list]:
    """‖u‖ ≤ t and t ≤ v become ‖u‖ ≤ v. This also removes a t that is not unique."""
    objective, G, cones, n = template
    first_cone = cones.zero + cones.nonneg
    heads = set(cones._heads)
    # An infinite bound is no constraint in a row of its own, but is invalid in a cone.
    taken = set(G.row[np.abs(G.weight) >= 1e20])
    hidden[objective.row] = False
    mixing = sp.eye_array(cones.size, format="lil")
    rows, cols = [], []
    for t, own in _groups(G, G.col, hidden, n):
        if len(own.row) != 2 or (own.slot != CONSTANT).any():
            continue
        (row, head), (down, up) = own.row, own.weight
        bound = cones.zero <= row < first_cone and head in heads and down < 0 < up
        if bound and taken.isdisjoint((row, head)):
            mixing[head, row] = -up / down
            taken |= {row, head}
            rows.append(row)
            cols.append(t)
    return template._replace(constraints=product(mixing, G)) if rows else template, rows, cols


def _inline_shifts(template: Template, hidden: np.ndarray) -> tuple[Template, list, list]:
    """A t that only the objective uses is replaced by its definition, t = αxⱼ + β(θ).

    Longer definitions stay, since replacing them would square the condition number.
    """
    objective, G, cones, n = template
    # The objective must stay affine in θ.
    hidden[objective.row[objective.slot != CONSTANT]] = False
    linear = G[G.col != CONSTANT]
    hidden &= np.bincount(linear.col, minlength=n) == 1
    source, alpha, pivots = np.arange(n), np.ones(n), []
    rows, cols = [], []
    for row, own in _groups(linear, linear.row, np.arange(cones.size) < cones.zero, cones.size):
        if len(own.col) == 2 and (own.slot == CONSTANT).all() and hidden[own.col].any():
            k = int(hidden[own.col[1]])
            t = own.col[k]
            source[t], alpha[t] = own.col[1 - k], -own.weight[1 - k] / own.weight[k]
            pivots.append(-1 / own.weight[k])
            rows.append(row)
            cols.append(t)
    if not rows:
        return template, rows, cols
    beta = product(sp.coo_array((pivots, (cols, rows)), (n, cones.size)), G[G.col == CONSTANT])
    P, c = objective[objective.col != CONSTANT], objective[objective.col == CONSTANT]
    fixed = P[P.slot == CONSTANT]
    c += product(sp.coo_array((fixed.weight, (fixed.row, fixed.col)), (n, n)), beta)
    both = replace(P, col=source[P.col], weight=P.weight * alpha[P.col]) + c
    both = replace(both, row=source[both.row], weight=both.weight * alpha[both.row])
    return template._replace(objective=both), rows, cols


def _groups(terms: Terms, key: np.ndarray, wanted: np.ndarray, count: int) -> list:
    """The terms with each wanted key, by increasing row."""
    order = np.lexsort((terms.row, key))
    edges = np.searchsorted(key[order], np.arange(count + 1))
    return [(k, terms[order[edges[k] : edges[k + 1]]]) for k in np.flatnonzero(wanted)]


def _without(template: Template, rows: list, cols: list) -> tuple[Template, np.ndarray, np.ndarray]:
    objective, G, cones, n = template
    keep_row, keep_col = ~np.isin(np.arange(cones.size), rows), ~np.isin(np.arange(n), cols)
    # The extra last entry sends CONSTANT and UNSTORED, both -1, to themselves.
    new_row, new_col = (np.append(np.cumsum(keep) - 1, -1) for keep in (keep_row, keep_col))
    G = G[keep_row[G.row] & np.append(keep_col, True)[G.col]]
    zero = int(keep_row[: cones.zero].sum())
    nonneg = int(keep_row[cones.zero : cones.zero + cones.nonneg].sum())
    return (
        Template(
            replace(objective, row=new_col[objective.row], col=new_col[objective.col]),
            replace(G, row=new_row[G.row], col=new_col[G.col]),
            replace(cones, zero=zero, nonneg=nonneg),
            n - len(cols),
        ),
        new_row,
        new_col,
    )
