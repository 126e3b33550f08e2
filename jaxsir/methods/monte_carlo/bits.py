"""Random numbers for the inner loop.

On a CPU, JAX runs its generator's rounds as a loop that does not vectorise, and that costs more than the step which
they feed. This is the same generator, Threefry (Salmon et al., 2011), with the rounds written out.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxsir.numerics.elementary import log, once, polynomial

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# The two polynomials of Giles (2010) for the inverse error function in single precision.
_CENTRE = (
    1.50140941, 0.246640727, -0.00417768164, -0.00125372503, 0.00021858087,
    -4.39150654e-06, -3.5233877e-06, 3.43273939e-07, 2.81022636e-08,
)  # fmt: skip
_TAIL = (
    2.83297682, 1.00167406, 0.00943887047, -0.0076224613, 0.00573950773,
    -0.00367342844, 0.00134934322, 0.000100950558, -0.000200214257,
)  # fmt: skip


def seed(key: Array) -> UInt32[Array, " 2"]:
    """Return the two words that seed `words`, from a JAX key."""
    return jax.random.bits(key, (2,), jnp.uint32)


def words(seed: UInt32[Array, " 2"], draw: Array | int, shape: tuple[int, ...]) -> UInt32[Array, " *shape"]:
    """Return 32 random bits for each element of `shape`. Each value of `draw` gives an independent array."""
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    a = jnp.full(shape, jnp.asarray(draw).astype(jnp.uint32) + keys[0])
    b = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + keys[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            a += b
            b = a ^ ((b << turn) | (b >> (32 - turn)))
        a, b = a + keys[block % 3], b + (keys[(block + 1) % 3] + block)
    return a ^ b


def normals(bits: UInt32[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Return a standard normal number for each word, by inversion in single precision, whose errors average out."""
    uniform = once(((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**22 - 1)
    w = -jnp.log((1 - uniform) * (1 + uniform))  # `lax.erf_inv` calls log1p here, which does not vectorise
    ratio = jnp.where(w < 5, polynomial(_CENTRE, w - 2.5), polynomial(_TAIL, jnp.sqrt(w) - 3))
    return once(math.sqrt(2) * uniform * ratio).astype(float)


def uniforms(bits: UInt32[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Return a number between 0 and 1 for each word. All 32 bits are used, since it may decide a very rare event."""
    return (bits.astype(float) + 0.5) / 2.0**32


def poisson(bits: UInt32[Array, " *shape"], mean: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Return a Poisson number for each word. Inversion makes it rise with the mean, which suits a bump."""

    def add_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, chance, left = carry  # `left` is the uniform number less the distribution function at `count`
        next_count = count + (left > 0)
        next_chance = chance * mean / (count + 1)
        return next_count, next_chance, jnp.where(left > 0, left - next_chance, left)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        count, _, left = carry
        return ((left > 0) & (count < mean + 7 * root + 12)).any()  # without the cap, rounding could loop for ever

    root = jnp.sqrt(mean)
    least = jnp.maximum(jnp.floor(mean - 7 * root), 0.0)  # a word cannot resolve the chance of fewer
    high = jnp.maximum(least, 1.0)  # Stirling's series gives its factorial
    log_chance = high * log(jnp.maximum(mean, 1.0) / high) + high - log(2 * math.pi * high) / 2 - 1 / (12 * high)
    chance = jnp.exp(jnp.where(least > 0, log_chance, 0.0) - mean)
    return lax.while_loop(goes_on, add_one, (least, chance, once(uniforms(bits)) - chance))[0]


def gamma(seed: UInt32[Array, " 2"], draw: int, count: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Return gamma variates, each a sum of `count` standard exponential numbers (Marsaglia and Tsang, 2000).

    The rejection sampling uses several draws of `words`, numbered from `draw` on.
    """
    d = jnp.maximum(count, 1.0) - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = carry
        first, second = words(seed, number, (2, *count.shape))
        z = normals(first)
        cube = jnp.maximum(1 + z / jnp.sqrt(9 * d), 1e-9) ** 3
        is_accepted = log(uniforms(second)) < z**2 / 2 + d * (1 - cube + log(cube))
        return number + 1, jnp.where((found < 0) & is_accepted, d * cube, found)

    start = jnp.array(draw), jnp.where(count > 0, -1.0, 0.0)
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), attempt, start)[1]
