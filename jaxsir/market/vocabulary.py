"""What vendors call each column. A new vendor needs only its names added here."""

import re
import unicodedata

# For each meaning, the names that stand for it, best first, in lower case and without spaces or punctuation.
NAMES: dict[str, list[str]] = {
    meaning: names.split()
    for meaning, names in {
        "strike": "strike strikeprice strikes k exerciseprice",
        "expiry": "expirydate expirationdate expiry expiration expiredate exdate expdate maturitydate maturity "
        "exp expires tenor term",
        "years": "years t texp ttm tau yearstoexpiry yearstomaturity expiryyears maturityyears tyears yearfraction",
        "days": "days dte daystoexpiry daystoexpiration daystomaturity expirydays maturitydays",
        "time": "timetoexpiry timetomaturity timetoexpiration",
        "type": "type optiontype cpflag callput putcall cp pc right callorput kind",
        "is_call": "iscall",
        "is_put": "isput",
        "bid": "bid bestbid bidprice",
        "ask": "ask bestoffer bestask offer askprice",
        "price": "price mid midprice midpoint optionprice premium marketprice mark",
        "last": "last lastprice lastsale close",
        "implied_vol": "impliedvol impliedvolatility iv ivol volatility sigma",
        "symbol": "contractsymbol optionsymbol optionroot symbol contract ticker",
        "root": "root",
        "underlying": "underlying underlyingsymbol",
        "spot": "spot spotprice underlyinglast underlyingprice underlyingclose stockprice indexlevel s s0",
        "date": "quotedate date tradedate datadate asof asofdate valuationdate",
        "forward": "forward fwd forwardprice",
        "discount": "discount discountfactor df",
        "quantity": "quantity qty position units",
    }.items()
}

_MEANINGS = {name: (meaning, rank) for meaning, names in NAMES.items() for rank, name in enumerate(names)}
_UNIT = re.compile(r"[(\[]\s*(?:in\s+)?(\$|%|usd|eur|gbp|pts|points|percent)\s*[)\]]")


def normalise(header: str) -> str:
    text = unicodedata.normalize("NFKC", header).lower()
    return re.sub(r"[\W_]", "", _UNIT.sub("", text))


def meaning_of(name: str) -> tuple[str, int] | None:
    """What a normalised name stands for, and its rank among the names for that."""
    return _MEANINGS.get(name)
