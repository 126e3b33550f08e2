"""The normal jumps of Merton (1976)."""

import jax.numpy as jnp
from jax import Array

from jaxsir.core.checks import FINITE, NONNEGATIVE
from jaxsir.core.fields import parameter
from jaxsir.core.types import RealField
from jaxsir.models.equity.jumps import INTENSITY, JumpClass, Jumps
from jaxsir.numerics.elementary import exp


class NormalJumps(Jumps):
    """Jumps in ln S that are normal. With `BlackScholes` they give Merton's model, and with `Heston` that of Bates.

    Args:
        intensity: the expected number of jumps in a year. Inside a `Variance`, that per unit of variance.
        mean: the mean of one jump in ln S, so -0.1 is a fall of about 10%.
        std: the standard deviation of one jump in ln S.

    Examples:
        >>> import jaxsir as js
        >>> jumps = js.NormalJumps(intensity=0.5, mean=-0.1, std=0.15)
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05, jumps=jumps)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=1.0)):.4f}")
        11.6617
    """

    # A fit tries rare crashes first, and then frequent small jumps.
    intensity: RealField = parameter(INTENSITY, bounds=(0.0, 1000.0), guess=0.15, second_guess=4.0)
    mean: RealField = parameter(
        FINITE,
        bounds=(-3.0, 1.0),
        scale=0.1,
        guess=lambda market: 0.1 if market.rising_skew else -0.3,
        second_guess=-0.04,
    )
    std: RealField = parameter(NONNEGATIVE, bounds=(0.0, 2.0), guess=0.2, second_guess=0.08)

    def psi(self, z: Array, in_phase: bool = False) -> Array:
        power = z * (self.mean + self.std**2 / 2 * z)
        power = power.real if in_phase else power
        growth = exp(power) - 1 if jnp.iscomplexobj(power) else jnp.expm1(power)
        return growth - z * jnp.expm1(self.mean + self.std**2 / 2)

    def kinds(self) -> tuple[JumpClass, ...]:
        return (JumpClass(1.0, self.mean, self.std**2),)
