"""Defines `read_rate_quotes`, which reads cap, floor and swaption quotes from a table."""

import dataclasses
import datetime as dt
from collections.abc import Mapping

import polars as pl

from jaxsir.contracts.rates import Periodic
from jaxsir.core.files import Source
from jaxsir.market.rates.columns import RateOptions
from jaxsir.market.rates.conventions import Conventions
from jaxsir.market.rates.curves import curve_from, given_curve
from jaxsir.market.rates.matrices import as_table
from jaxsir.market.rates.pillars import CurveDialect
from jaxsir.market.rates.quoted import QUOTES
from jaxsir.market.rates.terms import IS_SWAPTION, read_terms
from jaxsir.market.rates.valuation import contracts_of, valued
from jaxsir.market.tables.companion import share
from jaxsir.market.tables.dates import as_date, parse_tenor
from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import Chosen, normalise
from jaxsir.market.tables.numbers import parse_number
from jaxsir.market.tables.sources import read_grids, source_name
from jaxsir.market.tables.table import find_table
from jaxsir.models.base import RateModel

_COLUMNS = ["type", "strike", "start", "maturity", "period", "price", "black_vol", "normal_vol", LINE]
_COLUMNS += ["offset", "shift", "basis"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RateQuotes:
    """Quotes as `read_rate_quotes` returns them.

    Attributes:
        table: columns type ("cap", "floor", "payer" or "receiver"), strike, start (a swaption's expiry), maturity,
            period, price per unit notional, black_vol and normal_vol. A Black volatility that does not exist is null.
            Then come the line in the file, the strike's offset from the money, the shift of black_vol and the basis.
        curve: the curve that turned volatilities into prices.
        date: the day of the quotes, if known.
        dropped: how many quotes were left out, by reason.
        notes: what was inferred from the file.
        warnings: what was assumed and should be checked.
        source: the name of the file.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> table = pl.DataFrame({"maturity": [2, 5, 10], "period": 0.25, "normal_vol": [0.0095, 0.0088, 0.008]})
        >>> caps = js.read_rate_quotes(table, curve=0.03)
        >>> print(caps.table["type"].to_list(), caps.table["price"].round(5).to_list())
        ['cap', 'cap', 'cap'] [0.00612, 0.02283, 0.05494]
    """

    table: pl.DataFrame
    curve: RateModel
    date: dt.date | None
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    source: str

    @property
    def contracts(self) -> tuple[Periodic, ...]:
        """Return one batch of contracts for each kind. Together they follow the order of `table`."""
        return contracts_of(self.table)

    def select(self, *, coterminal: float | str) -> "RateQuotes":
        """Return the swaptions whose swaps end in `coterminal` years, as those of a Bermudan do.

        The other quotes are counted in `dropped`.
        """
        if not (years := parse_tenor(str(coterminal)) or parse_number(str(coterminal))):
            raise ValueError(f"coterminal is {coterminal!r}: it must be the years until the swaps end, as 10 or '10Y'.")
        if (table := self.table.filter(IS_SWAPTION & ((pl.col("maturity") - years).abs() < 1e-3))).is_empty():
            common = self.table.filter(IS_SWAPTION)["maturity"].round(3).value_counts().sort("count", "maturity")
            ends = ", ".join(f"{end:g}" for end in common["maturity"].tail(5).sort())
            remedy = f"Most end at {ends}." if ends else "It has only caps and floors."
            raise ValueError(f"No swaption in {self.source} is on a swap that ends in {years:g} years. {remedy}")
        left = {f"not ending in {years:g} years": len(self) - len(table)} if len(table) < len(self) else {}
        return dataclasses.replace(self, table=table, dropped=self.dropped | left)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in self.table["type"].value_counts().sort("type").rows())
        return f"<RateQuotes: {kinds}; {sum(self.dropped.values())} dropped>"


def read_rate_quotes(
    source: Source,
    *,
    curve: RateModel | float | Source | None = None,
    date: dt.date | str | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    unit: str | None = None,
    basis: int | None = None,
    shift: float | str | None = None,
    period: float | str | None = None,
    first_period: bool | None = None,
) -> RateQuotes:
    """Read cap, floor and swaption quotes from a path or a frame: a row for each, or a matrix.

    docs/rates.md lists the layouts. Whatever is assumed is said in `notes` or `warnings`.

    Args:
        source: a path, or a pandas or polars frame.
        curve: a `ZeroCurve`, a rate or a curve file. It may be left out if the table has discount factors.
        date: the day to take from a curve file that holds many.
        columns: the file's name for each meaning that is not recognised, as in {"black_vol": "Vol"}. A name reaches the
            curve file too, and with a meaning such as "curve.rate" only that.
        dayfirst: how to read 01/02/2024 in the curve file, if nothing else there settles it.
        unit: "normal", "black" or "price", for a matrix. It also chooses among several columns of quotes.
        basis: the days of a year's accrual, 360 or 365. The default is that of the overnight index which the file
            names, or else 365. It reaches a curve file of par rates too.
        shift: the shift of shifted Black volatilities, such as 0.03.
        period: the time between payments. The default is a quarter for caps and a year for swaptions.
        first_period: whether a cap without a start includes the period whose rate is already fixed. By default not.

    Returns:
        `RateQuotes`, with prices per unit of notional and volatilities as decimals.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> table = pl.DataFrame({"maturity": [2, 5, 10], "period": 0.25, "normal_vol": [0.0095, 0.0088, 0.008]})
        >>> caps = js.read_rate_quotes(table, curve=0.03)
        >>> fit = js.calibrate("hull-white", caps)
        >>> print(f"{fit.model.rates.kappa:.3f} {fit.model.rates.eta:.4f}")
        0.081 0.0099
    """
    log, day = ReadingLog(source_name(source)), None if date is None else as_date(date, "date")
    conventions = Conventions.of(unit=unit, basis=basis, shift=shift, period=period, first_period=first_period)
    chosen, given = share(columns, dayfirst, curve=(curve, CurveDialect.vocabulary.meanings))
    tenors_down = "tenor" in chosen.names if {"tenor", "expiry"} & set(chosen.names) else None
    grids = read_grids(source)
    table = find_table(grids, RateOptions(tenors_down), chosen, log)
    rates = given_curve(given["curve"], "curve", day, log, basis)
    if rates is None:
        if "discount" not in table.headers:
            raise log.error("quotes on rates need today's curve. Pass --curve (curve=) with a file or a rate.")
        log.note("The curve comes from the file's discount factors.")
        curve_columns = {
            "years": table.headers.get("maturity") or table.headers["tenor"],
            "discount": table.headers["discount"],
        }
        rates = curve_from(day, Conventions(), grids, Chosen(curve_columns), dayfirst, log)
    rows = valued(read_terms(table, conventions, log), rates, log)
    log.emit()
    record = {"dropped": dict(log.dropped), "notes": tuple(log.notes), "warnings": tuple(log.warnings)}
    return RateQuotes(table=rows.select(_COLUMNS), curve=rates, date=day, source=log.source, **record)  # type: ignore[arg-type]


def holds_rate_options(source: object, columns: Mapping[str, str]) -> bool:
    """Return whether a file has quotes on caps or swaptions, as opposed to only a curve."""
    grid = read_grids(source)[0]
    names = (normalise(cell) for row in grid.top(20) for cell in row if cell)
    meanings = {*columns, *(found[0] for name in names if (found := RateOptions.vocabulary.meaning_of(name)))}
    return bool(meanings & {*QUOTES, "vol"}) or as_table(grid, None, ReadingLog(source_name(source))) is not None
