"""The models that fit a smile, and their prices by textbook formulas that share no code with jaxsir."""

import numpy as np
from scipy.stats import poisson

import jaxsir as js
from tests import support as s

NORMAL = js.NormalJumps(intensity=0.6, mean=-0.12, std=0.15)
EXPONENTIAL = js.ExponentialJumps(intensity=2.0, up_probability=0.35, up_mean=0.05, down_mean=0.12)
CLOCK = js.Clock(times=[0.02, 0.25, 1.0, 2.5], speeds=[0.3, 2.2, 0.7, 1.4])
SLOW = js.Variance(v0=0.02, kappa=0.6, theta=0.04, xi=0.4, rho=-0.75)
FAST = js.Variance(v0=0.015, kappa=6.0, theta=0.012, xi=0.9, rho=-0.6)


def double_heston(**changes):
    return js.DoubleHeston(**{"spot": 100.0, "slow": SLOW, "fast": FAST, "rates": 0.03} | changes)


def richest(**changes):
    return double_heston(**{"fast": FAST.replace(jumps=EXPONENTIAL.replace(intensity=40.0)), "clock": CLOCK} | changes)


def exponent(jumps, z):
    if jumps is None:
        return 0 * z
    if isinstance(jumps, js.NormalJumps):
        moment = lambda z: np.exp(jumps.mean * z + jumps.std**2 * z**2 / 2)  # noqa: E731
    else:
        p = jumps.up_probability
        moment = lambda z: p / (1 - jumps.up_mean * z) + (1 - p) / (1 + jumps.down_mean * z)  # noqa: E731
    return jumps.intensity * (moment(z) - 1 - z * (moment(1.0) - 1))


def business_time(clock, t):
    if clock is None:
        return t
    nodes = np.r_[0.0, clock.times, 1e3]
    return np.interp(t, nodes, np.r_[0.0, np.cumsum(np.diff(nodes) * np.r_[clock.speeds, 1.0])])


def factors(model):
    """Each with its jumps."""
    if isinstance(model, js.DoubleHeston):
        return [(model.slow, model.slow.jumps), (model.fast, model.fast.jumps)]
    return [(model, None)] if isinstance(model, js.Heston) else []


def log_moment(model, z, t):
    """With each factor in the form of Albrecher, Mayer, Schoutens and Tistaert (2007)."""
    t = business_time(model.clock, t)
    total = t * exponent(model.jumps, z) + getattr(model, "sigma", 0.0) ** 2 * t * z * (z - 1) / 2
    for f, jumps in factors(model):
        b = f.kappa - f.rho * f.xi * z
        d = np.sqrt(b**2 - f.xi**2 * (z * (z - 1) + 2 * exponent(jumps, z)))
        g, decay = (b - d) / (b + d), np.exp(-d * t)
        total = total + f.v0 * (b - d) * (1 - decay) / (1 - g * decay) / f.xi**2
        total = total + f.kappa * f.theta * ((b - d) * t - 2 * np.log((1 - g * decay) / (1 - g))) / f.xi**2
    return total


def by_quadrature(log_moment, forward, strikes, top=6000.0):
    """Undiscounted calls, by Gauss-Legendre panels on the integral of Lewis (2001)."""
    edges = np.r_[np.arange(0, 20, 0.25), np.arange(20, top, 4.0)]
    x, w = np.polynomial.legendre.leggauss(24)
    u = (edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2).ravel()
    weights = (np.diff(edges)[:, None] * w / 2).ravel()
    terms = np.exp(log_moment(0.5 + 1j * u)) / (u**2 + 0.25)
    assert np.abs(terms[-1000:]).max() * top < 1e-12, "the reference needs a longer range"
    phases = np.exp(-1j * np.outer(np.log(strikes / forward), u))
    return forward - np.sqrt(forward * strikes) / np.pi * ((phases * terms).real @ weights)


def merton_series(forward, strikes, t, sigma, jumps):
    """Undiscounted calls."""
    expected, growth = jumps.intensity * t, jumps.mean + jumps.std**2 / 2
    n = np.arange(int(2 * expected + 12 * expected**0.5 + 40))[:, None]
    shifted = forward * np.exp(n * growth - expected * np.expm1(growth))
    return (poisson.pmf(n, expected) * s.black(shifted, strikes, sigma**2 * t + n * jumps.std**2 + 1e-300)).sum(0)
