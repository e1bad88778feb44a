"""The order in which to eliminate a sparse symmetric matrix's unknowns, found while tracing."""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Elimination(NamedTuple):
    order: list[int]
    below: dict[int, list[int]]  # the later unknowns that each one is coupled to, after fill
    work: int  # the multiply-adds of a factorisation


def eliminate(
    size: int,
    rows: np.ndarray,
    cols: np.ndarray,
    ranks: np.ndarray,
    most_work: float,
    hollow: Iterable[int] = (),
    patient: bool = False,
) -> Elimination | None:
    """Multiple minimum degree, on the unknowns of each rank in turn; None beyond `most_work`.

    Each round takes unknowns that are not coupled to each other. That keeps the elimination tree
    shallow, and so the factorisation's stages few and full. A `hollow` unknown has no diagonal
    entry, so it waits, if it can, until a neighbour's elimination has given it one; or if it is
    `patient`, until all its first neighbours are gone.
    """
    coupled: list[set[int]] = [set() for _ in range(size)]
    for i, j in zip(rows.tolist(), cols.tolist(), strict=True):
        if i != j:
            coupled[i].add(j)
            coupled[j].add(i)
    below: dict[int, list[int]] = {}
    work, waiting = 0, {k: set(coupled[k]) for k in hollow}

    def priority(k: int) -> int:
        return len(coupled[k]) + size * (k in waiting)

    for rank in np.unique(ranks):
        members = set(np.flatnonzero(ranks == rank).tolist())
        queue = sorted((priority(k), k) for k in members)
        while queue:
            touched: set[int] = set()
            limit = np.inf
            while queue and queue[0][0] <= limit:
                key, k = heapq.heappop(queue)
                if k in below or k in touched or key != priority(k):
                    continue
                degree = len(coupled[k])
                limit = min(limit, 1.5 * degree + 1)
                work += degree * (degree + 1) // 2
                if work > most_work:
                    return None
                below[k] = sorted(coupled[k])
                touched |= coupled[k]
                for i in below[k]:
                    if i in waiting:
                        waiting[i].discard(k)
                        if not (patient and waiting[i]):
                            del waiting[i]
                    coupled[i] |= coupled[k]
                    coupled[i] -= {i, k}
            for k in touched & members:
                heapq.heappush(queue, (priority(k), k))
    return Elimination(list(below), below, work)
