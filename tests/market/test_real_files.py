"""Vendors' files against their own raw rows. These skip where the files are absent."""

import csv
import gzip

import numpy as np
import pytest

import jaxsir as js
from tests.support import market_file, quietly

pytestmark = pytest.mark.slow

# The file, its options, its date, the cells that hold each side's bid and ask, and the flags that it needs.
CHAINS = [
    ("cboe_old/SPX_EOD_2018_10_17.csv", 14240, "2018-10-17", (3, 10), {}),
    ("cboe_old/SPX_EOD_2018_10_18.csv", 13902, "2018-10-18", (3, 10), {}),
    ("cboe_2019/quotedata_2019-05-13.dat", 13944, "2019-05-10", (4, 15), {}),
    ("cboe_new/spx_quotedata_2022-12-12.csv", 19156, "2022-12-12", (4, 15), {}),
    ("cboe_new/spx_quotedata_2023-02-07.csv", 18962, "2023-02-07", (4, 15), {}),
    ("cboe_new/spx_quotedata_2023-12-09_ru.csv", 6230, "2023-12-08", (4, 15), {}),
    ("optionmetrics/SPX_options_2020-12-01.csv", 2072, "2020-12-01", (4, 4), {}),
    ("optionsdx/tsla_eod_2023-08-17.csv", 4302, "2023-08-17", (16, 19), {}),
    ("historicaloptiondata/L3_SPX_20240423.csv", 7080, "2024-04-23", (10, 10), {}),
    ("panel_spx_2019/SPX_20190501.csv.gz", 13356, "2019-05-01", (10, 10), {}),
    ("panel_spxw_2018/SPX_2018.csv", 14438, "2018-02-05", (10, 10), {"date": "2018-02-05"}),
    ("yfinance/spx_2025-05-23.csv", 8634, "2025-05-23", (5, 5), {"curve": 0.043, "spot": 5802.82, "dividend": 0.013}),
    (
        "nse/option-chain-ED-NIFTY-27-Jun-2024.csv",
        194,
        "2024-05-03",
        (8, 13),
        {"expiry": "2024-06-27", "date": "2024-05-03"},
    ),
    ("cboe_datashop/UnderlyingOptionsEODQuotes_2004-01-02.csv", 534, "2004-01-02", (18, 18), {}),
    (
        "barchart/spx-options-exp-2023-02-17-monthly-near-the-money-stacked-12-03-2022.csv",
        40,
        "2022-12-02",
        (2, 2),
        {"expiry": "2023-02-17"},
    ),
    ("nse/bhavcopy_NIFTY_2025-01-01.csv", 1568, "2025-01-01", (21, 21), {}),
    ("academic/CAC40_MarketData_12022025.csv", 284, "None", (2, 3), {}),
    ("academic/spx_implied_vol_20230215.csv", 7423, "None", None, {"curve": 0.047}),
    ("deribit/btc_orderbook_2024-04-28.csv", 253, "2024-04-28", None, {}),
    ("bloomberg/SPX_omon_2023-11-10.xlsx", 3472, "2023-11-10", None, {}),
    ("iv_matrix/SPX_surface_2025.xlsx", 324, "None", None, {"curve": 0.043, "spot": 5768.7, "dividend": 0.013}),
]


def raw_rows(path):
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    return list(csv.reader(data.decode("utf-8-sig").splitlines()))


@pytest.mark.parametrize(("name", "count", "date", "cells", "flags"), CHAINS, ids=[chain[0][:24] for chain in CHAINS])
def test_chains(name, count, date, cells, flags):
    path = market_file(name)
    if flags:
        with pytest.raises(ValueError, match=".*".join(f"--{flag}" for flag in flags)):
            quietly(js.read_quotes, path)
    quotes = quietly(js.read_quotes, path, **flags)
    assert (len(quotes) + sum(quotes.dropped.values()), str(quotes.date)) == (count, date)
    nearest = quotes.table.row(0, named=True)
    assert abs(nearest["forward"] / quotes.spot - 1) < 0.02
    assert 0.08 < quotes.select(side="otm", band=0.1).table["implied_vol"].median() < 0.7
    if cells:
        raw = raw_rows(path)
        quoted = "quoted_bid" if "tsla" in name else "bid"
        for line, call, bid, price in quotes.table.select("line", "call", quoted, "price").rows():
            assert float(raw[line - 1][cells[not call]].replace(",", "")) == (price if bid is None else bid)


def test_volatilities_agree_with_the_vendors():
    path = market_file("deribit/btc_orderbook_2024-04-28.csv")
    raw, table = raw_rows(path), js.read_quotes(path).select(days=(5, None), side="otm", band=0.5).table
    theirs = np.array([float(raw[line - 1][raw[0].index("mark_iv")]) for line in table["line"]])
    assert np.median(np.abs(100 * table["implied_vol"].to_numpy() - theirs)) < 0.5


def test_panels():
    # On two of the 40 days every option expires.
    assert len(quietly(js.read_panel, market_file("panel_spxw_2018/SPX_2018.csv"))) == 38
    assert len(quietly(js.read_panel, market_file("panel_spx_2019"))) == 14


@pytest.mark.parametrize(
    ("name", "date", "percent"),
    [
        ("treasury_par_1990-2022-03.csv", "2019-05-01", 2.4),
        ("treasury_par_2021-2025-07.csv", "2024-04-23", 5.4),
        ("treasury_par_2024.csv", "2024-04-23", 5.4),
        ("treasury_bills_2024.csv", "2024-04-23", 5.4),
        ("fred_DTB3_2000-2026.csv", "2024-04-23", 5.4),
        ("fred_DTB3_1954-2022.csv", "2019-05-01", 2.4),
        ("fred_DGS3MO_1986-2024.csv", "2024-04-23", 5.4),
        ("optionmetrics_zero_rates_20201201.csv", None, 0.2),
        ("EURIBOR6M_ZCRates_12022025.csv", None, 2.6),
    ],
)
def test_three_month_rates(name, date, percent):
    assert abs(100 * js.zero_rate(js.read_curve(market_file(f"rates/{name}"), date=date), 0.25) - percent) < 0.06
