"""Correlated rates: moment matching beside Black's formula, and Spectral beside QuantLib's finite differences."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from jax import Array
from jax.scipy.special import ndtr

import jaxsir as js
from benchmarks import peer
from benchmarks.timing import Row, check, measure

# A call at strike 100 from a converged solve that is independent of this package.
HESTON = js.Heston(
    spot=100.0,
    v0=0.03,
    kappa=2.0,
    theta=0.06,
    xi=1.0,
    rho=-0.7,
    rates=js.HullWhite(curve=0.04, kappa=0.05, eta=0.012),
    rho_sr=-0.4,
    dividend=0.015,
)
EXPIRY, EXACT = 5.0, 22.309752


@jax.jit
def plain_black(strike: Array, sigma: Array, expiry: Array) -> Array:
    deviation = sigma * jnp.sqrt(expiry)
    d = jnp.log(100.0 / strike) / deviation + deviation / 2
    return 100.0 * ndtr(d) - strike * ndtr(d - deviation)


def moment_matching() -> Row:
    random = np.random.default_rng(0)
    ranges = [(0.001, 0.08), (0.2, 1.5), (0.01, 0.06), (0.02, 0.15), (0.15, 0.5), (-0.9, 0.9)]
    r0, kappa, theta, eta, sigma, rho = (random.uniform(*ends, (1000, 1)) for ends in ranges)
    rates = js.CIR(r0=r0, kappa=kappa, theta=theta, eta=eta)
    models = js.BlackScholes(spot=100.0, sigma=sigma, rates=rates, rho_sr=rho)
    calls = js.European(strike=np.linspace(60, 160, 1000), expiry=1.0)
    ours = measure(functools.partial(js.price, models, calls, js.MomentMatching()))
    error = np.abs(ours.result[:20] - js.price(jax.tree.map(lambda x: x[:20] if x.ndim else x, models), calls)).max()
    check(error, 0.05, "Moment matching")
    options = [jnp.asarray(random.uniform(*ends, 10**6)) for ends in [(60, 160), (0.15, 0.5), (0.5, 2)]]
    black = measure(functools.partial(plain_black, *options))
    work = "`MomentMatching`, 1,000 models by 1,000 strikes"
    return Row(work, ours, "A jitted Black formula, a million options", black.seconds, f"{error:.0e}")


def spectral() -> Row:
    rates, parameters = peer.flat(0.04), [HESTON.v0, HESTON.kappa, HESTON.theta, HESTON.xi, HESTON.rho]
    model = ql.HestonModel(peer.heston_process(100.0, rates, peer.flat(0.015), parameters))
    engine = ql.FdHestonHullWhiteVanillaEngine(model, ql.HullWhiteProcess(rates, 0.05, 0.012), -0.4, 50, 100, 40, 20)
    theirs = measure(peer.pricer(peer.calls([100.0], [round(365 * EXPIRY)]), engine))
    ours = measure(functools.partial(js.price, HESTON, js.European(strike=np.arange(50.0, 150), expiry=EXPIRY)))
    error, their_error = abs(ours.result[50] - EXACT), abs(theirs.result[0] - EXACT)
    check(error, their_error, "Spectral")
    work, name = (
        "`Spectral`, Heston-Hull-White, 100 strikes",
        "FdHestonHullWhiteVanillaEngine(50, 100, 40, 20), one strike",
    )
    return Row(work, ours, name, theirs.seconds, f"{error:.0e}; peer {their_error:.0e}")


def rows() -> Iterator[Row]:
    yield moment_matching()
    yield spectral()
