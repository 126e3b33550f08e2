"""The risk of books of listed options, in Python and by the command. They share compiled programs, and so a file."""

import dataclasses
import datetime as dt
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from benchmarks import peer_american as peer
from benchmarks.peer import flat
from tests import support as s
from tests.risk import markets as m

MIXED = s.CASES / "book_fidelity_mixed_rows.csv"
TWO = s.CASES / "book_fidelity_two_underlyings.csv"
POSITIONS = ("-ABC300621C100", -2), ("-ABC301220P110", 3), ("ABC", 200), ("-ABC300118P104", 5), ("-ABC300621C100", 7)
LATER = {"date": dt.date(2030, 1, 22), "spot": 103.0, "vol": 0.27, "rate": 0.045, "dividend": 0.01}


@pytest.fixture(scope="module")
def book():
    return m.book(*POSITIONS)


@pytest.mark.parametrize("name", ["fidelity_mixed_rows", "ibkr_stock_row", "schwab", "tasty_stock_row", "tos_account"])
def test_the_value_of_a_broker_s_export(name):
    result = js.risk(m.fit(), js.read_book(s.CASES / f"book_{name}.csv"))
    assert_allclose(result.totals["value"], 2963.01 + 20_000 * (name != "tos_account"), atol=0.01)
    assert result.warnings == ()


def test_the_greeks_are_quantlib_s_differences(book):
    market = {"spot": 100.0, "vol": 0.3, "rate": 0.04, "dividend": 0.02}
    result = js.risk(m.fit(dividend=0.02), book)
    size = (book.table["quantity"] * book.table["multiplier"]).to_numpy()

    def moved(name, step):
        return np.array([m.value(book.table, **market | {name: market[name] + h}) for h in (-step, 0, step)]) / size

    days = [m.value(book.table, date=m.TODAY + dt.timedelta(days), **market) / size for days in (-1, 1)]
    expected = {
        "price": moved("spot", 0.0)[1],
        "delta": [-5, 0, 5] @ moved("spot", 0.1),
        "gamma": [100, -200, 100] @ moved("spot", 0.1),
        "vega": [-500, 0, 500] @ moved("vol", 1e-3),
        "rho": [-500, 0, 500] @ moved("rate", 1e-3),
        "theta": 365 * (days[1] - days[0]) / 2,
    }
    for name, values in expected.items():
        assert_allclose(result.positions[name], values, rtol=2e-3, atol=1e-9, err_msg=name)
        assert_allclose(result.totals[name.replace("price", "value")], values @ size, rtol=2e-3)

    short, middle, long = (
        expected["vega"] * size @ (book.table["expiry_date"] == x).fill_null(False).to_numpy() for x in m.EXPIRIES
    )
    assert result.vega_by_expiry["bucket"].to_list() == ["1M", "3M", "6M", "1Y"]
    assert_allclose(result.vega_by_expiry["vega"], [short, 0, middle, long], rtol=2e-3)
    assert_allclose(result.rho_by_tenor["rho"].sum(), result.totals["rho"], rtol=1e-12)
    assert_allclose(result.rho_by_tenor["rho"][3], expected["rho"][1] * 300 * (352 / 365 - 0.5) / 0.5, rtol=2e-3)


def test_contracts_are_valued_as_a_book_is():
    options = js.American(strike=[100.0, 110.0], expiry=[170 / 365, 352 / 365], call=[True, False])
    assert_allclose(js.risk(m.fit(), options, [-200, 300]).totals["value"], 2963.01, atol=0.01)
    with pytest.raises(ValueError, match=r"quantity has shape \(3,\)"):
        js.risk(m.fit(), options, [1, 2, 3])


def test_each_underlying_takes_its_own_market():
    result = js.risk({"abc": m.fit(), "XYZ": m.fit(spot=950.0, vol=0.2)}, js.read_book(TWO))
    put = m.american(900.0, m.EXPIRIES[1], False, spot=950.0, vol=0.2)
    assert result.totals["underlying"].to_list() == ["ABC", "XYZ"]
    assert_allclose(result.totals["value"], [2963.01, 100 * put], atol=0.02)


@pytest.mark.parametrize("underlying", ["ABC", None])
def test_a_position_without_a_market_is_left_out_by_name(underlying):
    with pytest.warns(UserWarning, match=r"1 of 3 positions are left out for want of a market: XYZ \(1\)"):
        result = js.risk(m.fit(underlying=underlying), js.read_book(TWO))
    assert_allclose(result.totals["value"], 2963.01, atol=0.01)
    assert result.left_out.select("underlying", "reason").rows() == [("XYZ", "no market")]
    assert "XYZ (1)" in repr(result)
    assert ("does not name its underlying" in repr(result)) == (underlying is None)


@pytest.mark.parametrize(
    ("market", "error", "message"),
    [
        (lambda: m.fit(underlying="DEF"), ValueError, "No position has a market.*DEF"),
        (lambda: m.fit(), ValueError, "could be any of ABC, XYZ"),
        (lambda: [m.fit(underlying="ABC")] * 2, ValueError, "several markets for ABC"),
        (lambda: m.fit().model, TypeError, "use `greeks`"),
    ],
)
def test_a_market_that_cannot_be_matched(market, error, message):
    with pytest.raises(error, match=message):
        js.risk(market(), m.book(("-ABC300621C100", 1), ("-XYZ300621C105", 1)))


def test_options_that_expire_today_or_have_expired():
    with pytest.warns(UserWarning, match="expired before"):
        result = js.risk(m.fit(), m.book(("-ABC300102P104", 1), ("-ABC291221P104", 1), ("-ABC300102C104", 1)))
    assert result.positions.select("price", "vol", "delta", "theta").rows() == [(4, None, -1, 0), (0, None, 0, 0)]
    assert "2 options on ABC expire today" in repr(result)


def test_a_wrong_mark_or_multiplier_is_flagged():
    marks = {"Mark": pl.Series([9.0, 21.0, 9.0]), "Market Value": pl.Series([900.0, 2100.0, 90.0])}
    result = js.risk(m.fit(), m.book(("-ABC300621C100", 1), ("-ABC301220P110", 1), ("-ABC300621C100", 1), **marks))
    assert result.positions["far_from_mark"].to_list() == [False, True, True]
    long_for_short = m.book(("-ABC300621C100", 1), **{"Mark": 9.0, "Market Value": -900.0})
    assert js.risk(m.fit(), long_for_short).positions["far_from_mark"].all()
    assert "110 put at 15.90 against 21.00" in result.warnings[0]


@pytest.mark.parametrize("days", [0, 20])
def test_the_ladder_is_a_full_revaluation(book, days):
    ladder = js.scenarios(m.fit(), book, days=days)
    assert len(ladder) == 55
    day, today = m.TODAY + dt.timedelta(days), m.value(book.table).sum()
    for spot, vol, profit in ladder.gather_every(6).rows():
        assert_allclose(
            profit, m.value(book.table, date=day, spot=100 * (1 + spot), vol=0.3 + vol).sum() - today, atol=0.05
        )


def test_the_ladder_s_limits(book):
    with pytest.warns(UserWarning, match="exceeds the volatility of 3 options"):
        js.scenarios(m.fit(), book, vol=[-0.4, 0, 0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="share of the spot"):
        js.scenarios(m.fit(), book, spot=[-10, 10])
    with pytest.raises(TypeError, match="`risk` gives its Greeks"):
        js.scenarios(m.fit(), js.Digital(strike=100.0, expiry=1.0))


def test_the_profit_is_split_by_changing_one_thing_at_a_time(book):
    explained = js.explain(m.fit(), m.fit(**LATER), book)
    names = list(LATER)
    values = [m.value(book.table, **{name: LATER[name] for name in names[:count]}) for count in (0, 1, 2, 3, 5)]
    assert_allclose(explained["time", "spot", "vol", "rates"].to_numpy().T, np.diff(values, axis=0), atol=0.02)
    assert_allclose(explained["total"], values[-1] - values[0], atol=0.02)
    assert explained["expired"].to_list() == [False, False, False, True, False]
    with pytest.raises(ValueError, match="Swap them"):
        js.explain(m.fit(**LATER), m.fit(), m.book(*POSITIONS[:3]))


def test_an_expiry_in_years_counts_from_the_earlier_day():
    table = pl.DataFrame({"strike": [110.0], "years": 352 / 365, "type": "put", "style": "american"})
    explained = js.explain(m.fit(), m.fit(**LATER), js.read_book(table))
    terms = 110.0, m.EXPIRIES[2], False
    assert_allclose(explained["total"], m.american(*terms, **LATER) - m.american(*terms), atol=1e-4)


@pytest.mark.slow
def test_a_cash_dividend_is_not_paid_again_after_its_ex_date():
    plain, call = m.fit(), js.European(strike=100.0, expiry=30 / 365)
    dividends = js.CashDividends(times=[5 / 365], amounts=[2.0])
    fit = dataclasses.replace(plain, model=plain.model.replace(dividend=dividends))
    today = js.risk(fit, call).totals["value"][0]
    stock = peer.process(100.0, flat(0.04), flat(0.0), 0.3)
    assert_allclose(today, peer.on_a_grid(peer.vanilla(100.0, 30, True, american=False), stock, {5: 2.0}), atol=2e-3)
    later = peer.price(98.0, 100.0, 20, 0.04, 0.0, 0.3, True)
    assert_allclose(js.scenarios(fit, call, spot=-0.02, vol=0.0, days=10)["pnl"], later - today, atol=2e-3)


def test_markets_that_seem_wrong_get_a_warning():
    with pytest.warns(UserWarning, match="Check that this is the right market"):
        js.scenarios(m.fit(), m.book(("-ABC300621C5000", 1)))
    with pytest.warns(UserWarning, match="ABC of 2030-01-02, XYZ of 2030-01-22"):
        js.risk({"ABC": m.fit(), "XYZ": m.fit(**LATER)}, m.book(("-ABC300621C100", 1), ("-XYZ300621C100", 1)))


def test_the_command_from_a_chain_and_from_saved_fits(run, tmp_path):
    m.chain(underlying="ABC").write_csv("chain.csv")
    status, out, error = run("risk", TWO, "chain.csv", "--model", "bs", "--exercise", "american", "--spot", "ABC=100")
    assert status == 0
    assert out.index("Totals") < out.index("XYZ (1)") < out.index("Vega by expiry")
    assert all(words in out for words in ("2030-12-20", "per point", "per day", "per basis point"))
    assert "XYZ (1)" in error

    m.fit().save("abc.json")
    m.fit(**LATER).save("later.json")
    status, out, _ = run("risk", TWO, "ABC=later.json", "--previous", "ABC=abc.json", "--json")
    found, table = json.loads(out), js.read_book(TWO).table[:2]
    assert_allclose(found["totals"][0]["value"], m.value(table, **LATER).sum(), atol=0.02)
    assert_allclose([row["total"] for row in found["explain"]], m.value(table, **LATER) - m.value(table), atol=0.02)
    assert run("risk", TWO, "ABC=abc.json", "--out", "abc.json")[0] == 1
    assert js.load_fit(tmp_path / "abc.json").date == m.TODAY


def test_the_files_keep_text_as_text_and_the_report_names_no_account(run, tmp_path):
    text = MIXED.read_text().replace("A1,DEMO", "Z98765432,=cmd()").replace("ABC CORP", "<script>x</script>")
    (tmp_path / "Z98765432.csv").write_text(text.replace("Account Name", "@Name"))
    m.fit().save("<b>.json")
    assert run("risk", "Z98765432.csv", "<b>.json", "--report", "risk.html", "--out", "risk.csv")[0] == 0
    page, table = (tmp_path / "risk.html").read_text(), pl.read_csv(tmp_path / "risk.csv")
    assert "22,963.01" in page
    assert not any(word in page for word in ("98765432", "<script>", "<b>"))
    assert table["'@Name"].to_list() == ["'=cmd()"] * 3
    assert_allclose(table["value"].sum(), 22963.01, atol=0.01)
