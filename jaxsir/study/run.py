"""`study` fits on one day and tests on the next, over a panel."""

import concurrent.futures
import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl
from jax import Array
from jaxtyping import Float

from jaxsir.calibration.calibrate import calibrate
from jaxsir.calibration.residuals.objective import padded_prices
from jaxsir.calibration.result.metrics import errors as error_figures
from jaxsir.calibration.result.overview import without_nodes
from jaxsir.calibration.starts.keys import Seed, search_key
from jaxsir.compiled.keys import source_digest
from jaxsir.core.caller import warn_caller
from jaxsir.core.files import PathLike, Source, write_whole
from jaxsir.core.meshes import off_the_mesh
from jaxsir.core.progress import progress
from jaxsir.market.chains.panel import read_days
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.chains.settings import ReaderSettings
from jaxsir.models.base import RateModel
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.pricing.implied_vol import table_vols
from jaxsir.study import protocols
from jaxsir.study.protocols import PROTOCOLS, Day, Entrant
from jaxsir.study.results import Study, collect

Record = dict[str, Any]
"""A record holds the errors and the parameters of one fit, as `fit_and_test` returns them."""


class _FitTask(NamedTuple):
    """One model, to be fitted on the first day and tested on the second. These are the arguments of `fit_and_test`."""

    entrant: Entrant
    first: Day
    second: Day
    seed: Seed


@off_the_mesh
def study(
    sources: Source | Sequence[Source | Quotes],
    models: Sequence[str | EquityModel] = ("bs", "heston", "heston+vasicek"),
    *,
    protocol: str = "standard",
    clock: bool = False,
    curve: RateModel | float | Source | None = None,
    dividend: RateModel | CashDividends | float | Source | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    folder: PathLike | None = None,
    executor: concurrent.futures.Executor | None = None,
    key: Array | None = None,
    exercise: str | None = None,
) -> Study:
    """Fit each model on each day, and price the next trading day's quotes with that day's spot and rates.

    Args:
        sources: as for `read_panel`, or its result.
        models: names or starting points, as for `calibrate`. A starting point is listed under the name of its class.
        protocol: "standard" fits out-of-the-money quotes, anchored, as `jaxsir calibrate` does. "he-lin" follows He and
            Lin (2024): Wednesdays and Thursdays, calls of 7 to 90 days with spot/strike from 0.9 to 1.1 and worth 1/8
            or more, no anchor, no dividends unless given, and the three-month rate of `curve` as today's short rate.
            `BlackScholes` is correlated with a Gaussian rate.
        clock: fit a clock with every model. On the next day each speed keeps its place in the calendar.
        curve: a `ZeroCurve`, a rate, or a curve file that is read at each day's date.
        dividend: as for `read_panel`.
        columns: as for `read_quotes`.
        dayfirst: how to read 01/02/2024 if nothing else in the file settles it.
        folder: each finished fit is saved here, under a digest of its inputs, so that a study resumes where it stopped.
        executor: an executor to run the fits on. With processes, use the "spawn" start method. If they share one GPU,
            set the environment variable XLA_PYTHON_CLIENT_PREALLOCATE=false, or the first takes most of its memory.
        key: a JAX key for the searches. The same key gives the same study.
        exercise: as for `read_quotes`.

    Returns:
        A `Study`, with errors in squared units of the spot and in volatility points.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> days = pl.DataFrame({"date": ["2024-03-05", "2024-03-06"], "spot": 100.0, "implied_vol": [0.2, 0.21]})
        >>> panel = days.join(pl.DataFrame({"days": 90, "strike": [90, 95, 100, 105, 110]}), how="cross")
        >>> result = js.study(panel, ["bs"], curve=0.03, dividend=0.0)
        >>> print(result.daily.select("date", "model").rows())
        [(datetime.date(2024, 3, 5), 'bs')]
    """
    entrants = protocols.entrants(models, clock)
    names = [entrant.name for entrant in entrants]
    if protocol not in PROTOCOLS or not names:
        raise ValueError(f"A study needs at least one model, and a protocol out of {', '.join(PROTOCOLS)}.")
    if protocol == "he-lin" and curve is None:
        raise ValueError(
            "The he-lin protocol needs the three-month bill rate. Pass --curve (curve=) with a file or a rate."
        )
    given = ReaderSettings.of(columns, dayfirst, exercise, curve, dividend)
    for_reading = dataclasses.replace(given, curve=None, dividend=None) if protocol == "he-lin" else given
    with progress("Reading"):
        panel, failures = _panel(sources, for_reading)
    seed = Seed.of(search_key(key))

    pairs, unusable = _day_pairs(panel, protocol, given)
    failures += unusable
    tasks = [_FitTask(entrant, first, second, seed) for first, second in pairs for entrant in entrants]
    if not tasks:
        wanted = "a Wednesday and its Thursday" if protocol == "he-lin" else "two trading days in a row"
        raise ValueError(" ".join([f"The panel has no usable pair of days: it needs {wanted}.", *failures[:1]]))

    records = []
    with progress("Fitting", len(tasks)) as advance:
        for task, result in _run(tasks, folder, executor):
            if isinstance(result, Exception):
                failures.append(f"{task.first.quotes.date}, {task.entrant.name}: {result}")
            else:
                records.append(result)
            advance()
    if not records:
        raise ValueError(f"No fit succeeded. {failures[-1]}")
    for text in sorted(failures):
        warn_caller(f"Left out of the study. {text}", UserWarning)
    return collect(records, names, protocol, sorted(failures))


def _panel(sources: Any, settings: ReaderSettings) -> tuple[list[Quotes], list[str]]:
    """Return the days' quotes, and why any other days could not be read. Given `Quotes` are only sorted by date."""
    if isinstance(sources, Sequence) and len(sources) and all(isinstance(quotes, Quotes) for quotes in sources):
        return sorted(sources, key=lambda quotes: str(quotes.date)), []
    return read_days(sources, settings)


def _day_pairs(panel: list[Quotes], protocol: str, given: ReaderSettings) -> tuple[list[tuple[Day, Day]], list[str]]:
    """Return the pairs of consecutive days that the protocol uses, and why any others could not be prepared."""
    pairs, failures = [], []
    for first, second in itertools.pairwise(panel):
        if not (first.date and second.date and protocols.are_a_pair(protocol, first.date, second.date)):
            continue
        try:
            fitted_day = protocols.prepare(protocol, first, given.curve, given.dividend)
            tested_day = protocols.prepare(protocol, second, given.curve, given.dividend)
        except ValueError as error:
            failures.append(f"{first.date}: {error}")
        else:
            pairs.append((fitted_day, tested_day))
    return pairs, failures


def _run(
    tasks: list[_FitTask], folder: PathLike | None, executor: concurrent.futures.Executor | None
) -> Iterator[tuple[_FitTask, Record | Exception]]:
    """Yield each task with its record, or with the exception that it raised.

    Records already in `folder` come first, and each new one is saved there. With an executor the new ones come in the
    order in which they finish.
    """
    if folder is not None:
        Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
    waiting = []
    for task in tasks:
        path = None if folder is None else Path(folder).expanduser() / f"{_digest(task)}.json"
        if record := _saved(path):
            yield task, record
        else:
            waiting.append((task, path))

    if not executor:
        for task, path in waiting:
            yield task, _finish(functools.partial(fit_and_test, *task), path)
        return
    futures = {executor.submit(fit_and_test, *task): (task, path) for task, path in waiting}
    try:
        for future in concurrent.futures.as_completed(futures):
            task, path = futures[future]
            yield task, _finish(future.result, path)
    finally:  # an interrupted study must not leave fits in the queue
        for future in futures:
            future.cancel()


def _finish(get_record: Callable[[], Record], path: Path | None) -> Record | Exception:
    """Return the record of one fit, after saving it at any path, or the exception that the fit raised."""
    try:
        record = get_record()
    except Exception as error:  # one bad date must not stop the rest
        return error
    if path is not None:
        write_whole(path, json.dumps(record))
    return record


def _saved(path: Path | None) -> Record | None:
    """Return the record saved at the path, or None if there is no path or no sound record."""
    if path is None:
        return None
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and "mse_out" in record else None


def _digest(task: _FitTask) -> str:
    """Return a hash of everything that a task's result depends on, the code included."""
    entrant = task.entrant
    settings = entrant.name, entrant.clock, task.seed, jax.config.read("jax_enable_x64")
    digest = hashlib.sha256((source_digest() + repr(settings)).encode())
    digest.update(entrant.fingerprint(task.first.quotes))
    for quotes, short_rate in (task.first, task.second):
        digest.update(repr((quotes.date, quotes.spot, short_rate)).encode())
        numbers = quotes.table.select(
            pl.col("expiry", "strike", "call", "price", "bid", "ask", "forward", "discount").cast(pl.Float64)
        )
        for array in (numbers.to_numpy(), *jax.tree.leaves((quotes.curve, quotes.dividend))):
            digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:32]


def fit_and_test(entrant: Entrant, first: Day, second: Day, seed: Seed) -> Record:
    """Fit one model on the first day, price the second day's quotes, and return a record of errors and parameters.

    This may run in a worker process, so the arguments and the record can be pickled.
    """
    key = seed.key()
    fit = calibrate(
        entrant.model,
        first.quotes,
        clock=entrant.clock,
        key=key,
        **protocols.settings(entrant, first),
        warn=False,
        refine_exercise=False,  # the next day's quotes are the reader's European equivalents too
    )
    later = second.quotes
    carried_model = protocols.carried_to(fit.model, first, second)
    prices = padded_prices(carried_model, (later.contracts,), None)
    if not np.isfinite(prices).all():
        raise ValueError("The fitted model cannot price the next day's quotes.")
    squared_error = (pl.col("price") - prices) ** 2
    errors = later.table.select(bucket=protocols.bucket(later.spot), error=squared_error)
    mse_by_bucket = {f"mse_out_{name}": errors.filter(bucket=name)["error"].mean() for name in ("otm", "atm", "itm")}
    return {
        "date": str(fit.date),
        "model": entrant.name,
        "quotes_in": len(first.quotes),
        "quotes_out": len(later),
        "converged": fit.converged,
        "mse_in": fit.mse,
        "mse_out": errors["error"].mean(),
        **mse_by_bucket,
        "vol_points_in": error_figures(fit.residuals)["vol_points_rmse"],
        "vol_points_out": _vol_points(later, prices),
        "parameters": dict(without_nodes(fit.parameters).select("name", "value").rows()),
    }


def _vol_points(quotes: Quotes, prices: Float[np.ndarray, " quotes"]) -> float:
    """Return the root mean square error of the model's prices against the quotes, in volatility points."""
    table = quotes.table.with_columns(model_price=prices, model_vol=table_vols(prices, quotes.table))
    return error_figures(table)["vol_points_rmse"]
