"""Where the integral of a transform f over z = 1/2 + iu may stop, and what it leaves out.

Beyond u the integral is at most the largest |f| from there on, over pi u. With jumps, |f| can fall to nothing and
come back, so its present size says nothing of that. Without diffusion it does not fall to zero at all, and a sum that
is cut off then rings. `taper` fades it out instead, which converges fast wherever the density of X is smooth.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.numerics.cumulant import Cumulant
from jaxsir.numerics.elementary import abs2
from jaxsir.numerics.special import normal_cdf

# N jumps of one size make peaks of a relative width of 1/sqrt(N). These rungs meet the first for N up to 10,000.
_RUNGS = 2 ** (np.arange(512) / 32)


def taper(share: Array) -> Array:
    """Return the weight of a node at this share of the range: 1 up to a fifth, and 0 at the end, to rounding."""
    return normal_cdf((0.6 - share) / 0.05)


class Lookahead(NamedTuple):
    """The sizes |f| of a transform without an envelope, on a ladder of frequencies."""

    frequencies: Float[Array, "tiles rungs"]
    sizes: Float[Array, "tiles rungs"]
    revives: Bool[Array, "tiles 1"]
    """Whether |f| rises again after it has fallen, to a size that matters."""

    @classmethod
    def of(cls, cumulant: Cumulant, variance: Float[Array, "tiles 1"], tolerance: Float[Array, ""]) -> "Lookahead":
        """Return the sizes of the cumulant's transform at frequencies from 1/sqrt(variance) upward."""
        u = jnp.asarray(_RUNGS, variance.dtype)[None] / jnp.sqrt(jnp.maximum(variance, 1e-30))
        sizes = jnp.sqrt(abs2(cumulant.transform(0.5 - 1j * u)))
        sizes = jnp.where(sizes <= 1, sizes, 0.0)  # a formula may overflow far beyond where it matters
        returns = (sizes > 2 * lax.cummin(sizes, axis=1)) & (sizes > jnp.pi * u * tolerance)
        return cls(u, sizes, returns.any(1, keepdims=True))

    def lost(self, u: Float[Array, "tiles 1"]) -> Float[Array, "tiles 1"]:
        """Return what an integral up to u has missed where the formula overflowed, and so seemed to fall to zero."""
        cliff = (self.sizes[:, 1:] == 0) & (self.frequencies[:, :-1] < u)
        return jnp.where(cliff, (self.sizes / (jnp.pi * self.frequencies))[:, :-1], 0.0).max(1, keepdims=True)

    def tail(
        self,
        u: Float[Array, "tiles 1"],
        size: Float[Array, "tiles 1"],
        earlier: Float[Array, "tiles 1"],
        stride: Float[Array, "tiles 1"],
    ) -> Float[Array, "tiles 1"]:
        """Return a bound on the integral beyond u, where |f| is `size`. `earlier` is that bound at u - stride."""
        ahead = jnp.where(self.frequencies > u, self.sizes, 0.0).max(1, keepdims=True)
        # Later peaks may fall between the rungs. They recur evenly, so each is remembered until the next is due.
        remembered = jnp.where(self.revives, earlier * jnp.maximum(1 - stride / u, 0.0) ** 16, 0.0)
        return jnp.maximum(jnp.maximum(size, ahead) / (jnp.pi * u), remembered)
