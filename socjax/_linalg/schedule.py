"""Straight-line sparse arithmetic, as a level schedule whose stages all have one shape.

A stage gathers its operands from a memory and writes its results next to each other. So the
compiled program is one small loop whatever the pattern, and has no scatter.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._control import for_range, row
from socjax._indexing import take
from socjax._jax.platform import per_platform

# Starting a stage takes as long as gathering this many values, on a CPU and on an accelerator.
_STAGE_COST = {True: 2, False: 500}
# The stages in one turn of the loop. On an accelerator, its counter is a kernel of its own.
_UNROLLED = {True: 1, False: 4}
# The memory starts with these constants, and then has the inputs.
ZERO, ONE, FIRST_INPUT = 0, 1, 2
# The shapes that a stage may have: the terms of a sum, and the sums side by side.
_WIDTHS = 2, 3, 4, 5, 6, 8
_HEIGHTS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)
_LONGEST_SUM = 32  # A longer sum is cut into pieces, or it would hold up those that need it.

Term = tuple[int, ...]


class Sums:
    """Values that are sums of terms, each the product of `factors` earlier values.

    The first `fixed` factors of a term are instead rows of a table that the schedule only reads.
    The table starts with the same constants as the memory.
    """

    def __init__(self, inputs: int, factors: int, fixed: int):
        self.first, self.factors, self.fixed = FIRST_INPUT + inputs, factors, fixed
        self.terms: list[list[Term]] = []
        self.marks: list[int] = []

    def alone(self, value: int) -> list[Term]:
        """The terms that add up to this value."""
        return [(*[ONE] * (self.factors - 1), value)] if value != ZERO else []

    def add(self, terms: list[Term], mark: int = 0) -> int:
        """The number of the new value. `mark` reaches the code that finishes it."""
        if len(terms) > _LONGEST_SUM:
            # Pieces of a long sum can run side by side.
            step = 2 * math.ceil(len(terms) ** 0.5)
            pieces = [self.add(terms[k : k + step]) for k in range(0, len(terms), step)]
            terms = [term for piece in pieces for term in self.alone(piece)]
        self.terms.append(terms)
        self.marks.append(mark)
        return self.first + len(self.terms) - 1


class _Row(NamedTuple):
    """A part of a sum. Its operands are numbered as values are, with rows in the place of sums."""

    terms: list[Term]
    mark: int


class Schedule:
    """The sums that the `wanted` products of values need. It is planned once for each device."""

    def __init__(self, sums: Sums, wanted: Sequence[Term]):
        self._plan = cache(lambda cpu: _Plan(sums, wanted, cpu))
        self._size = len(wanted)

    def run(
        self, inputs: Array, *table: Array, finish: Callable[[Array, Array], Array] | None = None
    ) -> Array:
        """The wanted products. `finish` takes a stage's sums and their marks to its results."""

        def replay(cpu: bool, inputs: Array, *table: Array) -> Array:
            return self._plan(cpu).run(inputs, table, finish)

        result = jax.ShapeDtypeStruct((self._size,), inputs.dtype)
        return per_platform(replay, result, inputs, *table) if self._size else inputs[:0]


class _Plan:
    def __init__(self, sums: Sums, wanted: Sequence[Term], cpu: bool):
        live = _live(sums, [value for term in wanted for value in term])
        width, height = _shape(sums, live, _STAGE_COST[cpu])
        rows, last_row = _cut(sums, live, width)
        slots = _schedule(rows, sums.first, sums.fixed, height)
        place = np.r_[np.arange(sums.first), sums.first + slots].astype(np.int32)
        self.wanted = place[np.array(last_row)[np.array(wanted)]].T

        self.cpu, self.unrolled = cpu, _UNROLLED[cpu]
        stages = (int(slots.max(initial=-1)) // (height * self.unrolled) + 1) * self.unrolled
        operands = np.zeros((stages * height, width, sums.factors), np.int32)
        marks, blank = np.zeros(stages * height, np.int32), [(ZERO,) * sums.factors] * width
        if rows:
            operands[slots] = [(row.terms + blank)[:width] for row in rows]
            marks[slots] = [row.mark for row in rows]
        plans = operands.reshape(stages, height, width, sums.factors).transpose(3, 0, 2, 1)
        self.from_table, self.from_memory = plans[: sums.fixed], place[plans[sums.fixed :]]
        self.marks = marks.reshape(stages, height)

    def run(
        self, inputs: Array, table: Sequence[Array], finish: Callable[[Array, Array], Array] | None
    ) -> Array:
        (stages, height), first = self.marks.shape, FIRST_INPUT + len(inputs)
        constants, room = jnp.array([0, 1], inputs.dtype), jnp.zeros(stages * height, inputs.dtype)
        memory = jnp.concatenate([constants, inputs, room])

        def written(memory: Array, results: Array, index: Array | int) -> Array:
            start = first + jnp.maximum(index, 0) * height
            return lax.dynamic_update_slice(memory, results, [start], allow_negative_indices=False)

        def gathered(source: Array, plan: np.ndarray, index: Array) -> Array:
            # XLA clamps each place, and a short unsigned one from above only.
            kind = np.uint16 if self.cpu and len(source) < 2**15 else np.int32
            return take(source, row(jnp.asarray(plan, kind), index))

        def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Results are written a turn late, so that no loop reads the array that it writes.
            memory = written(*carry, index - 1)
            factors = [gathered(memory, plan, index) for plan in self.from_memory]
            factors += [gathered(table[0], plan, index) for plan in self.from_table]
            sums = reduce(jnp.multiply, factors).sum(0)
            return memory, finish(sums, row(jnp.asarray(self.marks), index)) if finish else sums

        def turn(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            for k in range(self.unrolled):
                carry = stage(index * self.unrolled + k, carry)
            return carry

        if stages:
            last = for_range(0, stages // self.unrolled, turn, (memory, room[:height]))
            memory = written(*last, stages - 1)
        return reduce(jnp.multiply, (take(memory, places) for places in self.wanted))


def _live(sums: Sums, wanted: Sequence[int]) -> list[int]:
    """The sums that the wanted values depend on, in order."""
    needed, live = set(wanted), []
    for index in reversed(range(len(sums.terms))):
        if sums.first + index in needed:
            live.append(index)
            needed.update(value for term in sums.terms[index] for value in term[sums.fixed :])
    return live[::-1]


def _shape(sums: Sums, live: list[int], stage_cost: float) -> tuple[int, int]:
    """The terms in a row and the rows in a stage that promise the least time."""
    level = [0] * (sums.first + len(sums.terms))
    for index in live:
        operands = (value for term in sums.terms[index] for value in term[sums.fixed :])
        level[sums.first + index] = 1 + max((level[value] for value in operands), default=0)
    depth, additions = max(level), np.array([max(len(sums.terms[k]) - 1, 1) for k in live])

    def cost(shape: tuple[int, int]) -> float:
        width, height = shape
        full = np.ceil(additions / (width - 1)).sum() / height
        chain = depth + additions.max(initial=0) / (width - 1)
        stages = max(full, chain) + min(full, chain) / 4
        return stages * (stage_cost + height * (sums.factors * width + 3))

    return min(((width, height) for width in _WIDTHS for height in _HEIGHTS), key=cost)


def _cut(sums: Sums, live: list[int], width: int) -> tuple[list[_Row], list[int]]:
    """Each sum as rows that add up the terms that are ready first; and each value's last row."""
    rows: list[_Row] = []
    last_row, ready, fixed = list(range(sums.first + len(sums.terms))), [0] * sums.first, sums.fixed
    for index in live:
        terms = [(*t[:fixed], *(last_row[v] for v in t[fixed:])) for t in sums.terms[index]]
        queue = sorted((max(ready[v] for v in term[fixed:]), term) for term in terms)
        count = (len(queue) - 2) % (width - 1) + 2
        while True:
            part = [heapq.heappop(queue) for _ in range(min(count, len(queue)))]
            rows.append(_Row([term for _, term in part], 0 if queue else sums.marks[index]))
            ready.append(1 + (part[-1][0] if part else 0))
            if not queue:
                break
            heapq.heappush(queue, (ready[-1], sums.alone(len(ready) - 1)[0]))
            count = width
        last_row[sums.first + index] = len(ready) - 1
    return rows, last_row


def _schedule(rows: list[_Row], first: int, fixed: int, height: int) -> np.ndarray:
    """The slot of each row, when every stage takes the ready rows with the longest way to go."""
    users: list[list[int]] = [[] for _ in rows]
    waiting, urgency = [0] * len(rows), [0] * len(rows)
    for index in reversed(range(len(rows))):
        for value in {v for term in rows[index].terms for v in term[fixed:]}:
            if value >= first:
                users[value - first].append(index)
                waiting[index] += 1
                urgency[value - first] = max(urgency[value - first], urgency[index] + 1)
    queue = sorted((-urgency[index], index) for index, count in enumerate(waiting) if not count)
    slots, start = np.zeros(len(rows), int), 0
    while queue:
        chosen = sorted(heapq.heappop(queue)[1] for _ in range(min(height, len(queue))))
        slots[chosen] = start + np.arange(len(chosen))
        start += height
        for user in (user for index in chosen for user in users[index]):
            waiting[user] -= 1
            if not waiting[user]:
                heapq.heappush(queue, (-urgency[user], user))
    return slots
