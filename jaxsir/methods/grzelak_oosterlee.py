"""Grzelak and Oosterlee (2011): square roots in the covariance are replaced by their expectations."""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxsir.core.types import Real
from jaxsir.methods.base import PROXY_REMEDY, Claims, Estimate, VanillaMethod, check_sqrt_mean
from jaxsir.methods.coupling import Coupling, unsupported_coupling
from jaxsir.methods.fourier import Fourier
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.corrected import Interpolated, Sampled, band_of
from jaxsir.numerics.quadrature import time_integral
from jaxsir.numerics.riccati import riccati

_NODES = 32


class GrzelakOosterlee(VanillaMethod):
    """An approximation for `BlackScholes` with CIR rates, and `Heston` with Gaussian (H1-HW) or CIR rates.

    With E sqrt(v) and E sqrt(r) in the covariance of stock and rate the model is affine, and the independent
    transform gains a factor

        exp(z rho_sr eta integral of E[volatility](s) E[sqrt r](s) D(T - s) ds),

    where D is the loading of the transform on the rate, and a Gaussian rate has 1 for E sqrt(r). It is exact at
    rho_sr = 0. For rho_sr < 0 the factor can make the transform grow at high frequencies. The correction then
    stops where the integrand is least, so the price is never NaN.

    Args:
        sqrt_mean: "exact", or "proxy" for the authors' fit of a + b exp(-c t), which does not always exist.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.CIR(r0=0.001, kappa=0.6, theta=0.02, eta=0.1)
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=rates, rho_sr=-0.9)
        >>> call = js.European(strike=100.0, expiry=5.0)
        >>> print(f"{js.price(model, call, js.GrzelakOosterlee()):.3f} for {js.price(model, call):.3f}")
        19.793 for 19.811
    """

    sqrt_mean: str = eqx.field(default="exact", static=True, kw_only=True)

    represents: ClassVar = frozenset({Part.JUMPS})
    converges: ClassVar[bool] = False
    needs_float64: ClassVar[bool] = True
    remedy: ClassVar[str] = PROXY_REMEDY

    def __check_init__(self) -> None:
        check_sqrt_mean(self)

    def unsupported_model(self, model: EquityModel, starts_later: bool) -> str | None:
        return "it does not price a ForwardStart" if starts_later else unsupported_coupling(model)

    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        """Return the option's price under the affine approximation. The error is only that of the inversion."""
        diffusion = _Projected(Coupling.of(model, claims.life), self.sqrt_mean == "proxy")
        return Fourier().invert(model, claims, model.equity_dynamics.with_jumps(diffusion, claims.life))


class _Projected(Sampled):
    """The cumulant function of the log stock, with each square root in its covariance with the rate at its mean."""

    coupling: Coupling
    proxy: bool = eqx.field(static=True)

    def sample(self) -> Interpolated:
        """Return the cumulant function, interpolated through its correction at a few frequencies."""
        independent = self.coupling.independent()
        band = band_of(
            independent.spread(), lambda z: independent(z).real + jnp.maximum(self._correction(z).real, 0.0), 1e-10
        )
        interpolant = Interpolated.through(independent, band, 0.0, self._correction(band.samples(_NODES)))
        # Cutting off the correction is part of the approximation, so it must not count as an error that zeroes a price.
        return Interpolated(independent, band, 0.0, interpolant.coefficients, jnp.minimum(interpolant.error, 1e-6))

    def _correction(self, z: Array) -> Array:
        """Return what the correlation adds to the cumulant function at the complex points z, in their shape."""
        coupling = self.coupling

        def mean_roots(s: Array) -> Array:
            """Return the product of E sqrt(x) at time s over the square-root factors x."""
            processes = (process for process in (coupling.variance, coupling.rate) if process is not None)
            return jnp.prod(jnp.stack([process.sqrt_mean(s, self.proxy) for process in processes]))

        if (rate := coupling.rate) is not None:
            total = time_integral(
                lambda s: mean_roots(s) * riccati(z - 1, rate.kappa, rate.xi, coupling.t - s)[0], coupling.t
            )
            return z * coupling.strength * total
        gaussian = coupling.gaussian
        assert gaussian is not None

        def over_last_years(loading: Callable[[Array], Array], life: Real) -> Array:
            """Return the integral, over the last `life` years, of `mean_roots` times the loading of the time left."""
            return time_integral(lambda s: mean_roots(coupling.t - life + s) * loading(life - s), life)

        of_rate = functools.partial(over_last_years, gaussian.rate_loading)
        total = gaussian.covariance_with_rate(
            coupling.t, of_rate, lambda _: over_last_years(gaussian.mean_loading, coupling.t)
        )
        return z * (z - 1) * coupling.strength * total
