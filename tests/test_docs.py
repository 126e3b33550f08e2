"""The manual and the notebooks run, and say what the code does."""

import inspect
import itertools
import re
import shlex
import shutil

import jax
import nbclient
import nbformat
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.cli import main
from jaxsir.methods.choice import METHODS, choose
from tests import smiles
from tests import support as s

PAGES = [s.ROOT / "README.md", s.ROOT / "CONTRIBUTING.md", *sorted(s.ROOT.glob("docs/*.md"))]
RATES = [  # each rate model, after the words that describe it in the table of methods
    ("constant", 0.03),
    ("curve", s.CURVE),
    ("one-factor Gaussian", s.VASICEK),
    ("one-factor Gaussian", js.HullWhite(curve=s.CURVE, kappa=0.1, eta=0.01)),
    ("two-factor Gaussian", s.STOCHASTIC_MEAN),
    ("two-factor Gaussian", s.DRIFTING_MEAN),
    ("two-factor Gaussian", js.G2(curve=0.03, kappa1=0.5, eta1=0.01, kappa2=0.05, eta2=0.01, rho=-0.7)),
    ("one-factor CIR", s.CIR),
    ("one-factor lognormal", js.Dothan(r0=0.03, drift=0.0, eta=0.2)),
    ("one-factor lognormal", js.ExponentialVasicek(r0=0.03, kappa=0.1, theta=-0.3, eta=0.2)),
    ("variance-linked", s.LINKED),
]
CONTRACTS = {
    type(contract).__name__: contract
    for contract in (
        js.European(strike=100.0, expiry=1.0),
        js.Digital(strike=100.0, expiry=1.0),
        js.Convertible(face=100.0, shares=1.0, expiry=1.0),
        js.MertonDebt(face=100.0, expiry=1.0),
        js.ForwardStart(moneyness=1.0, start=0.5, expiry=1.0),
        js.American(strike=100.0, expiry=1.0),
        js.Bermudan(strike=100.0, times=[0.5, 1.0]),
        js.Barrier(strike=100.0, expiry=1.0, barrier=80.0, up=False),
        js.Asian(strike=100.0, times=[0.5, 1.0]),
        js.Autocallable(initial=100.0, times=[1.0, 2.0], coupon=0.07, protection=0.6),
        js.PathPayoff(payoff=lambda path: path.stock.sum(), times=[1.0]),
        js.Cashflows(flows=lambda path: 1.0, times=[1.0]),
    )
}


class TabulatedTransform(js.TransformModel):
    def log_moment(self, z, t):
        return 0.02 * t * z * (z - 1)


def examples(page):
    """The language and the text of each block of Python or of jaxsir commands, in order."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)
    return [(language, text) for language, text in blocks if language == "python" or text.startswith("jaxsir ")]


def equity_models(rates, rho_sr):
    """Every kind of equity model that accepts these rates and this correlation, by its name in the table."""
    variance = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.3, "rho": -0.7}
    market = {"spot": 100.0, "rates": rates, "rho_sr": rho_sr}
    nodes = {"times": [1.0], "levels": [80.0, 120.0]}
    is_linked, models = rates is s.LINKED, {}
    if rho_sr is None:
        factor = js.Variance(**variance)
        models["DoubleHeston"] = js.DoubleHeston(spot=100.0, slow=factor, fast=factor, rates=rates)
    if rho_sr is None or not is_linked:
        models["Heston"] = js.Heston(**market, **variance)
    if rho_sr is None and not is_linked:
        models["TransformModel"] = TabulatedTransform(spot=100.0, rates=rates)
    if not is_linked:
        models["BlackScholes"] = js.BlackScholes(**market, sigma=0.2)
        models["LocalVol"] = js.LocalVol(**market, **nodes, vols=[[0.2, 0.2]])
        models["StochasticLocalVol"] = js.StochasticLocalVol(**market, **nodes, **variance, leverage=[[1.0, 1.0]])
        models["MultiAsset"] = js.MultiAsset(assets=[models["BlackScholes"], models["Heston"]], correlation=0.5)
    return models


def prices(method, model, contract):
    try:
        choose(model, contract, method)
    except ValueError:
        return False
    return True


def method_cell(model, contracts):
    """The methods for these contracts. One that prices only some of them is followed by their names."""

    def entries(methods):
        for method in methods:
            priced = [f"`{name}`" for name in contracts if prices(method, model, CONTRACTS[name])]
            if priced:
                yield type(method).__name__ + ("" if len(priced) == len(contracts) else f" ({', '.join(priced)})")

    deterministic, simulated = list(entries(METHODS)), list(entries([js.MonteCarlo(paths=32, key=jax.random.key(0))]))
    if deterministic:  # the text above the table promises simulation too
        assert simulated == ([] if isinstance(model, TabulatedTransform) else ["MonteCarlo"])
    return ", ".join(deterministic or simulated) or "none"


def test_the_table_of_methods():
    section = (s.ROOT / "docs" / "methods.md").read_text().split("## What prices what")[1].split("## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("| ")]
    header, *rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    columns = [re.findall(r"`(\w+)`", cell) for cell in header[2:]]
    assert sorted(name for column in columns for name in column) == sorted(CONTRACTS)
    used = []
    for (kind, rates), rho_sr in itertools.product(RATES, (None, 0.3)):
        words = {"any", "independent" if rho_sr is None else "correlated", *kind.split()}
        for_rates = [row for row in rows if any(set(label.split()) <= words for label in row[1].split(", "))]
        for name, model in equity_models(rates, rho_sr).items():
            matching = [row for row in for_rates if f"`{name}`" in row[0]]
            cells = [method_cell(model, column) for column in columns]
            assert [row[2:] for row in matching] == ([] if set(cells) == {"none"} else [cells]), (name, kind, rho_sr)
            used += matching
    assert [row for row in rows if row not in used] == []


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
