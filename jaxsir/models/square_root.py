"""The square-root process, which serves as CIR's short rate and as Heston's variance."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.core.checks import nan_unless
from jaxsir.core.types import Real
from jaxsir.models.factors import LineFactor, Move
from jaxsir.numerics.chi_square import ChiSquare
from jaxsir.numerics.cumulant import JumpDistribution, SquareRoot
from jaxsir.numerics.elementary import log
from jaxsir.numerics.quadrature import weighted_sum
from jaxsir.numerics.riccati import carried_back, riccati
from jaxsir.numerics.special import exp_remainders, log_quotient, quick_normal_cdf, safe_sqrt

# These are the nodes and weights of the trapezoid rule in w, with s = exp(2 sinh w), for the integral of
# s^(-3/2)/(2 sqrt pi) times a function.
_W, _STEP = np.linspace(np.arcsinh(-6.25), np.arcsinh(17.0), 28, retstep=True)
_S = np.exp(2 * np.sinh(_W))
_WEIGHTS = _STEP * np.cosh(_W) / np.sqrt(np.pi * _S)


class SquareRootProcess(LineFactor):
    """The process dx = kappa (theta - x) dt + xi sqrt(x) dW, which starts at x0.

    In the moments and transforms, the arguments broadcast against the parameters.
    """

    x0: Real
    kappa: Real
    theta: Real
    xi: Real

    def memory(self, t: Real) -> Array:
        """Return (1 - exp(-kappa t))/kappa, the integral over [0, t] of the decay exp(-kappa s)."""
        return t * exp_remainders(self.kappa * t)[0]

    def mean(self, t: Real) -> Array:
        """Return E[x_t]."""
        return self.x0 * jnp.exp(-self.kappa * t) + self.kappa * self.theta * self.memory(t)

    def variance(self, t: Real) -> Array:
        """Return Var x_t."""
        return self.xi**2 * self.memory(t) * (self.mean(t) - self.kappa * self.theta * self.memory(t) / 2)

    def integral_mean(self, t: Real) -> Array:
        """Return the mean of the integral of x over [0, t]."""
        return self.theta * t + (self.x0 - self.theta) * self.memory(t)

    def sqrt_mean(self, t: Real, proxy: bool = False) -> Array:
        """Return E[sqrt(x_t)], to 2e-7 of sqrt(E[x_t]). With `proxy`, return Grzelak and Oosterlee's fit instead.

        The expectation is the integral over s of (1 - E[exp(-s x_t)]) s^(-3/2)/(2 sqrt pi). Subtracting that integral
        for a constant x leaves a smaller integrand, which vanishes as xi does.
        """
        if proxy:
            return self._sqrt_mean_proxy(t)
        mean, memory = self.mean(t), self.memory(t)
        scale = 1 / jnp.where(mean > 0, mean, 1.0)
        inflow = self.kappa * self.theta * memory * scale
        dispersion = self.xi**2 * memory * scale / 2

        def excess(s: Array) -> Array:
            y = dispersion * s
            return jnp.exp(-s * (inflow * log_quotient(y) + (1 - inflow) / (1 + y))) - jnp.exp(-s)

        return safe_sqrt(mean) * (1 - weighted_sum(excess, _S, _WEIGHTS))

    def _sqrt_mean_proxy(self, t: Real) -> Array:
        """Return Grzelak and Oosterlee's (2011) fit a + b exp(-c t) to E[sqrt(x_t)], or NaN where it does not decay.

        They take a, and the value at one year, from expansions. Where their a would be the root of a negative number,
        the exact values at infinity and at 1/kappa are used instead, as in QuantLib.
        """
        radicand = self.theta - self.xi**2 / (8 * self.kappa)
        has_root, one_year_mean = radicand > 0, self.mean(1.0)
        a = jnp.where(has_root, safe_sqrt(radicand), self.sqrt_mean(50 / self.kappa))
        expansion = safe_sqrt(one_year_mean - self.variance(1.0) / (4 * one_year_mean))
        b = safe_sqrt(self.x0) - a
        ratio = (jnp.where(has_root, expansion, self.sqrt_mean(1 / self.kappa)) - a) / b
        return nan_unless((ratio > 0) & (ratio < 1), a + b * ratio ** (t * jnp.where(has_root, 1.0, self.kappa)))

    def bond_loading(self, t: Real) -> Array:
        """Return B(t), where a bond under the short rate x is proportional to exp(-B x0)."""
        return -riccati(-1.0, self.kappa, self.xi, t)[0]

    def forward_state(self, t: Real) -> ChiSquare:
        """Return the distribution of x_t under the t-forward measure of the short rate x."""
        b = self.bond_loading(t)
        slope = 1 - self.kappa * b - (self.xi * b) ** 2 / 2
        return ChiSquare(self.xi**2 * b / 2, self.kappa * self.theta * b, self.x0 * jnp.where(slope < 0, 0.0, slope))

    def log_laplace(self, weight: Real, t: Real, start: Real | None = None, tilt: Real = 0.0) -> Array:
        """Return ln E[exp(-weight times the integral of x over t years from `start`)], for weight >= 0.

        Args:
            tilt: lowers the mean reversion until the start, as a change of measure does.
        """
        d, j = riccati(-weight, self.kappa, self.xi, t)
        if start is not None:
            d, earlier = carried_back(d, self.kappa - tilt, self.xi, start)
            j += earlier
        return self.kappa * self.theta * j + self.x0 * d

    def cumulant(
        self,
        t: Real,
        *,
        rate: Real | None = None,
        rho: Real | None = None,
        start: Real | None = None,
        jumps: JumpDistribution | None = None,
    ) -> SquareRoot:
        """Return what x contributes to the cumulant of the stock's return over t years from `start`.

        Args:
            rate: the multiple of x that the short rate contains.
            rho: the correlation of x with the stock, if x is the stock's variance.
            jumps: jumps of the stock, which arrive at their intensity times x.
        """
        tilt = 0.0 if rho is None else rho * self.xi
        return SquareRoot(
            x0=self.x0,
            pull=self.kappa * self.theta,
            kappa=self.kappa,
            xi=self.xi,
            t=t,
            square=0.0 if rho is None else 0.5,
            tilt=tilt,
            linear=0.0 if rate is None else rate,
            offset=0.0 if rate is None else self.log_laplace(rate, t, start, tilt),
            start=start,
            jumps=jumps,
        )

    def convexity(self, weight: Real, start: Real, t: Real, tilt: Real = 0.0) -> Array:
        """Return ln of the expected price at `start` of a bond of t years, over its forward price.

        The short rate is `weight` times x. `tilt` lowers kappa until the start, as a change of measure does.
        """
        forward = self.log_laplace(weight, start + t) - self.log_laplace(weight, start)
        return self.log_laplace(weight, t, start, tilt) - forward

    def initial(self) -> Array:
        return jnp.asarray(self.x0)

    def value(self, state: Array) -> Array:
        return jnp.where(state < 0, 0.0, state)

    def coefficients(self, state: Array) -> tuple[Array, Array]:
        return self.kappa * (self.theta - state), self.xi * safe_sqrt(state)

    def expected_integral(self, t: Real) -> Array:
        return self.integral_mean(t)

    def integral_deviation(self, t: Real) -> Array:
        return self.xi * self.memory(t) * jnp.sqrt(self.integral_mean(t) / 2)

    def pace(self, t: Real, euler: bool) -> Real:
        if not euler:
            # When t is many times 1/kappa, control variates remove nearly all sampling error and leave the bias.
            return self.kappa * (2.5 - 1.5 / (1 + self.kappa * t / 40)) + self.xi
        # Euler's steps also miss the mean of the integral, and that bias is measured against the integral's spread.
        mean = jnp.maximum(self.integral_mean(t), 1e-30)
        drift = abs(self.mean(t) - self.theta) * t / (self.integral_deviation(t) + 0.01 * mean)
        return (20 + 50 * drift) * self.kappa + 2 * self.xi**2 * t / mean

    def steps_near_zero(self, start: Real, end: Real) -> Array:
        """Return xi^2 (end - start) over the sum of E[x_start] and the inflow kappa theta (end - start).

        A large value means that diffusion between the two times could take x to zero many times over.
        """
        supply = self.mean(start) + self.kappa * self.theta * (end - start)
        return jnp.where(supply > 0, self.xi**2 * (end - start) / jnp.where(supply > 0, supply, 1.0), 0.0)

    def burstiness(self, t: Real) -> Array:
        return (self.xi * self.memory(t)) ** 2 / jnp.maximum(2 * self.integral_mean(t), 1e-30)

    def discount_moment(self, power: float, t: Real, weight: Real = 1.0) -> Array:
        """Return ln(E[D^power]/E[D]^power), where D is the discount factor to t at the short rate `weight` times x."""
        return self.log_laplace(power * weight, t) - power * self.log_laplace(weight, t)

    def is_valid(self) -> Array:
        return jnp.asarray((self.x0 >= 0) & (self.kappa >= 0) & (self.theta >= 0) & (self.xi >= 0))

    def log_bond(
        self, state: Array, life: Real, wait: Real | None = None, horizon: Real = 0.0, weight: Real = 1.0
    ) -> Array:
        """Return `Factor.log_bond` for the short rate `weight` times x."""
        return SquareRootProcess(self.value(state), self.kappa, self.theta, self.xi).log_laplace(weight, life, wait)

    def grid(self, points: int, t: Real) -> Float[Array, " points"]:
        """Return states from 0 upward that are nearly evenly spaced in sqrt(x), whose volatility is constant.

        The width of the first cell is then of second order in the spacing.
        """
        typical_root = jnp.sqrt(jnp.maximum(self.x0, self.mean(t)) + 1e-6)
        # Coarser grids reach less far, so that comparing grids also shows what is lost at the top.
        top = 1.3 * typical_root + 2.2 * (points / 81) ** 0.1 * self.xi * jnp.sqrt(self.memory(t))
        knee = 0.85 * typical_root
        return lax.stop_gradient((knee * jnp.sinh(np.linspace(0, 1, points) * jnp.arcsinh(top / knee))) ** 2)

    def advance(
        self, state: Float[Array, " paths"], h: Float[Array, ""], z: Float[Array, "normals paths"], euler: bool
    ) -> Move:
        moved, integral, _, _ = self.advance_with_root(state, h, z[0], euler)
        revealed = 1.0 if euler else 2 * self._end_weight(h)
        return Move(moved, integral, safe_sqrt(revealed * h) * z[0], revealed)

    def _end_weight(self, h: Array) -> Array:
        """Return tanh(kappa h/2)/(kappa h): the weight of each end in the integral over a step, as a share of h."""
        return exp_remainders(self.kappa * h)[0] / (1 + jnp.exp(-self.kappa * h))

    def advance_with_root(
        self, x: Float[Array, " paths"], h: Float[Array, ""], z: Float[Array, " paths"], euler: bool
    ) -> tuple[Float[Array, " paths"], Float[Array, " paths"], Float[Array, " paths"], Float[Array, " paths"]]:
        """Take one step of `h` years from `x`, and also return the stochastic integral that the stock needs.

        The results are the next state, the integral of x, the part of the integral of sqrt(x) dW that the normal draws
        `z` determine, and the variance of that part. The scheme is the quadratic-exponential one of Andersen (2008),
        arranged so that nothing divides by xi. With `euler` it is Euler's, with full truncation.
        """
        if euler:
            now = self.value(x)
            # The root's slope is unbounded at 0, which would give derivatives an infinite variance. So the slope is
            # taken at x + xi^2 h, which is one step's diffusion away from 0.
            softened = safe_sqrt((now + lax.stop_gradient(self.xi**2 * h)) * h) * (now > 0)
            shock = (softened + lax.stop_gradient(safe_sqrt(now * h) - softened)) * z
            return x + self.kappa * (self.theta - now) * h + self.xi * shock, now * h, shock, now * h

        memory, weight = self.memory(h), h * self._end_weight(h)
        inflow = self.kappa * self.theta * memory
        mean = x * jnp.exp(-self.kappa * h) + inflow
        spread = memory * (mean - inflow / 2)  # the variance over xi^2
        relative = spread / jnp.where(mean > 1e-30, mean, 1.0) ** 2
        psi = self.xi**2 * relative  # the variance over the squared mean
        wide = psi > 1.5

        # For a small psi, the next state is a multiple of the square of a shifted normal.
        rest = 2 - jnp.where(wide, 1.0, psi)
        c = safe_sqrt(relative / (rest + jnp.sqrt(2 * rest)))
        quadratic = mean * c * (2 * z + self.xi * c * (z**2 - 1)) / (1 + (self.xi * c) ** 2)

        # For a large psi, the next state is zero or, with probability 1/size, exponential.
        size = (1 + jnp.where(wide, psi, 2.0)) / 2
        excess = -log(size * quick_normal_cdf(-z))
        exponential = mean * (size * jnp.where(excess > 0, excess, 0.0) - 1) / jnp.where(wide, self.xi, 1.0)

        surprise = jnp.where(wide, exponential, quadratic)  # the step less its mean, over xi
        moved = self.value(mean + self.xi * surprise)
        integral = weight * (x + moved) + self.theta * (h - 2 * weight)
        gain = 1 + self.kappa * weight
        return moved, integral, gain * surprise, gain**2 * spread + self.xi * weight * surprise

    def burst(
        self, x: Float[Array, " paths"], h: Float[Array, ""], z: Float[Array, " paths"], coin: Float[Array, " paths"]
    ) -> tuple[
        Bool[Array, " paths"],
        tuple[Float[Array, " paths"], Float[Array, " paths"], Float[Array, " paths"], Float[Array, " paths"]],
    ]:
        """Return a mask of the paths near zero, and a step that suits those paths, with `advance_with_root`'s results.

        A path is near zero if one step's diffusion can take it there. `z` is standard normal and `coin` is uniform.

        Most such paths stay near zero and a few burst out, which the two ends of a long step do not show. Here the
        integral N of sqrt(x) dW is a Brownian motion at the time U, the integral of x, when U = E[U] + slope N first
        holds (Abi Jaber, 2024). That time is inverse Gaussian: one of the two roots of a quadratic. The step is exact
        as xi grows, but only of first order.
        """
        mean = SquareRootProcess(x, self.kappa, self.theta, self.xi).mean(h)
        near = (mean < self.xi**2 * self.memory(h) / 2) & (mean > 1e-30)
        expected = x * self.memory(h) + self.kappa * self.theta * h**2 * exp_remainders(self.kappa * h)[1]
        expected = jnp.where(near, expected, 1.0)
        slope = jnp.where(near, self.xi * self.memory(h), 1.0)
        half = jnp.abs(z) * slope / (2 * jnp.sqrt(expected))
        ratio = (half + jnp.sqrt(1 + half**2)) ** 2
        integral = expected * jnp.where((z > 0) & (coin * (1 + ratio) < 2), ratio, 1 / ratio)
        shock = (integral - expected) / slope
        moved = self.value(mean + self.xi * jnp.exp(-self.kappa * h) * shock)
        return near, (moved, integral, shock, integral)
