"""Simulate a market: two index option chains with spreads and tick rounding, a curve, caps, swaptions and a book."""

import datetime as dt

import numpy as np

from jaxsir.contracts.rates import Cap, Swaption
from jaxsir.contracts.stock import European
from jaxsir.market.tables.dates import DAYS_PER_YEAR
from jaxsir.models.equity.heston import Heston
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.models.rates.shifted import HullWhite
from jaxsir.pricing.curves import zero_rate
from jaxsir.pricing.prices import price
from jaxsir.pricing.rate_vols import normal_vol

DATE = dt.date(2025, 1, 15)
DAYS = (2, 9, 30, 65, 93, 156, 247, 338, 520, 702, 1066, 1430, 1829)
MODEL = Heston(
    spot=5000.0,
    v0=0.025,
    kappa=1.8,
    theta=0.045,
    xi=0.7,
    rho=-0.7,
    rates=HullWhite(curve=ZeroCurve(times=[0.25, 1, 2, 5], rates=[0.045, 0.042, 0.04, 0.039]), kappa=0.1, eta=0.015),
    dividend=0.014,
)
_TICKER, _MULTIPLIER = "SIMX", 100
_POSITIONS = (  # days to expiry, strike, whether it is a call, and quantity
    (30, 4850, False, -10),
    (30, 5100, True, -10),
    (65, 4600, False, 10),
    (93, 5000, True, 5),
    (93, 5000, False, 5),
    (156, 4550, False, -8),
    (156, 5450, True, -6),
    (338, 4400, False, 6),
    (338, 5200, True, 4),
    (702, 5600, True, 3),
)


def sample_chain(model: Heston = MODEL, date: dt.date = DATE, seed: int = 0) -> str:
    """Return a model's option chain as the text of a CSV file. Its first line says from what it is simulated."""
    spot, random = float(model.spot), np.random.default_rng(seed)
    listed = []
    for days in DAYS:
        step = spot / (200 if days < 60 else 100 if days < 300 else 25)
        strikes = np.unique(np.round(spot * np.exp(np.sqrt(days / DAYS_PER_YEAR) * np.linspace(-0.6, 0.4, 41)) / step))
        listed += [(days, step * strike, call) for strike in strikes for call in (True, False)]
    days_left, strike, call = map(np.array, zip(*listed, strict=True))
    expiry = days_left / DAYS_PER_YEAR
    value = np.asarray(price(model, European(strike=strike, expiry=expiry, call=call)), dtype=float)

    half_spread = 0.05 + 0.002 * value + 0.03 * np.sqrt(value) * (1 + expiry)
    mid = value + half_spread * random.uniform(-0.4, 0.4, len(value))
    tick = np.where(value < 3, 0.05, 0.1)
    bid, ask = (
        np.maximum(np.floor((mid - half_spread) / tick), 0) * tick,
        np.ceil((mid + half_spread) / tick) * tick,
    )
    truth = " ".join(f"{name}={float(getattr(model, name)):g}" for name in ("v0", "kappa", "theta", "xi", "rho"))
    lines = [f"# Simulated quotes; not market data. Heston ({truth}) with Hull-White rates."]
    lines += ["date,spot,expiry,strike,type,bid,ask"]
    for days, k, is_call, low, high in zip(days_left, strike, call, bid, ask, strict=True):
        expires, kind = date + dt.timedelta(days=int(days)), "call" if is_call else "put"
        lines.append(f"{date},{spot:g},{expires},{k:g},{kind},{low:.2f},{high:.2f}")
    return "\n".join(lines) + "\n"


def sample_second_chain() -> str:
    """Return the chain of a more volatile index, on the day and under the rates of `sample_chain`, as CSV."""
    model = MODEL.replace(spot=18_000.0, v0=0.045, kappa=1.5, theta=0.065, xi=0.75, rho=-0.65, dividend=0.008)
    return sample_chain(model, seed=1)


def sample_curve() -> str:
    """Return the zero curve behind `sample_chain`, as CSV."""
    years = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10])
    rows = (f"{t:g},{rate:.6f}" for t, rate in zip(years, np.asarray(zero_rate(MODEL, years)), strict=True))
    return "\n".join(["# Simulated zero rates; not market data.", "years,zero_rate", *rows]) + "\n"


def sample_caps(seed: int = 0) -> str:
    """Return normal volatilities of caps under the rates of `sample_chain`, with noise of 0.3 basis points, as CSV."""
    maturity, strike = np.repeat([1, 2, 3, 4, 5, 7, 10], 3), np.tile([0.03, 0.04, 0.05], 7)
    caps = Cap(strike=strike, start=0.25, maturity=maturity, period=0.25)
    vols = 1e4 * np.asarray(normal_vol(price(MODEL, caps), MODEL, caps)) + np.random.default_rng(seed).normal(
        0, 0.3, 21
    )
    rows = (f"cap,{k:g},0.25,{t},0.25,{vol:.1f}" for k, t, vol in zip(strike, maturity, vols, strict=True))
    head = ["# Simulated quotes; not market data. Hull-White (kappa=0.1 eta=0.015)."]
    return "\n".join([*head, "type,strike,start,maturity,period,normal_vol (bp)", *rows]) + "\n"


def sample_swaptions(seed: int = 0) -> str:
    """Return normal volatilities of swaptions near the money under the rates of `sample_chain`, with noise, as CSV."""
    expiry, tenor = np.repeat([1, 2, 3, 5], 3), np.tile([1, 2, 5], 4)
    swaptions = Swaption(strike=0.04, expiry=expiry, tenor=tenor, period=1.0)
    vols = 1e4 * np.asarray(normal_vol(price(MODEL, swaptions), MODEL, swaptions))
    vols += np.random.default_rng(seed).normal(0, 0.3, len(vols))
    rows = (f"payer,0.04,{t},{n},1,{vol:.1f}" for t, n, vol in zip(expiry, tenor, vols, strict=True))
    head = ["# Simulated quotes; not market data. Hull-White (kappa=0.1 eta=0.015)."]
    return "\n".join([*head, "type,strike,expiry,tenor,period,normal_vol (bp)", *rows]) + "\n"


def sample_book() -> str:
    """Return a book in a broker's layout, as CSV: options on the index of `sample_chain`, marked at its model."""
    days, strike, call, quantity = map(np.array, zip(*_POSITIONS, strict=True))
    options = European(strike=strike.astype(float), expiry=days / DAYS_PER_YEAR, call=call)
    marks = np.asarray(price(MODEL, options), dtype=float).round(2)
    values, cash = marks * quantity * _MULTIPLIER, 250_000.0
    lines = [f"# Simulated positions as of {DATE}; not a real account. {_TICKER} is the simulated chain's index."]
    lines += ["Symbol,Description,Quantity,Mark,Market Value,Exercise Style"]
    for (days_left, k, is_call, held), mark, value in zip(_POSITIONS, marks, values, strict=True):
        expires, kind = DATE + dt.timedelta(days=days_left), "CALL" if is_call else "PUT"
        symbol = f"{_TICKER}{expires:%y%m%d}{kind[0]}{k}"
        lines.append(f"{symbol},{_TICKER} {expires} {k} {kind},{held},{mark:.2f},{value:.2f},European")
    lines += [f"Cash,Cash and sweep,,,{cash:.2f},", f"Account Total,,,,{values.sum() + cash:.2f},"]
    return "\n".join(lines) + "\n"
