"""List the names of a chain's columns that no vendor owns, and join the vendors' names to them."""

from jaxsir.market.chains.vendors import VENDORS
from jaxsir.market.tables.names import Vocabulary

SPANS = ("years", "days", "expiry", "time")
"""The meanings that give a time to expiry, in the order in which they are preferred."""

_USUAL = {
    "strike": "strike strikeprice strikes k exerciseprice strikelevel",
    "expiry_date": "expirydate expirationdate expiredate expdate maturitydate",
    "expiry": "expiry expiration maturity exp expires tenor term contractmonth expirymonth",
    "years": "years t texp ttm tau yearstoexpiry yearstomaturity expiryyears maturityyears tyears yearfraction",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity expirydays maturitydays",
    "time": "timetoexpiry timetomaturity timetoexpiration",
    "type": "type optiontype callput putcall cp pc right callorput kind",
    "is_call": "iscall",
    "is_put": "isput",
    "bid": "bid bestbid bidprice bestbidprice",
    "ask": "ask bestask offer askprice bestaskprice",
    "price": "price mid midprice midpoint optionprice premium marketprice mark",
    "settle": "settle settlement settleprice settlementprice",
    "last": "last lastprice close",
    "volume": "volume",
    "implied_vol": "impliedvol impliedvolatility impliedvols implvolatility iv ivol volatility sigma vol",
    "moneyness": "strikeoverspot",
    "symbol": "contractsymbol optionsymbol symbol contract ticker",
    "root": "root",
    "underlying": "underlying underlyingsymbol",
    "spot": "spot spotprice underlyinglast underlyingprice underlyingclose stockprice indexlevel s s0",
    "spot_bid": "underlyingbid",
    "spot_ask": "underlyingask",
    "index": "",
    "date": "quotedate date tradedate datadate asof asofdate valuationdate quotedatetime timestamp",
    "last_trade": "lasttradedate lasttrade",
    "forward": "forward fwd forwardprice",
    "discount": "discount discountfactor df",
    "rate": "riskfreerate interestrate zerorate rate r rf",
    "yield": "dividendyield divyield q",
    "style": "exercisestyle style exercise exercisetype optionstyle",
    "early_exercise": "earlyexercise",
    "am_settled": "",
    "quantity": "quantity qty position units",
}
_PRICE = "(price|prc|pr|px)"
_QUOTE = "(best|close|closing|eod|option|opt|nbbo)?"
_EXPIRY = "(exp|matur)[a-z]*"
_PATTERNS = {
    "strike": f"(option|opt)?(strike|strk){_PRICE}?|(exercise|exer){_PRICE}",
    "expiry_date": f"(option|contract)?{_EXPIRY}(date|dt)",
    "years": f"yte|(timeto)?{_EXPIRY}(years|yrs)|(years|yrs)(to|until){_EXPIRY}",
    "days": f"dtm|(timeto)?{_EXPIRY}days|(calendar)?days(to|until|till){_EXPIRY}|days(left|remaining)",
    "bid": f"{_QUOTE}bid{_PRICE}?(close|0*[01])?",
    "ask": f"{_QUOTE}(ask|offer){_PRICE}?(close|0*[01])?",
    "price": f"mid{_PRICE}",
    "last": f"last(trade|traded)?{_PRICE}",
    "spot": "(active|adj|adjusted)?(stk|stock|share|spot|underlying|underlier|undl?|ul|current)(asset)?"
    f"((last|close|mid)?{_PRICE}|last|close|level)",
    "underlying": "(underlying|underlier|undl?|stock|act)(asset)?(ticker|symbol|sym)",
    "last_trade": "last(trade|traded|sale)(date)?(time|timestamp)?",
    "rate": "riskfree[a-z]*",
}

OPTIONS = Vocabulary(
    {
        meaning: " ".join([names, *(vendor.columns.get(meaning, "") for vendor in VENDORS)])
        for meaning, names in _USUAL.items()
    },
    _PATTERNS,
)
