"""`MonteCarlo`."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxsir._types import Real
from jaxsir.contracts.base import Contract
from jaxsir.contracts.paths import PathPayoff
from jaxsir.contracts.stock import Barrier, ForwardStart, TerminalClaim
from jaxsir.methods.base import CheckedResult, Estimate, Method, check_counts
from jaxsir.methods.monte_carlo.processes.factors import has_exact_factors
from jaxsir.methods.monte_carlo.products.barrier import barrier
from jaxsir.methods.monte_carlo.products.options import option, scales_with_spot
from jaxsir.methods.monte_carlo.products.payoffs import path_payoff
from jaxsir.methods.monte_carlo.products.rates import RATE_CONTRACTS, on_rates
from jaxsir.methods.monte_carlo.sampling import SAMPLINGS, Sampler
from jaxsir.methods.monte_carlo.settings import Run, Settings
from jaxsir.methods.system import System, unsupported_dynamics
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel

_SCHEMES = ("quadratic-exponential", "euler")
_PRICERS = {TerminalClaim: option, ForwardStart: option, Barrier: barrier, PathPayoff: path_payoff}


def as_key(value: object) -> Array:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    if isinstance(value, jax.Array) and value.dtype == jnp.uint32 and value.ndim:
        return jax.random.wrap_key_data(value)
    raise ValueError(f"key is {value!r}: it must be a JAX key, such as jax.random.key(0).")


class MonteCarlo(Method):
    """Simulation, for every built-in model and every contract without early exercise.

    Gaussian factors take exact steps. Square-root factors use the quadratic-exponential scheme of Andersen (2008),
    whose bias stays small when the Feller condition fails. `estimate` reports the standard error, which does
    not include that bias. Jumps are drawn exactly, given the variance. It warns where a tail is too heavy to average.
    A local volatility takes steps of weak order two, and a `Barrier` is watched between the steps by a Brownian bridge.

    Derivatives follow the paths, also across a payoff's jumps. Only the spot, the passing of time and the parameters of
    square-root factors are bumped, on the same random numbers.

    The same key gives the same random numbers whatever the parameters, and one set of paths serves all strikes. Paths
    run in chunks, so memory does not grow with their number, for gradients too.

    Args:
        paths: how many; rounded up to whole pairs or scrambles.
        key: a JAX key.
        steps: time steps in all. The default follows the parameters and `paths`, to keep the bias below the error.
        conditional: integrate the stock's own noise out with Black's formula.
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

    represents: ClassVar = frozenset({Part.JUMPS, Part.SECOND_FACTOR, Part.CLOCK, Part.SURFACE, Part.CASH_DIVIDENDS})
    is_costly: ClassVar[bool] = True
    remedy: ClassVar[str] = "Check that the payoff is finite on every path."
    accuracy_warning: ClassVar[str] = (
        "Either the payoff's mean rests on paths too rare to draw (it grows with a stock or a discount factor whose "
        "variance is huge or infinite), or the steps are too few. Bound the payoff and add the rest by parity, "
        "raise paths, set steps, or use another method."
    )

    def __check_init__(self) -> None:
        check_counts(self, paths=32, **({} if self.steps is None else {"steps": 1}))
        for name, choices in (("sampling", SAMPLINGS), ("scheme", _SCHEMES)):
            if getattr(self, name) not in choices:
                raise ValueError(f"MonteCarlo.{name} is {getattr(self, name)!r}: it must be one of {choices}.")

    def unsupported_contract(self, model: Model, contract: Contract) -> str | None:
        if isinstance(contract, Barrier) and (parts := model.parts & {Part.JUMPS, Part.CLOCK}):
            return f"it cannot watch a Barrier under {' or '.join(sorted(parts))}"
        return f"it does not price {contract.label}" if _pricer(contract) is None else unsupported_dynamics(model)

    def estimate(self, model: Model, contract: Contract) -> Estimate:
        return self.checked_estimate(model, contract).result

    def checked_price(self, model: Model, contract: Contract) -> CheckedResult:
        return self.checked_after(model, contract, 0.0)

    def checked_estimate(self, model: Model, contract: Contract) -> CheckedResult:
        return _pricer(contract)(Run(self._settings, self.key), model, contract)

    def checked_after(
        self, model: Model, contract: Contract, elapsed: Real, spot_variance: Real = 0.0
    ) -> CheckedResult:
        result, unreliable = _pricer(contract)(Run(self._settings, self.key, elapsed, spot_variance), model, contract)
        return CheckedResult(result.value, unreliable)

    def bumps_spot(self, model: Model, contract: Contract) -> bool:
        pricer = _pricer(contract)
        return (
            isinstance(model, EquityModel)
            and pricer is not on_rates
            and not (pricer is option and scales_with_spot(model))
        )

    def differentiates_solves(self, model: Model, contract: Contract) -> bool:
        # A reverse pass for each price would repeat the bumps of the factors, which all prices can share.
        return self.bumps_spot(model, contract) and (not contract.shape or has_exact_factors(System.of(model)))

    @property
    def _settings(self) -> Settings:
        sampler = Sampler(self.paths, self.sampling, self.paths)
        return Settings(sampler, self.steps, self.conditional, self.controls, self.scheme == "euler")


def _pricer(contract: Contract) -> Any:
    """Return the function of a run, a model and this contract that gives its checked estimate, or None."""
    if type(contract) in RATE_CONTRACTS:
        return on_rates
    return next((pricer for kind, pricer in _PRICERS.items() if isinstance(contract, kind)), None)
