"""One-factor rate models given by their drift and diffusion alone."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.compiled.traced import without_cached_traces
from jaxsir.core.checks import POSITIVE, nan_unless, require
from jaxsir.core.types import Real
from jaxsir.models.base import RateModel
from jaxsir.models.factors import LineFactor, Move
from jaxsir.numerics.grids import differences, generator, interpolate, spread_grid
from jaxsir.numerics.nodes import unstack
from jaxsir.numerics.special import exp_remainders, safe_sqrt
from jaxsir.numerics.tridiagonal import evolve

_REACH = 5.5  # the standard deviations that a grid covers
_POINTS, _STEPS = 100, 30  # the grid intervals and time steps of the coarser solve for a bond
_MOST_CHANGE = 0.01  # the most that a bond may change between the two solves, as a share of its price
_MOST_NEGATIVE_BOND = 1e-4  # how far below zero numerical error may take a bond, per unit of face value


class DiffusionRates(RateModel):
    """Base of a rate model of your own: dr = drift_at(r) dt + diffusion_at(r) dW from the field `r0`.

    Those two methods, in rate units per year and per square root of a year, are all that `MonteCarlo` and
    `FiniteDifference` need. Bond prices come from a one-dimensional solve that is good to about 1e-7, and are NaN where
    it does not converge. The model's arguments are the fields that you declare, and those made by
    `parameter(bounds=...)` can be fitted. Set `lognormal = True` in the class if the rate stays positive and its
    diffusion is about proportional to it.

    Examples:
        >>> import jaxsir as js
        >>> class RandomWalk(js.DiffusionRates):
        ...     r0: float
        ...     eta: float
        ...
        ...     def drift_at(self, r):
        ...         return 0.0
        ...
        ...     def diffusion_at(self, r):
        ...         return self.eta
        >>> print(f"{js.discount(RandomWalk(r0=0.03, eta=0.01), 5.0):.5f}")
        0.86250
    """

    lognormal: ClassVar[bool] = False
    """Set this if the rate stays positive and its diffusion is about proportional to it. The state is then ln r."""

    has_bond_formula: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not hasattr(self, "r0"):
            raise TypeError(f"{type(self).__name__} needs today's rate as a field. Add `r0: float` to the class.")
        self.convert_plain_fields()
        if self.lognormal:
            require(POSITIVE, **{self._label("r0"): self.r0})

    @abc.abstractmethod
    def drift_at(self, r: Array) -> Array:
        """Return the drift of the short rate at each rate in `r`, in rate units per year."""

    @abc.abstractmethod
    def diffusion_at(self, r: Array) -> Array:
        """Return the diffusion of the short rate at each rate in `r`, in rate units per square root of a year."""

    def user_formulas(self, x: Array) -> tuple[Array, Array]:
        return self.drift_at(x), self.diffusion_at(x)

    @property
    def factor(self) -> "DiffusionFactor":
        return DiffusionFactor(self)

    def log_discount(self, t: Real) -> Array:
        leaves, restack = unstack(self)

        def one(t: Array, *fields: Array) -> Array:
            return DiffusionFactor(restack(fields)).log_discount(t)

        return jnp.vectorize(one)(t, *leaves)


class DiffusionFactor(LineFactor):
    """The factor of a `DiffusionRates` model. The state is r, or ln r if the model is `lognormal`."""

    rates: Any
    """The `DiffusionRates` model, without batch axes. Its subclass declares `r0`."""

    def initial(self) -> Array:
        return jnp.log(self.rates.r0) if self.rates.lognormal else jnp.asarray(self.rates.r0)

    def value(self, state: Array) -> Array:
        return jnp.exp(state) if self.rates.lognormal else state

    def coefficients(self, state: Array) -> tuple[Array, Array]:
        r = self.value(state)
        with without_cached_traces():
            drift, diffusion = self.rates.drift_at(r), self.rates.diffusion_at(r)
        drift, diffusion = drift + 0 * r, diffusion + 0 * r
        if self.rates.lognormal:  # Ito's lemma gives the coefficients of ln r
            return drift / r - (diffusion / r) ** 2 / 2, diffusion / r
        return drift, diffusion

    def _linearised(self, state: Array, h: Real) -> tuple[Array, Array, Array, Array]:
        """Return the drift, the diffusion, and the averages over s in [0, h] of exp(slope s) and of exp(2 slope s).

        The slope is the derivative of the drift in the state. All four results have the shape of `state`.
        """
        (drift, diffusion), (slope, _) = jax.jvp(self.coefficients, (state,), (jnp.ones_like(state),))
        mean_decay = exp_remainders(-slope * h)[0]
        return drift, diffusion, mean_decay, mean_decay * (1 + slope * h * mean_decay / 2)

    def advance(
        self, state: Float[Array, " paths"], h: Float[Array, ""], z: Float[Array, "normals paths"], euler: bool
    ) -> Move:
        """Take one step with the drift linearised (Ozaki, 1992), which is exact for an Ornstein-Uhlenbeck state."""
        drift, diffusion, mean_decay, mean_square_decay = self._linearised(state, h)
        moved = state + drift * h * mean_decay + diffusion * safe_sqrt(h) * jnp.sqrt(mean_square_decay) * z[0]
        if self.rates.lognormal:
            moved = jnp.minimum(moved, 30.0)  # such a rate has long since discounted everything to zero
        share = mean_decay / jnp.sqrt(mean_square_decay)
        integral = h * (self.value(state) + self.value(moved)) / 2
        return Move(moved, integral, safe_sqrt(h) * share * z[0], share**2)

    def pace(self, t: Real, euler: bool) -> Array:
        start = self.initial()
        (drift, diffusion), slopes = jax.jvp(self.coefficients, (start,), (jnp.ones_like(start),))
        return jnp.abs(slopes[0]) + slopes[1] ** 2 + (jnp.abs(drift) + diffusion**2) * self.rates.lognormal

    def discount_moment(self, power: float, t: Real) -> Array:
        approximate = super().discount_moment(power, t)
        if not self.rates.lognormal:
            return approximate
        # Under a positive rate the discount factor is at most 1.
        return jnp.minimum(approximate, (1 - power) * self.log_bond(self.initial(), t))

    def is_valid(self) -> Array:
        return self.rates.is_valid()

    def grid(self, points: int, t: Real) -> Float[Array, " points"]:
        """Return states that cover the mean and the spread up to t, from 16 steps of the linearised dynamics."""

        def step(moments: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            """Return the mean and the variance one step later, both as the carry and as the output of a scan."""
            mean, variance = moments
            drift, diffusion, mean_decay, mean_square_decay = self._linearised(mean, t / 16)
            decay = 2 * mean_square_decay / mean_decay - 1
            moments = (
                mean + drift * mean_decay * t / 16,
                variance * decay**2 + diffusion**2 * mean_square_decay * t / 16,
            )
            return moments, jnp.stack(moments)

        start = self.initial()
        means, variances = lax.scan(step, (start, 0 * start), length=16)[1].T
        margin = _REACH * jnp.sqrt(variances.max()) + jnp.abs(means - start).max() / 4
        low, high = jnp.minimum(means.min(), start) - margin, jnp.maximum(means.max(), start) + margin
        if self.rates.lognormal:  # nothing that reaches such a rate survives its discounting
            high = jnp.minimum(high, jnp.maximum(start + 1, jnp.log(1e3 / jnp.maximum(t, 1.0))))
        return spread_grid(low, high, 0.0, points)

    def integral_deviation(self, t: Real) -> Array:
        start = self.initial()
        _, diffusion, mean_decay, _ = self._linearised(start, t)
        rate_deviation = jnp.abs(self.value(start + diffusion * jnp.sqrt(t)) - self.value(start))
        return rate_deviation * t * jnp.minimum(mean_decay, 1.0)

    def log_discount(self, t: Real) -> Array:
        """Return ln P(t) for one t. It is NaN where the solve fails, or the bond is too small to give a yield."""
        ratio, change = self._bond_ratio(self.initial(), t, None, 0.0)
        return jnp.log(nan_unless(change < _MOST_CHANGE * ratio, ratio)) - self.value(self.initial()) * t

    def log_bond(self, state: Array, life: Real, wait: Real | None = None, horizon: Real = 0.0) -> Array:
        """Return `Factor.log_bond` from a finite-difference solve.

        At a very high rate the bond is zero up to numerical error, so a slightly negative bond counts as a tiny
        positive one. A bond further below zero gives NaN.
        """
        ratio, _ = self._bond_ratio(state, life, wait, horizon)
        log_unit = -self.value(self.initial()) * life
        is_reliable = ratio * jnp.exp(log_unit) > -_MOST_NEGATIVE_BOND
        return jnp.log(nan_unless(is_reliable, jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny))) + log_unit

    def _bond_ratio(self, state: Array, life: Real, wait: Real | None, horizon: Real) -> tuple[Array, Array]:
        """Return the bond in each state over exp(-r0 life), and an estimate of the error of that ratio.

        The ratio is extrapolated from two resolutions, and the error is the distance between them. The arguments are
        those of `log_bond`.
        """

        def solve(scale: int) -> Array:
            """Return the ratio in each state, from a grid with `scale` times the usual points and steps."""
            grid = self.grid(scale * _POINTS + 1, horizon + life + (0.0 if wait is None else wait))
            drift, diffusion = (x[:, None] for x in self.coefficients(grid))
            # Without diffusion, the outflow at an edge would send a ripple across the grid. Upwinding there absorbs it.
            edge = np.maximum(10 * np.abs(np.linspace(-1, 1, len(grid))) - 8, 0.0) ** 2 / 4
            variance = diffusion**2 + lax.stop_gradient(jnp.abs(drift)) * (edge * jnp.gradient(grid))[:, None]
            # Taking today's rate out first keeps a short bond's yield accurate.
            killing = (self.value(grid) - self.value(self.initial()))[:, None]
            operator = generator(differences(grid), drift, variance, killing)
            u = evolve(operator, jnp.ones_like(drift), life, scale * _STEPS)
            if wait is not None:  # a futures price is an expectation without discounting
                u = evolve(generator(differences(grid), drift, variance, 0 * killing), u, wait, scale * _STEPS)
            return interpolate(grid, u[:, 0], state)

        fine, coarse = solve(2), solve(1)
        return (4 * fine - coarse) / 3, abs(fine - coarse)
