"""Gaussian rates as factors for simulation, whose steps are exact at any length."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxsir.core.types import Real
from jaxsir.models.factors import Factor, LineFactor, Move
from jaxsir.models.gaussian_moments import GaussianFactors
from jaxsir.numerics.convolution import integrated_convolution as g0
from jaxsir.numerics.grids import spread_grid
from jaxsir.numerics.special import exp_remainders, safe_sqrt, squared_remainder


class GaussianFactor(Factor):
    """A Gaussian rate whose state is the pair (r, b) of the short rate and the second factor.

    The covariance from each Brownian motion is factored at unit volatility, where it is never singular.
    """

    factors: Any
    """The rate's `GaussianFactors`, with scalar parameters."""

    normals: ClassVar[int] = 5

    @property
    def is_exact(self) -> bool:
        return True

    def initial(self) -> PyTree[Array]:
        return self.factors.r0, self.factors.b0

    def value(self, state: PyTree[Array]) -> Array:
        return state[0]

    def expected_integral(self, t: Real) -> Array:
        return self.factors.integral_mean(t)

    def integral_deviation(self, t: Real) -> Array:
        return jnp.sqrt(self.factors.integral_variance(t))

    def after(self, now: Real) -> Self:
        return type(self)(self.factors.after(now))

    def advance(self, state: PyTree[Array], h: Float[Array, ""], z: Float[Array, "normals paths"], euler: bool) -> Move:
        """Return the move of (r, b) over a step of length h from the normal numbers z. It is exact despite `euler`."""
        f = self._at(state)
        r, b = self._expected(state, h)
        shocks = _constant_eta_shocks if f.steps is None else _stepped_eta_shocks
        shock, integral_shock, brownian, revealed = shocks(f, h, z)
        r = r + shock - f.a * integral_shock
        integral = f.integral_mean(h) + integral_shock
        if (m := f.mean) is None:
            return Move((r, b), integral, brownian, revealed)
        # These become the integrals of g(k), g(a, k) and g(0, a, k) against W_b, where g is the convolution of decays.
        root = safe_sqrt(h)
        cholesky = _second_factor_cholesky(f.a * h, m.k * h)
        first, second, third = root * jnp.matmul(cholesky, z[2:], precision="highest")
        second, third = h * second, h**2 * third
        r = r + f.w * m.lam * second
        b = b + m.lam * first
        integral = integral + f.w * m.lam * third
        if m.mu is not None:
            r = r + m.mu * (first + (m.k - f.a) * second)
            integral = integral + m.mu * (second + m.k * third)
            with_w, with_w_b = f.brownian_correlations()
            brownian = with_w * brownian + with_w_b * (first + m.k * (second + f.a * third))
        return Move((r, b), integral, brownian, revealed)

    def log_bond(self, state: PyTree[Array], life: Real, wait: Real | None = None, horizon: Real = 0.0) -> Array:
        if wait is None:
            return self._at(state).after(horizon).log_discount(life)
        log_bond_variance = self.factors.after(horizon).state_variance(wait, *self.factors.loadings(life))
        at_delivery = self._at(self._expected(state, wait)).after(horizon + wait)
        return at_delivery.log_discount(life) + log_bond_variance / 2

    def _at(self, state: tuple[Real, Real]) -> GaussianFactors:
        """Return the Gaussian parameters with r0 and b0 set to the state (r, b)."""
        return eqx.tree_at(lambda f: (f.r0, f.b0), self.factors, tuple(state))

    def _expected(self, state: PyTree[Array], t: Real) -> tuple[Array, Array]:
        """Return the expected r and the expected b, t years after the state (r, b)."""
        f = self.factors
        r, b = state
        r_from_r, r_from_b, b_from_b = f.decay(t)
        mean_r = r * r_from_r + b * r_from_b + f.c_r * f.rate_loading(t)
        if (m := f.mean) is None:
            return mean_r, b * b_from_b
        return mean_r + m.c_b * f.mean_loading(t), b * b_from_b + m.c_b * t * exp_remainders(jnp.asarray(m.k * t))[0]


def _constant_eta_shocks(
    f: GaussianFactors, h: Float[Array, ""], z: Float[Array, "normals paths"]
) -> tuple[Float[Array, " paths"], Float[Array, " paths"], Float[Array, " paths"], Real]:
    """Return what the Brownian motion W contributes to a step of h years, under a constant eta.

    The results are the integral of eta dW, the integral of eta B(h - s) dW, where B is the `rate_loading`, and
    `Move.brownian` and `Move.revealed`. The first two rows of the standard normal draws `z` are used.
    """
    root, f2 = safe_sqrt(h), exp_remainders(f.a * h)[1]
    brownian = root * z[0]
    integral_shock = h * (f2 * brownian + root * jnp.sqrt(squared_remainder(f.a * h) - f2**2) * z[1])
    return f.eta * brownian, f.eta * integral_shock, brownian, 1.0


def _stepped_eta_shocks(
    f: GaussianFactors, h: Float[Array, ""], z: Float[Array, "normals paths"]
) -> tuple[Float[Array, " paths"], Float[Array, " paths"], Float[Array, " paths"], Real]:
    """Return what the Brownian motion W contributes to a step of h years, under a piecewise constant eta.

    The results are the integral of eta dW, the integral of eta B(h - s) dW, where B is the `rate_loading`, and
    `Move.brownian` and `Move.revealed`. If eta changes within the step, the two integrals determine only a part of the
    increment of W.
    """
    # A tiny extra volatility keeps the derivative in eta correct where eta is zero.
    f = eqx.tree_at(lambda f: f.eta.values, f, f.eta.values + 1e-9)
    span = jnp.where(h > 0, h, 1.0)
    # The Cholesky factor of the two integrals is [[size, 0], [along, across]].
    size = jnp.sqrt(f.eta_integral(lambda t: t, span, 2))
    along = f.eta_integral(f.loading_integral, span, 2) / size
    across = safe_sqrt(f.integral_variance(span) - along**2)
    # These are the covariances of the increment of W with the two draws.
    first = f.eta_integral(lambda t: t, span, 1) / size
    second = jnp.where(across > 0, f.integral_covariance(span) - along * first, 0.0) / jnp.where(across > 0, across, 1)
    z1, z2 = (h > 0) * z[0], (h > 0) * z[1]
    return size * z1, along * z1 + across * z2, first * z1 + second * z2, (first**2 + second**2) / span


def _second_factor_cholesky(a: Float[Array, ""], k: Float[Array, ""]) -> Float[Array, "3 3"]:
    """Return the Cholesky factor of the covariance that W_b gives b, r and the integral of r, in that order.

    The time, `lam` and `w` are all 1, so `a` and `k` are the mean reversions of r and b times the step's length.
    """
    bb, rb, rr = g0(1.0, 2 * k), g0(1.0, a + k, 2 * k), 2 * g0(1.0, 2 * a, a + k, 2 * k)
    ib, ir = g0(1.0, k, a + k, 2 * k), g0(1.0, a, k) ** 2 / 2
    ii = 2 * g0(1.0, 0.0, a, k, a + k, 2 * k) + 4 * g0(1.0, 0.0, a, 2 * a, a + k, 2 * k)
    first = jnp.stack([bb, rb, ib]) / jnp.sqrt(bb)
    second = jnp.stack([0 * a, rr - first[1] ** 2, ir - first[1] * first[2]]) / jnp.sqrt(rr - first[1] ** 2)
    third = jnp.stack([0 * a, 0 * a, safe_sqrt(ii - first[2] ** 2 - second[2] ** 2)])
    return jnp.stack([first, second, third], axis=1)


class OneGaussianFactor(GaussianFactor, LineFactor):
    """A Gaussian rate without a moving mean, whose state is therefore r alone."""

    normals: ClassVar[int] = 2

    def initial(self) -> Float[Array, ""]:
        return jnp.asarray(self.factors.r0)

    def value(self, state: Array) -> Array:
        return state

    def advance(
        self, state: Float[Array, " paths"], h: Float[Array, ""], z: Float[Array, "normals paths"], euler: bool
    ) -> Move:
        move = super().advance((state, self.factors.b0), h, z, euler)
        return move._replace(state=move.state[0])

    def log_bond(self, state: Array, life: Real, wait: Real | None = None, horizon: Real = 0.0) -> Array:
        return super().log_bond((state, self.factors.b0), life, wait, horizon)

    def over_steps(self, state: Float[Array, " points"], dates: Float[Array, " dates"]) -> tuple[Array, Array, Array]:
        """Return the drift at each point, and the averages of eta and of its square between successive dates."""
        f = self.factors
        drift = f.c_r + f.a * (f.b0 - state)
        if f.steps is None:
            return drift, f.eta + 0 * state, f.eta**2 + 0 * state
        lengths = jnp.diff(dates)
        has_length = abs(lengths) > 1e-12 * abs(dates).max()

        def average_eta(power: int) -> Array:
            integrals = jnp.diff(f.eta_integral(lambda t: t, dates, power))
            return (integrals / jnp.where(has_length, lengths, 1.0))[:, None] + 0 * state

        diffusion, variance = average_eta(1), average_eta(2)
        return drift, diffusion, jnp.maximum(variance, diffusion**2)  # rounding can break that where eta is zero

    def grid(self, points: int, t: Real) -> Float[Array, " points"]:
        f = self.factors
        later = self._expected((f.r0, f.b0), t)[0]
        dates = t if f.steps is None else jnp.append(jnp.minimum(f.steps.times, t), t)  # the variance can fall
        # Discounting favours the low rates, by Cov(r, I).
        low = jnp.minimum(f.r0, later) - f.state_covariance(dates, 1.0, 0.0).max()
        high = jnp.maximum(f.r0, later)
        return spread_grid(low, high, 5 * jnp.sqrt(f.state_moments(dates)[0].max()), points)
