"""The method `Fourier` prices options from the characteristic function."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.core.types import Real, RealField
from jaxsir.methods.base import Claims, Estimate, Method, VanillaMethod
from jaxsir.methods.black import log_ratio
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.cumulant import Cumulant
from jaxsir.numerics.inversion import expected_minimum

# A time value counts only above this many error bounds. The true one is then within a factor of 2 of it, which moves
# an implied volatility little.
_SIGNAL = 2


class Fourier(VanillaMethod):
    """Inversion of the characteristic function (Lewis, 2001), for every model that has one.

    The step and the range of the integral come from the model's own tails and from the strikes. Strikes of one
    expiry share the evaluations of the transform, whether they come as a grid or as flat arrays, traced or not.
    `estimate` reports a bound on the error. The error is absolute, so a time value below twice that bound, about
    1e-12 of the spot, may be noise. The price is then the intrinsic value, and its implied volatility is 0.

    Args:
        tolerance: the error allowed, in units of the discounted geometric mean of forward and strike.
        max_nodes: the most nodes for one expiry. If they leave an error bound above both 1e-6 and the tolerance, the
            price is NaN and comes with a warning.

    Examples:
        >>> import jaxsir as js
        >>> model = js.Heston(spot=100.0, v0=0.16, kappa=1.0, theta=0.16, xi=2.0, rho=-0.8, rates=0.0)
        >>> value, error = js.estimate(model, js.European(strike=200.0, expiry=10.0), js.Fourier())
        >>> print(f"{value:.6f}", error < 1e-9)
        4.952115 True
    """

    tolerance: float = eqx.field(default=1e-12, static=True, kw_only=True)
    max_nodes: int = eqx.field(default=2**21, static=True, kw_only=True)

    represents: ClassVar = frozenset({Part.JUMPS, Part.SECOND_FACTOR, Part.CLOCK, Part.CUSTOM_TRANSFORM})
    remedy: ClassVar[str] = (
        "The transform decays too slowly (a variance near zero with a large xi, or jumps without diffusion). "
        "Use Fourier(max_nodes=...) with more nodes. A log_moment of your own must be finite, 0 at z = 0 and 1, "
        "and continuous in z: check the branch of any complex logarithm, and that nothing in it, such as a cosine, "
        "overflows where z has a large imaginary part."
    )

    def __check_init__(self) -> None:
        if not 0 < self.tolerance <= 1e-2:
            raise ValueError(f"Fourier.tolerance is {self.tolerance}: it must be above 0 and at most 0.01.")
        if not 1 <= self.max_nodes < 2**31:
            raise ValueError(f"Fourier.max_nodes is {self.max_nodes}: it must be between 1 and 2**31.")

    def unsupported_model(self, model: EquityModel, starts_later: bool) -> str | None:
        if model.has_transform:
            return None
        hint = " (rho_sr=None declares independence, and then it is)" if model.is_correlated else ""
        if (changes := model.changes()) and "log_moment" not in changes:
            hint = f" (give the subclass a log_moment that allows for {', '.join(sorted(changes))})"
        return f"the characteristic function is not known in closed form{hint}"

    def comparisons(self) -> list[tuple[Method, float]]:
        return [(Fourier(tolerance=self.tolerance / 1000, max_nodes=min(4 * self.max_nodes, 2**31 - 1)), 2.0)]

    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        return self.invert(model, claims, claims.cumulant(model))

    def _limits(self) -> tuple[Real, Real, Real]:
        """Return the tolerance, the most nodes, and the least time value that counts, in error bounds."""
        return self.tolerance, self.max_nodes, _SIGNAL

    def invert(self, model: EquityModel, claims: Claims, cumulant: Cumulant) -> Estimate:
        """Return the option's price and error bound, given the cumulant function of the log ratio of its claims."""
        log_strike = log_ratio(claims.strike, claims.asset)
        labels = (model.distribution_index(), claims.life, *(() if claims.start is None else (claims.start,)))
        tolerance, max_nodes, signal = self._limits()
        minimum, error = expected_minimum(cumulant, log_strike, labels, tolerance=tolerance, max_nodes=max_nodes)
        # A call is the asset less min(asset, strike), and a put is the strike less the same.
        per_asset = jnp.where(claims.call, 1.0, jnp.exp(log_strike)) - minimum
        time_value = lax.stop_gradient(jnp.minimum(1.0, jnp.exp(log_strike)) - minimum)
        # Where the stock has no variance the bound is 0, and the time value is the rounding of exp(k).
        is_negligible = (time_value <= signal * error) | (error == 0)
        intrinsic = jnp.maximum(jnp.where(claims.call, 1.0, -1.0) * (claims.asset - claims.strike), 0.0)
        value = intrinsic + claims.asset * jnp.where(is_negligible & ~jnp.isnan(minimum), 0.0, time_value)
        error += jnp.where(is_negligible & (error > 0), jnp.abs(time_value), 0.0)
        return Estimate(_with_slopes_of(claims.asset * per_asset, value), claims.asset * error)


class LooseFourier(Fourier):
    """A `Fourier` for a search, which needs few digits at first. Its limits can change without compiling again."""

    loosened_to: RealField = eqx.field(kw_only=True)
    nodes: RealField = eqx.field(kw_only=True)
    signal: RealField = eqx.field(kw_only=True)

    @classmethod
    def of(cls, method: Fourier, nodes: int | None = None, loosened_to: float = 0.0) -> "LooseFourier":
        """Return the method with at most `nodes` nodes, and a tolerance no tighter than `loosened_to`.

        By default the result gives the method's own prices. With `nodes` it keeps every positive time value: a noisy
        one still shows a search the way, and a step down to zero would not.
        """
        return cls(
            tolerance=method.tolerance,
            loosened_to=np.array(loosened_to),
            nodes=np.array(nodes or method.max_nodes),
            signal=np.array(0.0 if nodes else float(_SIGNAL)),
        )

    def _limits(self) -> tuple[Real, Real, Real]:
        return jnp.maximum(self.tolerance, self.loosened_to), self.nodes, self.signal


@jax.custom_jvp
def _with_slopes_of(smooth: Array, value: Array) -> Array:
    """Return `value`, with the derivatives of `smooth`.

    Adding their difference to `smooth` as a constant would do the same, but leave a rounding error.
    """
    return value


@_with_slopes_of.defjvp
def _with_slopes_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the primal `value`, and the tangent of `smooth`."""
    return _with_slopes_of(*primals), tangents[0]
