"""Find which column of a chain holds what, and for which option type: by its name, checked against its contents."""

from collections.abc import Collection

import polars as pl

from jaxsir.market.chains import contents
from jaxsir.market.chains.date_columns import with_dates
from jaxsir.market.chains.matrix import as_table, is_by_delta
from jaxsir.market.chains.shapes import by_shape, direction
from jaxsir.market.chains.symbols import is_symbol, parse_types, type_of
from jaxsir.market.chains.vendors.base import PRICES
from jaxsir.market.chains.vocabulary import OPTIONS
from jaxsir.market.tables.grid import Grid
from jaxsir.market.tables.header import Column, Dialect, Header, best_by_meaning, one_of
from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import BY_USER, normalise

_QUOTED = (*PRICES, "implied_vol")
_PER_OPTION = (*_QUOTED, "symbol", "volume", "strike")
_TYPES = ("type", "is_call", "is_put")


class Chains(Dialect):
    """The columns of an option chain, with an option in each row or with calls and puts side by side."""

    vocabulary = OPTIONS

    def missing(self, found: Collection[str]) -> str | None:
        if not {"strike", "symbol", "moneyness"}.intersection(found):
            return "the strike"
        if not {"price", "last", "settle", "implied_vol"}.intersection(found) and not {"bid", "ask"}.issubset(found):
            return "the price (or bid and ask, or implied_vol)"
        return None

    def by_name(self, place: int, header: Header) -> Column | None:
        """Return the column that its name gives, which may include a type as in call_bid, or None if it is unknown."""
        name = normalise(header.name(place))
        if name in ("call", "calls", "put", "puts"):
            return _named_as_a_type(place, name.rstrip("s"), header.sample[str(place)].drop_nulls())
        if known := OPTIONS.meaning_of(name):
            return Column(place, *known)
        for side in ("calls", "call", "puts", "put", "ce", "pe", "c", "p"):
            for rest in (name.removeprefix(side), name.removesuffix(side)):
                if (known := OPTIONS.meaning_of(rest)) and known[0] in _PER_OPTION and len(rest) > 1:
                    return Column(place, *known, "call" if side[0] == "c" else "put")
        return super().by_name(place, header)

    def settle(self, named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
        """Return one column for each meaning and option type, after checking the names against the contents."""
        if (
            len({c.group for c in named if c.group}) == 1
            and sum(c.meaning == "bid" and not c.group for c in named) == 1
        ):
            named = [c for c in named if not c.group]  # an extra, such as a call's value beside quotes in volatility
        if {c.meaning for c in named if c.rank == BY_USER} & {"price", "bid"} == {"price"}:
            named = [c for c in named if c.meaning not in ("bid", "ask")]
        shifted = _shifted_type(named, header, log)
        named = contents.checked(shifted or named, header)
        if shifted is None:
            named = self.with_dates(contents.recognised(named, header, log), header, log)
        if self.missing({c.meaning for c in named}):
            named = by_shape(named, header, log)
        if self.missing({c.meaning for c in named}) and not any(c.meaning in ("strike", "symbol") for c in named):
            return named
        return _with_sides(named, header, log)

    def with_dates(self, named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
        """Return the columns with those added whose contents show them to be dates or times of day."""
        return with_dates(named, header, log)

    def is_record(self, text: str) -> bool:
        return is_symbol(text)

    def without_header(self, grid: Grid, log: ReadingLog) -> tuple[Grid, list[list[str]]] | None:
        """Return a matrix of volatilities as a table with its titles, or None if the grid is none. Raise for deltas."""
        table = as_table(grid, log)
        if is_by_delta(grid, table is not None):
            raise log.error(
                "its volatilities are quoted by delta, and quotes by delta are not read. Convert the deltas to strikes "
                "under your market's conventions. If a column has strikes, pass --column strike=NAME (columns=)."
            )
        return table


def _named_as_a_type(place: int, side: str, cells: pl.Series) -> Column:
    """Return the meaning of a column called Call or Put, which may hold symbols, a flag or prices."""
    if any(map(is_symbol, cells)):
        return Column(place, "symbol", 0, side)
    if parse_types(cells, True).count() > 0.9 * len(cells):
        return Column(place, f"is_{side}", 0)
    return Column(place, "price", 0, side)


def _shifted_type(named: list[Column], header: Header, log: ReadingLog) -> list[Column] | None:
    """Return the columns that can still be read if the rows are one cell short of the header, and otherwise None.

    Some downloads leave a cell out of every row, so that the columns after it stand one place to the left.
    """
    sample, kind = header.sample, next((c for c in named if c.meaning == "type" and c.place), None)
    last = max(place for place, name in enumerate(header.names) if name)
    if kind is None or sample[str(last)].count() or parse_types(sample[str(kind.place)]).count():
        return None
    if parse_types(sample[str(kind.place - 1)]).count() <= 0.9 * len(sample):
        return None
    log.note("The rows are one cell short of the header, so the type is taken from the column before its name.")
    # Where the cell is missing is not known. Only the prices, which come first, and the date of a trade are kept.
    moved = [
        c._replace(place=c.place - 1) for c in named if c.meaning in ("type", "last_trade") and c.place >= kind.place
    ]
    return moved + [c for c in named if c.place < kind.place - 1 and c.meaning != "volume"]


def _with_sides(named: list[Column], header: Header, log: ReadingLog) -> list[Column]:
    """Return the best column for each meaning. Where prices come twice, doubled columns are split into call and put."""
    groups = [_not_of_the_underlying(rivals, header) for rivals in best_by_meaning(named)]
    typed = any(c.meaning in _TYPES for c in named)
    groups = _without_ambiguous_prices(groups, typed, log)
    doubled = [rivals for rivals in groups if len(rivals) == 2 and rivals[0].meaning in _QUOTED]
    if typed or (
        not any(pair[0].meaning in PRICES for pair in doubled) and any(g[0].meaning in PRICES for g in groups)
    ):
        doubled = []
    order = _order_of_halves(doubled, named, header, log) if doubled else ()
    kept: list[Column] = []
    for rivals in groups:
        if order and len(rivals) == 2 and rivals[0].meaning in (*_PER_OPTION, "expiry_date", "expiry"):
            kept += [column._replace(group=side) for column, side in zip(rivals, order, strict=True)]
        else:
            kept.append(one_of(rivals, header, log))
    if any(c.group for c in kept) and not any(c.group and c.meaning in _QUOTED for c in kept):
        if len({c.group for c in kept if c.group}) > 1 and any(c.meaning in PRICES for c in kept):
            raise log.error(
                "it has calls and puts side by side, but prices for only one of them. "
                "Name the columns call_bid, call_ask, put_bid and put_ask."
            )
        return [
            c._replace(group=None) if c.meaning in ("symbol", "strike") else c for c in kept if c.meaning != "volume"
        ]
    return kept


def _without_ambiguous_prices(groups: list[list[Column]], typed: bool, log: ReadingLog) -> list[list[Column]]:
    """Return the groups of rival columns without any kind of price that several columns hold.

    Raise if that is the best kind there is. Two columns may be a call's and a put's, unless the table is `typed`, which
    means that it has a column of types.
    """
    meanings = {rivals[0].meaning for rivals in groups}
    best = next(
        (kind for kind in (["bid", "ask"], ["price"], ["settle"], ["last"]) if meanings.issuperset(kind)), PRICES
    )
    sided = not typed and any(len(rivals) == 2 and rivals[0].meaning in best for rivals in groups)
    kept = []
    for rivals in groups:
        first = rivals[0]
        if first.meaning not in PRICES or len(rivals) == 1 or (len(rivals) == 2 and sided and not first.group):
            kept.append(rivals)
        elif first.meaning in best:
            places = ", ".join(str(c.place + 1) for c in rivals)
            raise log.error(f"{len(rivals)} columns ({places}) hold the {first.meaning}. Rename or remove all but one.")
    return kept


def _not_of_the_underlying(rivals: list[Column], header: Header) -> list[Column]:
    """Return rival columns of prices without any that never changes, which is the underlying's, unless all are so."""
    if len(rivals) < 2 or rivals[0].meaning not in PRICES:
        return rivals
    steady = [c for c in rivals if header.sample[str(c.place)].drop_nulls().n_unique() == 1 < len(header.sample) - 2]
    steady = [c for c in steady if header.sample[str(c.place)].str.contains("[1-9]").all()]
    return [c for c in rivals if c not in steady] or rivals


def _order_of_halves(
    doubled: list[list[Column]], named: list[Column], header: Header, log: ReadingLog
) -> tuple[str, str]:
    """Return the types of a table's left and right halves. How prices run with the strike overrules the labels.

    `doubled` holds the left and the right column of each meaning that comes twice.
    """
    marks = [c.group == "call" for c in named if c.group]
    marks += [call for cell in (header.titles or [[]])[-1] if (call := type_of(normalise(cell))) is not None]
    terms = [c for c in named if c.meaning != "symbol"]
    prices = [pair for pair in doubled if pair[0].meaning in PRICES]
    slopes = {tuple(direction(c.place, terms, header) for c in pair) for pair in prices} & {(-1, 1), (1, -1)}
    calls_first = marks[0] if marks else True
    has_symbols = any(c.meaning == "symbol" for c in named)
    if len(slopes) == 1 and not (marks and sum(c.meaning == "strike" for c in named) > 1):
        calls_first = (-1, 1) in slopes
        found = f"By how the prices run with the strike, the {'calls' if calls_first else 'puts'} are on the left"
        if marks and marks[0] != calls_first:
            log.warn(f"{found}, though the labels say otherwise. The prices are followed.")
        elif not marks and not (has_symbols and calls_first):
            log.note(f"{found}.")
    elif not marks and not has_symbols:  # symbols in both halves overrule the order
        log.warn("Nothing says which half of the table holds the calls. They are taken to be on the left.")
    return ("call", "put") if calls_first else ("put", "call")
