"""What a `MultiAsset` accepts, what it refuses, and its file."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsir as js
from tests.support import CURVE, LINKED, VASICEK, black_scholes, heston

PAIR = [black_scholes(), heston()]
SIMULATION = js.MonteCarlo(paths=64, key=jax.random.key(0))
IMPOSSIBLE = np.array([[1.0, 0.9, 0.9], [0.9, 1.0, -0.9], [0.9, -0.9, 1.0]])  # (1, -1, -1) has the eigenvalue -0.8


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"assets": [black_scholes()] * 3, "correlation": IMPOSSIBLE}, r"smallest eigenvalue is -0\.8\."),
        ({"assets": [black_scholes()] * 3, "correlation": -0.6}, r"smallest eigenvalue is -0\.2\."),
        ({"correlation": [[1.0, 0.5], [0.4, 1.0]]}, r"not symmetric: it has 0.5 at \[0, 1\]"),
        ({"correlation": [[0.04, 0.01], [0.01, 0.09]]}, "0.04 on its diagonal"),
        ({"correlation": [[1.0, 1.2], [1.2, 1.0]]}, r"smallest eigenvalue is -0\.2\."),
        ({"correlation": [[1.0, np.nan], [np.nan, 1.0]]}, "is nan"),
        ({"correlation": 1.5}, "between -1 and 1"),
        ({"correlation": np.eye(3)}, "2 assets and a correlation of shape"),
        ({"correlation": [0.2, 0.5]}, "2 assets and a correlation of shape"),
        ({"assets": []}, "one or more equity models"),
        ({"assets": [black_scholes(), VASICEK]}, r"assets\[1\] is of type Vasicek"),
        ({"assets": [black_scholes(), black_scholes(rates=VASICEK)]}, "share one short rate"),
        ({"assets": [black_scholes(rates=VASICEK), heston(rates=VASICEK.replace(eta=0.01))]}, "share one short rate"),
        ({"assets": [heston(rates=LINKED)] * 2}, "VarianceLinked"),
        ({"assets": [black_scholes(sigma=[0.1, 0.2]), heston(xi=[0.1, 0.2, 0.3])]}, "do not broadcast"),
        (
            {"assets": [black_scholes(rates=VASICEK, rho_sr=rho) for rho in (0.6, -0.6)], "correlation": 0.9},
            r"rho_sr as one more row.* smallest eigenvalue is -0\.",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(fields, message):
    with pytest.raises(ValueError, match=message):
        js.MultiAsset(**{"assets": PAIR, "correlation": 0.5} | fields)


def test_a_traced_matrix_that_is_no_correlation_is_invalid():
    def is_valid(matrix):
        return js.MultiAsset(assets=[black_scholes()] * 3, correlation=matrix).is_valid()

    asymmetric = np.eye(3) + 0.1 * np.eye(3, k=1)
    matrices = jnp.array([np.eye(3), np.ones((3, 3)), IMPOSSIBLE, asymmetric, 0.9 * np.eye(3)])
    assert jax.vmap(is_valid)(matrices).tolist() == [True, True, False, False, False]


def test_contracts_and_verbs_for_one_stock_name_the_remedy():
    model = js.MultiAsset(assets=PAIR, correlation=0.5)
    with pytest.raises(ValueError, match=r"A European is on one stock.* one of its \.assets"):
        js.price(model, js.European(strike=100.0, expiry=1.0), SIMULATION)
    with pytest.raises(ValueError, match=r"forward needs one stock"):
        js.forward(model, 1.0)
    note = js.Autocallable(initial=[100.0, 100.0, 100.0], times=[1.0], coupon=0.05, protection=0.6)
    with pytest.raises(ValueError, match="the model has 2 assets"):
        js.price(model, note, SIMULATION)
    with pytest.raises(ValueError, match=r"no default method.* MonteCarlo"):
        js.price(model, note.replace(initial=100.0))


def test_the_shared_rate_discounts():
    assets = [black_scholes(rates=0.01), black_scholes(rates=0.02)]
    bond = js.ZeroBond(maturity=2.0)
    assert js.price(js.MultiAsset(assets=assets, correlation=0.0), bond) == pytest.approx(np.exp(-0.02))
    assert js.discount(js.MultiAsset(assets=assets, correlation=0.0, rates=0.05), 2.0) == pytest.approx(np.exp(-0.1))


@pytest.mark.parametrize("rates", [None, js.HullWhite(curve=CURVE, kappa=0.1, eta=0.01)])
def test_a_saved_model_opens_whole(rates, tmp_path):
    surface = js.LocalVol(spot=50.0, times=[1.0], levels=[40.0, 60.0], vols=[[0.3, 0.2]], rates=CURVE, rho_sr=0.2)
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(3, 50)))
    model = js.MultiAsset(assets=[*PAIR, surface], correlation=matrix, rates=rates)
    js.save_model(model, tmp_path / "model.json")
    loaded = js.load_model(tmp_path / "model.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(model)))
