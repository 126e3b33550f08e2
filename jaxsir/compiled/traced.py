"""A user's function is captured as it reads now, as a pytree whose leaves are the numbers that it read.

JAX traces a function once, and never notices that a global, a closure or an attribute has changed since. So a user's
function is traced again at every call of a verb. Its operations then choose the compiled program, and its numbers are
arguments of that program, so that another strike in a closure compiles nothing.
"""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxsir.core.types import NumpyOrJaxArray

# Each of these primitives holds the functions that it calls in the named parameters.
_BODIES = {"jit": ("jaxpr",), "scan": ("jaxpr",), "cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr")}
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_TRACES_BETWEEN_CLEARINGS = 2000  # JAX keeps each new trace of a function for as long as the function lives
_trace_number = jax.make_user_context(0)
_trace_numbers, _repeated_traces = itertools.count(1), itertools.count(1)


def without_cached_traces() -> contextlib.AbstractContextManager[object]:
    """Inside this block JAX traces anew the functions that are given to `jit`, `scan`, `cond` and the like."""
    return _trace_number(next(_trace_numbers))


def _trace(function: Callable[..., PyTree], *examples: PyTree) -> ClosedJaxpr:
    """Trace a function as it reads now. Bypassing JAX's caches is slow, so it is done only where they could matter."""
    closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)  # a new function is never cached
    if not _may_hold_cached_code(closed.jaxpr):
        return closed
    if next(_repeated_traces) % _TRACES_BETWEEN_CLEARINGS == 0:
        jax.clear_caches()
    with without_cached_traces():
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)


def _may_hold_cached_code(jaxpr: Jaxpr) -> bool:
    """Return whether the jaxpr has a loop, a branch or a checkpoint, or calls a function that is not JAX's own."""
    return any(
        not step.primitive.name.startswith(("jit", "custom_"))
        or _JAX_FOLDER not in str(inner.debug_info.func_src_info)
        or _may_hold_cached_code(inner)
        for step in jaxpr.eqns
        for inner in jaxprs_in_params(step.params)
    )


def _check_indices(jaxpr: Jaxpr) -> None:
    """Raise if the function indexes an array with an integer out of range, which JAX would silently clamp."""
    # JAX turns x[i] into a dynamic slice that starts at a selection between i and i + len(x).
    selections = (step for step in jaxpr.eqns if step.primitive.name == "select_n")
    selected_from = {step.outvars[0]: step.invars[1] for step in selections}
    for step in jaxpr.eqns:
        if step.primitive.name != "dynamic_slice":
            continue
        array, *starts = cast(list[Any], step.invars)
        for length, start, width in zip(array.aval.shape, starts, step.params["slice_sizes"], strict=True):
            index = start if isinstance(start, Literal) else selected_from.get(start)
            if isinstance(index, Literal) and width == 1 and not -length <= index.val < length:
                raise IndexError(
                    f"Your function reads index {index.val} of an axis of length {length}. Indices count from 0, so "
                    f"the last is {length - 1}, or -1."
                )


@dataclasses.dataclass(frozen=True)
class Operations:
    """A traced function. Two are equal if they differ only in the numbers that have been taken out as arguments."""

    outline: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    places: dict[int, tuple[str, int]] = dataclasses.field(compare=False, repr=False)
    """This maps the `id` of each literal to its dtype and its index in `TracedFunction.literals`."""


class TracedFunction(eqx.Module):
    """A replay of the operations of a function that returns one array, on arguments of the traced shapes."""

    operations: Operations = eqx.field(static=True)
    arrays: list[Array]
    """The function read these arrays, which a caller may be differentiating."""
    literals: dict[str, Array]
    """The function read these plain numbers. There is one vector for each dtype."""

    @classmethod
    def of(cls, function: Callable[..., PyTree], bound: PyTree, *examples: PyTree) -> "TracedFunction":
        """Trace `function(bound, *examples)`. The result takes the place of `function` with `bound` filled in."""
        closed = _trace(lambda *arguments: jnp.asarray(function(*arguments)), bound, *examples)
        _check_indices(closed.jaxpr)
        outliner = _Outliner()
        outline = outliner.outline(closed.jaxpr, take_literals=True), outliner.derivative_rules(closed)
        literals: dict[str, NumpyOrJaxArray] = {
            dtype: np.array(values, dtype) for dtype, values in outliner.literals.items()
        }
        arrays = [*closed.consts, *jax.tree.leaves(bound)]
        return cls(Operations(outline, closed.jaxpr, outliner.places), arrays, literals)

    def __call__(self, *arguments: PyTree) -> Array:
        def literal(atom: Literal) -> Array:
            dtype, index = self.operations.places[id(atom)]
            return lax.index_in_dim(lax.stop_gradient(self.literals[dtype]), index, keepdims=False)

        return _evaluate(self.operations.jaxpr, [*self.arrays, *jax.tree.leaves(arguments)], literal)[0]


def fingerprint(function: Callable[..., PyTree], *examples: PyTree) -> Hashable:
    """Return a value that changes whenever the function's operations do, or any number that it reads."""
    closed, outliner = _trace(function, *examples), _Outliner()
    return outliner.parameter(closed), outliner.derivative_rules(closed)


class _Outliner:
    """An outliner turns a jaxpr into nested tuples that can be compared, and collects its literals on the way."""

    def __init__(self) -> None:
        self.literals: dict[str, list[ArrayLike]] = {}
        self.places: dict[int, tuple[str, int]] = {}
        self.has_custom_rules = False

    def outline(self, jaxpr: Jaxpr, take_literals: bool) -> Hashable:
        """Return the jaxpr's inputs, equations and outputs as nested tuples, with its variables numbered in order.

        With `take_literals`, scalar literals are collected, and only their places enter the result.
        """
        numbers: dict[Var, int] = {}

        def define(variables: Sequence[Var]) -> Hashable:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def read(atoms: Sequence[Var | Literal]) -> Hashable:
            return tuple(self._literal(x, take_literals) if isinstance(x, Literal) else numbers[x] for x in atoms)

        inputs = define([*jaxpr.constvars, *jaxpr.invars])
        steps = tuple(
            (step.primitive, read(step.invars), tuple(self._parameters(step, take_literals)), define(step.outvars))
            for step in jaxpr.eqns
        )
        return inputs, steps, read(jaxpr.outvars)

    def parameter(self, value: object, take_literals: bool = False) -> Hashable:
        """Return a hashable form of a primitive's parameter. One that cannot be compared equals nothing else."""
        if isinstance(value, ClosedJaxpr):
            return self.outline(value.jaxpr, take_literals), self.parameter(value.consts)
        if isinstance(value, Jaxpr):
            return self.outline(value, take_literals)
        if isinstance(value, tuple | list):
            return tuple(self.parameter(item, take_literals) for item in value)
        if isinstance(value, jax.core.Tracer):
            return object()  # it is equal to nothing else
        if eqx.is_array(value):
            return _contents(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return value

    def derivative_rules(self, closed: ClosedJaxpr) -> Hashable:
        """Return the outline of the gradient if the function has custom derivative rules, and otherwise None.

        Only a gradient traces those rules.
        """
        if not self.has_custom_rules:
            return None

        def gradient(*inputs: Array) -> list[Array]:
            """Return the function's gradient. The inputs are its own, followed by the literals that were taken out."""

            def outputs(*inputs: Array) -> list[Array]:
                results = _evaluate(closed.jaxpr, inputs[: len(avals)], lambda x: literals.get(id(x), x.val))
                return [x for x in results if eqx.is_inexact_array(x)]

            literals = dict(zip(taken, inputs[len(avals) :], strict=True))
            results, pull_back = jax.vjp(outputs, *inputs[: len(avals)])
            return [x for x in pull_back(results) if eqx.is_inexact_array(x)]

        avals = [variable.aval for variable in (*closed.jaxpr.constvars, *closed.jaxpr.invars)]
        taken = {key: jax.ShapeDtypeStruct((), dtype) for key, (dtype, _) in self.places.items()}
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        try:
            return self.parameter(jax.make_jaxpr(gradient)(*shapes, *taken.values()))
        except (ValueError, TypeError, NotImplementedError):  # it has no gradient, so the rules cannot be compared
            return object()

    def _literal(self, atom: Literal, take: bool) -> Hashable:
        """Return a literal's type and contents, or, if it is a scalar to `take`, collect it and return its place."""
        if not take or np.ndim(atom.val):
            return atom.aval, _contents(atom.val)
        if id(atom) not in self.places:
            dtype = np.dtype(cast(Any, atom.aval).dtype).name
            values = self.literals.setdefault(dtype, [])
            self.places[id(atom)] = dtype, len(values)
            values.append(atom.val)
        return self.places[id(atom)]

    def _parameters(self, step: JaxprEqn, take_literals: bool) -> Iterator[Hashable]:
        """Yield each parameter of an equation as its name and a hashable form, and note any custom derivative rule."""
        is_custom = step.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        self.has_custom_rules |= is_custom
        for name, value in step.params.items():
            if not is_custom or isinstance(value, ClosedJaxpr | Jaxpr):  # each trace wraps the rules in new objects
                yield name, self.parameter(value, take_literals and name in _BODIES.get(step.primitive.name, ()))


def _contents(value: NumpyOrJaxArray) -> Hashable:
    """Return the dtype, the shape and the bytes of an array, a number or a random key."""
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.name, array.shape, array.tobytes()


def _evaluate(
    jaxpr: Jaxpr, inputs: Sequence[NumpyOrJaxArray], literal: Callable[[Literal], NumpyOrJaxArray]
) -> list[NumpyOrJaxArray]:
    """Evaluate a jaxpr on its constants and arguments, with `literal` giving the value of each scalar literal."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Var | Literal) -> NumpyOrJaxArray:
        if not isinstance(atom, Literal):
            return values[atom]
        return atom.val if np.ndim(atom.val) else literal(atom)

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, _apply(step, [*map(read, step.invars)], literal), strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(
    step: JaxprEqn, inputs: list[NumpyOrJaxArray], literal: Callable[[Literal], NumpyOrJaxArray]
) -> Sequence[NumpyOrJaxArray]:
    """Apply one primitive. Loops and branches are built again, so that the literals inside them are replaced too."""
    name, params = step.primitive.name, step.params

    def call(closed: ClosedJaxpr, *arguments: NumpyOrJaxArray) -> list[NumpyOrJaxArray]:
        return _evaluate(closed.jaxpr, [*closed.consts, *arguments], literal)

    if name == "jit":
        return call(params["jaxpr"], *inputs)
    if name == "cond":
        return lax.switch(inputs[0], [lambda b=branch: call(b, *inputs[1:]) for branch in params["branches"]])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: call(params["cond_jaxpr"], *inputs[:first], *carry)[0],
            lambda carry: call(params["body_jaxpr"], *inputs[first:second], *carry),
            inputs[second:],
        )
    if name == "scan":
        # JAX's versions name these counts differently, but in all of them only what is scanned has an added axis.
        inner = params["jaxpr"]
        carried = sum(cast(Any, x.aval).ndim == y.ndim for x, y in zip(step.outvars, inner.out_avals, strict=True))
        fixed = sum(jnp.ndim(x) == y.ndim for x, y in zip(inputs, inner.in_avals, strict=True)) - carried

        def body(
            carry: list[NumpyOrJaxArray], slices: list[NumpyOrJaxArray]
        ) -> tuple[list[NumpyOrJaxArray], list[NumpyOrJaxArray]]:
            results = call(params["jaxpr"], *inputs[:fixed], *carry, *slices)
            return results[:carried], results[carried:]

        options = {key: params[key] for key in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(body, inputs[fixed : fixed + carried], inputs[fixed + carried :], **options)
        return [*carry, *stacked]
    results = step.primitive.bind(*inputs, **step.primitive.get_bind_params(params))
    return results if step.primitive.multiple_results else [results]
