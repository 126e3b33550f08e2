"""The constant volatility that gives an American option's price."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir._fields import POSITIVE, nan_unless
from jaxsir.methods.integral_equation.puts import Put
from jaxsir.numerics.secants import Search, Target

_MOST_DEVIATION = 40.0  # sigma sqrt(t), at which a European price is its bound


def american_vol(resolution: float, european: Array, *arrays: Array) -> Array:
    """The arrays have one shape. `european` is the price's volatility by Black's formula, which is no less."""
    price, forward, discount, strike, expiry, call, spot = arrays
    terms = forward, discount, strike, expiry, spot
    valid = jnp.stack([POSITIVE.holds(x) for x in terms]).all(0)
    forward, discount, strike, expiry, spot = (jnp.where(valid, x, 1.0) for x in terms)
    put = Put.of(spot, strike, expiry, -jnp.log(discount) / expiry, jnp.log(spot / (discount * forward)) / expiry, call)

    least, most = put.without_noise(), put.strike * jnp.maximum(jnp.exp(-put.r * expiry), 1.0)
    size, tiny = jnp.maximum(jnp.maximum(spot, strike), least), 2 * jnp.finfo(price.dtype).tiny
    rounding = size * jnp.where(least > 0, resolution, tiny)
    valid &= (price >= least - rounding) & (price < most * (1 - resolution)) & ~put.is_doubtful
    solvable = valid & (price > least + rounding)
    waits = put.can_gain & (least > 0) & (least <= put.strike - put.spot)
    target = lax.stop_gradient(Target(price - least, jnp.maximum(rounding, resolution * price) / 8, waits))
    put = Put(*(jnp.where(solvable, x, ordinary) for x, ordinary in zip(put, (1.0, 1.0, 1.0, 0.05, 0.0), strict=True)))
    unit = lax.stop_gradient(lax.rsqrt(put.t))

    def solve(put: Put, least: Array, start: Array) -> Array:
        def step(carry: tuple[Array, Search]) -> tuple[Array, Search]:
            count, search = carry
            time_value = put.price(search.x) - least
            return count + 1, search.after(time_value, target, _MOST_DEVIATION * unit, 1e-9)

        first = jnp.array(0), Search.start(start, ~solvable)
        found = lax.while_loop(lambda carry: (carry[0] < 100) & ~carry[1].done.all(), step, first)[1]
        return jnp.where(found.done, found.x, jnp.nan)

    start = jnp.where(solvable & (european > 0), european, unit)
    sigma = _implicit(put, price, solve(*lax.stop_gradient((put, least, start))))
    return nan_unless(valid, jnp.where(solvable, sigma, 0.0))


@jax.custom_jvp
def _implicit(put: Put, price: Array, sigma: Array) -> Array:
    """The volatility that was found, with the derivatives that its equation gives it."""
    return sigma


@_implicit.defjvp
@jax.numpy_rank_promotion("allow")  # JAX may call it after the verb that allows this has returned
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    sigma = _implicit(*primals)
    by_put, vega = jax.grad(lambda put, sigma: put.price(sigma).sum(), (0, 1))(primals[0], sigma)
    return sigma, (tangents[1] - sum(slope * move for slope, move in zip(by_put, tangents[0], strict=True))) / vega
