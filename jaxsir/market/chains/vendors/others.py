"""Describe the vendors and exchanges of which a line or two is all there is to know."""

from jaxsir.market.chains.vendors.base import Vendor

VENDORS = (
    Vendor("historicaloptiondata", columns={"symbol": "optionroot"}),
    Vendor("orats", columns={"rate": "irate", "yield": "divrate"}),
    Vendor("eurex", european="SX5E|OESX|O?DAX|O?SMI", on_futures="VSTOXX|V2X|OVS2?"),
    Vendor("euronext", european="CAC(40)?|AEX"),
    Vendor("ice", european="UKX|FTSE"),
    Vendor("tel aviv", european="TA-?35", trades_at_weekends=True),
    Vendor("asia", european="NKY|N225|HSI|KOSPI2(00)?|XJO"),
)
