"""The `MonteCarlo` method, which hands each kind of contract to the function that simulates it."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxsir.contracts.base import Contract
from jaxsir.contracts.exotics import Asian, Autocallable
from jaxsir.contracts.paths import Cashflows, PathPayoff
from jaxsir.contracts.rates import BermudanSwaption
from jaxsir.contracts.stock import American, Barrier, Bermudan, Digital, ForwardStart, TerminalClaim
from jaxsir.core.types import Real
from jaxsir.methods.base import CheckedResult, Estimate, Method, check_counts
from jaxsir.methods.monte_carlo.processes.factors import has_exact_factors
from jaxsir.methods.monte_carlo.products.asian import asian
from jaxsir.methods.monte_carlo.products.autocallable import autocallable
from jaxsir.methods.monte_carlo.products.barrier import barrier
from jaxsir.methods.monte_carlo.products.bermudan import american, bermudan
from jaxsir.methods.monte_carlo.products.cashflows import cashflows
from jaxsir.methods.monte_carlo.products.digital import digital
from jaxsir.methods.monte_carlo.products.options import option, scales_with_spot
from jaxsir.methods.monte_carlo.products.payoffs import path_payoff
from jaxsir.methods.monte_carlo.products.rates import RATE_CONTRACTS, on_rates
from jaxsir.methods.monte_carlo.sampling import SAMPLINGS, Sampler
from jaxsir.methods.monte_carlo.settings import SimulationRun, SimulationSettings
from jaxsir.methods.system import FactorSystem, unsupported_dynamics
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.numerics.derivatives import without_second_derivatives

_LEAST_BATCH = 512
_SCHEMES = ("quadratic-exponential", "euler")
_PRICERS = {
    TerminalClaim: option,
    ForwardStart: option,
    Digital: digital,
    Barrier: barrier,
    Asian: asian,
    Autocallable: autocallable,
    Bermudan: bermudan,
    American: american,
    PathPayoff: path_payoff,
    Cashflows: cashflows,
}


def as_key(value: object) -> Array:
    """Return a typed JAX key from a key of either style, and raise a ValueError for anything else."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    if isinstance(value, jax.Array) and value.dtype == jnp.uint32 and value.ndim:
        return jax.random.wrap_key_data(value)
    raise ValueError(f"key is {value!r}: it must be a JAX key, such as jax.random.key(0).")


class MonteCarlo(Method):
    """Simulation, for every built-in model and contract.

    Gaussian factors take exact steps. Square-root factors use the quadratic-exponential scheme of Andersen (2008),
    whose bias stays small when the Feller condition fails. `estimate` reports the standard error, which does
    not include that bias. Jumps are drawn exactly, given the variance. It warns where a tail is too heavy to average.
    A local volatility takes steps of weak order two, and a `Barrier` is monitored between steps by a Brownian bridge.

    Derivatives follow the paths, also across a payoff's jumps. Only the spot, the passing of time and the parameters of
    square-root factors are bumped, on the same random numbers.

    Early exercise follows a rule that is fitted by regression on other paths (Longstaff and Schwartz, 2001). The price
    is therefore biased low where the holder chooses, and high where the issuer does.

    The same key gives the same random numbers whatever the parameters, and one set of paths serves all strikes. Paths
    run in chunks, so memory does not grow with their number, for gradients too.

    Args:
        paths: how many; rounded up to whole pairs or scrambles.
        key: a JAX key.
        steps: the number of time steps in all. The default follows the parameters and `paths`, to keep the bias below
            the error.
        conditional: integrate the stock's independent Brownian motion out with Black's formula.
        controls: regress on quantities of known mean, such as the discounted stock.
        sampling: "plain", "antithetic" or "sobol" (scrambled).
        scheme: "quadratic-exponential", or "euler" for full truncation (Lord, Koekkoek and van Dijk, 2010).

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7, rates=0.05)
        >>> method = js.MonteCarlo(paths=20_000, key=jax.random.key(0))
        >>> value, error = js.estimate(model, js.European(strike=100.0, expiry=1.0), method)
        >>> print(f"{value:.1f}", error < 0.03)
        10.4 True
    """

    paths: int = eqx.field(static=True, kw_only=True)
    key: Array = eqx.field(converter=as_key, kw_only=True)
    steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    conditional: bool = eqx.field(default=True, static=True, kw_only=True)
    controls: bool = eqx.field(default=True, static=True, kw_only=True)
    sampling: str = eqx.field(default="plain", static=True, kw_only=True)
    scheme: str = eqx.field(default=_SCHEMES[0], static=True, kw_only=True)

    represents: ClassVar = frozenset(
        {Part.JUMPS, Part.SECOND_FACTOR, Part.CLOCK, Part.SURFACE, Part.CASH_DIVIDENDS, Part.SEVERAL_ASSETS}
    )
    is_costly: ClassVar[bool] = True
    shares_devices: ClassVar[bool] = True
    bumps_parameters: ClassVar[bool] = True
    remedy: ClassVar[str] = "Check that the payoff is finite on every path."
    accuracy_warning: ClassVar[str] = (
        "Either the payoff's mean rests on paths too rare to draw (it grows with a stock or a discount factor whose "
        "variance is huge or infinite), or the steps are too few. Bound the payoff and add the rest by parity, "
        "raise paths, set steps, or use another method. With early exercise, the regression may be too poor, which "
        "more paths cure, or an amount of a Cashflows may depend on the path after its own time, which it must not."
    )

    def __check_init__(self) -> None:
        check_counts(self, paths=32, **({} if self.steps is None else {"steps": 1}))
        for name, choices in (("sampling", SAMPLINGS), ("scheme", _SCHEMES)):
            if getattr(self, name) not in choices:
                raise ValueError(f"MonteCarlo.{name} is {getattr(self, name)!r}: it must be one of {choices}.")

    def unsupported_contract(self, model: Model, contract: Contract) -> str | None:
        return f"it does not price {contract.label}" if _pricer(contract) is None else unsupported_dynamics(model)

    def estimate(self, model: Model, contract: Contract) -> Estimate:
        return self.checked_estimate(model, contract).result

    def checked_price(self, model: Model, contract: Contract) -> CheckedResult:
        return self.checked_after(model, contract, 0.0)

    def checked_estimate(self, model: Model, contract: Contract) -> CheckedResult:
        return self._checked(self._run(0.0, 0.0), model, contract)

    def checked_after(
        self, model: Model, contract: Contract, elapsed: Real, spot_variance: Real = 0.0
    ) -> CheckedResult:
        result, unreliable = self._checked(self._run(elapsed, spot_variance), model, contract)
        return CheckedResult(result.value, unreliable)

    def _checked(self, run: SimulationRun, model: Model, contract: Contract) -> CheckedResult:
        """Return the contract's estimate and its flag. Second derivatives that would be wrong are made NaN."""
        if self.without_second_derivatives(model, contract) is not None:
            limited, contract = jax.tree.map(_first_order_only, (model, contract))
            model = eqx.tree_at(_spots, limited, _spots(model))
        return _pricer(contract)(run, model, contract)

    def without_second_derivatives(self, model: Model, contract: Contract) -> Any:
        """Return the arrays in which second derivatives are NaN: under early exercise all but the spots, else None."""
        # Second derivatives would have to move the rule of exercise, which only the spot leaves in place.
        is_exercisable = isinstance(contract, American | Bermudan | BermudanSwaption)
        if not is_exercisable and getattr(contract, "exercise", None) is None:
            return None
        return eqx.tree_at(_spots, model, [0.0] * len(model.stocks)), contract

    def bumps_spot(self, model: Model, contract: Contract) -> bool:
        pricer = _pricer(contract)
        return bool(model.stocks) and pricer is not on_rates and not (pricer is option and scales_with_spot(model))

    def differentiates_solves(self, model: Model, contract: Contract) -> bool:
        # A reverse pass for each price would repeat the bumps of the factors, which all prices can share.
        return self.bumps_spot(model, contract) and (not contract.shape or has_exact_factors(FactorSystem.of(model)))

    @property
    def _settings(self) -> SimulationSettings:
        """The method's settings in the static form that the engine takes."""
        sampler = Sampler(self.paths, self.sampling, self.paths)
        return SimulationSettings(sampler, self.steps, self.conditional, self.controls, self.scheme == "euler")

    def _run(self, elapsed: Real, spot_variance: Real) -> SimulationRun:
        """Return the inputs of one pricing, with the two through which theta and gamma are taken."""
        return SimulationRun(self._settings, self.key, elapsed, spot_variance)


class ErrorBatch(MonteCarlo):
    """A few paths, with the steps, controls and differences of a larger run. Many batches show that run's errors."""

    planned: int = eqx.field(static=True, kw_only=True)
    widening: Real = eqx.field(kw_only=True)

    @classmethod
    def of(cls, method: MonteCarlo, batches: int, key: Array, widening: Real) -> "ErrorBatch":
        """Return a batch with about 1 / `batches` of the method's paths, and bumps `widening` times as wide."""
        sampler, paths = method._settings.sampler, max(method.paths // batches, _LEAST_BATCH)
        paths -= paths % (sampler.chunk if paths > sampler.chunk else sampler.group)
        settings = {field.name: getattr(method, field.name) for field in dataclasses.fields(MonteCarlo)}
        settings |= {"paths": min(paths, method.paths), "key": key}
        return cls(**settings, planned=method.paths, widening=widening)

    @property
    def _settings(self) -> SimulationSettings:
        return super()._settings._replace(sampler=Sampler(self.paths, self.sampling, self.planned))

    def _run(self, elapsed: Real, spot_variance: Real) -> SimulationRun:
        return SimulationRun(self._settings, self.key, elapsed, spot_variance, self.widening)


def _spots(model: Model) -> list[Array]:
    """Return the spot of each of the model's stocks."""
    return [stock.spot for stock in model.stocks]


def _first_order_only(x: PyTree) -> PyTree:
    """Return a pytree leaf unchanged in value, but with NaN second derivatives if it is a floating-point array."""
    return without_second_derivatives(x) if eqx.is_inexact_array(x) else x


def _pricer(contract: Contract) -> Any:
    """Return the function of a run, a model and this contract that gives its checked estimate, or None."""
    if type(contract) in RATE_CONTRACTS:
        return on_rates
    return next((pricer for kind, pricer in _PRICERS.items() if isinstance(contract, kind)), None)
