"""What has been released keeps working: names, arguments, flags and saved files. tests/saved holds the record."""

import dataclasses
import inspect
import json
import subprocess
import sys

import numpy as np
import pytest
import typer
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.calibration.starts.guesses import guess
from jaxsir.cli import app
from jaxsir.core.names import RATES
from jaxsir.models.storage import encode
from tests import support as s
from tests.models import test_user_models  # noqa: F401  (defines the class of a saved model)

SAVED = s.ROOT / "tests" / "saved"
PRICES = json.loads((SAVED / "prices.json").read_text())
# Users read these, and never build them.
RESULTS = ("Book", "Estimate", "Fit", "Greeks", "Paths", "Quotes", "RateQuotes", "Risk", "Study")

# These defaults now depend on the model. For every model of the first release they are what they were.
BY_MODEL = {"*loss='price'": "*loss=None", "--loss=price": "--loss=None"}


def shown(default):
    return "MISSING" if default is dataclasses.MISSING else repr(default)


def arguments(function):
    """Each as "name" or "name=default", after a "*" if it is keyword-only."""
    return [
        ("*" if p.kind is p.KEYWORD_ONLY else "") + p.name + ("" if p.default is p.empty else f"={shown(p.default)}")
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    found = {name: arguments(getattr(js, name)) for name in js.__all__ if name not in RESULTS}
    found["StochasticMean.from_real_world"] = arguments(js.StochasticMean.from_real_world)
    for name in RESULTS:
        kind = getattr(js, name)
        fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
        members = [member for member in dict.fromkeys([*fields, *vars(kind)]) if not member.startswith("_")]
        found[name] = [f".{member}" for member in members]
        found |= {f"{name}.{m}": arguments(x) for m in members if inspect.isfunction(x := vars(kind).get(m))}
    for name, command in typer.main.get_command(app).commands.items():
        flags = [(flag, p) for p in command.params for flag in (*p.opts, *p.secondary_opts)]
        found[f"jaxsir {name}"] = [flag + ("" if p.required else f"={p.default!s}") for flag, p in flags]
    return found


def test_the_released_interface_is_still_there():
    released, today = json.loads((SAVED / "interface.json").read_text()), interface()
    assert sorted(today) == sorted(released), "A new name must be added to the record, and none may go."
    for name, old in released.items():
        assert [entry for entry in old if entry not in today[name] and BY_MODEL.get(entry) not in today[name]] == [], (
            name
        )
        assert [entry for entry in today[name] if entry not in old and "=" not in entry and entry[0] != "."] == [], name
        before, now = ([entry for entry in each if entry[0] not in "*-."] for each in (old, today[name]))
        assert now[: len(before)] == before, name


@pytest.mark.parametrize("name", ["bs", "heston", *(f"heston+{rates}" for rates in RATES)])
def test_the_released_models_are_still_fitted_by_price(name):
    assert guess(name, js.read_quotes(s.chain(s.black_scholes()))).default_loss == "price"


def test_the_version():
    command = [sys.executable, "-m", "jaxsir", "--version"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == f"jaxsir {js.__version__}\n"


def holds(new, old):
    """Whether a later file has all that an earlier one had."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(
            key in new and holds(new[key], old[key]) for key in old.keys() - {"version"}
        )
    return new == old


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("format-*/*.json")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_saved_files_open_whole(path, tmp_path):
    old = json.loads(path.read_text())
    if "model" in old:
        assert holds(encode(js.load_model(path)), old["model"])
    if kind := {"fit", "study"} & old.keys():
        getattr(js, f"load_{kind.pop()}")(path).save(tmp_path / "again.json")
        assert holds(json.loads((tmp_path / "again.json").read_text()), old)


@pytest.mark.parametrize("name", PRICES["prices"])
def test_a_saved_model_gives_the_prices_that_its_release_gave(name):
    model = js.load_model(SAVED / name)
    contract = js.European(**PRICES["options"]) if hasattr(model, "spot") else js.ZeroBond(**PRICES["bonds"])
    value, error = js.estimate(model, contract)
    assert (np.abs(value - np.array(PRICES["prices"][name])) <= error + 1e-9).all()


@pytest.mark.parametrize("name", ["fit", "fit_clock"])
def test_a_saved_fit_still_gives_its_prices(name):
    fit = js.load_fit(SAVED / "format-1" / f"{name}.json")
    contracts = js.European(**{name: fit.residuals[name].to_numpy() for name in ("strike", "expiry", "call")})
    assert_allclose(js.price(fit.model, contracts), fit.residuals["model_price"], rtol=0, atol=1e-10 * fit.model.spot)
