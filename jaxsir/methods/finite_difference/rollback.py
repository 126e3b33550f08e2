"""The backward solver and its transpose use the modified Craig-Sneyd scheme (in 't Hout and Welfert, 2009)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxsir.core.types import MaybeNone, Real
from jaxsir.methods.finite_difference.gaussian_axis import HermiteAxis
from jaxsir.methods.finite_difference.mesh import FactorAxis, Mesh, Nodes, Values
from jaxsir.methods.finite_difference.operator import FactorTerms, JumpTerm, Operator
from jaxsir.numerics.grids import along, differences, gaps, generator, weighted


class Scheme(NamedTuple):
    """The settings of the time steps. The order is two with any of them."""

    theta: Real = 0.48
    """The implicit stages have this weight, with which the error in time grows.

    With three points 1/3 is stable. Five points are up to 4/3 as stiff in the diffusion and 5/3 in the drift.
    """
    five_points: bool = True
    """If True, the explicit stages use five points along the factors. The implicit ones are always tridiagonal."""
    five_stock_points: bool = True
    """If True, the explicit stages use five points along the stock, which an exercise boundary does not allow."""
    upwind_order: int | None = None
    """Upwinding of this order applies where the stock's drift outweighs its variance.

    That can happen on a mesh that does not follow the drift. Order 1 adds variance and never oscillates. Order 3 is far
    more accurate where a variance is near 0.
    """
    damped: bool = True
    """If True, the first step is fully implicit, which damps a payoff's kink."""
    skips_steps: bool = False
    """If True, steps that end at time zero are skipped. Dividends after the expiry add such steps."""


class GridStep(NamedTuple):
    """One time step. Before the loop takes them apart, each field has a first axis of steps."""

    operator: Operator
    length: Array
    has_length: Array
    is_first: Array
    to_expiry: Array
    """This is the time from the step's earlier date to the expiry."""
    jump_term: Values | MaybeNone = None
    """These are the operator's jump terms, applied to the values at the step's later date. Only conditions use them."""


class GridState(NamedTuple):
    """What the backward solve carries from one date to the one before."""

    values: Values
    multiplier: Values | MaybeNone = None
    """The Lagrange multiplier of early exercise, for the leading payoffs, is a source term in the next step."""


class StepCondition(Protocol):
    """A rule that changes the values at the earlier date of each step.

    It is a pytree whose arrays have a first axis of steps.
    """

    def start(self, state: GridState) -> GridState:
        """Return the state at the expiry."""

    def apply(self, state: GridState, x: Nodes, step: GridStep) -> GridState:
        """Return the state once the condition holds. Here its own arrays are those of this one step."""


def rollback(
    operator: Operator, mesh: Mesh, payoffs: Array, conditions: Sequence[StepCondition], scheme: Scheme
) -> Values:
    """Return the values at the mesh's first date of payoffs at its last, which may lack all axes but the stock's."""
    advance = _stepper(mesh, scheme, operator.jump_distributions)

    def step_back(state: GridState, step: GridStep, conditions: Sequence[StepCondition]) -> GridState:
        values, step = advance(state.values, step, state.multiplier)
        state = state._replace(values=values)
        for condition in conditions:
            state = condition.apply(state, mesh.stock, step)
        return state

    @jax.checkpoint
    def body(state: GridState, inputs: PyTree) -> tuple[GridState, None]:
        is_needed, *arguments = inputs
        if scheme.skips_steps:
            return lax.cond(is_needed, step_back, lambda state, *_: state, state, *arguments), None
        return step_back(state, *arguments), None

    state = GridState(payoffs * jnp.ones((1, len(mesh.weights(1)), len(mesh.weights(0)), 1)))
    for condition in conditions:
        state = condition.start(state)
    inputs = mesh.dates[1:] > 0, _steps(operator, mesh, backwards=True), tuple(conditions)
    return lax.scan(body, state, inputs, reverse=True)[0].values


def state_prices(
    operator: Operator, mesh: Mesh, at_spot: Nodes, amounts: Sequence[Real]
) -> Float[Array, "amounts dates stock"]:
    """Return today's value of payments at each date and stock node, by the transpose of `rollback`.

    A sum over the weights `at_spot` interpolates at today's stock. Each of the `amounts` may depend on the factors.
    """
    advance = _stepper(mesh, Scheme(), operator.jump_distributions)

    def paid(prices: Values) -> Array:
        return jnp.stack([(prices * amount).sum((0, 1, 2)) for amount in amounts])

    @jax.checkpoint
    def body(prices: Values, step: GridStep) -> tuple[Values, Array]:
        (prices,) = jax.linear_transpose(lambda values: advance(values, step, None)[0], prices)(prices)
        return prices, paid(prices)

    today = (along(mesh.weights(1), -3) * along(mesh.weights(0), -2) * at_spot)[None]
    later = lax.scan(body, today, _steps(operator, mesh, backwards=False))[1]
    return jnp.concatenate([paid(today)[None], later]).swapaxes(0, 1)


def _steps(operator: Operator, mesh: Mesh, backwards: bool) -> GridStep:
    """Return the mesh's steps, with a first axis of steps in every array.

    `is_first` marks the steps up to the first that has a length, counted from the expiry if `backwards`.
    """
    lengths = jnp.diff(mesh.dates)
    has_length = lengths > 1e-12 * lengths.sum()
    is_first = lax.cumsum(has_length.astype(int), reverse=backwards) <= has_length
    by_step = jnp.ones((len(lengths), 1, 1, 1))
    operator = jax.tree.map(lambda coefficient: coefficient * by_step, operator._replace(jump_distributions=()))
    return GridStep(operator, lengths, has_length, is_first, mesh.dates[-1] - mesh.dates[:-1])


def _stepper(
    mesh: Mesh, scheme: Scheme, jump_distributions: Sequence[JumpTerm]
) -> Callable[..., tuple[Values, GridStep]]:
    """Return the function that takes values one step back, and fills in the step's jump term.

    Without a source term it is linear in the values.
    """
    x, wide = mesh.stock, 1.0 if scheme.five_points else None
    stock_weights = None if x is None else [_stock_differences(x, each) for each in (False, scheme.five_stock_points)]
    finite_axes: list[tuple[int, FactorAxis]] = [
        (i, axis) for i, axis in enumerate(mesh.factors) if isinstance(axis, FactorAxis)
    ]
    factor_weights = {i: (differences(axis.nodes), differences(axis.nodes, wide)) for i, axis in finite_axes}

    def factor_slope(place: int, u: Values) -> Values:
        """Return the derivative of the values in the first factor (0) or the second (1), for the mixed terms."""
        if isinstance(axis := mesh.factors[place], HermiteAxis):
            return axis.slope(u)
        return weighted(along(factor_weights[place][1][0] * _is_inner(axis.nodes), -2 - place), u, -2 - place)

    def advance(u: Values, step: GridStep, source: Values | None) -> tuple[Values, GridStep]:
        """Return the values one step earlier, and the step with its jump term and its compensated growth."""
        operator, length = step.operator, step.length
        jumps = list(zip(operator.intensities, jump_distributions, strict=True))
        for intensity, distribution in jumps:
            operator = operator._replace(
                growth=(0.0 if operator.growth is None else operator.growth) - intensity * distribution.compensator
            )
        leverage, variance = 1.0 if operator.leverage is None else operator.leverage, operator.local_variance
        upwinded = variance  # the implicit stages are of first order in any case
        if scheme.upwind_order is not None:
            gap = jnp.asarray(jnp.gradient(x))
            upwinded = jnp.maximum(variance, abs(operator.growth) * gap)
            variance = upwinded if scheme.upwind_order == 1 else variance
        # Both dictionaries are keyed by axis: tridiagonal matrices for the implicit stages, stencils for the explicit.
        matrices, stencils = {}, {}
        rate = operator.discount_rate / (len(finite_axes) + (x is not None))  # each axis takes an equal share
        if stock_weights is not None:
            matrices[-1] = generator(
                stock_weights[0], 0.0 if operator.growth is None else operator.growth, upwinded, rate, -1
            )
        for i, (y, _) in finite_axes:
            narrow, (first, second) = factor_weights[i]
            terms, axis = operator.factors[i], -2 - i
            # Nothing is known beyond the ends, so a drift out of the mesh stops there.
            drift = jnp.where(along(_is_inner(y), axis) | (terms.drift * along(y[1] - y, axis) > 0), terms.drift, 0.0)
            matrices[axis] = generator(narrow, drift, terms.variance, rate, axis)
            pairs = zip(along(first, axis), along(second, axis), strict=True)
            stencils[axis] = [drift * one + terms.variance / 2 * two for one, two in pairs]

        def jump_term(u: Values) -> Values:
            terms = (
                rate * (jnp.matmul(u, distribution.transition.T, precision="highest") - u)
                for rate, distribution in jumps
            )
            return sum(terms, jnp.zeros(()))

        def explicit(u: Values, from_jumps: Values) -> Values:
            """Return the whole operator applied to u, given its jump terms."""
            total = from_jumps - operator.discount_rate * u
            total = sum((weighted(stencil, u, axis) for axis, stencil in stencils.items()), total)
            if stock_weights is None:
                return total
            slope, curvature = (weighted(weights, u, -1) for weights in stock_weights[1])
            total += variance / 2 * curvature + (0.0 if operator.growth is None else operator.growth * slope)
            if scheme.upwind_order == 3:
                total -= (upwinded - variance) / (12 * gap**2) * _fourth_difference(u, -1)
            for place, terms in enumerate(operator.factors):
                for coefficient, inner in ((terms.covariance, slope), (terms.tilt, u)):
                    if coefficient is not None:
                        total += leverage * coefficient * factor_slope(place, inner)
            if operator.factor_covariance is not None:
                total += operator.factor_covariance * factor_slope(0, factor_slope(1, u))
            return total

        theta = length * jnp.where(step.is_first & scheme.damped, 1.0, scheme.theta)

        def implicit(change: Values) -> Values:
            """Return the change after one tridiagonal solve along each axis."""
            for axis, matrix in matrices.items():
                change = matrix.solve(theta, change, axis)
            return change

        def exact_half_step(u: Values) -> Values:
            """Return the values after half a step of the factor on a `HermiteAxis`, if there is one."""
            last = mesh.factors[-1] if mesh.factors else None
            return last.expectation(u, length / 2) if isinstance(last, HermiteAxis) else u

        # An Euler step made implicit predicts the change, and a second implicit solve corrects it to second order.
        u = exact_half_step(u)
        from_jumps = jump_term(u)
        euler = length * explicit(u, from_jumps if source is None else from_jumps + _padded(source, len(u)))
        guess = implicit(euler)
        correction = length / 2 * explicit(guess, jump_term(guess))
        correction -= theta * sum(matrix(guess, axis) for axis, matrix in matrices.items())
        u += implicit(euler + ~(step.is_first & scheme.damped) * correction)
        for i, (y, _) in finite_axes:
            u = _without_sawtooth(u, y, operator.factors[i], length, -2 - i)
        return exact_half_step(u), step._replace(operator=operator, jump_term=from_jumps if jumps else None)

    return advance


def _padded(source: Values, payoffs: int) -> Values:
    """Return the source term of the leading payoffs, with zeros for the others, up to `payoffs` in all."""
    return jnp.pad(source, [(0, payoffs - len(source)), (0, 0), (0, 0), (0, 0)])


def _is_inner(nodes: Nodes) -> Bool[np.ndarray, " nodes"]:
    """Return True for every node but the first and the last."""
    return np.arange(len(nodes)) % (len(nodes) - 1) > 0


def _stock_differences(x: Nodes, five_points: bool) -> tuple[Float[Array, "4 stock"], Float[Array, "4 stock"]]:
    """Return the weights of s u_s and s^2 u_ss, which are exact for a function linear in s however wide the gaps."""
    spans = gaps(x)
    first, second = differences(x, jnp.clip(2 - (spans[2] - spans[1]) / 1.2, 0.0, 1.0) if five_points else None)
    growth = jnp.expm1(spans)
    first = first / (first * growth).sum(0, keepdims=True)
    second -= first * (second * growth).sum(0, keepdims=True)
    return first.at[:, -1].set(0.0), second  # a put is flat at the top


def _without_sawtooth(u: Values, y: Nodes, terms: FactorTerms, length: Array, axis: int) -> Values:
    """Return the values with the sawtooth damped that central differences leave where a factor's drift dominates.

    The damping is that of upwind differences of the third order, and removes at most the whole sawtooth in a step.
    """
    gap = along(jnp.pad((y[3:-1] - y[1:-3]) / 2, 2, constant_values=np.inf), axis)
    weight = lax.stop_gradient(jnp.clip(length * (abs(terms.drift) - terms.variance / gap) / (12 * gap), 0.0, 1 / 16))
    return u - weight * _fourth_difference(u, axis)


def _fourth_difference(u: Values, axis: int) -> Values:
    """Return the central fourth difference along a negative `axis`, with zeros at the two nodes at each end."""
    a, b, c, d, e = (lax.slice_in_dim(u, j, u.shape[axis] - 4 + j, axis=axis) for j in range(5))
    padding = [(2, 2) if i == axis else (0, 0) for i in range(-u.ndim, 0)]
    return jnp.pad(a - 4 * b + 6 * c - 4 * d + e, padding)
