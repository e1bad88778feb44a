"""From CBF's cones, in any order, to the rows of a `Cones`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from socjax._cones.cones import Cones

Row = dict[int, float]


class Block(NamedTuple):
    name: str
    size: int
    weights: tuple[float, ...] = ()  # of a power cone


def standardise(blocks: list[Block], psd: list[int]) -> tuple[sparse.csr_array, Cones]:
    """T and K such that v is in the cones exactly when T·(v, helpers) is in K for some helpers.

    v has the blocks' entries, and then those of the semidefinite matrices.
    """
    names = np.array([block.name for block in blocks], str)
    sizes = np.array([block.size for block in blocks], int)
    starts, kind = np.cumsum(sizes) - sizes, np.repeat(names, sizes)
    size = len(kind) + Cones(psd=psd).size
    curved = _Curved(size)
    for block, start in zip(blocks, starts.tolist(), strict=True):
        curved.add(block, start)

    total = size + curved.helpers
    diagonal, beside = np.ones(total), np.zeros(total - 1)
    diagonal[np.flatnonzero(kind == "L-")] = -1
    # A rotated cone becomes a plain one under (v₀, v₁) ↦ (v₀ + v₁, v₀ − v₁)/√2.
    rotated = starts[names == "QR"]
    diagonal[rotated] = beside[rotated] = math.sqrt(0.5)
    diagonal[rotated + 1] = -math.sqrt(0.5)
    above = sparse.diags_array(beside, offsets=1, shape=(total, total))
    plain = sparse.csr_array(sparse.diags_array(diagonal) + above + above.T)
    groups = [np.flatnonzero(np.isin(kind, group)) for group in (["L="], ["L+", "L-"], ["Q", "QR"])]
    rows = [
        plain[np.concatenate(groups)],
        _matrix([row for cone in curved.soc for row in cone], total),
        plain[len(kind) : size],
        _matrix(curved.exp + curved.power, total),
    ]
    soc = [*sizes[np.isin(names, ["Q", "QR"])].tolist(), *map(len, curved.soc)]
    zero, nonneg, exp = len(groups[0]), len(groups[1]), len(curved.exp) // 3
    cones = Cones(zero=zero, nonneg=nonneg, soc=soc, psd=psd, exp=exp, power=curved.exponents)
    return sparse.csr_array(sparse.vstack(rows)), cones


class _Curved:
    """The rows for exponential and power cones, and the helper variables of the latter."""

    def __init__(self, first_helper: int):
        self.first_helper, self.helpers = first_helper, 0
        self.soc: list[list[Row]] = []
        self.exp: list[Row] = []
        self.power: list[Row] = []
        self.exponents: list[float] = []

    def add(self, block: Block, start: int) -> None:
        bound, middle, last = start, start + 1, start + 2
        if block.name == "EXP":
            self.exp += [{last: 1}, {middle: 1}, {bound: 1}]
        elif block.name == "EXP*":
            self.exp += [{last: 1, middle: -1}, {last: -1}, {bound: 1}]
        elif block.weights:
            self._power(block, start)

    def _helper(self) -> Row:
        self.helpers += 1
        return {self.first_helper + self.helpers - 1: 1}

    def _power(self, block: Block, start: int) -> None:
        """A weighted geometric mean that bounds a norm, as a chain of means of two."""
        weights = np.array(block.weights) / max(block.weights)
        factors = weights.sum() / weights if block.name == "POW*" else np.ones(len(weights))
        terms: Iterator[Row] = ({start + k: factor} for k, factor in enumerate(factors))
        tail: list[Row] = [{k: 1} for k in range(start + len(weights), start + block.size)]
        mean = next(terms)
        for k, term in enumerate(terms, 1):
            if k == len(weights) - 1 and len(tail) <= 1:
                bound = tail[0] if tail else {}
                self._mean(weights[: k + 1], mean, term, bound)
                return
            mean, earlier = self._helper(), mean
            self._mean(weights[: k + 1], earlier, term, mean)
        self.soc.append([mean, *tail])

    def _mean(self, weights: np.ndarray, *rows: Row) -> None:
        self.power += rows
        self.exponents.append(float(weights[:-1].sum() / weights.sum()))


def _matrix(rows: list[Row], width: int) -> sparse.csr_array:
    entries = [(i, j, value) for i, row in enumerate(rows) for j, value in row.items()]
    i, j, values = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, (i.astype(int), j.astype(int))), shape=(len(rows), width))
