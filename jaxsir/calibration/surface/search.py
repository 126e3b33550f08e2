"""The loss of a surface, its minimum, and how that moves with the quotes.

The loss is the roughness plus, for each quote, the square of its error in half spreads. That square levels off far
outside the spread, where a quote is more likely wrong than the surface.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from jaxsir._types import Real, RealLike
from jaxsir.calibration.surface.arbitrage import culprits
from jaxsir.calibration.surface.chain import Chain
from jaxsir.calibration.surface.nodes import Nodes
from jaxsir.calibration.surface.sketch import Sketch
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.pricing.prices import guarded_price

_OUTSIDE = 5.0  # the error, in half spreads, at which a quote pulls hardest
_WIDENINGS = (0.02, 0.002)  # of the half spreads in the first rounds, in volatility
WIDE_ROUNDS = len(_WIDENINGS)
_WALL = 300.0  # the curvature of the loss in a node beyond `Nodes.walls`
_STEPS = 20  # in a round
_STALE = 1e-2  # a round that removes more of the loss than this has left its Hessian behind
_SETTLED = 1e-5  # the share of the loss that a round may still remove


def miss(z: Array) -> Array:
    """The loss of a quote that is z half spreads off."""
    return _OUTSIDE**2 * jnp.log1p((z / _OUTSIDE) ** 2)


class Pricer(eqx.Module):
    """The real prices of the quotes, as a function of the logarithms of the volatilities."""

    model: Any
    contracts: Contract
    method: Method

    def at(self, log_vols: Any) -> Any:
        return eqx.tree_at(lambda model: model.vols, self.model, jnp.exp(log_vols))

    @program
    def __call__(self, log_vols: Array) -> Array:
        return guarded_price(self.at(log_vols), self.contracts, self.method)


class Misses(eqx.Module):
    """The loss under the sketch, without the roughness."""

    sketch: Sketch
    target: Any
    """The quotes, less what the real prices were beyond the sketch's at the start of the round."""
    widths: Any
    weights: Any
    walls: Any

    def __call__(self, log_vols: Array) -> Array:
        beyond = _WALL * ((log_vols - jnp.clip(log_vols, *self.walls)) ** 2).sum() / 2
        return beyond + (self.weights * miss((self.sketch.prices(log_vols) - self.target) / self.widths)).sum()


@program
def _value_and_grad(log_vols: Array, misses: Misses) -> tuple[Array, Array]:
    return jax.value_and_grad(misses)(log_vols)


_sketched = program(Sketch.prices)


@program
def _stiffness(z: Array) -> tuple[Array, Array]:
    """The curvature of `miss`, and a positive stand-in for it."""
    slope = jax.vmap(jax.grad(miss))
    exact, away = jax.jvp(slope, (z,), (jnp.ones_like(z),))[1], abs(z) + 0.1
    return exact, jnp.maximum(exact, slope(away) / away)


@dataclasses.dataclass(frozen=True)
class SurfaceSolution:
    pricer: Pricer
    chain: Chain
    roughness: sparse.csr_array
    misses: Misses
    log_vols: np.ndarray
    arbitrage: np.ndarray
    """Flags of the quotes that were left out."""
    converged: bool

    @property
    def model(self) -> Any:
        return self.pricer.model.replace(vols=np.exp(self.log_vols))

    @functools.cached_property
    def errors(self) -> np.ndarray:
        return (np.asarray(_sketched(self.misses.sketch, self.log_vols)) - self.misses.target) / self.misses.widths

    def root(self) -> np.ndarray:
        """The lower Cholesky factor of Gauss and Newton's estimate of the Hessian."""
        weights = self.misses.weights * np.asarray(_stiffness(self.errors)[1]) / self.misses.widths**2
        hessian = self.misses.sketch.curvature(self.log_vols, weights) + self.roughness
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-10
        hessian[np.diag_indices_from(hessian)] += (
            1e-3 + _WALL * (np.clip(self.log_vols, *self.misses.walls) != self.log_vols).ravel()
        )
        return linalg.cholesky(hessian, lower=True, overwrite_a=True, check_finite=False)

    def sensitivities(self) -> Any:
        raise ValueError(
            "A local volatility has hundreds of nodes, and no table of their sensitivities. "
            "Use quote_risk, which gives those of a book."
        )

    def risk(self, contracts: Contract, quantity: RealLike, method: Method | None) -> np.ndarray:
        """By implicit differentiation of the end of a round, at which the sketch's loss is stationary.

        With its Hessian H, the curvatures W of the quotes, and Jacobians J of the sketch and J* of the real prices, the
        risk is W J a, where (H + (J* - J)' W J) a is the gradient of the book.
        """
        x, misses, chain = self.log_vols, self.misses, self.chain
        method = choose(self.pricer.model, contracts, method)
        gradient = np.asarray(_book_gradient(self.pricer, x, contracts, quantity, method)).ravel()
        if not np.isfinite(gradient).all():
            raise ValueError("The book's value has no finite derivative. Check its prices with `estimate`.")
        weights, root = misses.weights * np.asarray(_stiffness(self.errors)[0]) / misses.widths**2, self.root()

        def by_quote(a: np.ndarray) -> np.ndarray:
            return weights * np.asarray(_slopes(misses, x, a.reshape(x.shape))[1])

        def sketched(a: np.ndarray) -> np.ndarray:
            return np.ravel(_slopes(misses, x, a.reshape(x.shape))[0]) + self.roughness @ a

        def whole(a: np.ndarray) -> np.ndarray:
            return sketched(a) + np.ravel(_beyond(self.pricer, misses.sketch, x, by_quote(a), chain.unit))

        def by_root(b: np.ndarray) -> np.ndarray:
            return linalg.cho_solve((root, True), b, check_finite=False)

        # The real prices are dear, so the sketch's own solution preconditions theirs.
        a = _solve(whole, lambda b: _solve(sketched, by_root, b, 1e-7), gradient, 1e-4)
        return by_quote(a) / chain.unit


def search(
    pricer: Pricer, sketch: Sketch, chain: Chain, nodes: Nodes, start: np.ndarray, weights: np.ndarray, rounds: range
) -> SurfaceSolution:
    """Each round minimises the loss under the sketch, corrected to the real prices at the round's start.

    The first `WIDE_ROUNDS` have widened spreads. A search that starts near its solution may leave them out.
    """
    x, arbitrage, beyond = start, np.zeros(len(weights), bool), 0.0
    roughness, gain = nodes.roughness(), 0.0
    for number in rounds:
        widening = _WIDENINGS[number] if number < WIDE_ROUNDS else 0.0
        if number:
            real = chain.normalised(np.asarray(pricer(x))[: len(weights)])
            beyond = real - np.asarray(_sketched(sketch, x))
            if number <= WIDE_ROUNDS + 1:
                arbitrage = culprits(chain, weights > 0, abs(real - chain.price) / chain.half_spread)
        misses = Misses(
            sketch, chain.price - beyond, chain.half_spread + widening * chain.vega, weights * ~arbitrage, nodes.walls
        )
        found = SurfaceSolution(pricer, chain, roughness, misses, x, arbitrage, False)
        if number <= WIDE_ROUNDS or (number > WIDE_ROUNDS + 1 and gain > _STALE):
            root = found.root()
        x, before, after = _descend(found, root, _STEPS // 2 if widening else _STEPS)
        gain = (before - after) / (before + 0.1)
        if converged := not widening and gain <= _SETTLED:
            break
    return dataclasses.replace(found, log_vols=x, converged=bool(converged))


def _descend(at: SurfaceSolution, root: np.ndarray, steps: int) -> tuple[np.ndarray, float, float]:
    """L-BFGS in coordinates in which the Hessian is near the identity. Returns the point, and both losses."""
    misses = jax.device_put(at.misses)
    divide = functools.partial(linalg.solve_triangular, root, lower=True, check_finite=False)

    def point(u: np.ndarray) -> np.ndarray:
        return at.log_vols + divide(u, trans=1).reshape(at.log_vols.shape)

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        x = point(u)
        (value, gradient), pull = _value_and_grad(np.clip(x, -20, 5), misses), at.roughness @ x.ravel()
        return float(value) + pull @ x.ravel() / 2, divide(np.ravel(gradient) + pull)

    origin = np.zeros(at.log_vols.size)
    settings = {"maxiter": steps, "maxcor": steps, "ftol": 1e-7, "gtol": 1e-6}
    result = optimize.minimize(loss, origin, jac=True, method="L-BFGS-B", options=settings)
    return point(result.x), loss(origin)[0], result.fun


def _solve(
    times: Callable[..., Any], roughly_divide: Callable[..., Any], b: np.ndarray, tolerance: float
) -> np.ndarray:
    operator = LinearOperator((len(b), len(b)), lambda u: times(roughly_divide(u)), dtype=float)
    u, failed = gmres(operator, b, rtol=tolerance, restart=200, maxiter=2)
    if failed:
        raise ValueError("The fit is too near a saddle of its loss for its risk to be known. Raise max_steps.")
    return roughly_divide(u)


@program
def _slopes(misses: Misses, x: Array, direction: Array) -> tuple[Array, Array]:
    """Of the gradient of the misses, and of the sketch's prices."""
    return jax.jvp(lambda x: (jax.grad(misses)(x), misses.sketch.prices(x)), (x,), (direction,))[1]


@program
def _beyond(pricer: Pricer, sketch: Sketch, x: Array, by_quote: Array, unit: Array) -> Array:
    return jax.grad(lambda x: (by_quote * (pricer(x)[: len(unit)] / unit - sketch.prices(x))).sum())(x)


@program
def _book_gradient(pricer: Pricer, x: Array, contracts: Contract, quantity: Real, method: Method) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return jax.grad(lambda x: jnp.sum(quantity * guarded_price(pricer.at(x), contracts, method)))(x)
