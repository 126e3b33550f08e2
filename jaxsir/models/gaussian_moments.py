"""The one implementation behind the Gaussian rate models.

    dr = (c_r - a r + w b) dt + eta dW + mu dW_b,      r(0) = r0
    db = (c_b - k b) dt + lam dW_b,                    b(0) = b0,      W_b independent of W

With w = a and mu = 0, r reverts to the mean b. With w = a - k, r is the sum of b and another factor, as in G2++.
A stock is correlated with W_r, the Brownian motion of r itself, which is (eta W + mu W_b)/sqrt(eta^2 + mu^2).

Every moment is written in g, the convolution of decaying exponentials, so that none is singular at a = 0,
k = 0 or a = k, as the expanded formulas of He and Lin (2024) and Mellios (2001) are.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.types import MaybeNone, Real
from jaxsir.models.steps import Steps
from jaxsir.numerics.convolution import convolution
from jaxsir.numerics.convolution import integrated_convolution as g0
from jaxsir.numerics.special import exp_remainders, squared_remainder


class MovingMean(eqx.Module):
    """The parameters of the second factor b, named as in the module's equations.

    `k` is its mean reversion, `c_b` its constant drift and `lam` its volatility. `w` is the weight of b in the drift of
    r, and None means a. `mu` is the loading of r on W_b, and None means zero.
    """

    k: Real
    c_b: Real | MaybeNone
    lam: Real
    w: Real | None = None
    mu: Real | None = None


class GaussianFactors(eqx.Module):
    """The parameters of the module's equations, and the moments that follow from them.

    Without `mean`, b stays at b0, and eta may be `Steps`. I(t) is the integral of r over [0, t], and P(t) is the
    zero-coupon bond. The arguments of all methods broadcast against the parameters.
    """

    r0: Real | MaybeNone
    a: Real
    eta: Any
    b0: Real | MaybeNone
    mean: MovingMean | None = None
    c_r: Real | MaybeNone = 0.0

    @property
    def w(self) -> Real:
        """Return the weight of b in the drift of r."""
        return self.a if self.mean is None or self.mean.w is None else self.mean.w

    @property
    def steps(self) -> Steps | None:
        """Return eta if it is piecewise constant, or None if it is constant."""
        return self.eta if isinstance(self.eta, Steps) else None

    def after(self, now: Real) -> Self:
        """Return the parameters with time counted from `now`, which changes only a piecewise constant eta."""
        return self if self.steps is None else eqx.tree_at(lambda f: f.eta, self, self.steps.after(now))

    def random_part(self) -> Self:
        """Return a copy with only the parameters that covariances with W_r need, and None in place of the others.

        The others are those that only move the mean, and a second factor whose Brownian motion is no part of W_r.
        """
        mean = None if self.mean is None or self.mean.mu is None else dataclasses.replace(self.mean, c_b=None)
        return dataclasses.replace(self, r0=None, b0=None, mean=mean, c_r=None)

    def eta_integral(self, total: Callable[[Real], Real], t: Real, power: int) -> Array:
        """Return the integral over s in [0, t] of eta(s)^power k(t - s), where `total` is the integral of k from 0."""
        return self.eta**power * total(t) if self.steps is None else self.steps.weigh(total, t, power)

    def brownian_correlations(self) -> tuple[Array, Array]:
        """Return the correlations of W_r with W and with W_b. This needs a second factor with `mu`."""
        assert self.mean is not None
        assert self.mean.mu is not None
        variance = self.eta**2 + self.mean.mu**2
        size = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        return jnp.where(variance > 0, self.eta / size, 1.0), self.mean.mu / size

    def rate_loading(self, t: Real) -> Array:
        """Return B(t) = -d ln P(t)/d r0."""
        return t * exp_remainders(self.a * t)[0]

    def mean_loading(self, t: Real) -> Array:
        """Return A(t) = -d ln P(t)/d b0."""
        return self.w * (self.loading_integral(t) if self.mean is None else g0(t, self.a, self.mean.k))

    def loading_integral(self, t: Real) -> Array:
        """Return the integral over [0, t] of B, the `rate_loading`."""
        return t**2 * exp_remainders(self.a * t)[1]

    def integral_mean(self, t: Real) -> Array:
        """Return E[I(t)], the mean of the integral of the rate."""
        total = self.r0 * self.rate_loading(t) + self.c_r * self.loading_integral(t)
        if self.mean is None:
            return total + self.b0 * self.mean_loading(t)
        # The second term is b0 A(t) plus c_b times the integral of A.
        return total + self.w * g0(t, 0.0, self.a, self.mean.k, mix=(self.mean.c_b, self.b0))

    def integral_variance(self, t: Real) -> Array:
        """Return Var I(t), which is the integral of eta^2 B^2 + (mu B + lam A)^2."""
        a, m = self.a, self.mean
        total = self._variance_integral(lambda t: t**3 * squared_remainder(a * t), t)
        if m is not None:
            # The integral of (A/w)^2 is 2 g(0, 0, a, k, a + k, 2 k) + 4 g(0, 0, a, 2 a, a + k, 2 k). With both Laplace
            # transforms over one denominator, it takes one inversion.
            total += (m.lam * self.w) ** 2 * g0(t, 0.0, a, m.k, 2 * a, a + m.k, 2 * m.k, mix=(4 * (a + m.k), 6.0))
            if m.mu is not None:
                # The integral of A B/w is 2 g(0, 0, a, 2 a, a + k) + g(0, 0, a, k, a + k), also in one inversion.
                total += 2 * m.mu * m.lam * self.w * g0(t, 0.0, a, m.k, 2 * a, a + m.k, mix=(2 * (a + m.k), 3.0))
        return total

    def integral_covariance(self, t: Real) -> Array:
        """Return Cov(I(t), W_r(t)), the covariance of the rate's integral with the rate's Brownian motion."""
        return self.covariance_with_rate(t, self.loading_integral, lambda m: self.w * g0(t, 0.0, self.a, m.k))

    def brownian_covariance(self, t: Real, x: Real, y: Real) -> Array:
        """Return Cov(x r_t + y b_t, W_r(t))."""
        return self.covariance_with_rate(
            t, lambda t: x * self.rate_loading(t), lambda m: x * self.mean_loading(t) + y * g0(t, m.k)
        )

    def bond_volatility(self, now: Real, life: Real) -> Array:
        """Return the coefficient of dW_r in -d ln P at the time `now`, for a bond that then has `life` years left."""
        if self.steps is not None:
            return self.steps.at(now) * self.rate_loading(life)
        return self.covariance_with_rate(life, self.rate_loading, lambda _: self.mean_loading(life))

    def covariance_with_rate(
        self, t: Real, of_rate: Callable[[Any], Real], of_mean: Callable[[MovingMean], Real]
    ) -> Array:
        """Return the covariance with W_r(t) of a quantity that is linear in the path of (r, b).

        `of_rate(t)` is the quantity's response to a unit shock in r, integrated over the time of the shock.
        `of_mean(self.mean)` is its response to a unit shock in b, integrated in the same way.
        """
        if (m := self.mean) is None or m.mu is None:
            return self.eta_integral(of_rate, t, 1)
        with_w, with_w_b = self.brownian_correlations()
        return (with_w * self.eta + with_w_b * m.mu) * of_rate(t) + with_w_b * m.lam * of_mean(m)

    def loadings(self, t: Real) -> tuple[Array, Array]:
        """Return B(t) and A(t), the sensitivities of -ln P(t) to r0 and to b0."""
        return self.rate_loading(t), self.mean_loading(t)

    def forward_loadings(self, wait: Real, life: Real) -> tuple[Array, Array]:
        """Return B(wait + life) - B(wait) and A(wait + life) - A(wait), computed without the cancellation."""
        x, y = self.loadings(life)
        r_from_r, r_from_b, b_from_b = self.decay(wait)
        return r_from_r * x, r_from_b * x + b_from_b * y

    def decay(self, t: Real) -> tuple[Array, Array, Array]:
        """Return the three derivatives d r_t/d r0, d r_t/d b0 and d b_t/d b0."""
        if self.mean is None:
            return jnp.exp(-self.a * t), self.a * self.rate_loading(t), jnp.ones_like(t)
        return jnp.exp(-self.a * t), self.w * convolution(t, self.a, self.mean.k), jnp.exp(-self.mean.k * t)

    def state_moments(self, t: Real) -> tuple[Array, Real, Real]:
        """Return Var r_t, Cov(r_t, b_t) and Var b_t."""
        a, w, m = self.a, self.w, self.mean
        rr = self._variance_integral(lambda t: t * exp_remainders(2 * a * t)[0], t)
        if m is None:
            return rr, 0.0, 0.0
        k, lam_squared = m.k, m.lam**2
        rr = rr + 2 * lam_squared * w**2 * g0(t, 2 * a, a + k, 2 * k)
        rb = lam_squared * w * g0(t, a + k, 2 * k)
        if m.mu is not None:
            rr += 2 * m.mu * m.lam * w * g0(t, 2 * a, a + k)
            rb += m.mu * m.lam * t * exp_remainders((a + k) * t)[0]
        return rr, rb, lam_squared * t * exp_remainders(2 * k * t)[0]

    def state_variance(self, t: Real, x: Real, y: Real) -> Array:
        """Return Var(x r_t + y b_t)."""
        rr, rb, bb = self.state_moments(t)
        return x**2 * rr + 2 * x * y * rb + y**2 * bb

    def state_covariance(self, t: Real, x: Real, y: Real) -> Array:
        """Return Cov(x r_t + y b_t, I(t))."""
        total = x * self._variance_integral(lambda t: self.rate_loading(t) ** 2 / 2, t)
        if (m := self.mean) is not None:
            a, k = self.a, m.k
            rate_loading, mean_loading = self.loadings(t)
            total += m.lam**2 * (x * mean_loading**2 / 2 + y * self.w * g0(t, k, a + k, 2 * k))
            if m.mu is not None:
                total += m.mu * m.lam * (x * rate_loading * mean_loading + y * g0(t, k, a + k))
        return total

    def log_discount(self, t: Real) -> Array:
        """Return ln P(t), the logarithm of the zero-coupon bond."""
        return self.integral_variance(t) / 2 - self.integral_mean(t)

    def _variance_integral(self, total: Callable[[Any], Real], t: Real) -> Array:
        """Return the integral over s in [0, t] of (eta(s)^2 + mu^2) k(t - s), where `total` is the integral of k."""
        if self.mean is None or self.mean.mu is None:
            return self.eta_integral(total, t, 2)
        return (self.eta**2 + self.mean.mu**2) * total(t)
