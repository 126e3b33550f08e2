"""Seeded properties of the readers. JAXSIR_FUZZ multiplies the number of seeds, for a long run."""

import csv
import gzip
import io
import json
import os
import random

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.market.tables import frames, text
from tests.market.chains.test_layouts import FILES, PAIRS, QUOTES, workbook, zipped
from tests.market.chains.test_reader import TODAY, cboe, plain, symbol
from tests.support import CASES, ROOT, quietly

MORE = int(os.environ.get("JAXSIR_FUZZ", "1"))

NAMES = {
    "date": ["date", "Quote Date", "session_date", "snapDay", "Handelstag"],
    "spot": ["spot", "Underlying Price", "stkPx", "und_last"],
    "expiry": ["expiry", "Expiration Date", "expirDate", "Verfall"],
    "strike": ["strike", "Strike Price", "K", "strk_px", "Basispreis"],
    "type": ["type", "C/P", "Art", "flag"],
    "symbol": ["symbol", "option", "OSI"],
    "bid ask": [("bid", "ask"), ("Best Bid", "Best Offer"), ("BidPx", "AskPx"), ("Geld", "Brief")],
}
DATES = ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d-%b-%y", "%b %d, %Y", "%Y-%m-%dT16:00:00"]
NUMBERS = [("", "."), ("", "."), (",", "."), ("", ","), (".", ","), ("\u00a0", ","), ("'", ".")]


def table(draw):
    """The header and rows of the clean chain, in one of its layouts."""
    form, marks, money = draw.choice(DATES), draw.choice(NUMBERS), draw.choice(["{}", "{}", "${}", "{} €"])
    name = {key: draw.choice(names) for key, names in NAMES.items()}
    words = draw.choice([("call", "put"), ("C", "P"), ("CALL", "PUT"), ("Calls", "Puts")])

    def number(x):
        return money.format(f"{x:,.2f}".translate(str.maketrans(dict(zip(",.", marks, strict=True)))))

    layout, (bid, ask) = draw.choice(["long", "long", "symbols", "prefixed", "repeated"]), name["bid ask"]
    form = DATES[0] if layout == "symbols" and "/" in form else form  # one such date alone is rightly refused
    options = list(QUOTES if layout in ("long", "symbols") else PAIRS)
    if draw.random() < 0.3:
        draw.shuffle(options)
    blocks = [[(name["date"], [TODAY.strftime(form)] * len(options))], [(name["spot"], [number(5000)] * len(options))]]
    if layout == "symbols":
        blocks.append([(name["symbol"], [symbol("SPXW", e, c, k) for e, k, c, *_ in options])])
    else:
        blocks.append([(name["expiry"], [row[0].strftime(form) for row in options])])
        blocks.append([(name["strike"], [number(row[1]) for row in options])])
    if layout == "long":
        blocks.append([(name["type"], [words[not row[2]] for row in options])])
    if layout in ("long", "symbols"):
        blocks.append([(x, [number(row[3 + i]) for row in options]) for i, x in enumerate((bid, ask))])
    else:
        for at, side in enumerate(("call_", "put_") if layout == "prefixed" else ("", "")):
            blocks.append([(side + x, [number(row[2 + at][i]) for row in options]) for i, x in enumerate((bid, ask))])
    for extra in draw.sample(["Volume", "Open Interest", "id"], draw.randint(0, 3)):
        blocks.append([(extra, [str(draw.randrange(70_000)) for _ in options])])
    draw.shuffle(blocks)
    names, columns = zip(*(column for block in blocks for column in block), strict=True)
    return list(names), [list(row) for row in zip(*columns, strict=True)]


def saved(names, rows, draw):
    container = draw.choice(["text"] * 5 + ["json", "xlsx", "parquet"])
    above = draw.choice([[], [["Simulated option chain für tests"], []], [["# made by a test"]]])
    if container == "xlsx":
        return workbook([[*above, names, *rows]])
    if container != "text" and len(set(names)) == len(names):
        if container == "json":
            records = [dict(zip(names, row, strict=True)) for row in rows]
            by_column = dict(zip(names, zip(*rows, strict=True), strict=True))
            shapes = [records, {"a": records[:9], "b": {"c": records[9:]}}, by_column, {"columns": names, "data": rows}]
            return json.dumps(draw.choice(shapes)).encode()
        pl.DataFrame(rows, schema=names, orient="row").write_parquet(file := io.BytesIO())
        return file.getvalue()
    style = {"delimiter": draw.choice(",;\t|"), "lineterminator": draw.choice(["\n", "\r\n", "\r"])}
    writer = csv.writer(file := io.StringIO(), quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), **style)
    writer.writerows([*above, names, *rows, *draw.choice([[], [[], ["End of the simulated report"]]])])
    data = file.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return draw.choice([bytes, bytes, bytes, gzip.compress, lambda x: zipped(chain=x)])(data)


def spelt(seed):
    return saved(*table(draw := random.Random(seed)), draw)


@pytest.mark.parametrize("batch", range(4))
def test_any_spelling_reads_back_the_same(read, batch):
    expected = sorted(((e - TODAY).days / 365, k, c, b, a) for e, k, c, b, a in QUOTES)
    for seed in range(batch, 120 * MORE, 4):
        print("seed", seed)
        quotes = quietly(read, spelt(seed))
        assert (quotes.date, quotes.spot, quotes.dropped) == (TODAY, 5000, {})
        assert_allclose(quotes.table.select("expiry", "strike", "call", "bid", "ask").to_numpy(), expected, rtol=1e-13)


def mutated(data, draw):
    data = bytearray(data)
    for _ in range(draw.choice([1, 1, 2, 5, 30])):
        at = draw.randrange(len(data) + 1) if draw.random() < 0.7 else draw.randrange(min(len(data), 200) + 1)
        words = [b",", b'"', b"\n", b";", b"-", b"0", b"9e99", b"1e-300", b"inf", b"%", b"/", b"{", b"[", b"\xff", b""]
        copied = bytes(data[(start := draw.randrange(len(data) + 1)) : start + draw.randrange(80)])
        data[at : at + draw.choice([0, 1, 1, 4, 40, 10**6 * (draw.random() < 0.1)])] = draw.choice(
            [draw.choice(words), draw.choice(words), draw.randbytes(1), copied]
        )
    return bytes(data)


def outcome(reader, *arguments, **options):
    """None if it is refused as it should be: in one line, by a plain ValueError that names the file."""
    try:
        return quietly(reader, *arguments, **options)
    except ValueError as error:
        refusal = str(error)
        if "\n" in refusal or not refusal.startswith("chain.csv"):
            raise
    return None


@pytest.mark.parametrize("batch", range(4))
def test_mutated_chains_are_read_or_refused(read, batch):
    samples = [plain(), cboe(), *(make() for make in FILES.values()), *map(spelt, range(20))]
    samples += [(CASES / name).read_text() for name in ("omon_french.csv", "orats.csv", "schwab_map.json")]
    outcomes = []
    for seed in range(batch, 240 * MORE, 4):
        print("seed", seed)
        sample = (draw := random.Random(seed)).choice(samples)
        quotes = outcome(
            read, mutated(sample.encode() if isinstance(sample, str) else sample, draw), exercise="european"
        )
        outcomes.append(quotes is None)
        if quotes is not None:
            numbers = quotes.table.select("expiry", "strike", "price", "forward", "discount").to_numpy()
            assert np.isfinite(numbers).all()
            assert (numbers > 0).all()
            assert quotes.table["implied_vol"].is_finite().all()
    assert 0.1 < np.mean(outcomes) < 0.9


def test_mutated_curves_and_caps_are_read_or_refused(tmp_path):
    names = ["boe", "curve_pillar_dates", "curve_tenor_and_date", "side_notes"]
    curves = [(CASES / f"{name}.csv").read_bytes() for name in names]
    curves.append(b"Date,1 Mo,6 Mo,2 Yr,10 Yr\n01/02/2025,4.4,4.3,4.2,4.5\n12/31/2024,4.4,4.2,4.2,4.6\n")
    read, path = 0, tmp_path / "chain.csv"
    for seed in range(200 * MORE):
        print("seed", seed)
        draw = random.Random(seed)
        if seed % 10:
            path.write_bytes(mutated(draw.choice(curves), draw))
            curve = outcome(js.read_curve, path, date="2025-01-02")
            assert curve is None or np.isfinite(curve.rates).all()
            read += curve is not None
        else:
            path.write_bytes(mutated((ROOT / "data" / "simulated_caps.csv").read_bytes()[:300], draw))
            caps = outcome(js.read_rate_quotes, path, curve=0.04)
            assert caps is None or (caps.table["price"] > 0).all()
    assert read > 20


def test_pieces_do_not_show(read, monkeypatch):
    """A large file is read a piece at a time, and regular pieces by another parser than irregular ones."""
    two_days = cboe() + "\n" + cboe("March 6, 2024 at 5:34 PM EST").replace("Last: 5000", "Last: 5001")
    odd = plain().replace(",call,", ', "call",', 3).replace("\n", "\r\n\r\n", 9)
    frame = pl.read_csv(io.StringIO(plain()))

    def results():
        return [read(two_days, date="2024-03-06"), read(odd), js.read_quotes(frame)]

    whole = results()
    monkeypatch.setattr(frames, "_PIECE_ROWS", 7)
    for size in range(700, 1400, 97):
        monkeypatch.setattr(text, "PIECE_BYTES", size)
        for pieced, expected in zip(results(), whole, strict=True):
            assert (pieced.spot, pieced.date, pieced.dropped) == (expected.spot, expected.date, expected.dropped)
            assert pieced.table.equals(expected.table)
    assert (whole[0].spot, whole[0].dropped) == (5001, {"quoted on another day": 52})
