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
from jaxsir.calibration.problems import pose
from jaxsir.calibration.search import best_of, search, spread_starts
from jaxsir.methods.base import Method
from jaxsir.methods.choice import choose
from jaxsir.methods.fourier import Fourier
from jaxsir.methods.grzelak_oosterlee import GrzelakOosterlee
from jaxsir.methods.spectral import Spectral
from jaxsir.models.base import Model
from jaxsir.models.rates.base import RateModel
from jaxsir.pricing.prices import price

_SEARCH_NODES = 2**15  # a trial step that needs more than this is refused, instead of taking seconds


def calibrate(
    model: Model | str,
    quotes: Any,
    *,
    method: Method | None = None,
    correlated: bool = False,
    rates: RateModel | None = None,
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
        quotes: `Quotes` for an equity model. For a rate model, a `ZeroCurve`, whose yields are fitted, or quotes on
            caps and swaptions: `RateQuotes`, or with a shifted model a frame or file for `read_rate_quotes`.
        method: prices the quotes. The default is that of `price`; `Spectral` searches with a fast approximation first.
        correlated: give the model a rho_sr if it has none. A model's rho_sr is fitted like any other parameter.
        rates: a rate model for an equity model to use, with its parameters held.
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
    if loss != "price":
        raise ValueError(f"loss is {loss!r}: it must be 'price'.")
    if rates is not None and not isinstance(rates, RateModel):
        raise TypeError(
            f"rates is of type {type(rates).__name__}: pass a rate model, such as the .model of a rate fit."
        )
    problem = pose(model, quotes, anchor, correlated, rates)
    space = Space(problem.start, fixed, bounds, hold_rates=rates is not None)
    for contract in problem.contracts:
        method = choose(space.model, contract, method)
    assert method is not None
    if "rho_sr" in space.names and not method.smooth_in_correlation:
        warnings.warn(JUMP.format(type(method).__name__), UserWarning, stacklevel=2)
    trial = dataclasses.replace(method, max_nodes=_SEARCH_NODES) if isinstance(method, Fourier) else method
    objective = Objective.build(space, problem, trial)
    x = _minimise(objective, space, optimizer, starts, key, max_steps).x

    fitted, scale = space.build(x), float(np.linalg.norm(np.asarray(objective.weights) * np.asarray(objective.target)))
    residuals, jacobian = objective.linearise(x)
    if not (converged := has_converged(space, x, residuals, jacobian, scale)):
        warnings.warn(NOT_CONVERGED, UserWarning, stacklevel=2)
    prices = np.concatenate([price(fitted, contract, method) for contract in problem.contracts], dtype=float)
    table = problem.table.with_columns(model_price=prices, **problem.model_columns(prices))
    found = cautions(fitted, table, converged, problem.contracts[0], method)
    record = {**problem.record}
    record["warnings"] += tuple(found)
    return Fit(
        model=fitted,
        mse=float(np.mean((prices - problem.prices) ** 2)),
        converged=converged,
        parameters=parameter_table(space, x, residuals, jacobian, problem.times, scale),
        residuals=table,
        **record,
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
