"""One simulated chain in each vendor's layout and each file format."""

import datetime as dt
import gzip
import io
import json
import types
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxsir as js
from jaxsir.cli import main
from tests.market.chains.test_reader import EXPIRIES, TODAY, cboe, core, only, plain, rows, symbol
from tests.support import black, quietly

pytestmark = pytest.mark.filterwarnings("ignore:.*(no spot|latest trade):UserWarning")
QUOTES = list(rows())
PAIRS = [(call[0], call[1], call[3:], put[3:]) for call, put in zip(QUOTES[::2], QUOTES[1::2], strict=True)]


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part)) + "\n"


def old_cboe():
    def side(e, k, quote, letter):
        return f"{e:%Y %b %d} {k}.00 (SPXW{e:%y%d}{chr(letter + e.month - 1)}{k}),0.0,0.0,{quote[0]},{quote[1]},0,0"

    names = "Last Sale,Net,Bid,Ask,Vol,Open Int"
    body = (f"{side(e, k, call, 65)},{side(e, k, put, 77)}" for e, k, call, put in PAIRS)
    return lines("SPX (SIMULATED),5000.00,-0.71", "Mar 05 2024 @ 19:59 ET", f"Calls,{names},Puts,{names}", body)


def datashop():
    head = "underlying_symbol,quote_date,root,expiration,strike,option_type,close,bid_1545,ask_1545,bid_eod,ask_eod,"
    body = (f"^SPX,{TODAY},SPXW,{e},{k}.000,{'c' if c else 'p'},0,1,2,{b},{a},4999,5001" for e, k, c, b, a in QUOTES)
    return lines(head + "underlying_bid_eod,underlying_ask_eod", body)


def optionmetrics(scale=1000):
    body = (f"{TODAY:%Y%m%d},{e:%Y%m%d},{'C' if c else 'P'},{scale * k},{b},{a},E" for e, k, c, b, a in QUOTES)
    return lines("date,exdate,cp_flag,strike_price,best_bid,best_offer,exercise_style", body)


def optionsdx():
    head = (
        "[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [DTE], [C_SIZE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]"
    )
    return lines(
        head, (f"{TODAY},5000, {e},{(e - TODAY).days}, 1 x 1,{c[0]},{c[1]},{k},{p[0]},{p[1]}" for e, k, c, p in PAIRS)
    )


def bhavcopy():
    body = (
        f"{TODAY},NIFTY,{e},{k},{'CE' if c else 'PE'},1.0,5000,{(b + a) / 2!r},9"
        for e, k, c, b, a in ((*q[:3], float(q[3]), float(q[4])) for q in QUOTES)
    )
    return lines("TradDt,TckrSymb,XpryDt,StrkPric,OptnTp,ClsPric,UndrlygPric,SttlmPric,TtlTradgVol", body)


def workbook(sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, sheet in sheets.items() if isinstance(sheets, dict) else ((None, sheet) for sheet in sheets):
            page = book.add_worksheet(name)
            for i, row in enumerate(sheet):
                page.write_row(i, 0, row)
    return file.getvalue()


def bloomberg():
    def sheet(expiry):
        yield ["Strike", "Ticker", "Bid", "Ask", "IVM"] * 2
        yield [f"{expiry:%d-%b-%y} ({(expiry - TODAY).days}d); CSize 100; R 5.00"]
        for e, k, call, put in PAIRS:
            if e == expiry:  # puts first, which only the symbols tell
                yield [k, f"SPXW {e:%m/%d/%y} P{k}", *put, 20, k, f"SPXW {e:%m/%d/%y} C{k}", *call, 20]

    return workbook(map(sheet, EXPIRIES))


def frame():
    return pl.read_csv(io.StringIO(plain()), try_parse_dates=True)


def parquet():
    frame().write_parquet(file := io.BytesIO())
    return file.getvalue()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def nested_json():
    options = [{"symbol": symbol("SPXW", e, c, k), "bid": b, "ask": a} for e, k, c, b, a in QUOTES]
    return json.dumps({"date": str(TODAY), "data": {"spot": 5000, "options": options}}, indent=1)


FILES = {
    "old cboe": old_cboe,
    "datashop": datashop,
    "optionmetrics": optionmetrics,
    "optionmetrics, strikes divided": lambda: optionmetrics(1),
    "optionsdx": optionsdx,
    "bhavcopy": bhavcopy,
    "bloomberg": bloomberg,
    "xlsx": lambda: workbook([[frame().columns, *frame().rows()]]),
    "parquet": parquet,
    "gzip": lambda: gzip.compress(cboe().encode()),
    "zip of two": lambda: zipped(calls=only("call"), puts=only("put")),
    "json": lambda: frame().write_json(),
    "json lines": lambda: frame().write_ndjson(),
    "nested json": nested_json,
    "spaces": lambda: plain().replace(",", "   "),
    "footer": lambda: plain() + "\nSource: a simulation, saved for a test\n",
}


def assert_same_chain(quotes, expected):
    assert (quotes.date, quotes.dropped) == (TODAY, {})
    assert_allclose(quotes.spot, 5000, rtol=0.003)
    assert_frame_equal(core(quotes).drop("bid", "ask"), core(expected).drop("bid", "ask"), rel_tol=1e-5)


@pytest.mark.parametrize("name", FILES)
def test_the_same_chain(read, name):
    assert_same_chain(read(FILES[name]()), read(plain()))


def test_a_yfinance_chain_as_it_comes(read):
    def side(call):
        records = [
            (symbol("SPXW", e, c, k), pd.Timestamp(f"{TODAY} 20:14", tz="UTC"), k, 1.0, b, a)
            for e, k, c, b, a in QUOTES
            if c == call
        ]
        return pd.DataFrame(records, columns=["contractSymbol", "lastTradeDate", "strike", "lastPrice", "bid", "ask"])

    chain = types.SimpleNamespace(calls=side(True), puts=side(False), underlying={"regularMarketPrice": 5000.0})
    assert_same_chain(js.read_quotes(chain), read(plain()))


def test_files_of_one_expiry_ask_for_it(read):
    expiry = EXPIRIES[1]
    body = (f'"{k:,}.00",{b},{a},20%,{"Call" if c else "Put"},02/29/24' for e, k, c, b, a in QUOTES if e == expiry)
    barchart = lines(
        "Strike,Bid,Ask,Ratio,IV,Type,Last Trade", body, '"Downloaded from a site as of 03-05-2024 05:51pm CST"'
    )
    body = (f',-,{c[0]},{c[1]},"{k:,}.00",{p[0]},{p[1]},-,' for e, k, c, p in PAIRS if e == expiry)
    nse = lines("CALLS,,PUTS", ",LTP,BID,ASK,STRIKE,BID,ASK,LTP,", body)
    expected = core(read(plain()).select(days=(100, None)))
    for text, flags, options in [
        (barchart, r"--expiry YYYY-MM-DD \(expiry=\),", {}),
        (nse, "--expiry.*--date", {"date": TODAY}),
    ]:
        with pytest.raises(ValueError, match=flags):
            read(text)
        assert_frame_equal(core(read(text, expiry=expiry, **options)), expected)


@pytest.mark.parametrize(
    "text",
    [
        "Maturity,4500,5000,5500\n3M,24,20,17\n1Y,23,21,19\n",
        "Simulated surface\n,90%,ATM,110%\n3M,24%,20%,17%\n1Y,23%,21%,19%\n",
        "Tenor;90;100;110\n3M;0,24;0,20;0,17\n1Y;0,23;0,21;0,19\n",
        "K/S,3M,1Y\n0.9,24,23\n1.0,20,21\n1.1,17,19\n",
        "T,4500,5000,5500\n0.25,24,20,17\n1,23,21,19\n",
    ],
)
def test_a_matrix_of_volatilities(read, text):
    with pytest.raises(ValueError, match=r"--curve.*--spot.*--dividend"):
        read(text)
    table = read(text, spot=5000, curve=0.05, dividend=0.02).table
    expected = [
        (t, k, vol)
        for t, vols in [(0.25, (24, 20, 17)), (1, (23, 21, 19))]
        for k, vol in zip((4500, 5000, 5500), vols, strict=True)
    ]
    assert_allclose(table.select("expiry", "strike", 100 * pl.col("implied_vol")).rows(), expected)


def test_bid_and_ask_in_volatility(read):
    quotes = read(
        lines(
            "Texp,Strike,Bid,Ask,Fwd,CallMid",
            "0.5,3000,,0.4,5100,",
            "0.5,4800,0.21,0.23,5100,9",
            "0.5,5300,0.17,0.19,5100,9",
        ),
        curve=0.04,
    )
    assert quotes.dropped == {"no bid": 1}
    expected = np.exp(-0.02) * black(
        5100, np.array([4800, 5300]), np.array([[0.21, 0.17], [0.22, 0.18]]) ** 2 / 2, [False, True]
    )
    assert_allclose(quotes.table.select("bid", "price").to_numpy().T, expected, rtol=1e-12)


def test_premiums_in_coins(read):
    t, moment = (29 - 1 / 6) / 365, dt.datetime(2024, 4, 25, 12, tzinfo=dt.UTC).timestamp()
    coins = {k: black(65000, k, 0.36 * t, k > 65000) / 65000 for k in (55000, 60000, 70000, 80000)}
    body = (
        f"BTC-24MAY24-{k}-{'PC'[k > 65000]},{x - 1e-5},{x + 1e-5},64500,65000,{1000 * moment:.0f}"
        for k, x in coins.items()
    )
    quotes = read(lines("instrument_name,best_bid_price,best_ask_price,index_price,underlying_price,timestamp", body))
    assert quotes.spot == 64500
    assert_allclose(quotes.table["implied_vol"], 0.6, rtol=1e-9)


def test_calls_without_a_type_column(read):
    text = only("call").replace(",call", "").replace(",type", "")
    with pytest.warns(UserWarning, match="all are taken as calls"):
        assert_allclose(read(text, curve=0.05, dividend=0.02).table["implied_vol"], 0.2, atol=1e-4)
    with pytest.raises(ValueError, match="which options are calls"):
        read(plain().replace(",call", "").replace(",put", "").replace(",type", ""))


def test_other_kinds_of_option_are_not_misread(read):
    with pytest.raises(ValueError, match="volatility index"):
        read(cboe(roots=("VIX",)))
    assert "early_exercise" in quietly(read, optionmetrics().replace(",E\n", ",A\n")).table.columns


def test_an_overnight_file_is_not_fitted(read):
    dead = (f"{TODAY},5000,{EXPIRIES[0]},{k},call,0,0" for k in range(1001, 2249))
    with pytest.warns(UserWarning, match="96% of the options have neither"):
        quotes = read(lines(plain(), dead))
    with pytest.raises(ValueError, match="trading hours"):
        js.calibrate("bs", quotes)


@pytest.mark.parametrize(
    ("stamp", "day"),
    [
        ("February 18, 2024 at 1:00 PM EST", "2024-02-16"),
        ("February 20, 2024 at 8:00 AM EST", "2024-02-16"),  # after Presidents' Day
        ("February 20, 2024 at 7:00 AM PST", "2024-02-20"),
        ("21 февраля 2024 г. в 01:00 GMT+3", "2024-02-20"),  # noqa: RUF001
    ],
)
def test_a_download_is_dated_to_its_prices(read, stamp, day):
    assert str(read(cboe(stamp)).date) == day


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"0," * 2**24), "unpacks to over 200 times"),
        (zipped(a=b"0," * 2**24), "unpacks to over 200 times"),
        (gzip.compress(plain().encode())[:200], "damaged"),
        (gzip.compress(gzip.compress(gzip.compress(b"a,b"))), "archives inside archives"),
        (parquet()[:300], "damaged"),
        (b"a," * 5000, "1,000 columns"),
        (b'[{"strike": 1},', "not valid JSON"),
    ],
    ids=range(7),
)
def test_limits_and_damage(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_panel_from_one_file_and_from_many(tmp_path):
    later, earlier = plain().replace("2024-03-05", "2024-03-06"), plain()
    (tmp_path / "a.csv").write_text(later)
    (tmp_path / "b.csv").write_text(earlier)
    both = pl.read_csv(io.StringIO(later + earlier.split("\n", 1)[1]))
    for sources in (tmp_path, str(tmp_path / "*.csv"), [tmp_path / "a.csv", tmp_path / "b.csv"], both):
        assert [(quotes.date.day, len(quotes)) for quotes in js.read_panel(sources)] == [(5, 52), (6, 52)]
    with pytest.raises(ValueError, match="both of 2024-03-05"):
        js.read_panel([tmp_path, tmp_path / "b.csv"])


def test_the_written_table_reads_back_and_its_text_stays_text(tmp_path, capsys):
    source, out = tmp_path / "chain.csv", tmp_path / "clean.csv"
    frame().with_columns(root=pl.lit("=1+1")).write_csv(source)
    with pytest.raises(SystemExit, match="0"):
        main(["quotes", str(source), "--out", str(out)])
    assert "5.00%" in capsys.readouterr().out
    assert pl.read_csv(out)["root"][0] == "'=1+1"
    assert_frame_equal(core(quietly(js.read_quotes, out)), core(js.read_quotes(source)))
