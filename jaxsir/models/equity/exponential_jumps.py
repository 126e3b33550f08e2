"""The double exponential jumps of Kou (2002)."""

from jax import Array

from jaxsir.core.checks import POSITIVE, Domain
from jaxsir.core.fields import parameter
from jaxsir.core.types import RealField
from jaxsir.models.equity.jumps import INTENSITY, JumpClass, Jumps
from jaxsir.numerics.elementary import inverse

_PROBABILITY = Domain(lambda x: (x >= 0) & (x <= 1), "a probability must lie between 0 and 1")
_UP = Domain(
    lambda x: (x > 0) & (x < 1),
    "it must be above 0, and below 1 for the stock to have a mean. Give the mean jump in ln S, as 0.05 for about 5%",
)
_DOWN = Domain(POSITIVE.holds, "it must be finite and above zero. Give the size of a fall, as 0.1 for about 10%")


class ExponentialJumps(Jumps):
    """Jumps in ln S that are exponential on each side. With `BlackScholes` they give Kou's model.

    Args:
        intensity: the expected number of jumps in a year. Inside a `Variance`, that per unit of variance.
        up_probability: the share of the jumps that go up.
        up_mean: the mean size of a jump up, in ln S. It is below 1.
        down_mean: the mean size of a jump down, in ln S. It is positive.

    Examples:
        >>> import jaxsir as js
        >>> jumps = js.ExponentialJumps(intensity=1.0, up_probability=0.4, up_mean=0.1, down_mean=0.2)
        >>> model = js.BlackScholes(spot=100.0, sigma=0.16, rates=0.05, jumps=jumps)
        >>> print(f"{js.price(model, js.European(strike=98.0, expiry=0.5)):.5f}")
        9.14732
    """

    intensity: RealField = parameter(INTENSITY, bounds=(0.0, 1000.0), guess=1.0)
    up_probability: RealField = parameter(_PROBABILITY, bounds=(0.0, 1.0), scale=0.1, guess=0.3)
    up_mean: RealField = parameter(_UP, bounds=(1e-3, 0.5), guess=0.02)
    down_mean: RealField = parameter(_DOWN, bounds=(1e-3, 0.5), guess=0.08)

    def psi(self, z: Array, in_phase: bool = False) -> Array:
        # Factoring out the zeros at z = 0 and z = 1 avoids cancellation. The real part already falls steadily away from
        # the real axis, so `in_phase` changes nothing.
        p, up, down = self.up_probability, self.up_mean, self.down_mean
        rises, falls = p * up**2 / (1 - up), (1 - p) * down**2 / (1 + down)
        return z * (z - 1) * (rises * inverse(1 - up * z) + falls * inverse(1 + down * z))

    def has_moment(self, p: Array) -> Array:
        return (self.up_mean * p < 1) & (self.down_mean * p > -1)

    def kinds(self) -> tuple[JumpClass, ...]:
        p = self.up_probability
        return JumpClass(p, self.up_mean, exponential=True), JumpClass(1 - p, -self.down_mean, exponential=True)
