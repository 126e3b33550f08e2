"""Decides what each row of an export is: an option, stock, or something that is left out."""

import polars as pl

from jaxsir.market.tables.grid import LINE
from jaxsir.market.tables.log import ReadingLog

OPTION, STOCK = "option", "stock"
_FUTURE, _BOND, OTHER = "future or option on a future", "bond", "neither option nor stock"
_CASH, _TEXT, _NO_QUANTITY = "cash or money market", "heading or other text", "no quantity"

_TOTAL = r"(?i)^\W*((grand|sub|net|account|accounts|positions?|portfolio|book|overall)\W*)?totals?\b|\btotals?\W*$"
_FLEX_RECORD = "^[BE]O[FAS]$"  # the start or end of a file, account or section in a Flex query
_CASH_NAME = (
    r"(?i)^[A-Z]+\*\*$|^[A-Z]{3}XX$|\bcash\b.|.\bcash\b|\bsweep\b|pending activity|money market|core account|"
    r"^(bp adjustment|overall p/l|.*buying power|available dollars|net liquidating|.*futures bp|.*fees ytd)"
)
_CASH_DESCRIPTION = r"(?i)money market|\bmmkt\b|\bsweep\b|fdic.insured deposit|pending activity|^cash$"
_CURRENCY = r"(?i)^(cash|usd|eur|gbp|chf|jpy|cad|aud|hkd)$"
_FUTURES_SYMBOL = (
    r"(?i)^\.?/|\s(FUT|FOP)\b|[ @](CME|GLOBEX|NYMEX|COMEX|E?CBOT|NYBOT|CFE)$|^\w+ [A-Z]{3}(\d\d)?'\d\d( @\w+)?$"
)
_BOND_TEXT = r"(?i)\d ?%|\b(bonds?|notes?|bills?|treas\w*|govt|cd|due|us-t)\b"
_OPTION_SYMBOL = (
    r"\d\d ?(CE|PE)$|"
    r"(?i)\d{5,}\s*[CP]\s*\d|^[A-Z]{1,6} *\d{6}[A-Z]\d|^[-.][A-Z]+\d|\d[/-]\d.*\s[CP]$|\d[A-Z]{3}\d.*\s[CP]$"
)
_OPTION_WORDS = r"(?i)^(call|put)\b.*\d|\d.*\b(call|put)s?\b"


def _has(column: str, pattern: str) -> pl.Expr:
    """Return an expression for whether a column contains a pattern, which is false for null."""
    return pl.col(column).str.contains(pattern).fill_null(False)


def kind_of_rows() -> pl.Expr:
    """Return an expression for "option", "stock" or the reason to leave a row out. The first rule that fits decides."""
    quantity, has_ticker = pl.col("quantity"), pl.col("ticker").is_not_null()
    has_quantity = quantity.is_not_null()
    is_named_option = pl.col("expiry_date").is_not_null()
    has_terms = (pl.col("strike").fill_nan(1.0) > 0).fill_null(False) | pl.col("call").is_not_null()
    says_option = _has("asset", r"(?i)option|^opt$")
    says_stock = _has("asset", r"(?i)stock|^stk$|equit|share|\betf|\betn|\badr|reit|fund") & ~says_option
    is_cash = _has("asset", r"(?i)cash|money market|forex|^fx$") & ~_has("asset_header", "^type$")
    at_par = (pl.col("mark") == 1).fill_null(True)
    is_total = (_has("symbol", _TOTAL) | _has("first", _TOTAL) & ~has_ticker) & ~says_stock
    has_summaries = _has("level", "(?i)summary").any()
    rules = [
        (pl.col("is_heading"), _TEXT),
        (
            _has("first", _FLEX_RECORD) & ~(has_ticker & quantity.is_finite() & (pl.col("first") == pl.col("symbol"))),
            _TEXT,
        ),
        (_has("level", "(?i)lot") & has_summaries, "lot of a position"),
        (is_total & ~is_named_option & ~(has_terms & pl.col("call").is_not_null()), "total"),
        (quantity == 0, "quantity of 0"),
        (has_quantity & _has("asset", r"(?i)futur|^(fut|fop|fsfop)$") & ~says_stock, _FUTURE),
        (has_quantity & (_has("symbol", _FUTURES_SYMBOL) | _has("underlying", "^/")), _FUTURE),
        (has_quantity & _has("asset", r"(?i)warrant|^(war|iopt|cfd|cmdty)$|crypto|cfds|structured"), OTHER),
        (is_named_option, OPTION),
        ((pl.col("filled") == 1) & ~(_has("symbol", _OPTION_SYMBOL) & _has("symbol", "^.{0,40}$")), _TEXT),
        (~has_terms & (is_cash | _has("symbol", _CASH_NAME) | _has("description", _CASH_DESCRIPTION) & at_par), _CASH),
        (_has("symbol", _CURRENCY) & at_par & ~says_stock & ~has_terms, _CASH),
        (_has("asset", r"(?i)bond|bill|fixed income|^cds?$") & ~says_stock & has_quantity, _BOND),
        (says_stock & has_quantity & pl.coalesce("symbol", "underlying").is_not_null() & ~has_terms, STOCK),
        (has_terms & (has_quantity | has_ticker) | says_option & has_quantity, OPTION),
        (_has("symbol", _OPTION_SYMBOL) & _has("symbol", "^.{0,40}$"), OPTION),
        (says_stock & has_quantity, STOCK),
        (has_quantity & _has("description", r"(?i)^(call|put) .*\d|\d (call|put)$"), OPTION),
        (has_quantity & has_ticker & (pl.col("symbol").is_null() | pl.col("symbol_is_ticker")), STOCK),
        (quantity.is_finite() & (_has("symbol", _BOND_TEXT) | _has("description", _BOND_TEXT)), _BOND),
        (has_quantity & (_has("symbol", _OPTION_WORDS) | _has("description", _OPTION_WORDS)), OPTION),
        (quantity.is_finite(), OTHER),
        (has_ticker & pl.col("value").is_not_null(), _NO_QUANTITY),
        (pl.col("value").is_not_null() & pl.coalesce("symbol", "description").is_null(), "total"),
    ]
    return pl.coalesce(*(pl.when(fits).then(pl.lit(kind)) for fits, kind in rules), pl.lit(_TEXT))


def only_positions(rows: pl.DataFrame, log: ReadingLog) -> pl.DataFrame:
    """Return the rows of options and stock, with their `kind`. Count the others, and warn of those that are held."""
    rows = rows.with_columns(kind=kind_of_rows())
    _check_widths(rows, log)
    is_position = pl.col("kind").is_in([OPTION, STOCK])
    for (reason,), group in rows.filter(~is_position).group_by("kind", maintain_order=True):
        log.dropped[reason] += len(group)
        if reason in (_FUTURE, _BOND, OTHER, _NO_QUANTITY):
            count = "1 holding is" if len(group) == 1 else f"{len(group):,} holdings are"
            name = group.select(pl.coalesce("symbol", "description", "first")).item(0, 0)
            log.warn(
                f"{count} left out of the book ({reason}){':' if len(group) == 1 else ', such as'} {name[:40]!r} "
                f"on line {group[LINE][0]}."
            )
    return rows.filter(is_position)


def _check_widths(rows: pl.DataFrame, log: ReadingLog) -> None:
    """Raise if a few rows that may be positions have more cells than the header, as a stray separator causes."""
    may_be_held = pl.col("kind").is_in([OPTION, STOCK]) | _has("symbol", r"^[A-Z.-].{0,30}\d$")
    shifted = rows.filter("overflows", may_be_held, ~_has("first", _FLEX_RECORD))
    if len(shifted) and 2 * len(shifted) <= len(rows):
        raise log.error(
            f"line {shifted[LINE][0]} has more cells than the header, so its columns cannot be told apart. "
            "Put quotation marks around any cell that holds the separator."
        )
