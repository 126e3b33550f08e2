"""Every flag that a message names exists on the command that prints it. The fixture `run` checks that as well."""

import ast
from pathlib import Path

import numpy as np
import pytest

import jaxsir as js
from jaxsir.cli import flags
from tests import support as s
from tests.cli.conftest import COMMANDS, flags_in


def messages():
    """The strings of the package that name a flag, apart from docstrings and the command's own."""
    package = Path(js.__file__).parent
    for file in sorted(set(package.rglob("*.py")) - set(package.glob("cli/*.py"))):
        nodes = list(ast.walk(ast.parse(file.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        strings = (node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
        yield from (text for text in strings if isinstance(text, str) and flags_in(text))


MESSAGES = list(messages())


@pytest.mark.parametrize("name", COMMANDS)
def test_every_message_names_only_flags_of_the_command(name):
    flags.speak_for(name, COMMANDS)
    assert len(MESSAGES) > 50
    assert not [text for text in MESSAGES if flags_in(flags.fitted(text)) - flags.flags_of(COMMANDS[name])]


def test_advice_that_applies_is_kept():
    flags.speak_for("price", COMMANDS)
    message = "a--expiry.csv: it is odd. Pass --expiry YYYY-MM-DD (expiry=) or --date (date=). Or use --fix x=1."
    assert flags.fitted(message) == "a--expiry.csv: it is odd. Pass a column named expiry or --date (date=)."


def test_price_does_not_ask_for_an_expiry_flag(run, tmp_path):
    js.save_model(s.black_scholes(), tmp_path / "model.json")
    (tmp_path / "book.csv").write_text("strike,expiry,type\n90,,put\n")
    status, _, error = run("price", "model.json", "book.csv")
    assert (status, "--expiry" in error, "expiry" in error) == (1, False, True)


def test_quotes_has_the_basis_that_it_advises(run, tmp_path):
    s.chain(s.black_scholes(), expiries=(1.0,)).write_csv(tmp_path / "chain.csv")
    (tmp_path / "curve.csv").write_text("tenor,par rate\n1Y,3.00%\n2Y,3.00%\n")
    assert "--basis" in run("quotes", "chain.csv", "--curve", "curve.csv")[2]
    status, out, error = run("quotes", "chain.csv", "--curve", "curve.csv", "--basis", 360)
    assert (status, "--basis" in error) == (0, False)
    assert f"{np.log1p(0.03 * 365 / 360):.2%} at 1y" in out
