"""`TransformModel`: a model of the stock that is given by its transform alone."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsir.compiled.programs import program
from jaxsir.core.checks import as_real, is_traced
from jaxsir.core.fields import Checked
from jaxsir.core.types import Real
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.cumulant import Cumulant, IndependentSum
from jaxsir.numerics.special import safe_sqrt
from jaxsir.numerics.user_cumulant import UserCumulant

_CHECKED_TIMES = (0.1, 1.0)


class TransformModel(EquityModel):
    """Base of a model of your own. Declare its fields with `parameter`, and give `log_moment`.

    It has `spot`, `rates` and `dividend`, and the rate is independent of the stock. `Fourier` prices it. It can be
    batched, differentiated, fitted, studied and saved like any other model.

    Args:
        spot: today's price of the stock, in any currency. Prices come in the same one.
        rates: a rate model, or a number for a constant, continuously compounded rate.
        dividend: a continuous yield as a decimal, a `ZeroCurve` of yields, or `CashDividends`.

    Examples:
        >>> import jaxsir as js
        >>> class Lognormal(js.TransformModel):
        ...     sigma: float = js.parameter(bounds=(0.01, 2.0))
        ...
        ...     def log_moment(self, z, t):
        ...         return self.sigma**2 * t * z * (z - 1) / 2
        >>> model = Lognormal(spot=100.0, sigma=0.2, rates=0.05)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=1.0)):.4f}")
        10.4506
    """

    formulas: ClassVar[tuple[str, ...]] = ("log_moment", "cumulant", "forward_distribution")

    @abc.abstractmethod
    def log_moment(self, z: Array, t: Array) -> Array:
        """Return ln E[exp(z X)], where X = ln(S_t/F_t) under deterministic rates. It must be 0 at z = 0 and z = 1.

        Write it in `jax.numpy` for one complex z, one t and one model: batches are mapped over it. It may read the
        model's own fields, but not `spot`, `rates` or `dividend`. If a global that it reads changes, the next price
        uses the new value, and compiles again.
        """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._gives_log_moment():
            self.convert_plain_fields()

    def __check_init__(self) -> None:
        if self.rates.dynamics.follows_variance and (self._gives_log_moment() or not self.has_variance):
            raise ValueError(
                f"{self._label('rates')} is VarianceLinked, which needs a stochastic variance. "
                "Use Heston, or another rate model."
            )
        if self._gives_log_moment() and not is_traced(self):
            Checked.__check_init__(self)  # a field outside its domain is the clearer error
            self._check_log_moment()

    @classmethod
    def _gives_log_moment(cls) -> bool:
        """Return whether `log_moment` comes from a user's class, and not from a built-in model."""
        return cls.builtin_base() is None or "log_moment" in cls.changes()

    def _check_log_moment(self) -> None:
        """Raise an error unless the user's `log_moment` can be traced, is 0 at z = 0 and 1, and is convex between."""
        label = self._label("log_moment")
        try:
            with jax.ensure_compile_time_eval():
                at_zero, at_one, convex, values = map(np.asarray, _probe(self._without_market(), np.array([0.0, 1.0])))
        except (TypeError, AttributeError) as error:
            raise ValueError(
                f"{label} cannot be traced ({str(error).splitlines()[0]}). Write it in jax.numpy for a complex z, "
                "without Python conditions on numbers, and without reading spot, rates or dividend."
            ) from error
        for z, good, remedy in (
            (0, at_zero, "Return the logarithm of E[exp(z X)], and not the moment itself."),
            (1, at_one, "X is ln(S/F), whose exponential has mean 1. Subtract z times the value at z = 1."),
        ):
            if not good.all():
                value = np.real_if_close(values[z][~good][0])
                remedy = remedy if np.isfinite(value) else "Choose parameters at which the stock has a mean."
                raise ValueError(f"{label} is {value:.3g} at z = {z}, where it must be 0. {remedy}")
        if not convex.all():
            raise ValueError(
                f"{label} is not real, convex and below 0 for z between 0 and 1. Choose parameters at which the stock "
                "has a mean. If it has, check the signs, and that z is that of E[exp(z X)], not the u of E[exp(i u X)]."
            )

    def user_formulas(self, x: Array) -> Array | None:
        return self.log_moment(x + 0j, x) if self._gives_log_moment() else None

    def _without_market(self) -> Self:
        """Return a copy whose `spot`, `rates` and `dividend` are None, since `log_moment` must not read them."""
        return eqx.tree_at(lambda m: (m.spot, m.rates, m.dividend), self, (None, None, None))

    @property
    def has_transform(self) -> bool:
        rates = self.rates.dynamics
        return not rates.is_random or (rates.has_transform and not self.is_correlated)

    def cumulant(self, t: Real) -> Cumulant:
        stock, rates = _user_cumulant(self._without_market(), t), self.rates.dynamics
        return IndependentSum(stock, rates.cumulant(t)) if rates.is_random else stock

    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        """Return the derivative of a price as an independent Brownian motion is added to ln S.

        The derivative is per unit of the volatility s that is defined by s^2 t = -8 log_moment(1/2, t).
        """
        return safe_sqrt(_user_cumulant(self._without_market(), expiry).spread() * expiry) * self.spot**2 * gamma


def _user_cumulant(model: TransformModel, t: Real) -> UserCumulant:
    """Return the model's own `log_moment` at the time t as a cumulant that handles batches."""
    return UserCumulant.of(type(model).log_moment, model, t)


@program
def _probe(model: TransformModel, points: Float[Array, " points"]) -> tuple[Array, Array, Array, Array]:
    """Evaluate the model's `log_moment` at each of `_CHECKED_TIMES`, for the checks at construction.

    The results are whether it vanishes at z = 0, whether it vanishes at z = 1 and whether it is convex, each of shape
    (times, *batch), and its values at `points`, of shape (points, times, *batch).
    """
    with jax.numpy_rank_promotion("allow"):
        times = np.reshape(_CHECKED_TIMES, (-1, *[1] * len(model.shape)))
        cumulant = _user_cumulant(model, as_real(times, "t"))
        values = jnp.stack([cumulant(z) for z in points])
        return cumulant.vanishes_at(0.0), cumulant.vanishes_at(1.0), cumulant.is_convex(), values
