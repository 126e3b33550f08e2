"""The method `FiniteDifference` chooses the solve for a contract, and flags unreliable prices."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.contracts.base import Contract
from jaxsir.contracts.bonds import ZeroBond
from jaxsir.contracts.rates import BermudanSwaption
from jaxsir.contracts.stock import American, Barrier, Bermudan, Digital, European, StockContract, TerminalClaim
from jaxsir.core.types import Real
from jaxsir.methods.analytic import Analytic
from jaxsir.methods.base import CheckedResult, Estimate, Method, check_counts, digital_from
from jaxsir.methods.finite_difference.bermudan.values import bermudan_swaption
from jaxsir.methods.finite_difference.bonds import zero_bond
from jaxsir.methods.finite_difference.books import (
    barrier_options,
    claim_by_backward_solve,
    early_exercise,
    takes_premium_only,
)
from jaxsir.methods.finite_difference.error_control import GridPlan, GridResult
from jaxsir.methods.finite_difference.european import european_claim
from jaxsir.methods.finite_difference.forward import claim_by_forward_solve
from jaxsir.methods.finite_difference.mesh import Resolution
from jaxsir.methods.finite_difference.options import scales_with_spot
from jaxsir.methods.finite_difference.surface import value_surface
from jaxsir.methods.fourier import Fourier
from jaxsir.methods.spectral import Spectral
from jaxsir.methods.system import FactorSystem, unsupported_dynamics
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.factors import LineFactor

_COARSEST = Resolution(6, 5, 2)
_TOLERANCE = 2e-4  # At the default settings a price may err by this share of the larger of spot and strike.
_DIGITAL_SCALE = 10.0  # a digital's tolerance is that of an option whose strike is this many times its payment
_GREEKS_TOLERANCE = 1000  # The relative tolerance of gamma is this multiple of the price's tolerance.


class FiniteDifference(Method):
    """Second-order alternating directions in the stock and up to two factors, with the mixed terms.

    The factors are the variances of `Heston` or `DoubleHeston` and those of the rate. The stock may have jumps, a
    clock, a local volatility and cash dividends. It prices `American`, `Bermudan`, `Barrier` and `Digital` options,
    bonds, and whatever a European option replicates. The grid is sized from the model and follows the drift of the
    stock. One solve serves all strikes of an expiry and a type, in any order. Where a square-root factor is zero, the
    boundary condition is the equation itself.

    It prices a `BermudanSwaption` under every rate model, on a grid in the rate's factors alone. Gaussian ones take
    one exact step in each period. That price is unreliable if its error may exceed 1e-5 of the notional.

    Under `LocalVol` one forward solve serves all strikes and expiries. Its Greeks, its early exercise, any `Barrier`
    and any option under `CashDividends` take a backward solve for every four options of an expiry.

    Second derivatives of an `American` price in the model's parameters are NaN, with a warning. Gamma is not.

    At the default settings a price is within 2e-4 of the larger of spot and strike, and ordinarily within 1e-5. It is
    unreliable, and comes with a warning, if a grid half as fine moves it by more than the first figure or if it breaks
    its no-arbitrage bounds. `greeks` compares delta and gamma too. Coarser settings widen the tolerance by the square
    of their ratio. `estimate` compares three grids, and reports typically four to seven times the error.

    Args:
        stock_points: the number of intervals of the grid along the stock.
        factor_points: the number of intervals along the rate or the variance. Early exercise or a second factor takes
            fewer.
        steps: the number of time steps. `American` takes twice as many steps and stock points, and 8 times without a
            factor. `Bermudan`, `Barrier`, `LocalVol` and `CashDividends` take twice as many, and 4 times without a
            factor.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=1.0), js.FiniteDifference()):.2f}")
        10.45
    """

    stock_points: int = eqx.field(default=160, static=True, kw_only=True)
    factor_points: int = eqx.field(default=80, static=True, kw_only=True)
    steps: int = eqx.field(default=80, static=True, kw_only=True)

    represents: ClassVar = frozenset({Part.JUMPS, Part.SECOND_FACTOR, Part.CLOCK, Part.SURFACE, Part.CASH_DIVIDENDS})
    needs_float64: ClassVar[bool] = True
    is_costly: ClassVar[bool] = True
    remedy: ClassVar[str] = "The grid is too coarse for these parameters. Raise the settings of FiniteDifference(...)."
    accuracy_warning: ClassVar[str] = (
        "They, or the Greeks asked for, change too much on a grid half as fine, or they break no-arbitrage bounds. See "
        "`estimate` for the size of the error, and raise stock_points, factor_points and steps, or use another method."
    )

    def __check_init__(self) -> None:
        check_counts(self, stock_points=12, factor_points=10, steps=4)

    def unsupported_contract(self, model: Model, contract: Contract) -> str | None:
        """Return why the grid has no payoff for the contract or too few axes for the model, or else None."""
        if not isinstance(
            contract, ZeroBond | BermudanSwaption | TerminalClaim | American | Bermudan | Barrier | Digital
        ):
            return f"it does not price {contract.label}"
        if reason := unsupported_dynamics(model):
            return reason
        factors = FactorSystem.of(model, with_stock=isinstance(contract, StockContract)).factors
        axes = sum(1 if isinstance(factor, LineFactor) else 2 for factor in factors)
        if axes > 2:
            return "the model has more than two random factors beside the stock"
        if (axes if isinstance(contract, ZeroBond) else len(factors)) > 1 and not isinstance(contract, StockContract):
            return "the model has more than one factor"
        return None

    def price(self, model: Model, contract: Contract) -> Array:
        return _solved(model, contract, self._plan(1)).value

    def estimate(self, model: Model, contract: Contract) -> Estimate:
        return self.checked_estimate(model, contract).result

    def checked_price(self, model: Model, contract: Contract) -> CheckedResult:
        found = _solved(model, contract, self._plan(2))
        return CheckedResult(found.value, self._is_unreliable(found))

    def checked_estimate(self, model: Model, contract: Contract) -> CheckedResult:
        found = _solved(model, contract, self._plan(3))
        return CheckedResult(Estimate(found.value, found.error), self._is_unreliable(found))

    def checked_for_greeks(self, model: Model, contract: Contract) -> CheckedResult:
        return self.checked_after(model, contract, jnp.zeros(()))

    def checked_after(
        self, model: Model, contract: Contract, elapsed: Real, spot_variance: Real = 0.0
    ) -> CheckedResult:
        """Return the price once `elapsed` years have passed, flagged also where delta or gamma has not converged."""
        plan = self._plan(2)._replace(checks_greeks=True)
        found = _solved(model.aged(elapsed), contract.aged(elapsed), plan, unaged=contract)
        return CheckedResult(found.value, self._is_unreliable(found))

    def comparisons(self) -> list[tuple[Method, float]]:
        """Return grids a half and a quarter as fine, or twice as fine for coarse settings, with their multiples."""
        sizes = {"stock_points": self.stock_points, "factor_points": self.factor_points, "steps": self.steps}
        can_coarsen = min(self.stock_points / 12, self.factor_points / 10, self.steps / 4) >= 4
        multiples = {0.5: 1.0, 0.25: 0.2} if can_coarsen else {2.0: 2.0}  # keyed by the ratio of the resolutions
        return [
            (FiniteDifference(**{name: int(ratio * size) for name, size in sizes.items()}), multiple)
            for ratio, multiple in multiples.items()
        ]

    def differentiates_solves(self, model: Model, contract: Contract) -> bool:
        has_conditions = isinstance(contract, American | Bermudan | Barrier)
        return has_conditions or (isinstance(contract, TerminalClaim | Digital) and not scales_with_spot(model))

    def without_second_derivatives(self, model: Model, contract: Contract) -> Any:
        """Return the arrays in which an `American` price has no second derivative, or None for other contracts."""
        if not isinstance(contract, American):
            return None
        without_spot = eqx.tree_at(lambda m: m.spot, model, 0.0)
        return without_spot, contract.expiry, None if scales_with_spot(model) else contract.strike

    def checked_surface(self, model: Model, contract: Contract) -> CheckedResult:
        """Return the `Surface` of one model and one contract, with flags in the shape of its values."""
        surface, found = value_surface(model, contract, self._plan(2))
        return CheckedResult(surface, self._is_unreliable(found) | ~jnp.isfinite(found.value))

    @property
    def _tolerance(self) -> float:
        """Return the error allowed, as a share of a price's scale. It grows with the square of the coarseness."""
        coarseness = max(160 / self.stock_points, 80 / self.factor_points, 80 / self.steps, 1.0)
        return _TOLERANCE * coarseness**2

    def _plan(self, grids: int) -> GridPlan:
        """Return a plan of so many grids: the method's own, and then each half as fine as the last."""
        sizes = self.stock_points, self.factor_points, self.steps
        halved = (Resolution(*(max(n >> k, m) for n, m in zip(sizes, _COARSEST, strict=True))) for k in range(grids))
        return GridPlan(tuple(halved), self._tolerance / 10)

    def _is_unreliable(self, found: GridResult) -> Array:
        """Return flags where a price or its Greeks change too much between grids, or a bound is broken."""
        converges = (found.change <= self._tolerance * found.scale) & jnp.isfinite(found.error)
        return ~converges | (found.violation > 0) | (found.greeks_change > _GREEKS_TOLERANCE * self._tolerance)


def solves_forwards(model: Model, contract: Contract, with_greeks: bool) -> bool:
    """Return whether one forward solve prices all strikes and expiries of the contract."""
    on_a_surface = Part.SURFACE in model.parts and Part.CASH_DIVIDENDS not in model.parts
    return on_a_surface and isinstance(contract, TerminalClaim) and not with_greeks


def _solved(model: Model, contract: Any, plan: GridPlan, unaged: Any = None) -> GridResult:
    """Return the contract's values and errors, by the solve that suits it.

    `unaged` is the contract before theta moved its dates, and says which elements share a solve.
    """
    unaged = unaged or contract
    if isinstance(contract, BermudanSwaption):
        return bermudan_swaption(model, contract, plan)
    if isinstance(contract, ZeroBond):
        return zero_bond(model, contract, plan)
    assert isinstance(model, EquityModel)  # every other contract is on a stock
    if isinstance(contract, Digital):
        return _digital(model, contract, plan, unaged)
    if isinstance(contract, Barrier):
        return barrier_options(model, contract, unaged, plan)
    if isinstance(contract, American | Bermudan):
        return early_exercise(model, contract, unaged, plan, _european_twin(model, contract, plan))
    if solves_forwards(model, contract, plan.checks_greeks):
        return claim_by_forward_solve(model, contract, plan)
    if scales_with_spot(model):
        return european_claim(model, contract, plan)
    return claim_by_backward_solve(model, contract, unaged, plan)


def _digital(model: EquityModel, contract: Digital, plan: GridPlan, unaged: Contract) -> GridResult:
    """Return digitals from the slope of European options in the strike, with errors from the coarser grids."""

    def on_grids(grids: tuple[Resolution, ...], model: EquityModel, contract: Digital) -> tuple[Array, GridResult]:
        own = plan._replace(grids=grids)
        return digital_from(lambda european: _solved(model, european, own, unaged), model, contract)

    value, option = on_grids(plan.grids, model, contract)
    coarser = [on_grids((grid,), *lax.stop_gradient((model, contract)))[0] for grid in plan.grids[1:]]
    values = [value, *coarser]
    padded = values + values[-1:] * 2  # the coarsest grid stands in for any of the three that is missing
    fine, half, quarter = lax.stop_gradient(padded[:3])
    # Two grids can agree by chance, so the option's own change, over a typical distance, counts as well.
    distance = lax.stop_gradient(0.2 * contract.strike * jnp.sqrt(jnp.clip(contract.expiry, 1e-4, 1.0)))
    change = jnp.maximum(abs(fine - half), option.change / distance)
    error = jnp.maximum(jnp.maximum(change, abs(half - quarter) / 4), option.error / distance)
    return option._replace(value=value, change=change, error=error, scale=_DIGITAL_SCALE + 0 * change)


def _european_twin(model: EquityModel, contract: American | Bermudan, plan: GridPlan) -> GridResult | None:
    """Return the options without early exercise as `price` gives them, or None under cash dividends.

    Cash dividends would take a further solve for each option.
    """
    if model.cash_dividends is not None:
        return None
    if not takes_premium_only(model):  # the European price is then only a bound
        model, contract = lax.stop_gradient((model, contract))
    twin = European(strike=contract.strike, expiry=contract.expiry, call=contract.call)
    plan = plan._replace(checks_greeks=False)
    for method in (Analytic(), Fourier(), Spectral()):
        if method.unsupported_reason(model, twin) is None:
            value, unreliable = method.checked_price(model, twin)
            error = 0.0 if unreliable is None else lax.stop_gradient(unreliable * jnp.maximum(model.spot, value))
            return GridResult(value, *[jnp.asarray(error)] * 5)
    return _solved(model, twin, plan if takes_premium_only(model) else plan._replace(grids=plan.grids[:1]))
