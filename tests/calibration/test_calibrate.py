import jax
import numpy as np
import optax
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxsir as js
from jaxsir.methods.base import CheckedResult
from tests import support as s

TRUTH = s.heston(dividend=0.01)
NAMES = ["v0", "kappa", "theta", "xi", "rho"]
slow = pytest.mark.slow


def quotes_of(model, **options):
    return js.read_quotes(s.chain(model, **options)).select(side="otm")


def values(model):
    return [float(getattr(model, name)) for name in NAMES]


def statuses(fit):
    return dict(fit.parameters.select("name", "status").rows())


@pytest.fixture(scope="module")
def quotes():
    return quotes_of(TRUTH)


@pytest.mark.parametrize(
    "start", ["heston", s.heston(v0=0.3, kappa=0.1, theta=0.3, xi=2.0, rho=0.5)], ids=["name", "far"]
)
def test_exact_quotes_give_back_hestons_parameters(quotes, start):
    fit = js.calibrate(start, quotes)
    assert fit.converged
    assert_allclose(values(fit.model), values(TRUTH), rtol=0, atol=1e-6)
    assert set(statuses(fit).values()) == {"fitted"}
    rounding = 2 * np.spacing(quotes.spot)  # the fit's prices come from the program of its Jacobian
    assert_allclose(js.price(fit.model, quotes.contracts), fit.residuals["model_price"], rtol=1e-14, atol=rounding)
    assert_allclose(fit.residuals["model_vol"], quotes.table["implied_vol"], atol=1e-8)


def test_fixed_and_bounds(quotes):
    fit = js.calibrate("heston", quotes, bounds={"xi": (0.1, 0.4), "kappa": (None, np.inf)})
    assert fit.converged
    assert_allclose(fit.model.xi, 0.4, rtol=1e-8)
    assert statuses(fit)["xi"] == "at bound"
    fit = js.calibrate(s.black_scholes(sigma=0.3), quotes, fixed=["sigma"])
    assert (fit.model.sigma, statuses(fit)) == (0.3, {"sigma": "fixed"})


def test_an_anchored_fit_reprices_the_curve_and_the_forwards(quotes):
    fit = js.calibrate("bs+vasicek", quotes, fixed={"rates.kappa": 0.2})
    assert isinstance(fit.model.rates, js.Shifted)
    assert fit.model.rates.rates.kappa == 0.2
    assert_allclose(js.discount(fit.model, quotes.contracts.expiry), quotes.table["discount"], rtol=1e-14)
    assert_allclose(js.forward(fit.model, quotes.contracts.expiry), quotes.table["forward"], rtol=1e-14)
    assert fit.mse <= js.calibrate("bs", quotes).mse


def test_without_the_anchor_the_rate_models_own_curve_is_fitted():
    rates = js.Vasicek(r0=0.01, kappa=0.6, theta=0.06, eta=0.04)
    fit = js.calibrate("bs+vasicek", quotes_of(s.black_scholes(rates=rates)), anchor=False)
    assert_allclose(jax.tree.leaves(fit.model.rates), jax.tree.leaves(rates), rtol=1e-5)


def test_rates_that_imitate_the_stock_are_called_out():
    fit = js.calibrate("bs+vasicek", quotes_of(s.black_scholes(rates=s.VASICEK.replace(kappa=8.0, eta=1.0))))
    assert "more volatile than any rate market" in fit.warnings[0]


@pytest.mark.parametrize(
    ("expiries", "fixed", "status"),
    [
        ([0.25], None, "not identified"),
        ([1.0], None, "not identified"),
        pytest.param([0.02, 0.022], None, "not identified", marks=slow),
        ([0.25, 2.0], None, "fitted"),
        pytest.param([1.0], {"v0": 0.04}, "fitted", marks=slow),
    ],
)
def test_the_quotes_decide_whether_the_term_structure_is_identified(expiries, fixed, status):
    quotes = quotes_of(s.heston(spot=4000.0), expiries=expiries, strikes=45 // len(expiries), width=1.3)
    fit = js.calibrate("heston", quotes, fixed=fixed)
    assert fit.model.is_valid()
    assert statuses(fit)["kappa"] == statuses(fit)["theta"] == status


@slow
@pytest.mark.parametrize(("expiries", "hidden"), [([0.25], True), ([0.25, 2.0], False)])
def test_only_with_one_expiry_can_the_rest_make_up_for_a_wrong_kappa(expiries, hidden):
    """To 0.1% of the typical price. This is what the statuses above claim, found without the Jacobian."""
    quotes = quotes_of(s.heston(spot=4000.0), expiries=expiries, strikes=45 // len(expiries), width=1.3)
    fit = js.calibrate("heston", quotes, fixed={"kappa": 3.0}, warn=False)
    assert (fit.mse < 1e-6 * (quotes.table["price"] ** 2).mean()) == hidden


@pytest.mark.parametrize(
    "optimizer", [None, pytest.param(js.AdaptiveAnnealing(chains=2, steps=4), marks=slow)], ids=["default", "annealing"]
)
def test_keys_of_any_implementation(optimizer):
    quotes = quotes_of(s.black_scholes(sigma=0.27))
    keys = [jax.random.key(1, impl="unsafe_rbg"), np.arange(4, dtype=np.uint32), jax.random.PRNGKey(1)]
    for key in keys:
        assert_allclose(js.calibrate("bs", quotes, optimizer=optimizer, key=key).model.sigma, 0.27, rtol=1e-8)
    with pytest.raises(ValueError, match="single key"):
        js.calibrate("bs", quotes, optimizer=optimizer, key=jax.random.split(jax.random.key(0)))


def test_a_wild_quote_does_not_move_the_fit():
    frame = s.chain(TRUTH).with_row_index()
    spoilt = frame.with_columns(price=pl.when(pl.col("index") == 58).then(41.0).otherwise("price"))
    fit = js.calibrate("heston", js.read_quotes(spoilt).select(side="otm"))
    assert_allclose(values(fit.model), values(TRUTH), rtol=0, atol=1e-6)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.parametrize("name", ["bs", pytest.param("heston", marks=slow)])
def test_optax_optimisers(name, optimizer):
    truth = TRUTH if name == "heston" else s.black_scholes(sigma=0.27)
    start = s.heston(v0=0.09, kappa=3.0, theta=0.02, xi=0.3, rho=-0.2) if name == "heston" else s.black_scholes()
    fit = js.calibrate(start, quotes_of(truth), optimizer=optimizer)
    assert fit.converged
    for parameter, value in fit.parameters.select("name", "value").rows():
        assert_allclose(value, getattr(truth, parameter), rtol=1e-4)


def test_a_fit_cut_short_says_so(quotes):
    with pytest.warns(UserWarning, match="not converged"):
        fit = js.calibrate("heston", quotes, max_steps=2, starts=1)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


def test_a_saved_fit_opens_whole(quotes, tmp_path):
    fit = js.calibrate("bs+vasicek", quotes, fixed={"rates.kappa": 0.2})
    fit.save(tmp_path / "fit.json")
    loaded = js.load_fit(tmp_path / "fit.json")
    assert_frame_equal(loaded.parameters, fit.parameters, check_exact=True)
    assert_frame_equal(loaded.residuals, fit.residuals, check_exact=True)
    assert (loaded.mse, loaded.dropped, loaded.notes) == (fit.mse, fit.dropped, fit.notes)
    assert jax.tree.all(jax.tree.map(np.array_equal, js.load_model(tmp_path / "fit.json"), fit.model))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("sabr", {}, "no model 'sabr'.*heston"),
        ("bs+variance-linked", {}, "heston\\+variance-linked"),
        ("heston+vasicek", {"fixed": {"eta": 0.01}}, "Did you mean 'rates.eta'"),
        ("heston", {"bounds": {"kapa": (0, 1)}}, "Did you mean 'kappa'"),
        ("heston", {"fixed": {"xi": -1}}, r"fixed\['xi'\] is -1"),
        ("heston", {"bounds": {"rho": (-2, 0)}}, "between -1 and 1"),
        ("heston", {"bounds": {"xi": (2, 1)}}, "low must be below high"),
        ("heston", {"fixed": {"xi": 3}, "bounds": {"xi": (0, 1)}}, "fixed at 3, outside"),
        ("heston+vasicek", {"bounds": {"rates.r0": (0, 1)}}, "anchor=False"),
        ("heston", {"loss": "cubic"}, "'price'"),
        ("heston", {"starts": 0}, "1 or more"),
        (s.heston(xi=[0.1, 0.2]), {}, "single model"),
    ],
)
def test_errors(quotes, model, options, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate(model, quotes, **options)


class Hesitant(js.Analytic):
    accuracy_warning = "It doubts the long ones."

    def checked_price(self, model, contract):
        return CheckedResult(self.price(model, contract), contract.expiry > 1.5)


def test_a_fit_says_when_its_method_flags_the_final_prices():
    quotes = js.read_quotes(s.chain(s.black_scholes(), expiries=(0.5, 1.0, 2.0), strikes=5)).select(side="otm")
    fit = js.calibrate("bs", quotes, method=Hesitant())
    assert "Hesitant cannot vouch for 5 of 15 prices. It doubts the long ones." in fit.warnings
