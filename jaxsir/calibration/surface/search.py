"""Defines the loss of a local volatility surface, and searches for its minimum.

The loss is the surface's roughness plus, for each quote, the square of its error in half spreads. That square levels
off far outside the spread, where a quote is more likely wrong than the surface.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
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
from jaxsir.core.types import RealLike
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.methods.finite_difference.method import FiniteDifference
from jaxsir.models.equity.local_vol import SurfaceModel
from jaxsir.numerics.batches import padded_call
from jaxsir.pricing.curves import forward
from jaxsir.pricing.prices import guarded_price

_STEEPEST_ERROR = 5.0  # the error, in half spreads, at which the loss of a quote is steepest
_WIDENINGS = (0.02, 0.002)  # what the first rounds add to each half spread, in volatility
WIDE_ROUNDS = len(_WIDENINGS)
_RESCALINGS = {1: 3, 2: 1}  # by round, how often a leverage is estimated again before that round
_BOUND_PENALTY = 300.0  # the curvature of the loss in a node that is outside `Nodes.soft_bounds`
_STEPS = 20  # L-BFGS steps in a round
_STALE_GAIN = 1e-2  # after a round that removes more than this share of the loss, the Hessian is computed again
_CONVERGED_GAIN = 1e-5  # the search ends with a round that removes no more than this share of the loss


def _quote_loss(z: Array) -> Array:
    """Return, elementwise, the loss of a quote whose price is z half spreads off."""
    return _STEEPEST_ERROR**2 * jnp.log1p((z / _STEEPEST_ERROR) ** 2)


@program
def quote_loss_curvatures(z: Float[Array, " quotes"]) -> tuple[Float[Array, " quotes"], Float[Array, " quotes"]]:
    """Return the second derivative of each quote's loss in its error z, and a positive stand-in for that."""
    slope = jax.vmap(jax.grad(_quote_loss))
    _, exact = jax.jvp(slope, (z,), (jnp.ones_like(z),))
    distance = abs(z) + 0.1
    return exact, jnp.maximum(exact, slope(distance) / distance)


def with_table(model: SurfaceModel, logarithms: Float[Array | np.ndarray, "times levels"]) -> SurfaceModel:
    """Return the model with exp(logarithms) as its table of volatilities or of leverage, without checking it."""
    return eqx.tree_at(lambda model: getattr(model, model.surface_field), model, jnp.exp(logarithms))


class Pricer(eqx.Module):
    """Prices the quoted contracts by the fit's method, as a function of the log local volatilities at the nodes."""

    model: SurfaceModel
    contracts: Contract
    method: Method
    log_scales: Float[np.ndarray, "times levels"] | float = 0.0
    """At each node, ln of the model's own table over the local volatility. It is zero unless that is a leverage."""

    def model_at(self, log_vols: Float[Array | np.ndarray, "times levels"]) -> SurfaceModel:
        """Return the model that has these log local volatilities."""
        return with_table(self.model, log_vols + self.log_scales)

    @program
    def __call__(self, log_vols: Float[Array, "times levels"]) -> Float[Array, " contracts"]:
        return guarded_price(self.model_at(log_vols), self.contracts, self.method)


class SurrogateLoss(eqx.Module):
    """The loss of the log volatilities at the surrogate's prices, without the term for roughness."""

    surrogate: Surrogate
    target: Float[np.ndarray, " quotes"]
    """The quoted prices, less the excess of the method's prices over the surrogate's at the start of the round."""
    half_spreads: Float[np.ndarray, " quotes"]
    weights: Float[np.ndarray, " quotes"]
    soft_bounds: Float[np.ndarray, " 2"]
    """The lowest and highest log volatility that a node can have without a penalty."""

    def __call__(self, log_vols: Float[Array, "times levels"]) -> Float[Array, ""]:
        overshoot = log_vols - jnp.clip(log_vols, *self.soft_bounds)
        penalty = _BOUND_PENALTY * (overshoot**2).sum() / 2
        errors = (self.surrogate.prices(log_vols) - self.target) / self.half_spreads
        return penalty + (self.weights * _quote_loss(errors)).sum()


@program
def _value_and_grad(
    log_vols: Float[Array, "times levels"], loss: SurrogateLoss
) -> tuple[Float[Array, ""], Float[Array, "times levels"]]:
    """Return the loss and its gradient in the log volatilities."""
    return jax.value_and_grad(loss)(log_vols)


_surrogate_prices = program(Surrogate.prices)


@dataclasses.dataclass(frozen=True)
class SurfaceSolution:
    """A point of the search, `log_vols`, together with the loss of its round."""

    pricer: Pricer
    chain: PutQuotes
    roughness: sparse.csr_array
    """The matrix of `Nodes.roughness`."""
    loss: SurrogateLoss
    log_vols: Float[np.ndarray, "times levels"]
    arbitrage: Bool[np.ndarray, " quotes"]
    """Which quotes were left out because they hold an arbitrage against others."""
    converged: bool

    @property
    def model(self) -> SurfaceModel:
        """Return the model at this point, with its fields checked."""
        model = self.pricer.model
        return model.replace(**{model.surface_field: np.exp(self.log_vols + self.pricer.log_scales)})

    @functools.cached_property
    def errors(self) -> Float[np.ndarray, " quotes"]:
        """Return the error of the surrogate's corrected price for each quote, in half spreads."""
        prices = np.asarray(_surrogate_prices(self.loss.surrogate, self.log_vols))
        return (prices - self.loss.target) / self.loss.half_spreads

    def hessian_factor(self) -> Float[np.ndarray, "nodes nodes"]:
        """Return the lower Cholesky factor of the Gauss-Newton estimate of the whole loss's Hessian."""
        _, curvatures = quote_loss_curvatures(self.errors)
        weights = self.loss.weights * np.asarray(curvatures) / self.loss.half_spreads**2
        hessian = self.loss.surrogate.curvature(self.log_vols, weights) + self.roughness
        is_out_of_bounds = np.clip(self.log_vols, *self.loss.soft_bounds) != self.log_vols
        diagonal = np.diag_indices_from(hessian)
        # The two small terms keep the matrix positive definite despite rounding.
        hessian[diagonal] *= 1 + 1e-10
        hessian[diagonal] += 1e-3 + _BOUND_PENALTY * is_out_of_bounds.ravel()
        return linalg.cholesky(hessian, lower=True, overwrite_a=True, check_finite=False)

    def descend(
        self, factor: Float[np.ndarray, "nodes nodes"], steps: int = _STEPS
    ) -> tuple[Float[np.ndarray, "times levels"], float]:
        """Return the log volatilities after some steps of L-BFGS from this point, and the share of the loss removed.

        `factor` is a lower Cholesky factor of the Hessian. The steps are taken in the coordinates u = factor' dx, in
        which the Hessian is near the identity.
        """
        surrogate_loss = jax.device_put(self.loss)
        solve = functools.partial(linalg.solve_triangular, factor, lower=True, check_finite=False)

        def log_vols_at(u: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "times levels"]:
            return self.log_vols + solve(u, trans=1).reshape(self.log_vols.shape)

        def loss_and_gradient(u: Float[np.ndarray, " nodes"]) -> tuple[float, Float[np.ndarray, " nodes"]]:
            x = log_vols_at(u)
            value, gradient = _value_and_grad(np.clip(x, -20, 5), surrogate_loss)
            roughness_gradient = self.roughness @ x.ravel()
            total = float(value) + roughness_gradient @ x.ravel() / 2
            return total, solve(np.ravel(gradient) + roughness_gradient)

        origin = np.zeros(self.log_vols.size)
        settings = {"maxiter": steps, "maxcor": steps, "ftol": 1e-7, "gtol": 1e-6}
        result = optimize.minimize(loss_and_gradient, origin, jac=True, method="L-BFGS-B", options=settings)
        loss_before, _ = loss_and_gradient(origin)
        return log_vols_at(result.x), (loss_before - result.fun) / (loss_before + 0.1)


@dataclasses.dataclass(frozen=True)
class SurfaceProblem:
    """The quotes of a chain, the nodes of the surface, and the accurate and the cheap way to price the quotes."""

    pricer: Pricer
    surrogate: Surrogate
    chain: PutQuotes
    nodes: Nodes
    roughness: sparse.csr_array
    """The matrix of `Nodes.roughness`."""
    weights: Float[np.ndarray, " quotes"]
    """The weights of the quotes, scaled so that the positive ones average 1."""
    start: Float[np.ndarray, "times levels"]
    """The logarithms of the implied volatilities at the nodes."""

    @classmethod
    def of(
        cls, problem: CalibrationProblem, model: Any, method: Method | None, weights: RealLike | str | None
    ) -> "SurfaceProblem":
        """Return the problem of fitting a new surface to the quotes, with the other fields of `model`.

        `weights` is the argument of `calibrate`: None, the name of a column, or a number for each quote.
        """
        if method is not None and not isinstance(method, FiniteDifference):
            raise ValueError(
                f"A local volatility is fitted through FiniteDifference, not {method!r}. Leave method out."
            )
        method = choose(model, problem.contracts[0], method)
        chain = PutQuotes.of(problem.table)
        implied_vols = problem.table["implied_vol"].to_numpy()
        weights = quote_weights(weights, problem.table)

        def log_forward(t: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
            return np.log(padded_call(lambda t: forward(model, t), t=t))

        typical_vol = float(np.sum(chain.vega**2 * implied_vols) / np.sum(chain.vega**2))
        nodes = Nodes.of(chain, typical_vol)
        start = nodes.start(chain, implied_vols)
        levels = np.exp(log_forward(nodes.times)[:, None] + nodes.moneyness)
        on_nodes = model.replace(times=nodes.times, levels=levels, **{model.surface_field: np.exp(start)})
        pricer = Pricer(on_nodes, problem.contracts[0], method)
        variance = model.equity_dynamics.variance
        if variance is not None:
            # The first estimate of a leverage takes the mean variance for E[v | S].
            means = np.asarray(variance.mean(nodes.times))[:, None] + 1e-8
            pricer = dataclasses.replace(pricer, log_scales=-np.log(means) / 2 + np.zeros_like(start))
        return cls(
            pricer=pricer,
            surrogate=Surrogate.of(chain, nodes, log_forward),
            chain=chain,
            nodes=nodes,
            roughness=nodes.roughness(),
            weights=weights / weights[weights > 0].mean(),
            start=start,
        )

    def rescaled(self, model: SurfaceModel) -> "SurfaceProblem":
        """Return the problem with the ratios of leverage to local volatility that hold under this model."""
        return dataclasses.replace(self, pricer=dataclasses.replace(self.pricer, log_scales=log_scales(model)))

    def method_prices(self, log_vols: Float[np.ndarray, "times levels"]) -> Float[np.ndarray, " quotes"]:
        """Return the method's prices of the quotes, in the units of `PutQuotes`."""
        return self.chain.normalised(np.asarray(self.pricer(log_vols))[: len(self.weights)])

    def round_at(
        self,
        log_vols: Float[np.ndarray, "times levels"],
        method_prices: Float[np.ndarray, " quotes"] | None,
        arbitrage: Bool[np.ndarray, " quotes"],
        widening: float = 0.0,
    ) -> SurfaceSolution:
        """Return the starting point and the loss of a round that starts at these log volatilities.

        Args:
            method_prices: the accurate prices at that point, to which the surrogate is corrected. None for no
                correction.
            arbitrage: which quotes to leave out.
            widening: what is added to each half spread, in volatility.
        """
        chain = self.chain
        target = chain.price
        if method_prices is not None:
            correction = method_prices - np.asarray(_surrogate_prices(self.surrogate, log_vols))
            target = chain.price - correction
        loss = SurrogateLoss(
            surrogate=self.surrogate,
            target=target,
            half_spreads=chain.half_spread + widening * chain.vega,
            weights=self.weights * ~arbitrage,
            soft_bounds=self.nodes.soft_bounds,
        )
        return SurfaceSolution(self.pricer, chain, self.roughness, loss, log_vols, arbitrage, converged=False)


def search(problem: SurfaceProblem, start: Float[np.ndarray, "times levels"], rounds: range) -> SurfaceSolution:
    """Return the point that these rounds reach from the log volatilities `start`, stopping early if they converge.

    Each round minimises the loss under the surrogate, corrected to the method's prices at the round's start. Round 0
    has no correction. The first `WIDE_ROUNDS` have widened spreads, and a search that starts near its solution may
    leave them out.
    """
    chain = problem.chain
    has_leverage = bool(problem.pricer.model.equity_dynamics.factors)
    log_vols = start
    arbitrage = np.zeros(len(problem.weights), bool)
    gain = 0.0
    for number in rounds:
        if has_leverage:
            for _ in range(_RESCALINGS.get(number, 0)):
                problem = problem.rescaled(problem.pricer.model_at(log_vols))

        prices = None
        if number > 0:
            prices = problem.method_prices(log_vols)
            if has_leverage and not np.isfinite(prices).all():
                raise ValueError(f"{NO_LEVERAGE} The grid gives no prices under it. {LOWER_MIXING}")
            if number <= WIDE_ROUNDS + 1:  # later rounds leave out the same quotes, so that the search can converge
                errors = abs(prices - chain.price) / chain.half_spread
                arbitrage = culprits(chain, problem.weights > 0, errors)

        widening = _WIDENINGS[number] if number < WIDE_ROUNDS else 0.0
        solution = problem.round_at(log_vols, prices, arbitrage, widening)
        has_new_spreads = number <= WIDE_ROUNDS
        is_factor_stale = number > WIDE_ROUNDS + 1 and gain > _STALE_GAIN
        if has_new_spreads or is_factor_stale:
            factor = solution.hessian_factor()
        log_vols, gain = solution.descend(factor, _STEPS // 2 if widening else _STEPS)
        converged = not widening and gain <= _CONVERGED_GAIN
        if converged:
            break
    return dataclasses.replace(solution, log_vols=log_vols, converged=bool(converged))
