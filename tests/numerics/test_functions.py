"""The special functions against mpmath, on both sides of every switch."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxsir.numerics import elementary, special
from jaxsir.numerics.convolution import convolution, integrated_convolution
from jaxsir.numerics.riccati import real_solution, riccati

mp.mp.dps = 60
SIZES = [1e-9, 1e-3, 0.0399, 0.0401, 0.2499, 0.2501, 0.499, 0.501, 0.9, 3.0, 40.0]
COMPLEX = np.outer(SIZES, np.exp(1j * np.array([0.0, 0.7, 1.6, -2.2, 3.0]))).ravel()


def derivative(function, order):
    for _ in range(order):
        function = (lambda f: lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1])(function)
    return jax.jit(function)


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (elementary.exp, mp.exp, COMPLEX),
        (elementary.sqrt, mp.sqrt, COMPLEX),
        (elementary.inverse, lambda z: 1 / z, COMPLEX),
        (elementary.log1p, mp.log1p, COMPLEX),
        (lambda z: special.exp_remainders(z)[0], lambda z: -mp.expm1(-z) / z, COMPLEX),
        (lambda z: special.exp_remainders(z)[1], lambda z: (z + mp.expm1(-z)) / z**2, COMPLEX),
        (special.log_quotient, lambda y: mp.log1p(y) / y, np.r_[COMPLEX, 1e17 + 3e16j]),
        (special.log_remainder, lambda y: 1 - mp.log1p(y) / y, COMPLEX),
        (special.squared_remainder, lambda x: (x + 2 * mp.expm1(-x) - mp.expm1(-2 * x) / 2) / x**3, SIZES),
    ],
)
def test_values_and_two_derivatives(ours, exact, points):
    for order, tolerance in enumerate([5e-14, 5e-12, 5e-10]):
        expected = [complex(mp.diff(exact, mp.mpmathify(z), order)) for z in points]
        assert_allclose(derivative(ours, order)(jnp.array(points)), expected, rtol=tolerance)


def test_mills_ratio():
    x = np.r_[0.0, np.geomspace(1e-3, 1e4, 200)]
    assert_allclose(special.mills_ratio(jnp.array(x)), [float(mp.ncdf(-v) / mp.npdf(v)) for v in x], rtol=2e-15)


def test_logarithm():
    x = np.r_[np.geomspace(1e-307, 1e308, 5000), 1 + np.linspace(-0.6, 1, 5000), 1 + 1e-15, 0.0, np.inf, -1.0, np.nan]
    with np.errstate(divide="ignore", invalid="ignore"):
        assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=7e-16)
    assert_allclose(derivative(elementary.log, 2)(jnp.array(4.0)), -1 / 16)


def test_safe_sqrt_has_a_finite_gradient_where_it_truncates():
    assert_allclose(jax.vmap(jax.grad(special.safe_sqrt))(jnp.array([-1.0, 0.0, 4.0])), [0, 0, 0.25])


def divided_difference(t, nodes):
    with mp.workdps(500):
        z = [mp.mpf(x) + i * mp.mpf(10) ** -50 for i, x in enumerate(nodes)]
        return float(sum(mp.exp(-a * t) / mp.fprod(b - a for b in z if b is not a) for a in z))


@pytest.mark.parametrize("t", [1e-4, 1.0, 50.0, 1e4])
@pytest.mark.parametrize(("a", "k"), [(0, 0), (0.5, 0.5), (0.5, 0.5 + 1e-9), (1e-8, 1e-7), (200, 1e-3), (0, 3)])
@pytest.mark.slow
def test_convolutions(t, a, k):
    for rates in [(a,), (a, k), (0.0, a, k, a + k, 2 * k)]:
        assert_allclose(integrated_convolution(t, *rates), divided_difference(t, (0, *rates)), rtol=1e-13)
    assert_allclose(convolution(t, a, k), divided_difference(t, (a, k)), rtol=1e-13, atol=1e-300)
    # A derivative in a rate repeats that rate.
    second = jax.grad(jax.grad(lambda a: integrated_convolution(t, a, k)))(float(a))
    assert_allclose(second, 2 * divided_difference(t, (0, a, a, a, k)), rtol=1e-12)


@pytest.mark.parametrize(
    ("q", "p", "xi", "t"),
    [
        (-0.125 - 50j, 1.5 + 2j, 0.6, 3.0),
        (-20.0 + 0j, -0.8 + 5j, 2.0, 30.0),  # the branch cut, with Re p < 0
        (-3.0 + 1j, 1.0 + 0j, 1e-8, 2.0),
        (-3.0 + 1j, 0j, 0.0, 2.0),
        (-1.0 + 0j, 1.99e-3 + 0j, 2.8e-3, 1.0),
        (-1.0 + 0j, 2.01e-3 + 0j, 2.8e-3, 1.0),
        (2.0 + 0j, 0.1 + 0j, 1.0, 1.2),  # an imaginary root
    ],
)
def test_riccati_solves_its_equation(q, p, xi, t):
    def field(_, y):
        return [q - p * y[0] + xi**2 * y[0] ** 2 / 2, y[0]]

    expected = solve_ivp(field, (0, t), [0j, 0j], method="DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    assert_allclose(jax.jit(riccati)(q, p, xi, t), expected, rtol=2e-11)


def test_riccatis_derivatives_on_both_sides_of_each_branch():
    """With xi = sqrt(2) and t = 1, q is the coefficient of the square. The reference differences the closed form."""

    def exact(q, p):
        d = mp.sqrt(p * p - 4 * q)
        g, decay = (p - d) / (p + d), mp.exp(-d)
        return (p - d) * (1 - decay) / (2 * (1 - g * decay)), (p - d) / 2 - mp.log((1 - g * decay) / (1 - g))

    sizes = np.array([1e-7, 1.9e-3, 2.1e-3, 0.1, 0.9, 1.1, 30.0, 2e3])
    p, q = (x.ravel() for x in np.meshgrid(np.outer(sizes, [1, 0.6 + 0.8j, -1e-3 + 1j]), -(sizes**2) * (1 + 0.3j) / 3))
    reached = (p.real >= 0) | (abs(q) > 1e-4 * abs(p) ** 2)  # a negative speed comes from rho xi z, which is in q too
    p, q = p[reached], q[reached]
    for moved in np.eye(2):
        found = jax.jvp(lambda q, p: riccati(q, p, 2**0.5, 1.0), (q, p), tuple(x + 0 * p for x in moved))[1]
        step = [mp.mpf(x) / 10**25 for x in moved]
        ends = [
            [exact(mp.mpc(a) + s * step[0], mp.mpc(b) + s * step[1]) for s in (1, -1)]
            for a, b in zip(q, p, strict=True)
        ]
        expected = [[complex((up[i] - down[i]) * 10**25 / 2) for up, down in ends] for i in (0, 1)]
        assert_allclose(found, expected, rtol=1e-9, atol=1e-18)


@pytest.mark.parametrize(("q", "p"), [(2.0, 0.1), (2.0, -0.5), (0.1, -2.0)])
def test_explosion_time(q, p):
    pole = float(mp.quad(lambda d: 1 / (q - p * d + d**2 / 2), [0, 1, mp.inf]))
    assert_allclose(real_solution(q, p, 1.0, 0.999 * pole), riccati(q + 0j, p, 1.0, 0.999 * pole)[0], rtol=1e-10)
    assert np.isinf(real_solution(q, p, 1.0, pole * np.array([1.001, 2.0, 2.5, 3.0, 4.5]))).all()


def test_the_quick_normal_distribution():
    points = np.linspace(-30, 8, 381)
    assert_allclose(special.quick_normal_cdf(points), [float(mp.ncdf(x)) for x in points], rtol=1e-9)
