"""Running one problem's program on a batch, a chunk of problems at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._control import for_range, row
from socjax._indexing import take
from socjax._jax import fusion, jaxprs, lanes
from socjax._jax.jaxprs import AbstractValue, Jaxpr
from socjax._jax.lanes import Flags, Interpreter, Values
from socjax._jax.platform import accelerator_entries

# LLVM unrolls a loop over fewer lanes into scalar code. A batch below the second number is faster
# one problem at a time.
_LANES, _WORTH_LANES = 64, 12
_MOST_SHARING = 48  # entries of a value; copying more costs more than a gather of its own


class Chunking(NamedTuple):
    """How many problems may run at once on a CPU and on an accelerator, and whether in lanes."""

    cpu: int
    accelerator: int
    in_lanes: bool = True
    most_entries: float = math.inf  # of one problem's largest array, for a CPU to take several

    @classmethod
    def of(cls, entries: int, *, vectorised: bool) -> "Chunking":
        """For problems of this many numbers. A CPU gains from lanes if they are `vectorised`."""
        return cls(_LANES if vectorised else 1, max(accelerator_entries() // max(entries, 1), 1))


SERIAL = Chunking(1, 1)


class Work(NamedTuple):
    """A program. If it is `repeated`, its results are its first operands again, and the very first
    says whether it has to run (again)."""

    program: Jaxpr
    chunking: Chunking
    repeated: bool
    cpu: bool

    def on_chunk(self, width: int | None, *operands: Array) -> Values:
        """The final results of one problem, or of lanes."""
        interpreter, results = Interpreter(width, self.cpu), self.program.jaxpr.outvars
        typed = partial(interpreter.typed, atoms=results, flags=(bool(width),) * len(results))
        if not self.repeated:
            return typed(interpreter.run(self.program, operands, None))

        def turn(old: Values) -> Values:
            active = old[0] if width else None
            new = typed(interpreter.run(self.program, [*old, *operands[len(old) :]], active))
            return list(map(partial(lanes.select, old[0]), new, old)) if width else new

        def pending(values: Values) -> Array:
            return interpreter.any(values[0]) if width else values[0]

        return interpreter.loop(pending, turn, typed(operands))

    def on_batch(self, size: int, mapped: Flags, *operands: Array) -> Values:
        """The final results. They and the `mapped` operands have the batch first."""
        most = self.chunking.cpu if self.cpu else self.chunking.accelerator
        largest = max(a.size for a, flag in zip(operands, mapped, strict=True) if flag)
        if self.cpu and largest > size * self.chunking.most_entries:
            most = 1
        queued = self.cpu and self.chunking.in_lanes and most > 1
        if queued and size < _WORTH_LANES:
            most = 1
        elif queued and self.repeated:
            return _Queue(self, size, mapped, most).run(list(operands))
        results = [jnp.zeros((size, *a.shape), a.dtype) for a in self.program.out_avals]

        def part(cut: Callable[[Array], Array]) -> Values:
            own = [cut(a) if flag else a for a, flag in zip(operands, mapped, strict=True)]
            return self._on_slice(len(own[mapped.index(True)]), mapped, own)

        return _in_slices(part, results, size, most)

    def lanes_last(self, batch: Array) -> Array:
        moved = jnp.moveaxis(batch, 0, -1)
        if self.cpu and moved.ndim > 1:
            return fusion.store(moved.ravel()).reshape(moved.shape)
        return moved

    def _on_slice(self, width: int, mapped: Flags, operands: Values) -> Values:
        def each(fn: Callable[[Array], Array]) -> Values:
            return [fn(a) if flag else a for a, flag in zip(operands, mapped, strict=True)]

        if width == 1:
            return [lax.expand_dims(a, (0,)) for a in self.on_chunk(None, *each(lambda a: a[0]))]
        if self.chunking.in_lanes:
            results = self.on_chunk(width, *each(self.lanes_last))
            return [jnp.moveaxis(a, -1, 0) for a in results]
        axes = [0 if flag else None for flag in mapped]
        return jax.vmap(partial(jaxprs.evaluate, self.program), axes)(*operands)


def _in_slices(
    fn: Callable[[Callable[[Array], Array]], Values], results: Values, size: int, most: int
) -> Values:
    """The results of fn(cut) for a whole batch, where each `cut` takes up to `most` members."""
    if size <= most:
        return fn(lambda a: a) if size else results
    # Equal slices, so that the last one, which overlaps its neighbour, repeats little.
    count = -(-size // most)
    width = most if most >= _WORTH_LANES and count > 2 else -(-size // count)

    def run(carry: tuple[Array, Values]) -> tuple[Array, Values]:
        index, results = carry
        start = jnp.minimum(index * width, size - width)
        found = fn(lambda a: _rows(a, start, width))
        return index + 1, [_put(*pair, start) for pair in zip(results, found, strict=True)]

    return lax.while_loop(lambda carry: carry[0] < count, run, (jnp.int32(0), results))[1]


def _joined(parts: Values, axis: int) -> Array:
    """Side by side. Along the other axis they broadcast."""
    other = max(part.shape[1 - axis] for part in parts)
    shapes = ((other, part.shape[1]) if axis else part.shape for part in parts)
    return jnp.concatenate(list(map(jnp.broadcast_to, parts, shapes)), axis)


def _rows(a: Array, start: Array, count: int = 1) -> Array:
    return lax.dynamic_slice_in_dim(a, start, count, allow_negative_indices=False)


def _put(a: Array, rows: Array, start: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(a, rows, start, 0, allow_negative_indices=False)


# The tables, a chunk of problems, their number, and a cursor.
_Turn = tuple[Values, Array, Array, Array]


class _Home(NamedTuple):
    """The table that holds a value. Small ones share, and a large one is updated where it is."""

    dtype: np.dtype
    owner: int | None

    @classmethod
    def of(cls, number: int, aval: AbstractValue) -> "_Home":
        dtype = np.dtype("int32") if aval.dtype == bool else aval.dtype
        return cls(dtype, number if aval.size > _MOST_SHARING else None)


class _Queue:
    """Fills the lanes with the next pending problems, so that those which need another run share
    a chunk. Results wait in tables, with a row for each problem. The first column of the
    first says whether it is pending."""

    def __init__(self, work: Work, size: int, mapped: Flags, width: int):
        self.work, self.size, self.mapped, self.width = work, size, mapped, width
        self.avals = work.program.out_avals
        self.homes = [_Home.of(k, aval) for k, aval in enumerate(self.avals)]
        self.tables = list(dict.fromkeys(self.homes))

    def run(self, operands: Values) -> Values:
        work, count = self.work, len(self.avals)
        interpreter = Interpreter(self.width, work.cpu)

        def chunk(carry: _Turn) -> _Turn:
            tables, problems, filled, cursor = carry

            def loaded(batch: Array) -> Array:
                return work.lanes_last(take(batch, problems))

            pairs = zip(operands[count:], self.mapped[count:], strict=True)
            own = self._unpacked(list(map(loaded, tables)), 0)
            own += [loaded(a) if flag else a for a, flag in pairs]
            found = interpreter.run(work.program, own, lax.iota("int32", self.width) < filled)
            found = interpreter.typed(found, work.program.jaxpr.outvars, (True,) * count)
            columns = self._packed(found, 0)

            def store(lane: Array, tables: Values) -> Values:
                rows = (_rows(table.T, lane) for table in columns)
                return [_put(*pair, row(problems, lane)) for pair in zip(tables, rows, strict=True)]

            tables = for_range(0, filled, store, tables)
            return tables, *self._next_pending(tables[0], cursor)

        pairs = zip(operands, self.mapped[:count], strict=False)
        tables = self._packed([a if flag else a[None] for a, flag in pairs], 1)
        tables = [jnp.broadcast_to(table, (self.size, table.shape[1])) for table in tables]
        start = tables, *self._next_pending(tables[0], jnp.int32(0))
        return self._unpacked(interpreter.loop(lambda carry: carry[2] > 0, chunk, start)[0], 1)

    def _next_pending(self, table: Array, cursor: Array) -> tuple[Array, Array, Array]:
        """Up to a chunk of problems from the cursor on, their number, and the new cursor."""

        def look(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            problems, filled, cursor, seen = carry
            pending = _rows(table, cursor)[0, 0]
            following = lax.select(cursor + 1 < self.size, cursor + 1, 0 * cursor)
            return _put(problems, cursor[None], filled), filled + pending, following, seen + 1

        empty = jnp.zeros(self.width, jnp.int32)
        start: tuple[Array, ...] = empty, jnp.int32(0), cursor, jnp.int32(0)
        found = lax.while_loop(lambda c: (c[1] < self.width) & (c[3] < self.size), look, start)
        return found[0], found[1], found[2]

    def _packed(self, values: Sequence[Array], axis: int) -> Values:
        """The tables, with each problem's entries along this axis."""
        parts: dict[_Home, Values] = {table: [] for table in self.tables}
        for a, aval, home in zip(values, self.avals, self.homes, strict=True):
            shape = (len(a), aval.size) if axis else (aval.size, self.width)
            parts[home].append(a.astype(home.dtype).reshape(shape))
        return [_joined(own, axis) for own in parts.values()]

    def _unpacked(self, tables: Values, axis: int) -> Values:
        starts, values = dict.fromkeys(self.tables, 0), []
        for aval, home in zip(self.avals, self.homes, strict=True):
            start, starts[home] = starts[home], starts[home] + math.prod(aval.shape)
            part = lax.slice_in_dim(tables[self.tables.index(home)], start, starts[home], axis=axis)
            shape = (self.size, *aval.shape) if axis else (*aval.shape, self.width)
            values.append(part.reshape(shape).astype(aval.dtype))
        return values
