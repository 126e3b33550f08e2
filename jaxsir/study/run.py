"""`study` fits on one day and tests on the next, over a panel."""

import concurrent.futures
import dataclasses
import functools
import hashlib
import itertools
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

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

Task = tuple[Entrant, Day, Day, Seed]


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
        executor: runs the fits. With processes, use the "spawn" start method. If they share one GPU, set the
            environment variable XLA_PYTHON_CLIENT_PREALLOCATE=false, or the first takes most of its memory.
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

    tasks: list[Task] = []
    for first, second in itertools.pairwise(panel):
        if first.date and second.date and protocols.are_a_pair(protocol, first.date, second.date):
            try:
                one, two = (
                    protocols.prepare(protocol, quotes, given.curve, given.dividend) for quotes in (first, second)
                )
                tasks += [(entrant, one, two, seed) for entrant in entrants]
            except ValueError as error:
                failures.append(f"{first.date}: {error}")
    if not tasks:
        wanted = "a Wednesday and its Thursday" if protocol == "he-lin" else "two trading days in a row"
        raise ValueError(" ".join([f"The panel has no usable pair of days: it needs {wanted}.", *failures[:1]]))

    records = []
    with progress("Fitting", len(tasks)) as advance:
        for task, result in _run(tasks, folder, executor):
            if isinstance(result, Exception):
                # Saved studies and --json hold this text, and there a shifted Vasicek rate is called Vasicek.
                reason = str(result).replace("Hull-White rates", "Vasicek rates")
                failures.append(f"{task[1].quotes.date}, {task[0].name}: {reason}")
            else:
                records.append(result)
            advance()
    if not records:
        raise ValueError(f"No fit succeeded. {failures[-1]}")
    for text in sorted(failures):
        warnings.warn(f"Left out of the study. {text}", UserWarning, stacklevel=3)
    return collect(records, names, protocol, sorted(failures))


def _panel(sources: Any, settings: ReaderSettings) -> tuple[list[Quotes], list[str]]:
    """Return the days' quotes, and why any other days could not be read. Given `Quotes` are only sorted by date."""
    if isinstance(sources, Sequence) and len(sources) and all(isinstance(quotes, Quotes) for quotes in sources):
        return sorted(sources, key=lambda quotes: str(quotes.date)), []
    return read_days(sources, settings)


def _run(tasks: list[Task], folder: PathLike | None, executor: Any) -> Iterator[tuple[Task, Any]]:
    """Each task with its record, or with the exception that it raised."""
    if folder is not None:
        Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
    waiting = []
    for task in tasks:
        path = None if folder is None else Path(folder).expanduser() / f"{_digest(task)}.json"
        if record := _saved(path):
            yield task, record
        else:
            waiting.append((task, path))
    futures = {executor.submit(fit_and_test, *task): (task, path) for task, path in waiting} if executor else {}
    done = ((futures[future], future.result) for future in concurrent.futures.as_completed(futures))
    try:
        for (task, path), result in (
            done if executor else ((job, functools.partial(fit_and_test, *job[0])) for job in waiting)
        ):
            try:
                record = result()
            except Exception as error:  # one bad date must not stop the rest
                yield task, error
                continue
            if path is not None:
                write_whole(path, json.dumps(record))
            yield task, record
    finally:
        for future in futures:
            future.cancel()


def _saved(path: Path | None) -> dict[str, Any] | None:
    """Return the record saved at the path, or None if there is no path or no sound record."""
    try:
        record = None if path is None else json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and "mse_out" in record else None


def _digest(task: Task) -> str:
    """Return a hash of everything that a task's result depends on, the code included."""
    entrant, *days, seed = task
    settings = entrant.name, entrant.clock, seed, jax.config.read("jax_enable_x64")
    digest = hashlib.sha256((source_digest() + repr(settings)).encode() + entrant.fingerprint(days[0].quotes))
    for quotes, short_rate in days:
        digest.update(repr((quotes.date, quotes.spot, short_rate)).encode())
        numbers = quotes.table.select(
            pl.col("expiry", "strike", "call", "price", "bid", "ask", "forward", "discount").cast(pl.Float64)
        )
        for array in (numbers.to_numpy(), *jax.tree.leaves((quotes.curve, quotes.dividend))):
            digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:32]


def fit_and_test(entrant: Entrant, first: Day, second: Day, seed: Seed) -> dict[str, Any]:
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
    prices = padded_prices(protocols.carried_to(fit.model, first, second), (later.contracts,), None)
    if not np.isfinite(prices).all():
        raise ValueError("The fitted model cannot price the next day's quotes.")
    errors = later.table.select(protocols.bucket(later.spot).alias("bucket"), error=(pl.col("price") - prices) ** 2)
    buckets = {name: errors.filter(bucket=name)["error"].mean() for name in ("otm", "atm", "itm")}
    return {
        "date": str(fit.date),
        "model": entrant.name,
        "quotes_in": len(first.quotes),
        "quotes_out": len(later),
        "converged": fit.converged,
        "mse_in": fit.mse,
        "mse_out": errors["error"].mean(),
        **{f"mse_out_{name}": value for name, value in buckets.items()},
        "vol_points_in": error_figures(fit.residuals)["vol_points_rmse"],
        "vol_points_out": _vol_points(later, prices),
        "parameters": dict(without_nodes(fit.parameters).select("name", "value").rows()),
    }


def _vol_points(quotes: Quotes, prices: Float[np.ndarray, " quotes"]) -> float:
    """Return the root mean square error of the model's prices against the quotes, in volatility points."""
    table = quotes.table.with_columns(model_price=prices, model_vol=table_vols(prices, quotes.table))
    return error_figures(table)["vol_points_rmse"]
