"""The base of the built-in affine equity models, which derives their transforms from their `EquityDynamics`."""

import abc
from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxsir.core.checks import CORRELATION
from jaxsir.core.fields import Feature, parameter
from jaxsir.core.types import FieldSpecifier, Real
from jaxsir.models.base import RateModel
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.models.equity.transform import TransformModel
from jaxsir.numerics.cumulant import Cumulant, IndependentSum

CORRELATION_BOUNDS = (-0.999, 0.999)


def rate_correlation() -> FieldSpecifier:
    """Declare the field `rho_sr`, the correlation of the stock with the short rate. None means independence."""
    feature = Feature("correlation", 0.0, tries=(-0.3, 0.3))
    return parameter(CORRELATION, default=None, bounds=CORRELATION_BOUNDS, scale=0.5, feature=feature)


class AffineModel(TransformModel):
    """Base of the built-in equity models whose transform follows from their `equity_dynamics`.

    A user's subclass that adds a parameter or overrides a formula keeps only the formulas that it defines itself.
    """

    @property
    @abc.abstractmethod
    def equity_dynamics(self) -> EquityDynamics: ...

    def __check_init__(self) -> None:
        if not self.rates.dynamics.follows_variance or not self.has_variance:
            return
        if self.rho_sr is not None:
            raise ValueError(
                f"{self._label('rho_sr')} is set, but VarianceLinked rates move with the variance, so rho already "
                "is their correlation with the stock. Leave rho_sr out."
            )
        if self.equity_dynamics.clock is not None:
            raise ValueError(
                f"{self._label('clock')} is set, but VarianceLinked rates would then run on it too, while rates keep "
                "the calendar. Leave the clock out, or use another rate model."
            )

    def log_moment(self, z: Array, t: Array) -> Array:
        return self.equity_dynamics.cumulant(t)(jnp.asarray(z) + 0j)

    @property
    def has_custom_transform(self) -> bool:
        return bool(self.changes())

    @property
    def short_rate(self) -> RateModel:
        return self.rates.driven_by(self.equity_dynamics.variances)

    @property
    def has_transform(self) -> bool:
        if self.has_custom_transform:
            return not self.changes().isdisjoint({"log_moment", "cumulant"}) and super().has_transform
        return self.rates.dynamics.follows_variance or super().has_transform

    def cumulant(self, t: Real) -> Cumulant:
        if self._gives_log_moment():
            return super().cumulant(t)
        rates = self.rates.dynamics
        stock = self.equity_dynamics.cumulant(t, rate=rates.variance_loading)
        return IndependentSum(stock, rates.cumulant(t)) if rates.is_random and not rates.follows_variance else stock

    @property
    def has_forward_distribution(self) -> bool:
        rates = self.rates.dynamics
        known = not rates.is_random or rates.follows_variance or rates.has_forward_distribution
        return known and (not self.has_custom_transform or "forward_distribution" in self.changes())

    def forward_distribution(self, start: Real, t: Real) -> tuple[Real, Cumulant]:
        """Return the convexity of the rate and the cumulant of the stock's return, for an option that starts later."""
        rates, equity = self.rates.dynamics, self.equity_dynamics
        beta = rates.variance_loading
        stock = equity.cumulant(t, start, beta)
        if rates.follows_variance:
            return sum(f.process.convexity(beta, start, t, f.rho * f.process.xi) for f in equity.factors), stock
        if not rates.is_random:
            return 0.0, stock
        convexity, cumulant = rates.forward_distribution(start, t)
        return convexity, IndependentSum(stock, cumulant)

    def restarted(
        self, now: Array, rate: PyTree[Array], variances: tuple[Array, ...], shift: Real, dividend: Real
    ) -> Self:
        """Return the model as seen from the later time `now`, on one path.

        `rate` and `variances` are the states of the rate factor and of the variance factors at that time. The constant
        `shift` replaces the deterministic part of the short rate, and `dividend` is the new constant yield.
        """
        dynamics, clock = self.rates.dynamics, self.equity_dynamics.clock
        rates: RateModel | Real
        if dynamics.follows_variance:
            rates = dynamics.replace(mu=shift)
        else:
            rates = dynamics.restarted(rate, now).bumped(shift) if dynamics.is_random else shift
        values = (
            process.value(state) for process, state in zip(self.equity_dynamics.variances, variances, strict=True)
        )
        later = None if clock is None else clock.after(now)
        return self.replace(rates=rates, dividend=dividend, clock=later, **self.fields_at(*values))

    def fields_at(self, *variances: Array) -> dict[str, object]:
        """Return the new values of the fields, by name, that make the variance factors start from `variances`."""
        return {}
