"""The one implementation behind the Gaussian rate models.

    dr = (c_r + a (b - r)) dt + eta dW_r,      r(0) = r0
    db = (c_b - k b) dt + lam dW_b,            b(0) = b0,      W_b independent of everything else

Every moment is written in g, the convolution of decaying exponentials, so that none is singular at a = 0,
k = 0 or a = k, as the expanded formulas of He and Lin (2024) and Mellios (2001) are.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir._fields import Real
from jaxsir.numerics.convolution import convolution
from jaxsir.numerics.convolution import integrated_convolution as g0
from jaxsir.numerics.special import exp_remainders, squared_remainder


class MovingMean(eqx.Module):
    """The second factor, b."""

    k: Real
    c_b: Real
    lam: Real


class GaussianFactors(eqx.Module):
    """The parameters of the equations above. Without `mean`, b stays at b0."""

    r0: Real
    a: Real
    eta: Real
    b0: Real
    mean: MovingMean | None = None
    c_r: Real = 0.0

    def rate_loading(self, t: Real) -> Array:
        """B(t) = -d ln P(t)/d r0."""
        return t * exp_remainders(self.a * t)[0]

    def mean_loading(self, t: Real) -> Array:
        """A(t) = -d ln P(t)/d b0."""
        return self.a * (self._loading_integral(t) if self.mean is None else g0(t, self.a, self.mean.k))

    def integral_mean(self, t: Real) -> Array:
        """E I(t)."""
        total = self.r0 * self.rate_loading(t) + self.c_r * self._loading_integral(t)
        if self.mean is None:
            return total + self.b0 * self.mean_loading(t)
        # b0 A(t) plus c_b times the integral of A
        return total + self.a * g0(t, 0.0, self.a, self.mean.k, mix=(self.mean.c_b, self.b0))

    def integral_variance(self, t: Real) -> Array:
        """Var I(t), the integral of eta^2 B^2 + lam^2 A^2."""
        a = self.a
        total = self.eta**2 * t**3 * squared_remainder(a * t)
        if self.mean is not None:
            k = self.mean.k
            # 2 g(0, 0, a, k, a + k, 2 k) + 4 g(0, 0, a, 2 a, a + k, 2 k), with the transforms over one denominator
            both = g0(t, 0.0, a, k, 2 * a, a + k, 2 * k, mix=(4 * (a + k), 6.0))
            total += (self.mean.lam * a) ** 2 * both
        return total

    def integral_covariance(self, t: Real) -> Array:
        """Cov(I(t), W_r(t))."""
        return self.eta * self._loading_integral(t)

    def loadings(self, t: Real) -> tuple[Array, Array]:
        return self.rate_loading(t), self.mean_loading(t)

    def forward_loadings(self, wait: Real, life: Real) -> tuple[Array, Array]:
        """B(wait + life) - B(wait) and the same for A, without the subtraction."""
        x, y = self.loadings(life)
        k = 0.0 if self.mean is None else self.mean.k
        return jnp.exp(-self.a * wait) * x, self.a * convolution(wait, self.a, k) * x + jnp.exp(-k * wait) * y

    def state_moments(self, t: Real) -> tuple[Array, Real, Real]:
        """Var r_t, Cov(r_t, b_t) and Var b_t."""
        a = self.a
        own = self.eta**2 * t * exp_remainders(2 * a * t)[0]
        if self.mean is None:
            return own, 0.0, 0.0
        k, noise = self.mean.k, self.mean.lam**2
        passed_on = 2 * noise * a**2 * g0(t, 2 * a, a + k, 2 * k)
        return own + passed_on, noise * a * g0(t, a + k, 2 * k), noise * t * exp_remainders(2 * k * t)[0]

    def state_variance(self, t: Real, x: Real, y: Real) -> Array:
        """Var(x r_t + y b_t)."""
        rr, rb, bb = self.state_moments(t)
        return x**2 * rr + 2 * x * y * rb + y**2 * bb

    def state_covariance(self, t: Real, x: Real, y: Real) -> Array:
        """Cov(x r_t + y b_t, I(t))."""
        total = x * (self.eta * self.rate_loading(t)) ** 2 / 2
        if self.mean is not None:
            a, k = self.a, self.mean.k
            total += self.mean.lam**2 * (x * self.mean_loading(t) ** 2 / 2 + y * a * g0(t, k, a + k, 2 * k))
        return total

    def log_discount(self, t: Real) -> Array:
        return self.integral_variance(t) / 2 - self.integral_mean(t)

    def _loading_integral(self, t: Real) -> Array:
        return t**2 * exp_remainders(self.a * t)[1]
