"""Random models and contracts, ordinary or from all that a calibration can reach, and a method's record on them."""

import dataclasses
import warnings

import jax
import numpy as np

import jaxsir as js
from jaxsir.core.fields import Checked, declaration
from tests import smiles
from tests import support as s

STOCKS = {
    "bs+vasicek": s.black_scholes(rates=s.VASICEK, rho_sr=0.0),
    "bs+cir": s.black_scholes(rates=s.CIR),
    "heston": s.heston(),
    "heston+linked": s.heston(rates=s.LINKED),
    "heston+vasicek": s.heston(rates=s.VASICEK),
    "bs+cir, correlated": s.black_scholes(rates=s.CIR, rho_sr=0.0),
    "heston+vasicek, correlated": s.heston(rates=s.VASICEK, rho_sr=0.0),
    "kou": s.black_scholes(jumps=smiles.EXPONENTIAL),
    "bates": s.heston(jumps=smiles.NORMAL),
    "double-heston-jumps": smiles.richest(clock=None),
}
ON_A_GRID = ("bs+vasicek", "bs+cir", "bs+cir, correlated", "heston", "heston+linked")

ON_A_LARGER_GRID = ("kou", "bates", "heston+vasicek, correlated", "double-heston-jumps")

TOLERANCES = {js.FiniteDifference: 2e-4, js.Spectral: 1e-4}  # of plain prices, as the manual states them
GREEK_SHARES = {js.Fourier: 1e-6, js.FiniteDifference: 0.02, js.MonteCarlo: 0.02}
GRID_GAMMA = 0.1  # half of what the manual allows between two grids

# Ranges that nobody would call harsh: for a rate model, and for everything else.
ORDINARY_RATES = {"kappa": (0.05, 1.5), "theta": (0.01, 0.06), "r0": (0.005, 0.06), "eta": (0.005, 0.02)}
ORDINARY_FIELDS = {
    **dict.fromkeys(("v0", "theta"), (0.01, 0.15)),
    **dict.fromkeys(("rate", "mu"), (0.0, 0.06)),
    **dict.fromkeys(("up_mean", "down_mean", "std"), (0.02, 0.15)),
    "sigma": (0.08, 0.6),
    "kappa": (0.5, 5.0),
    "xi": (0.1, 1.0),
    "rho": (-0.9, 0.1),
    "rho_sr": (-0.6, 0.6),
    "beta": (0.0, 0.5),
    "intensity": (0.1, 3.0),
    "up_probability": (0.1, 0.6),
    "mean": (-0.2, 0.05),
}


def _between(random, low, high):
    """Uniform if the range holds negative numbers, and else evenly over its top four decades."""
    if low < 0:
        return random.uniform(low, high)
    return np.exp(random.uniform(np.log(max(low, 1e-4 * high)), np.log(high)))


def draw(template, random, harsh):
    """The template with every field that has calibration bounds drawn anew."""
    changes = {}
    for field in dataclasses.fields(template):
        value, bounds = getattr(template, field.name), declaration(field).bounds
        if isinstance(value, Checked):
            changes[field.name] = draw(value, random, harsh)
        elif bounds and value is not None and harsh:
            changes[field.name] = _between(random, *bounds)
        elif bounds and value is not None:
            ranges = ORDINARY_RATES if isinstance(template, js.Vasicek | js.CIR) else ORDINARY_FIELDS
            scale = 6 if isinstance(template, js.CIR) and field.name == "eta" else 1
            changes[field.name] = scale * random.uniform(*ranges[field.name])
    if "rho_sr" in changes and "rho" in changes:
        changes["rho_sr"] *= np.sqrt(1 - changes["rho"] ** 2)
    return template.replace(**changes)


def surface(random, harsh):
    """A local volatility whose nodes scatter around one level."""
    vols = _between(random, 0.08, 1.0 if harsh else 0.5) * np.exp((0.5 if harsh else 0.1) * random.normal(size=(3, 4)))
    levels = np.tile([60.0, 90.0, 105.0, 140.0], (3, 1))
    return js.LocalVol(spot=100.0, times=[0.1, 0.7, 3.0], levels=levels, vols=vols, rates=random.uniform(0, 0.08))


def expiry(random, harsh):
    return _between(random, 1 / 365, 30.0 if harsh else 10.0)


def options(model, t):
    """Puts and calls from 1.5 deviations below the forward to as far above it. None if floats cannot hold them."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        forward = float(js.forward(model, t))
    if not 1e-30 < forward < 1e30:
        return None
    independent = model.replace(rho_sr=None) if isinstance(model, js.Heston) or model.rates.label == "CIR" else model
    at_the_money = float(js.price(independent, js.European(strike=[forward] * 5, expiry=t, call=[True] * 5))[0])
    strike = forward * np.exp(min(2.5 * at_the_money / model.spot, 1.0) * np.array([-1.5, -0.5, 0.0, 0.5, 1.5]))
    return js.European(strike=strike, expiry=t, call=[False, True, False, False, True])


def cases(family, count, seed, harsh):
    """So many pairs of a model and options on it."""
    random = np.random.default_rng(seed)
    while count:
        model = surface(random, harsh) if family == "local-vol" else draw(STOCKS[family], random, harsh)
        if (contract := options(model, expiry(random, harsh))) is not None:
            count -= 1
            yield model, contract


def forward_starts(family, count, seed, harsh):
    for model, option in cases(family, count, seed, harsh):
        moneyness = np.sqrt(option.strike / model.spot)
        yield (
            model,
            js.ForwardStart(moneyness=moneyness, start=0.75 * option.expiry, expiry=option.expiry, call=option.call),
        )


def americans(family, count, seed, harsh):
    for model, option in cases(family, count, seed, harsh):
        yield model.replace(dividend=0.02), js.American(**dict(option.items()))


def bermudans(family, count, seed, harsh):
    """Puts, since a long call on a wild stock rests on rare paths and is rightly flagged."""
    for model, option in cases(family, count, seed, harsh):
        yield model, js.Bermudan(strike=option.strike[:4], times=option.expiry * np.arange(1, 7) / 6, call=False)


def digitals(family, count, seed, harsh):
    for model, option in cases(family, count, seed, harsh):
        yield model, js.Digital(**dict(option.items()))


def barriers(family, count, seed, harsh):
    """Two knock-out options, whose barriers lie as far from the spot as the outer strikes do from the forward."""
    for model, option in cases(family, count, seed, harsh):
        levels = model.spot * (option.strike / option.strike[2])[::4]
        terms = {"strike": model.spot, "expiry": option.expiry, "rebate": 1.0}
        yield model, js.Barrier(**terms, barrier=levels, up=[False, True], call=[True, False])


def bond_options(family, count, seed, harsh):
    """Under the family's rates, on a bond with two more years to run."""
    for model, option in cases(family, count, seed, harsh):
        t = option.expiry
        strike = js.discount(model, t + 2) / js.discount(model, t) * np.array([0.98, 1.0, 1.02])
        yield model.rates, js.BondOption(strike=strike, expiry=t, maturity=t + 2, call=[False, True, True])


def size(model, contract):
    """What a price's error is measured against."""
    if isinstance(contract, js.Digital):
        return 1.0
    if not isinstance(contract, js.European):
        return getattr(model, "spot", 1.0)
    return np.maximum(model.spot, contract.strike * max(float(js.discount(model, contract.expiry)), 1.0))


def greek_sizes(model, contract):
    """A tenth of the usual delta, gamma, vega, theta and rho. A Greek far below that may be all error."""
    spot, t = model.spot, contract.expiry
    return 0.1 * np.array([0.5, 1 / spot, 0.4 * spot * np.sqrt(t), 0.04 * spot / np.sqrt(t), 0.5 * spot * t])


def heard(verb, *arguments):
    """A verb's result in NumPy, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as caught:
        result = jax.tree.map(np.asarray, verb(*arguments))
    return result, bool(caught)
