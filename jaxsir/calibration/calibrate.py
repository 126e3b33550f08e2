"""`calibrate`: fit a model to quotes."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsir.calibration.cautions import JUMP, NOT_CONVERGED, cautions
from jaxsir.calibration.diagnostics import has_converged, parameter_table
from jaxsir.calibration.fit import Fit
from jaxsir.calibration.objective import Objective
from jaxsir.calibration.optimisers import Point, descend, evaluate, levenberg_marquardt
from jaxsir.calibration.parameters import Bounds, Fixed, Space
from jaxsir.calibration.search import best_of, search, spread_starts
from jaxsir.calibration.starts import guess, on_market, with_correlation
from jaxsir.market.quotes import Quotes
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.methods.fourier import Fourier
from jaxsir.methods.grzelak_oosterlee import GrzelakOosterlee
from jaxsir.methods.spectral import Spectral
from jaxsir.models.equity.base import EquityModel
from jaxsir.pricing.implied_vol import implied_vol
from jaxsir.pricing.prices import price

_SEARCH_NODES = 2**15  # a trial step that needs more than this is refused, instead of taking seconds


def calibrate(
    model: EquityModel | str,
    quotes: Quotes,
    *,
    method: Method | None = None,
    correlated: bool = False,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    loss: str = "price",
    optimizer: Any = None,
    starts: int | None = None,
    anchor: bool = True,
    key: Array | None = None,
    max_steps: int | None = None,
) -> Fit:
    """Fit a model to exactly the quotes given, by least squares with autodiff gradients.

    Args:
        model: a starting point, or a name such as "heston+vasicek", for which one is guessed from the chain.
            The spot and the dividends always come from the quotes.
        method: prices the quotes. The default is that of `price`; `Spectral` searches with a fast approximation first.
        correlated: give the model a rho_sr if it has none. A model's rho_sr is fitted like any other parameter.
        fixed: values to hold, by dotted name as in {"rates.eta": 0.01}, or names to hold at their start.
        bounds: (low, high) by dotted name. The defaults are wide, and do not impose the Feller condition.
        loss: "price", the mean squared error of the prices.
        optimizer: an optax optimiser, in place of Levenberg-Marquardt.
        starts: how many starting points to polish; 1 is a purely local fit. The default is 3 for
            Levenberg-Marquardt, which then also fits the simpler models inside this one, and 1 for optax.
        anchor: shift the rates so that the model reprices the discount factors and forwards of the quotes,
            and fit only the dynamics. If false, the rate model's own curve is fitted to the option prices.
        key: a JAX key for the further starting points. The same key gives the same fit.
        max_steps: per start. The default is 300 for Levenberg-Marquardt and 5,000 for optax.
    """
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes is of type {type(quotes).__name__}: pass the result of read_quotes(...).")
    if not isinstance(model, EquityModel | str):
        raise TypeError(f"model is of type {type(model).__name__}: pass BlackScholes, Heston or a model's name.")
    if loss != "price":
        raise ValueError(f"loss is {loss!r}: it must be 'price'.")
    start = guess(model, quotes) if isinstance(model, str) else model
    if correlated:
        start = with_correlation(start)
    space = Space(on_market(start, quotes, anchor), fixed, bounds)
    method = choose(space.model, quotes.contracts, method)
    if "rho_sr" in space.names and not method.smooth_in_correlation:
        warnings.warn(JUMP.format(type(method).__name__), UserWarning, stacklevel=2)
    prices = quotes.table["price"].to_numpy()
    trial = dataclasses.replace(method, max_nodes=_SEARCH_NODES) if isinstance(method, Fourier) else method
    objective = Objective.build(space, quotes.contracts, prices, trial)
    x = _minimise(objective, space, optimizer, starts, key, max_steps).x

    fitted, scale = space.build(x), float(np.sqrt(np.mean(prices**2)))
    residuals, jacobian = objective.linearise(x)
    converged = has_converged(space, x, residuals, jacobian, scale)
    model_price = np.asarray(price(fitted, quotes.contracts, method), dtype=float)
    mse = float(np.mean((model_price - prices) ** 2))
    terms = {name: quotes.table[name].to_numpy() for name in ("forward", "discount", "strike", "expiry", "call")}
    model_vol = np.asarray(implied_vol(model_price, **terms), dtype=float)
    table = quotes.table.with_columns(model_price=model_price, model_vol=model_vol)
    if not converged:
        warnings.warn(NOT_CONVERGED, UserWarning, stacklevel=2)
    return Fit(
        model=fitted,
        mse=mse,
        converged=converged,
        parameters=parameter_table(space, x, residuals, jacobian, terms["expiry"], scale),
        residuals=table,
        warnings=(*quotes.warnings, *cautions(fitted, table, converged, quotes.contracts, method)),
        source=quotes.source,
        date=quotes.date,
        dropped=quotes.dropped,
        notes=quotes.notes,
    )


def _minimise(
    objective: Objective,
    space: Space,
    optimizer: Any,
    starts: int | None,
    key: Array | None,
    max_steps: int | None,
) -> Point:
    for name, count in (("starts", starts), ("max_steps", max_steps)):
        if count is not None and not (isinstance(count, int | np.integer) and count >= 1):
            raise ValueError(f"{name} is {count!r}: it must be a whole number, 1 or more.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer is {optimizer!r}: pass one such as optax.adam(0.05), or None for the default.")
    local = optimizer is None or not space.free
    starts, steps = starts or (3 if local else 1), max_steps or (300 if local else 5000)

    key = jax.random.key(0) if key is None else key
    if not local:
        seeds = [space.start, *spread_starts(objective, space, starts - 1, key)]
        best = best_of(*(descend(optimizer, objective, space, x, steps) for x in seeds))
    elif starts == 1:
        best = levenberg_marquardt(objective, space, space.start, steps)
    elif isinstance(objective.method, Spectral):
        # Search with the approximation, which is exact at rho_sr = 0, and polish the best of what it finds.
        found = search(dataclasses.replace(objective, method=GrzelakOosterlee()), space, starts, key, steps)
        seed = best_of(*(evaluate(objective, point.x) for point in found))
        best = best_of(seed, levenberg_marquardt(objective, space, seed.x, steps))
    else:
        best = search(objective, space, starts, key, steps)[0]
    if not np.isfinite(best.loss):
        raise ValueError(
            f"{space.model.label} cannot price these quotes at the start, where "
            f"{', '.join(f'{name} is {x:.3g}' for name, x in zip(space.names, space.start, strict=True))}. "
            "Start from less extreme values."
        )
    return best
