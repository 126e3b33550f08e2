"""Recognises the columns of a table of caps, floors and swaptions, by their names and their contents."""

import dataclasses
from collections.abc import Collection

import polars as pl

from jaxsir.market.rates.conventions import NAMES
from jaxsir.market.rates.labels import span
from jaxsir.market.rates.matrices import VALUES, as_table
from jaxsir.market.rates.quoted import QUOTES
from jaxsir.market.tables.grid import Grid
from jaxsir.market.tables.header import Column, Dialect, Header
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import BY_CONTENTS, Vocabulary, normalise, whole_word

TIMES = ("start", "expiry", "maturity", "tenor")
# A cell's kind is the first of these whose pattern it holds as a whole word.
_KINDS = {"receiver": "receiver|rec", "payer": "payer|pay|swaption", "floor": "floor(let)?s?|flr", "cap": "cap(let)?s?"}
_IN_UNITS = "(in)?(years?|yrs|months?)?"


@dataclasses.dataclass
class RateOptions(Dialect):
    """The dialect of a table or a matrix of cap, floor and swaption quotes."""

    tenors_down: bool | None = None
    """Whether the rows of a swaption matrix are its tenors, if the user has said."""

    vocabulary = Vocabulary(
        {
            "type": "type kind instrument product",
            "strike": "strike strikerate strikeprice fixedrate k caprate swaprate swaprates",
            "start": "start",
            "expiry": "expiry optionexpiry optiontenor expiration",
            "maturity": "maturity end",
            "tenor": "tenor swaptenor",
            **NAMES,
            "offset": "offset strikeoffset strikespread atmoffset relativestrike offsetbp spreadbp spread",
            "shift": "shift displacement lognormalshift blackshift volshift",
            "notional": "notional nominal",
            "price": "price premium marketprice",
            "black_vol": "blackvol blackvols blackvolatility lognormalvol lognormalvolatility shiftedvol",
            "normal_vol": "normalvol normalvols normvol normalvolatility normalvolbp normalvolbps bacheliervol bpvol",
            "vol": f"flatvol flatvols vol vols volatility impliedvol {normalise(VALUES)}",
            "discount": "discount discounts discountfactor discountfactors df",
        },
        {
            "expiry": f"(option(term|maturity|length|expiry|tenor)|expiry){_IN_UNITS}",
            "tenor": f"((swap|underlying)(term|maturity|length|tenor)|tenor|tail){_IN_UNITS}",
            "maturity": f"maturity{_IN_UNITS}",
        },
    )

    def missing(self, found: Collection[str]) -> str | None:
        if not {"maturity", "tenor"}.intersection(found):
            return "a cap's maturity or a swaption's tenor"
        return None if {*QUOTES, "vol"}.intersection(found) else "the price, black_vol or normal_vol"

    def settle(self, named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
        """Return the named columns, with any strike offset, type and expiry that only their contents reveal."""
        for place in header.unused(named):
            cells = header.sample[str(place)]
            if normalise(header.name(place)) == "moneyness" and cells.str.contains(r"^-\d").any():
                named.append(Column(place, "offset", BY_CONTENTS))
        if not any(column.meaning == "type" for column in named):
            for place in header.unused(named):
                if len(kinds := kinds_in(header.sample[str(place)])) and kinds.count() > 0.9 * len(kinds):
                    log.note(f"By its contents, {header.name(place)!r} gives the type.")
                    named.append(Column(place, "type", BY_CONTENTS))
        return super().settle(_with_expiry(named, header, log), header, log)

    def without_header(self, grid: Grid, log: ReadingLog) -> tuple[Grid, list[list[str]]] | None:
        return as_table(grid, self.tenors_down, log)


def _with_expiry(named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
    """Return the columns, with "maturity" read as the swaptions' expiry if it stands beside tenors of a year or more.

    The columns stay as they are if a column of types names anything but swaptions.
    """
    cells = {column.meaning: header.sample[str(column.place)].drop_nulls() for column in named}
    if cells.keys() & TIMES != {"maturity", "tenor"} or (cells["tenor"].equals(cells["maturity"])):
        return named
    if "type" in cells and not kinds_in(cells["type"]).is_in(["payer", "receiver"]).all():
        return named
    if not all((span(cell) or 0) >= 1 for cell in cells["tenor"]):
        log.warn("The tenors are not used beside the maturities. If they are the caps' periods, call them 'period'.")
        return named
    log.warn("Beside the swaps' tenors, the maturities are read as the expiries of swaptions.")
    return [column._replace(meaning="expiry") if column.meaning == "maturity" else column for column in named]


def kinds_in(cells: pl.Series) -> pl.Series:
    """Return "cap", "floor", "payer" or "receiver" for each cell, or null if it names no kind or both cap and floor."""
    if cells.str.contains("(?i)^r$").any():  # without an R, a P may be a put
        cells = cells.str.to_lowercase().replace({"p": "payer", "r": "receiver"})
    has = {kind: pl.first().str.contains(whole_word(words)) for kind, words in _KINDS.items()}
    first = pl.coalesce(pl.when(found).then(pl.lit(kind)) for kind, found in has.items())
    return cells.to_frame().select(pl.when(~(has["cap"] & has["floor"])).then(first)).to_series()
