"""The one implementation behind the Gaussian rate models.

    dr = (c_r - a r + w b) dt + eta dW + mu dW_b,      r(0) = r0
    db = (c_b - k b) dt + lam dW_b,                    b(0) = b0,      W_b independent of W

With w = a and mu = 0, r reverts to the mean b. With w = a - k, r is the sum of b and another factor, as in G2++.
A stock is correlated with W_r, the noise of r itself, which is eta W + mu W_b over its size.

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
    """The second factor, b. By default w is a, and mu is zero."""

    k: Real
    c_b: Real | MaybeNone
    lam: Real
    w: Real | None = None
    mu: Real | None = None


class GaussianFactors(eqx.Module):
    """The parameters of the equations above. Without `mean`, b stays at b0, and eta may be `Steps`."""

    r0: Real | MaybeNone
    a: Real
    eta: Any
    b0: Real | MaybeNone
    mean: MovingMean | None = None
    c_r: Real | MaybeNone = 0.0

    @property
    def w(self) -> Real:
        return self.a if self.mean is None or self.mean.w is None else self.mean.w

    @property
    def steps(self) -> Steps | None:
        return self.eta if isinstance(self.eta, Steps) else None

    def after(self, now: Real) -> Self:
        """With time counted from then."""
        return self if self.steps is None else eqx.tree_at(lambda f: f.eta, self, self.steps.after(now))

    def noise_alone(self) -> Self:
        """With None for what only moves the mean, and for a second factor whose noise W_r does not share."""
        mean = None if self.mean is None or self.mean.mu is None else dataclasses.replace(self.mean, c_b=None)
        return dataclasses.replace(self, r0=None, b0=None, mean=mean, c_r=None)

    def by_eta(self, total: Callable[[Any], Any], t: Real, power: int) -> Array:
        """As `Steps.weigh`, for any eta."""
        return self.eta**power * total(t) if self.steps is None else self.steps.weigh(total, t, power)

    def shares_of_noise(self) -> tuple[Array, Array]:
        """The correlations of W_r with W and with W_b. Needs mu."""
        assert self.mean is not None
        assert self.mean.mu is not None
        variance = self.eta**2 + self.mean.mu**2
        size = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        return jnp.where(variance > 0, self.eta / size, 1.0), self.mean.mu / size

    def rate_loading(self, t: Real) -> Array:
        """B(t) = -d ln P(t)/d r0."""
        return t * exp_remainders(self.a * t)[0]

    def mean_loading(self, t: Real) -> Array:
        """A(t) = -d ln P(t)/d b0."""
        return self.w * (self.loading_integral(t) if self.mean is None else g0(t, self.a, self.mean.k))

    def loading_integral(self, t: Real) -> Array:
        """The integral of B."""
        return t**2 * exp_remainders(self.a * t)[1]

    def integral_mean(self, t: Real) -> Array:
        """E I(t)."""
        total = self.r0 * self.rate_loading(t) + self.c_r * self.loading_integral(t)
        if self.mean is None:
            return total + self.b0 * self.mean_loading(t)
        # b0 A(t) plus c_b times the integral of A
        return total + self.w * g0(t, 0.0, self.a, self.mean.k, mix=(self.mean.c_b, self.b0))

    def integral_variance(self, t: Real) -> Array:
        """Var I(t), the integral of eta^2 B^2 + (mu B + lam A)^2."""
        a, m = self.a, self.mean
        total = self._by_variance(lambda t: t**3 * squared_remainder(a * t), t)
        if m is not None:
            # 2 g(0, 0, a, k, a + k, 2 k) + 4 g(0, 0, a, 2 a, a + k, 2 k), with the transforms over one denominator
            total += (m.lam * self.w) ** 2 * g0(t, 0.0, a, m.k, 2 * a, a + m.k, 2 * m.k, mix=(4 * (a + m.k), 6.0))
            if m.mu is not None:  # 2 g(0, 0, a, 2 a, a + k) + g(0, 0, a, k, a + k), likewise
                total += 2 * m.mu * m.lam * self.w * g0(t, 0.0, a, m.k, 2 * a, a + m.k, mix=(2 * (a + m.k), 3.0))
        return total

    def integral_covariance(self, t: Real) -> Array:
        """Cov(I(t), W_r(t))."""
        return self.with_rate_noise(t, self.loading_integral, lambda m: self.w * g0(t, 0.0, self.a, m.k))

    def noise_covariance(self, t: Real, x: Real, y: Real) -> Array:
        """Cov(x r_t + y b_t, W_r(t))."""
        return self.with_rate_noise(
            t, lambda t: x * self.rate_loading(t), lambda m: x * self.mean_loading(t) + y * g0(t, m.k)
        )

    def bond_volatility(self, now: Real, life: Real) -> Array:
        """What -ln of a bond with that life left takes of dW_r at that time."""
        if self.steps is not None:
            return self.steps.at(now) * self.rate_loading(life)
        return self.with_rate_noise(life, self.rate_loading, lambda _: self.mean_loading(life))

    def with_rate_noise(self, t: Real, of_rate: Callable[[Any], Any], of_mean: Callable[[MovingMean], Any]) -> Array:
        """The covariance with W_r(t) of something linear in the path, from its integrated responses to r and to b."""
        if (m := self.mean) is None or m.mu is None:
            return self.by_eta(of_rate, t, 1)
        unshared, shared = self.shares_of_noise()
        return (unshared * self.eta + shared * m.mu) * of_rate(t) + shared * m.lam * of_mean(m)

    def loadings(self, t: Real) -> tuple[Array, Array]:
        return self.rate_loading(t), self.mean_loading(t)

    def forward_loadings(self, wait: Real, life: Real) -> tuple[Array, Array]:
        """B(wait + life) - B(wait) and the same for A, without the subtraction."""
        x, y = self.loadings(life)
        rate_kept, passed_on, kept = self.decay(wait)
        return rate_kept * x, passed_on * x + kept * y

    def decay(self, t: Real) -> tuple[Array, Array, Array]:
        """d r_t/d r0, d r_t/d b0 and d b_t/d b0."""
        if self.mean is None:
            return jnp.exp(-self.a * t), self.a * self.rate_loading(t), jnp.ones_like(t)
        return jnp.exp(-self.a * t), self.w * convolution(t, self.a, self.mean.k), jnp.exp(-self.mean.k * t)

    def state_moments(self, t: Real) -> tuple[Array, Real, Real]:
        """Var r_t, Cov(r_t, b_t) and Var b_t."""
        a, w, m = self.a, self.w, self.mean
        rr = self._by_variance(lambda t: t * exp_remainders(2 * a * t)[0], t)
        if m is None:
            return rr, 0.0, 0.0
        k, noise = m.k, m.lam**2
        rr, rb = rr + 2 * noise * w**2 * g0(t, 2 * a, a + k, 2 * k), noise * w * g0(t, a + k, 2 * k)
        if m.mu is not None:
            rr += 2 * m.mu * m.lam * w * g0(t, 2 * a, a + k)
            rb += m.mu * m.lam * t * exp_remainders((a + k) * t)[0]
        return rr, rb, noise * t * exp_remainders(2 * k * t)[0]

    def state_variance(self, t: Real, x: Real, y: Real) -> Array:
        """Var(x r_t + y b_t)."""
        rr, rb, bb = self.state_moments(t)
        return x**2 * rr + 2 * x * y * rb + y**2 * bb

    def state_covariance(self, t: Real, x: Real, y: Real) -> Array:
        """Cov(x r_t + y b_t, I(t))."""
        total = x * self._by_variance(lambda t: self.rate_loading(t) ** 2 / 2, t)
        if (m := self.mean) is not None:
            a, k, (of_rate, passed_on) = self.a, m.k, self.loadings(t)
            total += m.lam**2 * (x * passed_on**2 / 2 + y * self.w * g0(t, k, a + k, 2 * k))
            if m.mu is not None:
                total += m.mu * m.lam * (x * of_rate * passed_on + y * g0(t, k, a + k))
        return total

    def log_discount(self, t: Real) -> Array:
        return self.integral_variance(t) / 2 - self.integral_mean(t)

    def _by_variance(self, total: Callable[[Any], Any], t: Real) -> Array:
        """`by_eta`, with the variance of all the noise that enters r directly."""
        if self.mean is None or self.mean.mu is None:
            return self.by_eta(total, t, 2)
        return (self.eta**2 + self.mean.mu**2) * total(t)
