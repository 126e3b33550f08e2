"""The manual and the notebooks run, and say what the code does."""

import inspect
import re
import shlex
import shutil

import nbclient
import nbformat
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.cli import main
from jaxsir.methods.choice import METHODS
from tests import smiles
from tests import support as s

PAGES = [s.ROOT / "README.md", s.ROOT / "CONTRIBUTING.md", *sorted(s.ROOT.glob("docs/*.md"))]
RATES = {
    "": 0.03,
    "vasicek": s.VASICEK,
    "stochastic-mean": s.STOCHASTIC_MEAN,
    "drifting-mean": s.DRIFTING_MEAN,
    "g2": js.G2(curve=0.03, kappa1=0.5, eta1=0.01, kappa2=0.05, eta2=0.01, rho=-0.7),
    "cir": s.CIR,
    "variance-linked": s.LINKED,
    "dothan": js.Dothan(r0=0.03, drift=0.0, eta=0.2),
}
CONTRACTS = [
    js.European(strike=100.0, expiry=1.0),
    js.ForwardStart(moneyness=1.0, start=0.5, expiry=1.0),
    js.American(strike=100.0, expiry=1.0),
]


def examples(page):
    """The language and the text of each block of Python or of jaxsir commands, in order."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)
    return [(language, text) for language, text in blocks if language == "python" or text.startswith("jaxsir ")]


def method_table():
    """For each model, the cells of its row."""
    table = {}
    for equity, build in (("bs", s.black_scholes), ("heston", s.heston)):
        for name, rates in RATES.items():
            if (equity, name) == ("bs", "variance-linked"):
                continue
            for rho_sr in [None] if name in ("", "variance-linked") else [None, 0.3]:
                model = build(rates=rates, rho_sr=rho_sr)
                usable = [[type(m).__name__ for m in METHODS if not m.unsupported_reason(model, c)] for c in CONTRACTS]
                table[f"{equity}+{name}".strip("+") + (" correlated" if rho_sr else "")] = list(map(", ".join, usable))
    return table


def test_the_table_of_methods():
    section = (s.ROOT / "docs" / "methods.md").read_text().split("## What prices what")[1].split("## ")[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in section.splitlines() if line.startswith("| ")]
    assert {name: row[1:] for row in rows[1:] for name in row[0].split("; ")} == method_table()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", js.__all__)
def test_a_docstring_has_the_arguments_the_result_and_an_example(name):
    public = getattr(js, name)
    text, signature = inspect.cleandoc(public.__doc__), inspect.signature(public)
    listed = re.findall(r"^    (\w+): ", text.split("\nExamples:\n")[0], re.M)
    assert sorted(listed) == sorted(argument for argument in signature.parameters if not argument.startswith("_"))
    assert "\nExamples:\n    >>> " in text
    assert inspect.isclass(public) or signature.return_annotation is None or "\nReturns:\n" in text


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text() for page in PAGES)
    assert [name for name in js.__all__ if not re.search(rf"\b{name}\b", manual)] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(s.ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, block in examples(page):
        if language == "sh":
            for line in block.splitlines():
                with pytest.raises(SystemExit, match=r"^0$"):
                    main(shlex.split(line)[1:])
            continue
        exec(block, names)
        if "class HoLee" in block:
            check_the_rate_model(names)
        if "class ProtectedStock" in block:
            check_the_contributions(names)


def check_the_contributions(names):
    model, strike = names["model"], np.array([90.0])

    def log_moment(z):
        gammas = ((1 - 0.03 * z) * (1 + 0.1 * z)) ** -2.0 * (0.97 * 1.1) ** (2.0 * z)
        return np.log(gammas) + 0.005 * z * (z - 1)

    expected = np.exp(-0.03) * (smiles.by_quadrature(log_moment, 100 * np.exp(0.03), strike) + strike)
    assert_allclose(js.price(model, names["ProtectedStock"](floor=strike, expiry=1.0)), expected, rtol=1e-10)


def check_the_rate_model(names):
    """Ho-Lee is Vasicek without mean reversion, which has a formula."""
    rates = js.Vasicek(r0=0.03, kappa=0.0, theta=0.0, eta=0.01)
    exact = js.greeks(names["model"].replace(rates=rates), names["call"])
    for name, tolerance in (("on_a_grid", 1e-3), ("simulated", 1e-2)):
        assert_allclose(names[name][:6], exact[:6], rtol=tolerance)
        assert_allclose(names[name].sensitivities.rates.eta, exact.sensitivities.rates.eta, rtol=10 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(s.ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path):
    def pictures(notebook):
        return sum("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))

    notebook = nbformat.read(path, as_version=4)
    saved = pictures(notebook)
    nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}}).execute()
    assert pictures(notebook) == saved > 0
