"""The Riccati equation behind every square-root process: D' = q - p D + xi^2 D^2/2 with D(0) = 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial.polynomial import polyder

from jaxsir.core.types import Real
from jaxsir.numerics.elementary import abs2, exp, inverse, polynomial, sqrt, staged
from jaxsir.numerics.special import exp_remainders, log_bend, log_quotient

# Taylor's series of x(1) and of its integral, where x' = 1 - p x + c x^2 and x(0) = 0.
# Rows are powers of c, and columns powers of p.
_X = np.array([[1, -1 / 2, 1 / 6, -1 / 24, 1 / 120], [1 / 3, -1 / 3, 11 / 60, 0, 0], [2 / 15, 0, 0, 0, 0]])
_TAYLOR = _X, _X / (2 + np.add.outer([0, 2, 4], np.arange(5)))
_NEAR = 2e-3  # within this of zero, the derivatives of a square root lose too many digits


def riccati(q: Real | complex, p: Real | complex, xi: Real, t: Real) -> tuple[Array, Array]:
    """Return D(t) and its integral J over [0, t], for real or complex q and p. The arguments broadcast.

    Nothing divides by xi, p or t, so values and derivatives keep their accuracy as any of them goes to zero.
    Real arguments need p^2 >= 2 xi^2 q; pass complex ones otherwise.
    """
    # In units of t, D/(q t) and J/(q t^2) depend on two numbers only.
    drift, square = jnp.broadcast_arrays(p * t, 0.5 * (xi * t) ** 2 * q)
    if jnp.iscomplexobj(square):
        x, integral = _complex_unit_solution(drift.astype(square.dtype), square)
    else:
        x, integral = _real_unit_solution(drift, square)
    return q * t * x, q * t**2 * integral


class _Parts(NamedTuple):
    """The terms that the solution of x' = 1 - p x + c x^2 with x(0) = 0 shares with its derivatives.

    Here d = sqrt(p^2 - 4 c), f1 and f2 are the `exp_remainders` of d, and y = 2 c n f1.
    """

    d: Array
    f1: Array
    f2: Array
    n: Array
    """1/(p + d)."""
    y: Array
    remainder: Array
    """(y - ln(1 + y))/y^2."""

    @staticmethod
    @jax.jit  # a value and its derivatives then trace it once
    def of(p: Array, c: Array) -> "_Parts":
        """Return the terms for the coefficients p and c, which have one shape and are not both zero."""
        d = sqrt(p * p - 4 * c)
        d = staged(jnp.where((c == 0) & (p.real < 0), -d, d))  # the solution is even in d, and p + d must not vanish
        f1, f2 = exp_remainders(d)
        first = (p.real >= 0) | (c == 0)  # n = 1/(p + d) = (p - d)/(4 c): take the form that does not cancel
        n = staged(jnp.where(first, 1.0, p - d) * inverse(jnp.where(first, p + d, 4 * c)))
        y = staged(2 * c * n * f1)
        return _Parts(d, f1, f2, n, y, log_bend(y))

    def values(self) -> list[Array]:
        """Return x(1) and the integral of x over [0, 1]."""
        d, f1, f2, n, y, remainder = self
        return [f1 * inverse(1 + y), 2 * n * (d * f2 + f1 * y * remainder)]

    def partials(self, p: Array, integral: Array) -> list[Array]:
        """Return the derivatives of x(1) in p and in c, and then those of its `integral` in p and in c."""
        d, f1, f2, n, y, remainder = self
        g, over_d = inverse(1 + y), inverse(d)
        slope = staged(jnp.where(abs2(d) < 1, f2 - f1, (exp(-d) - f1) * over_d))  # the derivative of f1 in d
        bend = f1 * (g - remainder)
        return [
            g * g * over_d * (p * slope + y * f1),
            -g * g * over_d * (2 * slope + f1 * f1),
            -over_d * (integral + 2 * n * (p * slope * g + y * bend)),
            2 * n * over_d * (integral + 2 * slope * g + f1 * bend),
        ]


def _within(radius: float, p: Array, c: Array) -> Array:
    """Return where |p| is below the radius and |c| is below its square."""
    return (abs2(p) < radius**2) & (abs2(c) < radius**4)


def _masked(masked: Array, p: Array, c: Array) -> tuple[Array, Array]:
    """Return p and c with the harmless values 1 and 0 where `masked`, so that the closed form has no 0/0 there."""
    return jnp.where(masked, 1.0, p), jnp.where(masked, 0.0, c)


def _series(table: Float[np.ndarray, "c_powers p_powers"], used: Array, p: Array, c: Array) -> Array:
    """Return the sum of table[i, j] c^i p^j where `used`, and its value at p = c = 0 elsewhere."""
    p, c = jnp.where(used, p, 0.0), jnp.where(used, c, 0.0)
    return polynomial([polynomial(np.trim_zeros(row, "b").tolist(), p) for row in table if row.any()], c)


def _real_unit_solution(p: Array, c: Array) -> list[Array]:
    """Return x(1) and the integral of x over [0, 1], where x' = 1 - p x + c x^2 and x(0) = 0, for real p and c."""
    small = _within(_NEAR, p, c)
    pairs = zip(_TAYLOR, _Parts.of(*_masked(small, p, c)).values(), strict=True)
    return [jnp.where(small, _series(table, small, p, c), value) for table, value in pairs]


@jax.custom_jvp
def _complex_unit_solution(p: Array, c: Array) -> list[Array]:
    """Return x(1) and the integral of x over [0, 1], where x' = 1 - p x + c x^2 and x(0) = 0, for complex p and c.

    The derivatives have a rule of their own, so only they need Taylor's series near zero.
    """
    zero = _within(float(jnp.finfo(p.dtype).eps), p, c)
    pairs = zip(_TAYLOR, _Parts.of(*_masked(zero, p, c)).values(), strict=True)
    return [staged(jnp.where(zero, float(table[0, 0]), value)) for table, value in pairs]


@_complex_unit_solution.defjvp
def _complex_unit_solution_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[list[Array], list[Array]]:
    """Return x(1) and its integral, and their tangents from the closed-form derivatives in p and c.

    Only those two derivatives pass through the solution, however many parameters are behind p and c.
    """
    (p, c), (dp, dc) = primals, tangents
    values, small = _complex_unit_solution(p, c), _within(_NEAR, p, c)
    away = _masked(_within(float(jnp.finfo(p.dtype).eps), p, c), p, c)  # the value's mask, so that work is shared
    tables = [polyder(table, axis=axis) for table in _TAYLOR for axis in (1, 0)]
    pairs = zip(tables, _Parts.of(*away).partials(away[0], values[1]), strict=True)
    x_p, x_c, j_p, j_c = (staged(jnp.where(small, _series(table, small, p, c), value)) for table, value in pairs)
    return values, [x_p * dp + x_c * dc, j_p * dp + j_c * dc]


def real_solution(q: Real, p: Real, xi: Real, t: Real) -> Array:
    """Return D(t) for real q and p, or infinity if it explodes before t (Andersen and Piterbarg, 2007).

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
    """Return D(t) and its integral J for q = 0 and a real p = kappa, starting from D(0) = d."""
    memory = t * exp_remainders(kappa * t)[0]
    y = -0.5 * xi**2 * memory * d
    return d * jnp.exp(-kappa * t) * inverse(1 + y), d * memory * log_quotient(y)
