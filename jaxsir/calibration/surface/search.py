"""The loss of a surface, and the search for its minimum.

The loss is the roughness plus, for each quote, the square of its error in half spreads. That square levels off far
outside the spread, where a quote is more likely wrong than the surface.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import linalg, optimize, sparse

from jaxsir.calibration.residuals.losses import quote_weights
from jaxsir.calibration.residuals.problems import CalibrationProblem
from jaxsir.calibration.result.cautions import LOWER_MIXING, NO_LEVERAGE
from jaxsir.calibration.surface.arbitrage import culprits
from jaxsir.calibration.surface.chain import PutQuotes
from jaxsir.calibration.surface.leverage import log_scales
from jaxsir.calibration.surface.nodes import Nodes
from jaxsir.calibration.surface.surrogate import Surrogate
from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.numerics.batches import padded_call
from jaxsir.pricing.curves import forward
from jaxsir.pricing.prices import guarded_price

_OUTSIDE = 5.0  # the error, in half spreads, at which a quote pulls hardest
_WIDENINGS = (0.02, 0.002)  # of the half spreads in the first rounds, in volatility
WIDE_ROUNDS = len(_WIDENINGS)
_RESCALINGS = {1: 3, 2: 1}  # how often a leverage is estimated again before these rounds
_WALL = 300.0  # the curvature of the loss in a node beyond `Nodes.walls`
_STEPS = 20  # in a round
_STALE = 1e-2  # a round that removes more of the loss than this has left its Hessian behind
_SETTLED = 1e-5  # the share of the loss that a round may still remove


def miss(z: Array) -> Array:
    """The loss of a quote that is z half spreads off."""
    return _OUTSIDE**2 * jnp.log1p((z / _OUTSIDE) ** 2)


def with_table(model: Any, logarithms: Float[Any, "times levels"]) -> Any:
    """Return the model with another table of volatilities or of leverage, unchecked."""
    return eqx.tree_at(lambda model: getattr(model, model.surface_field), model, jnp.exp(logarithms))


class Pricer(eqx.Module):
    """The real prices of the quotes, as a function of the logarithms of the volatilities."""

    model: Any
    contracts: Contract
    method: Method
    log_scales: Any = 0.0
    """At each node, ln of the model's own table over the local volatility. It is zero unless that is a leverage."""

    def at(self, log_vols: Any) -> Any:
        return with_table(self.model, log_vols + self.log_scales)

    @program
    def __call__(self, log_vols: Array) -> Array:
        return guarded_price(self.at(log_vols), self.contracts, self.method)


class Misses(eqx.Module):
    """The loss under the sketch, without the roughness."""

    sketch: Surrogate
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


_sketched = program(Surrogate.prices)


@program
def stiffness(z: Array) -> tuple[Array, Array]:
    """The curvature of `miss`, and a positive stand-in for it."""
    slope = jax.vmap(jax.grad(miss))
    exact, away = jax.jvp(slope, (z,), (jnp.ones_like(z),))[1], abs(z) + 0.1
    return exact, jnp.maximum(exact, slope(away) / away)


@dataclasses.dataclass(frozen=True)
class SurfaceSolution:
    pricer: Pricer
    chain: PutQuotes
    roughness: sparse.csr_array
    misses: Misses
    log_vols: np.ndarray
    arbitrage: np.ndarray
    """Flags of the quotes that were left out."""
    converged: bool

    @property
    def model(self) -> Any:
        model = self.pricer.model
        return model.replace(**{model.surface_field: np.exp(self.log_vols + self.pricer.log_scales)})

    @functools.cached_property
    def errors(self) -> np.ndarray:
        return (np.asarray(_sketched(self.misses.sketch, self.log_vols)) - self.misses.target) / self.misses.widths

    def root(self) -> np.ndarray:
        """The lower Cholesky factor of Gauss and Newton's estimate of the Hessian."""
        weights = self.misses.weights * np.asarray(stiffness(self.errors)[1]) / self.misses.widths**2
        hessian = self.misses.sketch.curvature(self.log_vols, weights) + self.roughness
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-10
        hessian[np.diag_indices_from(hessian)] += (
            1e-3 + _WALL * (np.clip(self.log_vols, *self.misses.walls) != self.log_vols).ravel()
        )
        return linalg.cholesky(hessian, lower=True, overwrite_a=True, check_finite=False)

    def descended(self, root: np.ndarray, steps: int = _STEPS) -> tuple[np.ndarray, float]:
        """Return the logarithms of the volatilities after some steps of L-BFGS, and the share of the loss removed.

        The steps are taken in coordinates in which the Hessian is near the identity, given its Cholesky factor `root`.
        """
        misses = jax.device_put(self.misses)
        divide = functools.partial(linalg.solve_triangular, root, lower=True, check_finite=False)

        def point(u: np.ndarray) -> np.ndarray:
            return self.log_vols + divide(u, trans=1).reshape(self.log_vols.shape)

        def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
            x = point(u)
            (value, gradient), pull = _value_and_grad(np.clip(x, -20, 5), misses), self.roughness @ x.ravel()
            return float(value) + pull @ x.ravel() / 2, divide(np.ravel(gradient) + pull)

        origin = np.zeros(self.log_vols.size)
        settings = {"maxiter": steps, "maxcor": steps, "ftol": 1e-7, "gtol": 1e-6}
        result = optimize.minimize(loss, origin, jac=True, method="L-BFGS-B", options=settings)
        before = loss(origin)[0]
        return point(result.x), (before - result.fun) / (before + 0.1)


@dataclasses.dataclass(frozen=True)
class SurfaceProblem:
    """The quotes of a chain, with the nodes of the surface and the two ways to price the quotes under it."""

    pricer: Pricer
    sketch: Surrogate
    chain: PutQuotes
    nodes: Nodes
    roughness: sparse.csr_array
    weights: Float[np.ndarray, " quotes"]
    start: Float[np.ndarray, "times levels"]
    """The logarithms of the implied volatilities at the nodes."""

    @classmethod
    def of(cls, problem: CalibrationProblem, model: Any, method: Method | None, weights: Any) -> "SurfaceProblem":
        """Return the problem of fitting a new surface to the quotes, with the other fields of `model`."""
        if method is not None and not isinstance(method, FiniteDifference):
            raise ValueError(
                f"A local volatility is fitted through FiniteDifference, not {method!r}. Leave method out."
            )
        method = choose(model, problem.contracts[0], method)
        chain, implied = PutQuotes.of(problem.table), problem.table["implied_vol"].to_numpy()
        weights = quote_weights(weights, problem.table)

        def log_forward(t: np.ndarray) -> np.ndarray:
            return np.log(padded_call(lambda t: forward(model, t), t=t))

        nodes = Nodes.of(chain, float(np.sum(chain.vega**2 * implied) / np.sum(chain.vega**2)))
        start, levels = nodes.start(chain, implied), np.exp(log_forward(nodes.times)[:, None] + nodes.moneyness)
        placed = model.replace(times=nodes.times, levels=levels, **{model.surface_field: np.exp(start)})
        pricer = Pricer(placed, problem.contracts[0], method)
        if (variance := model.equity_dynamics.variance) is not None:
            means = np.asarray(variance.mean(nodes.times))[:, None] + 1e-8
            pricer = dataclasses.replace(pricer, log_scales=-np.log(means) / 2 + np.zeros_like(start))
        sketch = Surrogate.of(chain, nodes, log_forward)
        return cls(pricer, sketch, chain, nodes, nodes.roughness(), weights / weights[weights > 0].mean(), start)

    def rescaled(self, model: Any) -> "SurfaceProblem":
        """Return the problem with the ratios of leverage to local volatility that hold under this model."""
        return dataclasses.replace(self, pricer=dataclasses.replace(self.pricer, log_scales=log_scales(model)))

    def real_prices(self, log_vols: np.ndarray) -> Float[np.ndarray, " quotes"]:
        """Return the method's prices of the quotes, in the units of `PutQuotes`."""
        return self.chain.normalised(np.asarray(self.pricer(log_vols))[: len(self.weights)])

    def at(
        self, log_vols: np.ndarray, real: np.ndarray | None, arbitrage: np.ndarray, widening: float = 0.0
    ) -> SurfaceSolution:
        """Return the loss of a round that starts at these volatilities, with the sketch corrected to any real prices.

        Args:
            arbitrage: flags of the quotes to leave out.
            widening: what is added to each half spread, in volatility.
        """
        chain = self.chain
        beyond = 0.0 if real is None else real - np.asarray(_sketched(self.sketch, log_vols))
        widths, weights = chain.half_spread + widening * chain.vega, self.weights * ~arbitrage
        misses = Misses(self.sketch, chain.price - beyond, widths, weights, self.nodes.walls)
        return SurfaceSolution(self.pricer, chain, self.roughness, misses, log_vols, arbitrage, False)


def search(problem: SurfaceProblem, start: np.ndarray, rounds: range) -> SurfaceSolution:
    """Each round minimises the loss under the sketch, corrected to the real prices at the round's start.

    The first `WIDE_ROUNDS` have widened spreads. A search that starts near its solution may leave them out.
    """
    x, chain, arbitrage, gain = start, problem.chain, np.zeros(len(problem.weights), bool), 0.0
    has_leverage = bool(problem.pricer.model.equity_dynamics.factors)
    for number in rounds:
        widening = _WIDENINGS[number] if number < WIDE_ROUNDS else 0.0
        for _ in range(_RESCALINGS.get(number, 0) * has_leverage):
            problem = problem.rescaled(problem.pricer.at(x))
        real = problem.real_prices(x) if number else None
        if real is not None and has_leverage and not np.isfinite(real).all():
            raise ValueError(f"{NO_LEVERAGE} The grid gives no prices under it. {LOWER_MIXING}")
        if real is not None and number <= WIDE_ROUNDS + 1:
            arbitrage = culprits(chain, problem.weights > 0, abs(real - chain.price) / chain.half_spread)
        found = problem.at(x, real, arbitrage, widening)
        if number <= WIDE_ROUNDS or (number > WIDE_ROUNDS + 1 and gain > _STALE):
            root = found.root()
        x, gain = found.descended(root, _STEPS // 2 if widening else _STEPS)
        if converged := not widening and gain <= _SETTLED:
            break
    return dataclasses.replace(found, log_vols=x, converged=bool(converged))
