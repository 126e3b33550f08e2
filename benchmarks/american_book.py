"""A book of 500 listed SPY options under models fitted to its chain: prices, Greeks and the gradient of its value."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxsir as js
from benchmarks.heston_fit import CHAIN
from benchmarks.peer_grids import Grid
from benchmarks.timing import Row, Timing, line, peak_memory

SPY = CHAIN.parents[1] / "american" / "SPY_2026-08-04.csv.gz"
COUNT, SAMPLE = 500, 6
FINER = js.FiniteDifference(stock_points=320, factor_points=160, steps=160)
HOPELESS = 100  # the peer is not refined further once it is this many times slower


def twice(work: Callable[[], Any]) -> Timing:
    """Run once cold and once warm. Each run is long enough to be timed by itself."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[1], seconds[0], result, peak_memory())


def against_quantlib(name: str, model: Any, book: js.American, ours: Timing) -> Row:
    """Refine QuantLib's grid until its root mean square error on a sample is as small as ours."""
    intrinsic = np.maximum(np.where(book.call, 1, -1) * (model.spot - book.strike), 0)
    held = np.flatnonzero((ours.result > intrinsic + 1e-3 * model.spot) & ~book.call)
    some = held[np.argsort(book.expiry[held])[np.linspace(0, len(held) - 1, SAMPLE).astype(int)]]
    sample = jax.tree.map(lambda field: field[some], book)
    exact, days = np.asarray(js.price(model, sample, FINER)), (365 * sample.expiry).round()

    def error(prices: Any) -> float:
        return float(np.sqrt(np.mean((prices - exact) ** 2)) / model.spot)

    grid, our_error = Grid(model, int(days.max())), error(np.asarray(ours.result)[some])
    for size in 2 ** np.arange(-1, 8, 0.5):
        start = time.perf_counter()
        theirs = [grid.price(*terms, size) for terms in zip(sample.strike, days, sample.call, strict=True)]
        seconds = (time.perf_counter() - start) * COUNT / SAMPLE
        if error(theirs) <= our_error or seconds > HOPELESS * ours.seconds:
            break
    accuracy = f"{our_error:.0e} of the spot; peer {error(theirs):.0e}"
    return Row(f"{COUNT} American options, {name}", ours, f"{100 * size:.0f} steps, scaled", seconds, accuracy)


def rows() -> Iterator[Row | str]:
    if not SPY.exists():
        yield line(f"To time a book of American options, put the chain at {SPY}")
        return
    chain = js.read_quotes(SPY, spot=772.13)
    listed = chain.select(days=(1, None), band=0.6).table.sample(COUNT, seed=0)
    whole_days = (365 * listed["expiry"].to_numpy()).round() / 365  # as QuantLib counts
    book = js.American(strike=listed["strike"].to_numpy(), expiry=whole_days, call=listed["call"].to_numpy())
    models = {name: js.calibrate(name, chain.select_default()).model for name in ("heston", "bates", "local-vol")}
    hull_white = js.HullWhite(curve=models["heston"].rates, kappa=0.1, eta=0.01)
    models["heston with correlated Hull-White rates"] = models["heston"].replace(rates=hull_white, rho_sr=0.3)

    prices = {}
    for name, model in models.items():
        prices[name] = twice(functools.partial(js.price, model, book))
        yield against_quantlib(name, model, book, prices[name])
    derivatives = {
        "five Greeks of each": functools.partial(js.greeks, contract=book, sensitivities=False),
        "gradient of the total": jax.grad(lambda model: js.price(model, book).sum()),
    }
    for what, verb in derivatives.items():
        timing = twice(functools.partial(verb, models["heston"]))
        yield Row(f"That book under heston, {what}", timing, "Our prices", prices["heston"].seconds, "")
