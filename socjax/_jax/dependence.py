"""The pattern of a Jacobian, by following dependence through the program of its products.

Where a branch or an index is data, all that it could choose counts. So does every entry under an
operation that has no rule here.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from jax.extend import core

from socjax._jax import jaxprs
from socjax._jax.jaxprs import Atom, Equation, Jaxpr
from socjax._types import Numbers

Reads: TypeAlias = sp.csr_array
"""A row for each entry of an array, with the entries of the input that it depends on."""

_CALLS = frozenset(
    ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
)
# These only move entries. The number says how many operands hold them, and the others are indices.
_MOVES: dict[str, int | None] = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_MOVES |= dict.fromkeys(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
    unstack""".split()  # noqa: SIM905
)
_ELEMENTWISE = jaxprs.ELEMENTWISE | {"complex", "conj", "imag", "real", "sharding_constraint"}
_KEEP_ZEROS = frozenset(("convert_element_type", "neg", "reshape", "slice", "transpose"))


class TooDense(Exception):
    """The pattern has more entries than were allowed."""


class _Value(NamedTuple):
    reads: Reads | None = None
    known: Callable[[], Numbers] | None = None  # It is computed only if a rule needs it.
    exact: bool = True  # If not, only its zeros are known.


def pattern(program: Jaxpr, constants: Sequence[Numbers | None], most: int) -> Reads:
    """That of a linear program's result in its last operand.

    `constants` stand for the others: None if unknown, and of a float array only its zeros count.
    """
    size = program.in_avals[-1].size
    operands = [_Value() if a is None else _constant(a, a.dtype.kind != "f") for a in constants]
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"), jax.debug_nans(False):
        tracker = _Tracker(size, most)
        (result,) = tracker.run(program, [*operands, _Value(_identity(size))])
    return tracker.stacked([result], jaxprs.opened(program).outvars)


def _constant(value: Numbers, exact: bool = True) -> _Value:
    if isinstance(value, jax.core.Tracer):
        return _Value()
    return _Value(None, lambda: value, exact)


def _is_inexact(atom: Atom) -> bool:
    return bool(jax.numpy.issubdtype(atom.aval.dtype, np.inexact))


def _identity(size: int) -> Reads:
    return sp.eye_array(size, dtype=bool, format="csr")


def _links(targets: Numbers, sources: Numbers, shape: tuple[int, int]) -> Reads:
    pairs = tuple(a.ravel() for a in np.broadcast_arrays(targets, sources))
    return sp.csr_array((np.ones(len(pairs[0]), bool), pairs), shape)


def _places(atom: Atom) -> np.ndarray:
    return np.arange(atom.aval.size, dtype=np.int32).reshape(atom.aval.shape)


class _Tracker:
    def __init__(self, size: int, most: int):
        self.size, self.most = size, most

    def run(self, program: Jaxpr, operands: Sequence[_Value]) -> list[_Value]:
        jaxpr = jaxprs.opened(program)
        constants = map(_constant, getattr(program, "consts", ()))
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *operands), strict=True))

        def read(atoms: Sequence[Atom]) -> list[_Value]:
            return [_constant(a.val) if isinstance(a, core.Literal) else values[a] for a in atoms]

        for equation in jaxprs.live(program)[0]:
            results = self._apply(equation, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def stacked(self, values: Sequence[_Value], atoms: Sequence[Atom]) -> Reads:
        """The rows of all these arrays."""
        blocks = [
            self._none(atom.aval.size) if value.reads is None else value.reads
            for value, atom in zip(values, atoms, strict=True)
        ]
        return blocks[0] if len(blocks) == 1 else sp.vstack([self._none(0), *blocks], "csr")

    def _none(self, count: int) -> Reads:
        return sp.csr_array((count, self.size), dtype=bool)

    def _picked(self, reads: Reads, rows: np.ndarray) -> Reads:
        if np.diff(reads.indptr)[rows].sum(dtype=np.int64) > self.most:
            raise TooDense
        return reads[rows.ravel()]

    def _through(self, links: Reads, reads: Reads) -> Reads:
        if np.diff(reads.indptr)[links.indices].sum(dtype=np.int64) > 10 * self.most:
            raise TooDense
        return links @ reads

    def _apply(self, equation: Equation, operands: list[_Value]) -> list[_Value]:
        name, outputs = equation.primitive.name, equation.outvars
        if name in _CALLS:
            params = equation.params
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if all(value.reads is None for value in operands):
            return _evaluated(equation, operands)
        found = self._rule(equation, operands)
        if found is None:
            everything = self.stacked(operands, equation.invars)
            union = _links(0, np.unique(everything.indices), (1, self.size))
            found = [self._picked(union, np.zeros(var.aval.size, int)) for var in outputs]
        return [_Value(a if _is_inexact(v) else None) for a, v in zip(found, outputs, strict=True)]

    def _rule(self, equation: Equation, operands: list[_Value]) -> list[Reads] | None:
        name, params, atoms = equation.primitive.name, equation.params, equation.invars
        if name == "gather" and not (operands[1].known and operands[1].exact):
            # It could pick any entry along the indexed axes, which then may as well be the first.
            mixed = self._mixed(operands[0], atoms[0], params["dimension_numbers"].start_index_map)
            first = np.zeros(atoms[1].aval.shape, atoms[1].aval.dtype)
            operands = [_Value(mixed), _constant(first)]
        if name in _MOVES:
            return self._moved(equation, operands, _MOVES[name])
        if name == "select_n" and operands[0].known and operands[0].exact:
            return self._moved(equation, operands, None, first=1)
        if name in _ELEMENTWISE:
            shape = equation.outvars[0].aval.shape
            parts = (
                self._picked(value.reads, np.broadcast_to(_places(atom), shape))
                for value, atom in zip(operands, atoms, strict=True)
                if value.reads is not None
            )
            return [reduce(lambda a, b: a + b, parts)]
        if name == "reduce_sum":
            return [self._summed(self.stacked(operands, atoms), atoms[0], params["axes"])[0]]
        if name == "cumsum":
            return [self._mixed(operands[0], atoms[0], [params["axis"]])]
        if name == "triangular_solve" and operands[0].reads is None:
            axis = atoms[1].aval.ndim - 1 - params["left_side"]
            return [self._mixed(operands[1], atoms[1], [axis])]
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            solved = self.run(params["jaxprs"].solve, own + operands[sum(lengths) :])
            return [self.stacked([a], [b]) for a, b in zip(solved, equation.outvars, strict=True)]
        if name == "dot_general":
            sides = [k for k in (0, 1) if operands[k].reads is not None]
            return [self._product(equation, operands, sides[0])] if len(sides) == 1 else None
        if name == "conv_general_dilated" and operands[1].reads is None:
            return self._convolved(equation, operands)
        if name in ("scatter", "scatter-add", "scatter-sub"):
            return self._scattered(equation, operands)
        if name == "cond":
            results = [self.run(branch, operands[1:]) for branch in params["branches"]]
            return [
                reduce(lambda a, b: a + b, (self.stacked([own[k]], [var]) for own in results))
                for k, var in enumerate(equation.outvars)
            ]
        if name == "scan":
            return self._scanned(equation, operands)
        return None

    def _moved(
        self, equation: Equation, operands: list[_Value], count: int | None, first: int = 0
    ) -> list[Reads] | None:
        """The operation itself moves the entries' numbers. 0 stands for none."""
        moved, atoms = range(len(operands))[first:count], equation.invars
        if not all(v.known and v.exact for k, v in enumerate(operands) if k not in moved):
            return None
        starts = np.cumsum([1, *(atoms[k].aval.size for k in moved)], dtype=np.int32)
        numbered = [
            _places(atoms[k]) + starts[k - first] if k in moved else value.known()  # type: ignore[misc]
            for k, value in enumerate(operands)
        ]
        changes = {"fill_value": 0} if "fill_value" in equation.params else {}
        rows = self.stacked(operands[first:count], atoms[first:count])
        rows = sp.vstack([self._none(1), rows], "csr")
        found = jaxprs.bind(equation, *numbered, **changes)
        return [self._picked(rows, np.asarray(numbers)) for numbers in found]

    def _summed(self, reads: Reads, atom: Atom, axes: Sequence[int]) -> tuple[Reads, np.ndarray]:
        """The sums along these axes, and the one that each entry is in."""
        shape = [1 if k in axes else size for k, size in enumerate(atom.aval.shape)]
        sums = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        owner = np.broadcast_to(sums, atom.aval.shape)
        return _links(owner, _places(atom), (sums.size, owner.size)) @ reads, owner

    def _mixed(self, value: _Value, atom: Atom, axes: Sequence[int]) -> Reads:
        """Each entry reads what any along these axes does."""
        return self._picked(*self._summed(self.stacked([value], [atom]), atom, axes))

    def _product(self, equation: Equation, operands: list[_Value], side: int) -> Reads:
        (summed, paired), other = equation.params["dimension_numbers"], operands[1 - side]

        def arranged(a: np.ndarray, k: int) -> np.ndarray:
            """With one axis each for the pairs, the sum and the rest."""
            rest = [axis for axis in range(a.ndim) if axis not in (*paired[k], *summed[k])]
            groups = paired[k], summed[k], rest
            sizes = (np.prod([a.shape[i] for i in own], dtype=int) for own in groups)
            return a.transpose(*paired[k], *summed[k], *rest).reshape(*sizes)

        atom, reads = equation.invars[side], operands[side].reads
        own, shape = arranged(_places(atom), side), equation.invars[1 - side].aval.shape
        nonzero = np.asarray(other.known()) != 0 if other.known else np.ones(shape, bool)
        used = arranged(nonzero, 1 - side)
        pairs, mine, theirs = len(own), own.shape[2], used.shape[2]
        results = _places(equation.outvars[0]).reshape(pairs, theirs, mine)
        if not side:
            results = results.reshape(pairs, mine, theirs).swapaxes(1, 2)
        if used.all():
            lines = np.arange(pairs * mine).reshape(pairs, 1, mine)
            rows = np.empty(results.size, int)
            rows[results] = lines
            return self._picked(_links(lines, own, (lines.size, own.size)) @ reads, rows)
        if used.sum() * mine > 10 * self.most:
            raise TooDense
        pair, term, column = np.nonzero(used)
        links = _links(results[pair, column], own[pair, term], (results.size, own.size))
        return self._through(links, reads)

    def _convolved(self, equation: Equation, operands: list[_Value]) -> list[Reads] | None:
        """A kernel with one tap in each channel only moves entries."""
        (signal, kernel), result = equation.invars, equation.outvars[0]
        if max(signal.aval.size, kernel.aval.size * result.aval.size // 10) > min(self.most, 2**24):
            return None
        channels, numbers = equation.params["dimension_numbers"].rhs_spec[0], _places(signal) + 1
        shape = [1 if k == channels else size for k, size in enumerate(kernel.aval.shape)]
        if np.prod(shape) * result.aval.size > self.most:
            raise TooDense
        rows = sp.vstack([self._none(1), operands[0].reads], "csr")
        found, exact = self._none(result.aval.size), {"preferred_element_type": None}
        for tap in np.eye(np.prod(shape), dtype=np.float32):
            taps = np.broadcast_to(tap.reshape(shape), kernel.aval.shape)
            (moved,) = jaxprs.bind(equation, numbers.astype(np.float32), taps, **exact)
            found += self._picked(rows, np.rint(moved).astype(int))
        return [found]

    def _scattered(self, equation: Equation, operands: list[_Value]) -> list[Reads] | None:
        (target, _, updates), indices = equation.invars, operands[1]
        if not (indices.known and indices.exact) or target.aval.size >= 2**24:
            return None
        numbers, given = (_places(target) + 1).astype(np.float32), indices.known()

        def scatter(values: Array) -> Array:
            layout, mode = equation.params["dimension_numbers"], equation.params["mode"]
            return lax.scatter_add(np.zeros_like(numbers), given, values, layout, mode=mode)

        like = np.zeros(updates.aval.shape, np.float32)
        places = np.asarray(jax.vjp(scatter, like)[1](numbers)[0]).astype(int)
        links = _links(places, _places(updates), (numbers.size + 1, places.size))[1:]
        before = self.stacked(operands[:1], [target])
        return [before + self._through(links, self.stacked(operands[2:], [updates]))]

    def _scanned(self, equation: Equation, operands: list[_Value]) -> list[Reads]:
        """The pattern of the body is found once, and then applied for each turn."""
        params, atoms, outputs = equation.params, equation.invars, equation.outvars
        body, turns, (fixed, end) = params["jaxpr"], params["length"], jaxprs.scan_carry(equation)
        inputs = jaxprs.opened(body).invars
        moving = [
            k
            for k, value in enumerate(operands)
            if value.reads is not None or (fixed <= k < end and _is_inexact(inputs[k]))
        ]
        starts = np.cumsum([0, *(inputs[k].aval.size for k in moving)])
        inner, whole = _Tracker(starts[-1], self.most), _identity(starts[-1])
        own = [value if k < fixed else _Value() for k, value in enumerate(operands)]
        for place, k in enumerate(moving):
            own[k] = _Value(whole[starts[place] : starts[place + 1]])
        results = zip(inner.run(body, own), jaxprs.opened(body).outvars, strict=True)
        links = [inner.stacked([value], [atom]) for value, atom in results]

        given = [self.stacked([value], [atom]) for value, atom in zip(operands, atoms, strict=True)]
        slices, entries = [list[Reads]() for _ in outputs[end - fixed :]], 0
        for turn in range(turns)[:: -1 if params["reverse"] else 1]:
            sizes = ((k, inputs[k].aval.size) for k in moving)
            rows = [given[k][turn * n : turn * n + n] if k >= end else given[k] for k, n in sizes]
            found = [self._through(part, sp.vstack(rows, "csr")) for part in links]
            given[fixed:end] = found[: end - fixed]
            for stack, part in zip(slices, found[end - fixed :], strict=True):
                stack.insert(0 if params["reverse"] else len(stack), part)
            if (entries := entries + sum(part.nnz for part in found)) > 10 * self.most:
                raise TooDense
        return given[fixed:end] + [sp.vstack([self._none(0), *stack], "csr") for stack in slices]


def _evaluated(equation: Equation, operands: list[_Value]) -> list[_Value]:
    """The results of an equation that does not depend on the input."""
    exact = all(value.exact for value in operands)
    plain = not equation.effects and not equation.primitive.name.endswith("callback")
    known = all(value.known for value in operands)
    if not (plain and known and (exact or equation.primitive.name in _KEEP_ZEROS)):
        return [_Value()] * len(equation.outvars)

    @cache
    def results() -> list[Array]:
        pairs = zip(operands, equation.invars, strict=True)
        typed = (jax.numpy.asarray(value.known(), atom.aval.dtype) for value, atom in pairs)  # type: ignore[misc]
        return jaxprs.bind(equation, *typed)

    def result(k: int) -> Array:
        return results()[k]

    return [_Value(None, partial(result, k), exact) for k in range(len(equation.outvars))]
