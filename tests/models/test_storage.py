import json

import jax
import numpy as np
import pytest

import jaxsir as js
from tests.smiles import NORMAL, richest
from tests.support import CIR, CURVE, DRIFTING_MEAN, LINKED, STOCHASTIC_MEAN, VASICEK, black_scholes, heston


@pytest.mark.parametrize(
    "model",
    [
        CIR,
        richest(jumps=NORMAL),
        DRIFTING_MEAN,
        black_scholes(sigma=[0.1, 1 / 3], rates=STOCHASTIC_MEAN, rho_sr=0.0),
        heston(rates=js.Shifted(rates=LINKED, curve=CURVE), dividend=CURVE),
        heston(rates=js.HullWhite(curve=0.02, kappa=0.1, eta=0.01)),
    ],
)
def test_round_trip_is_exact(model, tmp_path):
    js.save_model(model, tmp_path / "model.json")
    loaded = js.load_model(tmp_path / "model.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, model))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:40], "not valid JSON"),
        (lambda text: "[1]", "not saved by jaxsir"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "version 99.*Upgrade"),
        (lambda text: text.replace("Vasicek", "Other"), "'Other'"),
        (lambda text: text.replace('"eta"', '"sigma"'), "sigma"),
        (lambda text: text.replace("0.02", "-0.02"), "Vasicek.eta is -0.02"),
    ],
)
def test_damaged_files(edit, message, tmp_path):
    path = tmp_path / "model.json"
    js.save_model(VASICEK, path)
    path.write_text(edit(path.read_text()))
    with pytest.raises(ValueError, match=message):
        js.load_model(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.json"
    js.save_model(VASICEK, path)

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        js.save_model(CIR, path)
    assert isinstance(js.load_model(path), js.Vasicek)
    assert list(tmp_path.iterdir()) == [path]
