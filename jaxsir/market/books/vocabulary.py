"""Lists the names of a book's columns, and decides which column of a table of positions has each meaning."""

import re
from collections.abc import Mapping

import polars as pl

from jaxsir.market.chains.symbols import parse_types
from jaxsir.market.chains.vocabulary import OPTIONS
from jaxsir.market.tables.names import BY_LAST_PART, BY_USER, Vocabulary, normalise
from jaxsir.market.tables.numbers import blank_missing

POSITIONS = Vocabulary(
    {
        "symbol": "optioncode optionsymbol contractsymbol occsymbol localsymbol symbol symbolcusip financialinstrument "
        "financialinstrumentdescription instrument ticker tickersymbol contract security option",
        "description": "description securitydescription contractdescription securityname investmentname name",
        "underlying": "underlying underlyingsymbol",
        "quantity": "quantity qty position pos netposition netquantity netqty contracts shares units lots",
        "side": "side longshort ls buysell bs direction action",
        "asset": "assetclass assetcategory sectype securitytype assettype instrumenttype producttype",
        "level": "datadiscriminator levelofdetail",
        "multiplier": "multiplier mult contractmultiplier contractsize sharespercontract lotsize",
        "mark": "mark markprice marketprice mktprice currentprice mid midprice lastprice last closeprice close price",
        "value": "marketvalue mktval mktvalue currentvalue markvalue positionvalue endingvalue netliq closevalue value",
        "date": "reportdate asofdate asof valuationdate positiondate",
        "currency": "currency currencyprimary ccy",
        "bid": "bid bidsell",
        "ask": "ask askbuy",
        "is_call": "call",
        "american": "american",
    }
)
"""These are the names that brokers use. The names of an option's terms come from the vocabulary of chains."""

EXPIRY = ("expiry_date", "expiry", "years", "days", "time")
_SHARED = ("strike", *EXPIRY, "type", "is_call", "is_put", "style", "underlying", "root", "spot", "am_settled")
MEANINGS = list(dict.fromkeys([*POSITIONS.meanings, *_SHARED]))

SHORT = r"(?i)^(s|sh|short|sell|sold|sld|sto|written|write|-|-1(\.0*)?)$|^(short|sell|sold)\b"
LONG = r"(?i)^(l|b|long|buy|bought|bot|bto|\+|\+?1(\.0*)?)$|^(long|buy|bought)\b"
_ASSET_WORD = r"(?i)option|^opt$|stock|^stk$|equit|share|\betf|future|fund"


def meaning_of(header: str) -> tuple[str, int] | None:
    """Return what a column's name stands for and the rank of that evidence. "Qty (Quantity)" is tried in parts."""
    parts = re.split(r"(?i)[()]| as of ", header)
    for name in dict.fromkeys(map(normalise, [header, *parts[:1]])):
        if known := POSITIONS.meaning_of(name):
            return known
        if (known := OPTIONS.meaning_of(name)) and known[0] in _SHARED and name != "currentprice":
            return known[0], known[1] + 20
    return None


def choose_columns(cells: pl.DataFrame, headers: Mapping[str, str], chosen: Mapping[str, str]) -> dict[str, str]:
    """Return, for each meaning, the column of `cells` that holds it.

    Args:
        headers: the file's name for each column of `cells`.
        chosen: the user's name for some of the meanings.
    """
    wanted = {normalise(str(name), False): meaning for meaning, name in chosen.items()}
    candidates = []
    for column, header in headers.items():
        if meaning := wanted.get(normalise(header, False)):
            candidates.append((BY_USER, meaning, column))
        elif known := meaning_of(header):
            sample = blank_missing(cells[column].drop_nulls().unique(maintain_order=True).head(200)).drop_nulls()
            for meaning in _by_contents(known[0], sample):
                demoted = meaning != known[0] or sample.is_empty()
                candidates.append((known[1] + BY_LAST_PART * demoted, meaning, column))
    found: dict[str, str] = {}
    for _, meaning, column in sorted(candidates, key=lambda candidate: candidate[0]):
        # Beside a column of option symbols, a second column of symbols holds the underlyings.
        found.setdefault("other_symbol" if meaning == "symbol" and meaning in found else meaning, column)
    if "value" not in found and "mark" not in chosen and normalise(headers.get(found.get("mark", ""), "")) == "price":
        del found["mark"]  # without a market value beside it, this may be the price of the trade
    return found


def _by_contents(meaning: str, sample: pl.Series) -> list[str]:
    """Return the meanings that a column's cells allow. Type, Side and Position are each used for several things."""
    if meaning not in ("type", "side", "quantity", "asset", "symbol") or sample.is_empty():
        return [meaning]
    signs = sample.str.contains(f"{SHORT}|{LONG}")
    if meaning == "quantity":
        return ["side" if (signs & ~sample.str.contains(r"\d")).all() else meaning]
    has_types = parse_types(sample).count()
    if meaning == "symbol":
        return ["type" if has_types == len(sample) and (sample.str.len_chars() > 1).all() else meaning]
    if meaning == "side":
        return ["type"] if has_types else [meaning] if signs.any() else []
    found = ["type"] if has_types else []
    if meaning == "asset" or sample.str.contains(_ASSET_WORD).any():
        found.append("asset")
    return found or (["side"] if signs.all() else [])
