"""Describe India's exchanges. Their daily files are also written on the Saturdays and Sundays on which they trade."""

from jaxsir.market.chains.vendors.base import Vendor
from jaxsir.market.tables.names import normalise

VENDOR = Vendor(
    "nse",
    columns={
        "strike": "strkpric strikepr",
        "expiry_date": "xprydt expirydt",
        "type": "optntp optiontyp",
        "settle": "sttlmpric settlepr",
        "last": "ltp clspric",
        "volume": "ttltradgvol contracts",
        "underlying": "tckrsymb",
        "spot": "underlyingvalue undrlygpric",
        "date": "traddt",
    },
    types={"ce": (True, "european"), "pe": (False, "european"), "ca": (True, "american"), "pa": (False, "american")},
    european=".*NIFTY.*|SENSEX|BANKEX",
    is_open=lambda headers: normalise(headers.get("type", "")) in ("optntp", "optiontyp"),
)
