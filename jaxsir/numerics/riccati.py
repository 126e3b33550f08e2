"""The Riccati equation behind every square-root process: D' = q - p D + xi^2 D^2/2 with D(0) = 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir._fields import Real
from jaxsir.numerics.elementary import abs2, exp, inverse, once, sqrt
from jaxsir.numerics.special import exp_remainders, log_remainder


def riccati(q: Real, p: Real, xi: Real, t: Real) -> tuple[Array, Array]:
    """D(t) and its integral J over [0, t], for real or complex q and p.

    Nothing divides by xi, p or t, so values and derivatives keep their accuracy as any of them goes to zero.
    Real arguments need p^2 >= 2 xi^2 q; pass complex ones otherwise.
    """
    # In units of t, D/(q t) and J/(q t^2) depend on two numbers only.
    drift, square = jnp.broadcast_arrays(p * t, 0.5 * (xi * t) ** 2 * q)
    x, integral = (_by_partials if jnp.iscomplexobj(square) else _unit)(drift, square)
    return q * t * x, q * t**2 * integral


def _unit(p: Array, c: Array) -> tuple[Array, Array]:
    """x(1) and the integral of x, where x' = 1 - p x + c x^2 and x(0) = 0."""
    small = (abs2(p) < 2e-3**2) & (abs2(c) < 2e-3**4)
    near = _series(jnp.where(small, p, 0.0), jnp.where(small, c, 0.0))
    far = _closed_form(jnp.where(small, 1.0, p), jnp.where(small, 0.0, c))
    return jnp.where(small, near[0], far[0]), jnp.where(small, near[1], far[1])


_by_partials = jax.custom_jvp(_unit)


@_by_partials.defjvp
def _by_partials_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    """Two derivatives pass through the solution, however many parameters are behind its two arguments."""
    (p, c), (dp, dc) = primals, tangents
    directions = jnp.eye(2).reshape(2, 2, *[1] * p.ndim)
    along = lambda e: jax.jvp(_unit, (p, c), (e[0] + jnp.zeros_like(p), e[1] + jnp.zeros_like(c)))  # noqa: E731
    values, partials = jax.vmap(along, out_axes=(None, 0))(directions)
    return values, tuple(by_p * dp + by_c * dc for by_p, by_c in map(once, partials))


def _closed_form(p: Array, c: Array) -> tuple[Array, Array]:
    d = sqrt(p**2 - 4 * c)
    d = jnp.where((c == 0) & (p.real < 0), -d, d)  # the solution is even in d, and p + d must not vanish
    f1, f2 = exp_remainders(d)
    first = (p.real >= 0) | (c == 0)  # n = 1/(p + d) = (p - d)/(4 c): take the form that does not cancel
    n = jnp.where(first, 1.0, p - d) * inverse(jnp.where(first, p + d, 4 * c))
    y = 2 * c * n * f1
    return f1 * inverse(1 + y), 2 * n * (d * f2 + f1 * log_remainder(y))


def _series(p: Array, c: Array) -> tuple[Array, Array]:
    """Taylor's series, for p and c near 0, where the square root above is not differentiable."""
    terms: tuple[Real, ...] = (
        1.0,
        -0.5 * p,
        (1 / 6) * (p**2 + 2 * c),
        (-1 / 24) * p * (p**2 + 8 * c),
        (1 / 120) * (p**4 + c * (22 * p**2 + 16 * c)),
    )
    return jnp.asarray(sum(terms)), jnp.asarray(sum(1 / (j + 2) * term for j, term in enumerate(terms)))


def real_solution(q: Real, p: Real, xi: Real, t: Real) -> Array:
    """D(t) for real q and p, or infinity if it explodes before t (Andersen and Piterbarg, 2007).

    This is a small fraction of the code of `riccati`, and is not meant to be differentiated.
    """
    discriminant = p**2 - 2 * xi**2 * q
    half = jnp.maximum(jnp.sqrt(jnp.abs(discriminant)) * t / 2, 1e-15)
    turn = exp(1j * half)
    odd = jnp.where(discriminant >= 0, jnp.tanh(half), turn.imag) * t / (2 * half)
    below = jnp.where(discriminant >= 0, 1.0, turn.real) + p * odd
    finite = (below > 0) & ((discriminant >= 0) | (half < jnp.pi))
    return jnp.where(q == 0, 0.0, jnp.where(finite, 2 * q * odd / below, jnp.inf))


def carried_back(d: Real, kappa: Real, xi: Real, t: Real) -> tuple[Array, Array]:
    """D(t) and J for q = 0 and a real p = kappa, but from D(0) = d."""
    memory = t * exp_remainders(kappa * t)[0]
    y = -0.5 * xi**2 * memory * d
    return d * jnp.exp(-kappa * t) * inverse(1 + y), d * memory * (1 - log_remainder(y))
