"""`vmap` with the batch on the last axis, whose entries are called lanes.

Methods are written for one problem. This evaluates such a program on many at once, so that every
scalar operation is one vector operation. `jax.vmap` cannot: its rules move the batch to the front.
It also knows which lanes are still active, so that a loop never waits for a finished problem and a
branch is skipped unless some problem takes it.

A value that differs between problems has one more axis than its variable.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._control import put, row
from socjax._jax import fusion, jaxprs, reductions
from socjax._jax.jaxprs import Atom, Equation, Jaxpr
from socjax._types import Tree

Flags = tuple[bool, ...]  # whether each value differs between lanes
Values = list[Array]

# Their parameters count axes from the front, so one more at the end changes nothing.
_UNAFFECTED = frozenset(
    ("argmax", "argmin", "concatenate", "cumsum", "rev", "split", "squeeze", "stack", "unstack")
)
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# A branch of up to this many plain operations costs less than the test that would skip it.
_TRIVIAL = 8
_HEAVY = frozenset(("while", "scan", "socjax_opaque", "socjax_per_platform"))


class Interpreter:
    """With no `width` there are no lanes, and it only suits the program to the device."""

    def __init__(self, width: int | None, cpu: bool):
        self.width, self.cpu = width, cpu
        self._live, self._outputs = cache(jaxprs.live), cache(self._varying_outputs)
        self._called = cache(self._callee)

    def run(self, program: Jaxpr, operands: Sequence[Array], active: Array | None) -> Values:
        """The results. Only those of the `active` lanes mean anything."""
        equations, read = self._live(program)
        values = jaxprs.Environment(program, operands)
        for equation in equations:
            used = tuple(var in read for var in equation.outvars)
            results = self._apply(equation, values.read(equation.invars), used, active)
            values.write(equation.outvars, results)
        return values.read(jaxprs.opened(program).outvars)

    def typed(self, values: Sequence[Array], atoms: Sequence[Atom], flags: Flags) -> Values:
        """The values with strong types, and with lanes where the flag is set."""

        def cast(value: Array, atom: Atom, flag: bool) -> Array:
            if jax.typeof(value).weak_type:
                value = lax.convert_element_type(value, atom.aval.dtype)
            return self._spread(value, atom, atom.aval.shape) if flag else value

        return list(map(cast, values, atoms, flags))

    def loop(
        self, test: Callable[[Tree], Array], body: Callable[[Tree], Tree], carry: Tree
    ) -> Tree:
        """`lax.while_loop`. If a test reads one value, XLA's CPU compiler copies the whole body,
        many times, to try to count the turns. So there it reads two."""
        if not self.cpu:
            return lax.while_loop(test, body, carry)
        return lax.while_loop(
            lambda c: test(c[0]) & (c[1] > 0),
            lambda c: (body(c[0]), c[1] + 1),
            (carry, np.uint32(1)),
        )[0]

    def any(self, active: Array) -> Array:
        return reductions.reduce("reduce_or", active, (0,), self.cpu)

    def _spread(self, value: Array, atom: Atom, shape: Sequence[int]) -> Array:
        """The value broadcast to this shape and to the lanes."""
        rank, full = atom.aval.ndim, (*shape, self.width)
        if np.shape(value) == full and np.ndim(value) > rank:
            return value
        axes = (*range(rank), *[len(shape)] * (np.ndim(value) - rank))
        return lax.broadcast_in_dim(value, full, axes)

    def _callee(self, equation: Equation) -> Jaxpr | None:
        """The program that the equation only calls."""
        name, params = equation.primitive.name, equation.params
        if name == "socjax_per_platform":
            shapes = (jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in equation.invars)
            return jax.make_jaxpr(partial(params["fn"], self.cpu))(*shapes)
        if name == "socjax_opaque":
            return params["body"].inlined(self.width) if not params["maps"] else None
        if name == "cond" and params.get("branches_platforms") and self.cpu:
            pairs = zip(params["branches"], params["branches_platforms"], strict=True)
            return next(branch for branch, names in pairs if names is None or "cpu" in names)
        return params[_CALLS[name]] if name in _CALLS else None

    def _apply(
        self, equation: Equation, operands: Values, used: Flags, active: Array | None
    ) -> Values:
        name, flags = equation.primitive.name, _flags(operands, equation.invars)
        if (callee := self._called(equation)) is not None:
            return self.run(callee, operands[name == "cond" :], active)
        if jaxprs.is_loop(equation):
            return self._while(equation, operands, flags, used, active)
        if jaxprs.is_branch(equation):
            return self._cond(equation, operands, flags, active)
        if name in reductions.NAMES:
            return [reductions.reduce(name, operands[0], equation.params["axes"], self.cpu)]
        if name == "dot_general" and (found := reductions.product(equation, operands, self.cpu)):
            return found
        if not any(flags):
            return jaxprs.bind(equation, *operands)
        if equation.outvars and (found := self._with_lanes(equation, operands, flags)):
            return found
        plain_call = name == "socjax_opaque" and not equation.params["maps"]
        if plain_call and self.cpu and (program := equation.params["body"].serial) is not None:
            return self._lane_by_lane(program, operands, flags, active)
        if active is not None and jaxprs.has_loop(equation):
            # A `vmap` runs it in every lane, and on the values of an idle one it might never end.
            own = lax.iota("int32", len(active))
            source = jnp.where(active, own, active.argmax().astype("int32"))
            pairs = zip(operands, flags, strict=True)
            operands = [a[..., source] if flag else a for a, flag in pairs]
        axes = [-1 if flag else None for flag in flags]
        return jax.vmap(partial(jaxprs.bind, equation), axes, -1)(*operands)

    def _lane_by_lane(
        self, program: Jaxpr, operands: Values, flags: Flags, active: Array | None
    ) -> Values:
        width = self.width
        assert width is not None
        lanes, alone = lax.iota("int32", width), Interpreter(None, self.cpu)

        def following(lane: Array) -> Array:
            if active is None:
                return lane + 1
            later = jnp.where(active & (lanes > lane), lanes, width)
            return reductions.reduce("reduce_min", later, (0,), self.cpu)

        def of_lane(a: Array, lane: Array) -> Array:
            own = row(a, lane, a.ndim - 1)
            return fusion.store(own) if a.ndim > 2 else own

        def turn(carry: tuple[Array, Values]) -> tuple[Array, Values]:
            lane, results = carry
            own = [of_lane(a, lane) if f else a for a, f in zip(operands, flags, strict=True)]
            pairs = zip(results, alone.run(program, own, None), strict=True)
            return following(lane), [put(table, lane, a, table.ndim - 1) for table, a in pairs]

        blank = [jnp.zeros((*a.shape, width), a.dtype) for a in program.out_avals]
        return lax.while_loop(lambda c: c[0] < width, turn, (following(jnp.int32(-1)), blank))[1]

    def _with_lanes(self, equation: Equation, operands: Values, flags: Flags) -> Values | None:
        """The rules that keep the lanes last."""
        name, params, atoms = equation.primitive.name, equation.params, equation.invars
        bind, shape = partial(jaxprs.bind, equation), getattr(equation.outvars[0].aval, "shape", ())
        first, width, rank = operands[0], self.width, atoms[0].aval.ndim
        assert width is not None
        if name in jaxprs.ELEMENTWISE and (name != "bitcast_convert_type" or rank == len(shape)):
            scalars = name not in ("select_n", "clamp", "add_any")
            spread = (
                a if scalars and not np.ndim(a) else self._spread(a, atom, shape)
                for a, atom in zip(operands, atoms, strict=True)
            )
            return bind(*spread)
        if name in _UNAFFECTED:
            return bind(*self.typed(operands, atoms, (True,) * len(atoms)))
        if name == "dynamic_update_slice" and rank and not any(flags[2:]):
            zero = np.zeros((), atoms[-1].aval.dtype)
            return bind(*self.typed(operands[:2], atoms, (True, True)), *operands[2:], zero)
        if any(flags[1:]):
            return None
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(first, (*shape, width), axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(first, (*shape, width))]
        if name == "transpose":
            return [lax.transpose(first, (*params["permutation"], rank))]
        if name == "slice":
            starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], width)
            return [lax.slice(first, starts, limits, params["strides"] and (*params["strides"], 1))]
        if name == "pad":
            return [lax.pad(first, operands[1], (*params["padding_config"], (0, 0, 0)))]
        if name == "dynamic_slice" and rank:
            zero = np.zeros((), atoms[-1].aval.dtype)
            return bind(*operands, zero, slice_sizes=(*params["slice_sizes"], width))
        if name == "gather":
            numbers = params["dimension_numbers"]
            numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
            sizes = (*params["slice_sizes"], width)
            return bind(*operands, dimension_numbers=numbers, slice_sizes=sizes)
        return None

    def _while(
        self, equation: Equation, operands: Values, flags: Flags, used: Flags, active: Array | None
    ) -> Values:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        for_test, for_body, carry = jaxprs.loop_operands(equation, operands)
        carried, diverges = self._loop_flags(equation, flags, used)
        typed = partial(self.typed, atoms=equation.outvars, flags=carried)
        if not diverges:
            loop = lax.while_loop if len(jaxprs.opened(test).eqns) else self.loop
            return loop(
                lambda carry: self.run(test, for_test + carry, active)[0],
                lambda carry: typed(self.run(body, for_body + carry, active)),
                typed(carry),
            )

        def tested(carry: Values, active: Array | None) -> tuple[Values, Array, Array]:
            (going,) = self.run(test, for_test + carry, active)
            going = going if active is None else going & active
            return carry, going, self.any(going)

        def turn(state: tuple[Values, Array, Array]) -> tuple[Values, Array, Array]:
            old, active, _ = state
            new = typed(self.run(body, for_body + old, active))
            # A finished lane keeps only the values that are read after the loop.
            triples = zip(new, old, used, strict=True)
            return tested([select(active, a, b) if kept else a for a, b, kept in triples], active)

        return self.loop(lambda state: state[2], turn, tested(typed(carry), active))[0]

    def _cond(
        self, equation: Equation, operands: Values, flags: Flags, active: Array | None
    ) -> Values:
        (index, *operands), branches = operands, equation.params["branches"]
        outputs = self._results(equation, flags, ())

        def results(branch: Jaxpr, active: Array | None) -> Values:
            return self.typed(self.run(branch, operands, active), equation.outvars, outputs)

        if not flags[0]:
            return lax.switch(index, [partial(results, branch, active) for branch in branches])

        # The shortest branch supplies every lane, and the others overwrite their own.
        order = sorted(range(len(branches)), key=lambda k: len(branches[k].eqns))
        inputs, found = self.typed(operands, equation.invars[1:], flags[1:]), None
        for k in order:
            branch, sources = branches[k], _sources(branches[k])
            chosen = index == k if active is None else (index == k) & active
            if found is None and not self._is_worth_skipping(branch):
                found, held = results(branch, chosen), sources
                continue
            if found is None:
                zeros = (jnp.zeros(a.aval.shape, a.aval.dtype) for a in equation.outvars)
                first = [z if j is None else inputs[j] for z, j in zip(zeros, sources, strict=True)]
                found, held = self.typed(first, equation.outvars, outputs), sources
            changed = [j is None or j != own for j, own in zip(sources, held, strict=True)]
            merged = partial(_overwritten, found, changed, chosen, partial(results, branch, chosen))
            skips = self._is_worth_skipping(branch)
            found = lax.cond(self.any(chosen), merged, lambda old=found: old) if skips else merged()
        assert found is not None
        return found

    def _is_worth_skipping(self, branch: Jaxpr) -> bool:
        """An accelerator must wait for a test, and some lane of its batch takes most branches."""
        if any(e.effects or e.primitive.name in _HEAVY for e in jaxprs.walk(branch)):
            return True
        return self.cpu and len(branch.eqns) > _TRIVIAL

    # Which values differ between lanes must be known before a loop or a branch is traced.

    def _varying_outputs(self, program: Jaxpr, flags: Flags) -> Flags:
        jaxpr, (equations, read) = jaxprs.opened(program), self._live(program)
        varying = {id(var) for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
        for equation in equations if varying else ():
            if any(given := tuple(id(atom) in varying for atom in equation.invars)):
                used = tuple(var in read for var in equation.outvars)
                pairs = zip(equation.outvars, self._results(equation, given, used), strict=True)
                varying.update(id(var) for var, flag in pairs if flag)
        return tuple(id(atom) in varying for atom in jaxpr.outvars)

    def _results(self, equation: Equation, flags: Flags, used: Flags) -> Flags:
        name = equation.primitive.name
        if (callee := self._called(equation)) is not None:
            return self._outputs(callee, flags[name == "cond" :])
        if jaxprs.is_loop(equation):
            return self._loop_flags(equation, flags, used)[0]
        if jaxprs.is_branch(equation) and not flags[0]:
            each = (self._outputs(branch, flags[1:]) for branch in equation.params["branches"])
            return tuple(map(any, zip(*each, strict=True)))
        return (True,) * len(equation.outvars)

    def _loop_flags(self, equation: Equation, flags: Flags, used: Flags) -> tuple[Flags, bool]:
        """Those of the carry, and whether lanes can stop at different turns."""
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        for_test, for_body, carried = map(tuple, jaxprs.loop_operands(equation, flags))
        while True:
            (diverges,) = self._outputs(test, for_test + carried)
            triples = zip(carried, self._outputs(body, for_body + carried), used, strict=True)
            after = tuple(old or new or (diverges and kept) for old, new, kept in triples)
            if after == carried:
                return carried, diverges
            carried = after


def _overwritten(
    old: Values, changed: list[bool], chosen: Array, results: Callable[[], Values]
) -> Values:
    triples = zip(results(), old, changed, strict=True)
    return [select(chosen, a, b) if change else b for a, b, change in triples]


def select(chosen: Array, new: Array, old: Array) -> Array:
    """`new` in the chosen lanes."""
    return lax.select(lax.broadcast_in_dim(chosen, new.shape, (new.ndim - 1,)), new, old)


def _flags(values: Sequence[Array], atoms: Sequence[Atom]) -> Flags:
    pairs = zip(values, atoms, strict=True)
    return tuple(np.ndim(value) > getattr(atom.aval, "ndim", 0) for value, atom in pairs)


def _sources(branch: Jaxpr) -> list[int | None]:
    """For each result, the operand that it merely passes on, if there is one."""
    jaxpr = jaxprs.opened(branch)
    places = {id(var): place for place, var in enumerate(jaxpr.invars)}
    return [places.get(id(atom)) for atom in jaxpr.outvars]
