"""What vendors call each column. A new vendor needs only its names added here."""

import re
import unicodedata

_UNIT = re.compile(r"[(\[]\s*(?:in\s+)?(\$|%|usd|eur|gbp|pts|points|percent|bps?)\s*[)\]]")


def normalise(header: str) -> str:
    text = unicodedata.normalize("NFKC", header).lower()
    return re.sub(r"[\W_]", "", _UNIT.sub("", text))


class Vocabulary:
    """For each meaning, the names that stand for it, best first, in lower case and without spaces or punctuation."""

    def __init__(self, names: dict[str, str]) -> None:
        self.meanings = list(names)
        self._found = {
            name: (meaning, rank) for meaning, text in names.items() for rank, name in enumerate(text.split())
        }

    def meaning_of(self, name: str) -> tuple[str, int] | None:
        """What a normalised name stands for, and its rank among the names for that."""
        return self._found.get(name)


OPTIONS = Vocabulary(
    {
        "strike": "strike strikeprice strikes k exerciseprice strkpric strikepr",
        "expiry_date": "expirydate expirationdate expiredate exdate expdate maturitydate xprydt expirydt",
        "expiry": "expiry expiration maturity exp expires tenor term",
        "years": "years t texp ttm tau yearstoexpiry yearstomaturity expiryyears maturityyears tyears yearfraction",
        "days": "days dte daystoexpiry daystoexpiration daystomaturity expirydays maturitydays",
        "time": "timetoexpiry timetomaturity timetoexpiration",
        "type": "type optiontype cpflag callput putcall cp pc right callorput kind optntp optiontyp",
        "is_call": "iscall",
        "is_put": "isput",
        "bid": "bid bestbid bidprice bestbidprice bideod bid1545",
        "ask": "ask bestoffer bestask offer askprice bestaskprice askeod ask1545",
        "price": "price mid midprice midpoint optionprice premium marketprice mark",
        "settle": "settle settlement settleprice settlementprice sttlmpric settlepr",
        "last": "last lastprice lastsale ltp close clspric",
        "volume": "volume volm ttltradgvol contracts",
        "implied_vol": "impliedvol impliedvolatility impliedvols implvolatility iv ivol ivm volatility sigma vol",
        "symbol": "contractsymbol optionsymbol optionroot instrumentname symbol contract ticker",
        "root": "root",
        "underlying": "underlying underlyingsymbol tckrsymb",
        "spot": "spot spotprice underlyinglast underlyingprice underlyingclose underlyingvalue undrlygpric stockprice "
        "indexlevel s s0",
        "spot_bid": "underlyingbid underlyingbideod underlyingbid1545",
        "spot_ask": "underlyingask underlyingaskeod underlyingask1545",
        "index": "indexprice",
        "date": "quotedate date tradedate datadate asof asofdate valuationdate traddt quotedatetime timestamp "
        "sessiondate",
        "last_trade": "lasttradedate lasttrade",
        "forward": "forward fwd forwardprice",
        "discount": "discount discountfactor df",
        "style": "exercisestyle style exercise exercisetype optionstyle",
        "early_exercise": "earlyexercise",
        "am_settled": "amsettlement",
        "quantity": "quantity qty position units",
    }
)

CURVES = Vocabulary(
    {
        "maturity": "maturity maturitydate tenor term expiry time pillar enddate",
        "years": "years t ttm tau maturityyears yearfraction",
        "days": "days daystomaturity maturitydays",
        "rate": "zerorate zerorates zcrate zero spotrate spotrates zeroyield rate rates yield r",
        "discount": "discount discounts discountfactor discountfactors df",
        "date": "date curvedate asof asofdate observationdate quotedate",
    }
)

DIVIDENDS = Vocabulary(
    {
        "ex_date": "exdate exdividenddate exdivdate exeffdate exdates date dates time times",
        "years": "years t",
        "days": "days",
        "amount": "amount amounts cashamount dividendamount cashdividend dividend dividends div dps cash",
        "yield": "rate zerorate r",
    }
)

RATE_OPTIONS = Vocabulary(
    {
        "type": "type kind instrument product",
        "strike": "strike strikerate k caprate swaprate swaprates",
        "start": "start",
        "expiry": "expiry optionexpiry optiontenor expiration",
        "maturity": "maturity end",
        "tenor": "tenor swaptenor",
        "period": "period accrual",
        "price": "price premium",
        "black_vol": "blackvol blackvols blackvolatility lognormalvol lognormalvolatility",
        "normal_vol": "normalvol normalvols normalvolatility normalvolbp normalvolbps bacheliervol bpvol",
        "vol": "flatvol flatvols vol vols volatility impliedvol",
        "discount": "discount discounts discountfactor discountfactors df",
    }
)
