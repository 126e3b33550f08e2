"""What the commands do with the files that they are given."""

import csv
import io
import os
import re
import shlex
import sys
from pathlib import Path

import pytest

import jaxsir as js
from jaxsir.cli import cache, main
from jaxsir.compiled.folders import cache_folder
from tests.market.chains.test_reader import only, plain
from tests.support import black_scholes


@pytest.fixture(autouse=True)
def _files(run):
    Path("days").mkdir()
    js.save_model(black_scholes(), "model.json")
    texts = {"chain.csv": plain(), "days/a.csv": plain(), "book.csv": "strike,years,type\n90,0.5,put\n"}
    for name, text in (texts | {"d.csv": "years,rate\n1,0.02\n"}).items():
        Path(name).write_text(text)
    os.link("chain.csv", "hard.csv")
    os.symlink("chain.csv", "soft.csv")


@pytest.mark.parametrize(
    "command",
    [
        "quotes chain.csv --out hard.csv",
        "quotes chain.csv --out soft.csv",
        "quotes chain.csv --dividend d.csv --out d.csv",
        "calibrate chain.csv --dividend d.csv --report ./days/../d.csv",
        "calibrate chain.csv --out x --report x",
        "calibrate-rates chain.csv --curve d.csv --out d.csv",
        "price model.json book.csv --out model.json",
        "price model.json book.csv --dividend d.csv --out d.csv",
        "study days --out days/a.csv",
        "study days/*.csv --out days/a.csv",
        "study days --curve d.csv --out d.csv",
    ],
)
def test_no_output_replaces_an_input(run, command):
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    status, _, err = run(*command.split())
    assert (status, "would replace an input" in err) == (1, True)
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


def test_a_setting_is_no_input(run):
    assert [run("sample", "--kind", "curve", "--out", "curve")[0] for _ in range(2)] == [0, 0]


def test_advice_reaches_the_curve_and_the_dividends(run):
    Path("calls.csv").write_text(only("call"))
    Path("c.csv").write_text("date,Laufzeit,Zins p.a.\n05/03/2024,1,5\n")
    Path("d.csv").write_text("Tag,Betrag\n2024-04-10,25\n2024-12-10,80\n")
    command = ["quotes", "calls.csv", "--curve", "c.csv", "--dividend", "d.csv"]
    steps = [
        ("c.csv: found no column for the maturity.*--column", ["--column", "years=Laufzeit"]),
        ("c.csv: found no column for the rate", ["--column", "curve.rate=Zins p.a."]),
        ("c.csv.*--dayfirst", ["--dayfirst"]),
        ("d.csv.*ex_date and amount", ["--column", "ex_date=Tag", "--column", "amount=Betrag"]),
    ]
    for message, flags in steps:
        assert re.search(message, run(*command)[2])
        command += flags
    status, out, _ = run(*command)
    assert (status, "5.00%" in out, "cash dividends" in out) == (0, True, True)
    assert "no column 'Nowhere'" in run(*command, "--column", "strike=Nowhere")[2]


def test_advice_can_be_pasted(run):
    Path("days.csv").write_text("Time to expiry,strike,implied_vol\n20,100,0.2\n30,100,0.2\n")
    command = ["quotes", "days.csv", "--spot", 100, "--curve", 0.03, "--dividend", 0]
    flags = shlex.split(re.search(r"Pass (--column .*?) or", run(*command)[2])[1])
    assert f"{20 / 365:.4f}" in run(*command, *flags)[1]


def test_a_study_is_not_told_to_use_flags_that_it_lacks(run):
    Path("days/a.csv").write_text(plain().replace(",5000,", ",50,", 99))
    err = run("study", "days")[2]
    assert ("--spot" in err, "a column named spot" in err) == (False, True)


@pytest.mark.parametrize("depth", [150, 900, 100_000])
@pytest.mark.parametrize("nest", ['{"type": "FlatRate", "rate": %s}', "[%s]"])
def test_a_deeply_nested_model(run, depth, nest):
    start, end = nest.split("%s")
    Path("deep.json").write_text(f'{{"format": "jaxsir", "version": 1, "model": {start * depth}0{end * depth}}}')
    status, _, err = run("price", "deep.json", "book.csv")
    assert (status, err.count("\n"), "deep.json" in err) == (1, 1, True)


def test_a_book_keeps_its_other_columns_as_text(run):
    Path("book.csv").write_text('id,Name,strike,years,type,price\n007,"=1+1",90,0.5,put,-1.50\n1e3,,95,1,call,2\n')
    rows = list(csv.DictReader(io.StringIO(run("price", "model.json", "book.csv")[1])))
    assert list(rows[0])[:6] == ["strike", "expiry", "type", "quantity", "price", "value"]
    assert [list(row.items())[6:] for row in rows] == [
        [("id", "007"), ("Name", "'=1+1"), ("book_price", "-1.50")],
        [("id", "1e3"), ("Name", ""), ("book_price", "2")],
    ]


def test_the_dates_of_a_books_trades_are_not_its_expiries(run):
    Path("book.csv").write_text("strike,maturity,type,Open Date\n90,1,put,2024-01-05\n95,2,call,2024-02-06\n")
    rows = csv.DictReader(io.StringIO(run("price", "model.json", "book.csv", "--date", "2024-03-05")[1]))
    assert [(row["expiry"], row["Open Date"]) for row in rows] == [("1.0", "2024-01-05"), ("2.0", "2024-02-06")]


@pytest.mark.parametrize(("name", "cell"), [("B/S", "S"), ("action", "Sell to Open"), ("Net Position", "-3")])
def test_a_books_unused_sign_or_size_is_named(run, name, cell):
    Path("book.csv").write_text(f"strike,years,type,{name}\n90,1,put,{cell}\n")
    assert f"Warning: The column '{name}'" in run("price", "model.json", "book.csv")[2]


@pytest.mark.parametrize("name", ["\u671f\u6743.csv", os.fsdecode(b"caf\xe9.csv")], ids=["foreign", "undecodable"])
def test_a_name_outside_the_terminals_encoding(monkeypatch, name):
    Path(name).write_text(plain())
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    with pytest.raises(SystemExit, match="0"):
        main(["quotes", name, "--out", f"clean {name}"])
    assert b"Read 52 options" in terminal.buffer.getvalue()


def test_only_the_caches_own_entries_are_removed(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSIR_CACHE", str(tmp_path / "cache"))
    folder = cache_folder("compiled")
    others = {"notes.txt", "jit_f-cache", f"jit_g-{'0' * 64}-cache"}
    for name in [*others, f"jit_f-{'0' * 64}-cache"]:
        (folder / name).write_text("x")
    assert cache.handles("Error reading persistent compilation cache entry for 'jit_f': error: bad data")
    assert {path.name for path in folder.iterdir()} == others
