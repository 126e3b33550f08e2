"""Describe the tables of China's exchanges and terminals, with calls and puts on either side of the strike."""

import datetime as dt
import re

from jaxsir.market.chains.vendors.base import ExpiryHeading, Vendor
from jaxsir.market.tables.dates import readings


def _section(title: list[str]) -> ExpiryHeading | None:
    """Read a heading that gives the expiry date and the calendar days that remain."""
    match = re.search(r"到期日\W*([\d/-]{8,10}).*?(\d{1,4})(?:个自然日|天)", ";".join(title))
    if not match or not (expiry := readings(match[1])[0]):
        return None
    return ExpiryHeading(expiry, expiry - dt.timedelta(days=int(match[2])), None)


VENDOR = Vendor(
    "china",
    columns={
        "strike": "行权价 行权价格 执行价",
        "expiry_date": "到期日",
        "bid": "买价 买一价",
        "ask": "卖价 卖一价",
        "settle": "结算价",
        "last": "最新价 收盘价",
        "volume": "成交量",
    },
    types={"认购": (True, None), "认沽": (False, None), "看涨": (True, None), "看跌": (False, None)},
    section_in=_section,
)
