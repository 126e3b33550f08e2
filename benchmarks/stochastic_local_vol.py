"""A stochastic-local volatility fitted to a real S&P 500 chain, beside QuantLib's `HestonSLVFDMModel`."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import QuantLib as ql

import jaxsir as js
from benchmarks import peer
from benchmarks.american_book import twice
from benchmarks.peer_grids import Grid
from benchmarks.smile_fits import CHAINS
from benchmarks.timing import Row, line
from jaxsir.calibration.residuals.losses import vegas

CHAIN = CHAINS[0]
SIZES = ((201, 401, 500), (301, 601, 2000))
"""Of QuantLib's mesh in the stock and in the variance, and its most steps a year."""
FINER = js.FiniteDifference(stock_points=320, factor_points=160, steps=160)


def quantlib_leverage(
    local: js.LocalVol, fitted: Any, sizes: tuple[int, int, int]
) -> tuple[float, js.StochasticLocalVol]:
    """Return its seconds, and our model with the leverage that it finds from our local volatility and variance."""
    last_day = int(365 * local.times[-1]) + 1
    grid = Grid(local, last_day)
    variance = [float(getattr(fitted, name)) for name in ("v0", "kappa", "theta", "xi", "rho")]
    heston = ql.HestonModel(peer.heston_process(*grid.curves, variance))
    settings = ql.HestonSLVFokkerPlanckFdmParams(
        *(*sizes, 25, 3.0, 0, 2, 0.1, 1e-4, 10_000, 1e-8, 1e-8, 0.0, 1.0, 1.0, 1.0, 1e-6),
        ql.FdmHestonGreensFct.Gaussian,
        ql.FdmSquareRootFwdOp.Log,
        ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    )
    local_vol = grid.local_process.localVolatility().currentLink()
    start = time.perf_counter()
    leverage = ql.HestonSLVFDMModel(local_vol, heston, peer.TODAY + last_day, settings).leverageFunction()
    seconds = time.perf_counter() - start

    times = np.union1d(local.times, local.times[-1] * np.linspace(0, 1, 120)[1:] ** 2)
    middles = (times + np.append(0.0, times[:-1])) / 2
    levels = float(local.spot) * np.exp(np.sqrt(middles)[:, None] * np.linspace(-1.0, 0.6, 161))
    table = [[leverage.localVol(t, level, True) for level in row] for t, row in zip(middles, levels, strict=True)]
    return seconds, fitted.replace(times=times, levels=levels, leverage=table)


def rows() -> Iterator[Row | str]:
    if not CHAIN.exists():
        yield line(f"The stochastic-local volatility needs {CHAIN.name} under ../shared/market")
        return
    quotes = js.read_quotes(CHAIN).select_default()
    bid, ask = quotes.table["bid", "ask"].to_numpy().T

    def closeness(model: Any) -> str:
        prices = np.asarray(js.price(model, quotes.contracts, FINER))
        error = 100 * np.sqrt(np.mean(((prices - (bid + ask) / 2) / vegas(quotes.table)) ** 2))
        return f"{np.mean((prices >= bid) & (prices <= ask)):.1%} inside, {error:.2f} points"

    fit = functools.partial(js.calibrate, "stochastic-local-vol", quotes)
    plain = twice(fit)
    linked = twice(functools.partial(fit, rates=js.HullWhite(curve=0.0, kappa=0.05, eta=0.012), fixed={"rho_sr": 0.3}))
    work = f"`stochastic-local-vol`, {len(quotes):,} real quotes"
    yield Row(f"{work}, correlated Hull-White", linked, "Ours at deterministic rates", plain.seconds, "")
    local, ours = js.calibrate("local-vol", quotes).model, closeness(plain.result.model)
    for sizes in SIZES:
        seconds, theirs = quantlib_leverage(local, plain.result.model, sizes)
        yield Row(work, plain, f"HestonSLVFDMModel{sizes}", seconds, f"{ours}; peer {closeness(theirs)}")
