"""A million closed-form prices with distinct expiries, and a million implied volatilities. QuantLib does a sample."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.timing import Row, check, measure

COUNT, SAMPLE = 10**6, 3000
RANDOM = np.random.default_rng(0)
# QuantLib needs whole days, so its sample has those. All the other expiries lie in between.
EXPIRY = np.r_[np.arange(30, 30 + SAMPLE), RANDOM.uniform(30, 3650, COUNT - SAMPLE)] / 365
STRIKE = 100 * np.exp(np.sqrt(EXPIRY) * RANDOM.uniform(-0.4, 0.4, COUNT))
CALLS = js.European(strike=jnp.asarray(STRIKE), expiry=jnp.asarray(EXPIRY))


def prices() -> Iterator[Row]:
    rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
    days, bonds = np.arange(30, 30 + SAMPLE), ql.Vasicek(0.03, 0.5, 0.04, 0.01)
    curve = peer.curve(days, [bonds.discountBond(0, day / 365, 0.03) for day in days])
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(peer.TODAY, ql.NullCalendar(), 0.2, peer.DAY_COUNT))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), peer.flat(0.0), curve, surface)
    engine = ql.AnalyticBSMHullWhiteEngine(0.3, process, ql.HullWhite(curve, 0.5, 0.01))
    theirs = measure(peer.pricer(peer.calls(STRIKE[:SAMPLE], days), engine))
    # A second factor without noise gives the same prices for the same work as one with.
    two = js.StochasticMean(r0=0.03, kappa=0.5, eta=0.01, mean0=0.04, mean_kappa=0.2, mean_theta=0.04, mean_eta=0.0)
    for model in (js.BlackScholes(spot=100.0, sigma=0.2, rates=each, rho_sr=0.3) for each in (rates, two)):
        ours = measure(functools.partial(js.price, model, CALLS))
        error = np.abs(ours.result[:SAMPLE] - theirs.result).max()
        check(error, 1e-9, model.label)
        work = f"A million `BlackScholes` prices under `{model.rates.label}`"
        yield Row(work, ours, "AnalyticBSMHullWhiteEngine, scaled", theirs.seconds * COUNT / SAMPLE, f"{error:.0e}")


def implied_vols() -> Row:
    vols, call = RANDOM.uniform(0.1, 0.6, COUNT), STRIKE > 100
    values = js.price(js.BlackScholes(spot=100.0, sigma=vols, rates=0.0), CALLS.replace(call=call))
    terms = {
        "forward": 100.0,
        "discount": 1.0,
        "strike": CALLS.strike,
        "expiry": CALLS.expiry,
        "call": jnp.asarray(call),
    }
    ours = measure(functools.partial(js.implied_vol, values, **terms))
    error = np.abs(ours.result - vols).max()
    check(error, 1e-10, "Implied volatilities")
    sample = list(
        zip(np.where(call, 1, -1)[:SAMPLE].tolist(), STRIKE[:SAMPLE].tolist(), values[:SAMPLE].tolist(), strict=True)
    )
    invert, guess = ql.blackFormulaImpliedStdDev, ql.nullDouble()
    theirs = measure(lambda: np.array([invert(kind, k, 100.0, x, 1.0, 0.0, guess, 1e-10) for kind, k, x in sample]))
    name = "blackFormulaImpliedStdDev, scaled"
    return Row("A million implied volatilities", ours, name, theirs.seconds * COUNT / SAMPLE, f"{error:.0e}")


def rows() -> Iterator[Row]:
    yield from prices()
    yield implied_vols()
